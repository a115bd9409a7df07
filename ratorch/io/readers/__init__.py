"""Readers of scatterers and traced paths.

Each reader returns what its source states as a ``content.SourceData``, with arrays of shape
``[B, L]`` for ``B`` scenes of up to ``L`` paths. ``formats`` chooses the reader of a file, and
``gains.build_paths`` then checks traced paths in the same way for every source.
"""
