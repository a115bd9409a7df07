"""Chooses the reader for a file of scenes."""

from collections.abc import Callable
from pathlib import Path

from ratorch.io.decoding import table
from ratorch.io.readers.content import SceneData
from ratorch.io.readers.scene_arrays import read_scene_arrays
from ratorch.io.readers.scene_tables import read_scene_table

READERS: dict[str, Callable[[Path], SceneData]] = dict.fromkeys(table.SUFFIXES, read_scene_table)
"""The reader for each suffix, in lower case."""


def read_file(path: Path) -> SceneData:
    """Read a file. Those of NumPy and MATLAB are known by their content, under any other suffix."""
    return READERS.get(path.suffix.lower(), read_scene_arrays)(path)
