"""Readers of antenna pattern files.

Each reader returns gains ``[Z, A]`` in dBi, in the file's frame, on the regular grid that
``TablePattern`` takes. ``load.load_pattern`` chooses the reader, and turns the pattern so that its
boresight faces ahead. All angles in this package are in degrees.
"""
