"""Decoders of file formats. They return text, tables and arrays, and know nothing of physics."""
