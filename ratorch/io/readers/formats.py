"""Which reader a file of scenes goes to."""

from collections.abc import Callable
from pathlib import Path

from ratorch.io.decoding import table
from ratorch.io.readers.content import Reading
from ratorch.io.readers.scene_arrays import read_scene_arrays
from ratorch.io.readers.scene_tables import read_scene_table

READERS: dict[str, Callable[[Path], Reading]] = dict.fromkeys(table.SUFFIXES, read_scene_table)
"""By suffix, in lower case."""


def read_file(path: Path) -> Reading:
    """NumPy's and MATLAB's files are known by their content, so they may have any other suffix."""
    return READERS.get(path.suffix.lower(), read_scene_arrays)(path)
