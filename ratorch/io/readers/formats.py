"""Chooses the reader for a file of scenes."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from ratorch.errors import InputError
from ratorch.io.decoding import table
from ratorch.io.decoding.arrays import is_array_file
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.readers.content import SourceData
from ratorch.io.readers.insite import read_insite_paths
from ratorch.io.readers.scene_arrays import read_scene_arrays
from ratorch.io.readers.scene_tables import HOW_TO_NAME_COLUMNS, read_scene_table

READERS: dict[str, Callable[[Path], SourceData]] = {
    **dict.fromkeys(table.SUFFIXES, read_scene_table),
    **dict.fromkeys((".npz", ".npy", ".mat"), read_scene_arrays),
    ".p2m": read_insite_paths,
}
"""The reader for each suffix, in lower case."""


def read_file(
    path: Path,
    columns: Mapping[str, str | int] | None = None,
    ignore_columns: Sequence[str | int] | None = None,
) -> SourceData:
    """Read a file of scenes. The optional arguments are those of ``read_scene_table``.

    A file with an unknown suffix is read if NumPy or MATLAB wrote it, or if its columns are stated.
    """
    reader = READERS.get(path.suffix.lower())
    if reader is None and is_array_file(path):
        reader = read_scene_arrays
    if columns or ignore_columns:
        if reader in (None, read_scene_table):
            return read_scene_table(path, columns, ignore_columns)
        defer_warning("reading.columns and reading.ignore_columns have no effect: it is no table")
    if reader is None:
        raise InputError(
            "its format is not known. ratorch reads scenes from .npz, .mat, .csv, .tsv, .txt and "
            ".xlsx files, Wireless InSite's .paths.p2m files, and DeepMIMO folders. "
            f"{HOW_TO_NAME_COLUMNS}. Save anything else as arrays, with numpy.savez"
        )
    return reader(path)
