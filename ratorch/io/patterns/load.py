"""Reading a pattern file of any format, and knowing it by its content."""

import copy
import hashlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.spreadsheet import is_workbook
from ratorch.io.decoding.table import SUFFIXES
from ratorch.io.decoding.text import read_text
from ratorch.io.patterns import msi
from ratorch.io.patterns.gain_tables import read_gain_arrays, read_gain_table
from ratorch.io.patterns.sphere import Array
from ratorch.io.readers.doubts import Doubts
from ratorch.model.directional import TablePattern
from ratorch.storage import PathLike, reading

DIGEST = "sha256:"


def load_pattern(path: PathLike) -> TablePattern:
    """The pattern in an MSI/Planet file, or in a table of gain over two angles.

    An MSI file is known by its content. A table is a ``.csv``, ``.xlsx``, ``.npz`` or ``.mat``
    file with ``gain_dbi``, ``azimuth_deg``, and ``zenith_deg`` or ``elevation_deg``.
    """
    with Doubts(path), reading(path), np.errstate(all="ignore"):
        return TablePattern(_gains(Path(path).expanduser()))


def _gains(path: Path) -> Array:
    suffix = path.suffix.lower()
    if suffix in (".npz", ".mat"):
        return read_gain_arrays(path)
    if is_workbook(path):
        return read_gain_table(path)
    text = read_text(path, limits.PATTERN_BYTES)
    if suffix in SUFFIXES and not msi.is_msi(text):
        return read_gain_table(path)
    return msi.read_msi(text)


def content_name(name: str) -> str:
    """What stands for the pattern file ``name`` in a record: a digest of its bytes."""
    if name.startswith(DIGEST):
        return name
    with reading(name), Path(name).expanduser().open("rb") as file:
        return DIGEST + hashlib.file_digest(file, "sha256").hexdigest()


@dataclass
class PatternStore:
    """The patterns that a scenario has read, by content, since a training asks for every batch."""

    known: dict[str, TablePattern] = field(default_factory=dict, compare=False)

    def get(self, name: str) -> TablePattern:
        """The pattern of a file or of a known digest. It is a copy, which its user may change."""
        if (key := content_name(name)) not in self.known:
            if key == name:
                raise InputError(f"pattern {name} is only the digest of a file: give the file")
            self.known[key] = load_pattern(name)
        return copy.deepcopy(self.known[key])
