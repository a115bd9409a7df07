"""Loads a pattern file of any format, and identifies it by its content."""

import copy
import hashlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ratorch.errors import InputError, real_number
from ratorch.io.decoding import limits, table
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import DeferredWarnings
from ratorch.io.decoding.headers import UnknownHeaderError
from ratorch.io.decoding.spreadsheet import is_workbook
from ratorch.io.decoding.text import read_text
from ratorch.io.patterns import cst, feko, hfss, msi, uan
from ratorch.io.patterns.boresight import FRAMES, check_peak, turn_to_boresight
from ratorch.io.patterns.gain_tables import read_gain_arrays, read_gain_table
from ratorch.model.directional import TablePattern
from ratorch.storage import PathLike, reading

DIGEST = "sha256:"
"""The start of a digest, which stands for a pattern file in a stored scenario."""
# A format is recognised from this many characters at the start of the file.
_SAMPLE_LENGTH = 100_000
_HOW_TO_CONVERT = (
    "ratorch reads MSI/Planet files, CST's ASCII export and .ffs, HFSS's .csv and .ffd, FEKO's "
    ".ffe, and Wireless InSite's .uan. Save any other pattern as a .csv file with the columns "
    "zenith_deg, azimuth_deg and gain_dbi, or give its gains to ratorch.TablePattern"
)


def load_pattern(
    path: PathLike, boresight: str = "+x", frequency: float | None = None
) -> TablePattern:
    """Load an antenna's gain pattern from a file.

    The file is an MSI/Planet file, CST's ASCII export or ``.ffs``, HFSS's ``.csv`` or ``.ffd``,
    FEKO's ``.ffe``, Wireless InSite's ``.uan``, or a table with ``zenith_deg``, ``azimuth_deg`` and
    ``gain_dbi``. Only the total gain is read. A pattern that peaks away from its boresight gives a
    warning.

    Args:
        path: The file.
        boresight: The file's axis that the antenna looks along: ``"+x"``, ``"-x"``, ``"+y"``,
            ``"-y"``, ``"+z"`` or ``"-z"``. Theta counts from +z, and phi from +x towards +y. The
            antenna's up is the file's +z; it is -x for ``"+z"``, and +x for ``"-z"``.
        frequency: The pattern nearest to this frequency is read [Hz]. It is needed if the file
            has several.
    """
    if not isinstance(boresight, str) or boresight not in FRAMES:
        raise InputError(f"boresight must be one of {', '.join(FRAMES)}, not {boresight!r}")
    if frequency is not None:
        frequency = real_number("frequency", frequency, wanted="a number of hertz")
    with DeferredWarnings(path), reading(path), np.errstate(all="ignore"):
        try:
            gains = _read_gains(Path(path).expanduser(), frequency)
        except UnknownHeaderError as error:
            raise InputError(f"{error}. {_HOW_TO_CONVERT}") from None
        check_peak(gains, boresight)
        return TablePattern(turn_to_boresight(gains, boresight))


def _read_gains(path: Path, frequency: float | None) -> Array:
    """Choose the reader, by the file's content where that shows the format."""
    suffix = path.suffix.lower()
    if suffix in (".npz", ".mat"):
        return read_gain_arrays(path, frequency)
    if is_workbook(path):
        return read_gain_table(path, frequency)
    text = read_text(path, limits.PATTERN_BYTES)
    start = text[:_SAMPLE_LENGTH]
    if uan.is_uan(start):
        return uan.read_uan(text, frequency)
    if feko.is_ffe(start):
        return feko.read_ffe(text, frequency)
    if suffix == ".ffs" or cst.is_ffs(start):
        return cst.read_ffs(text, frequency)
    if cst.is_cst(start):
        return cst.read_cst(text)
    if hfss.is_hfss_report(start):
        return hfss.read_hfss_report(text, frequency)
    if suffix in (".msi", ".pln") or msi.is_msi(text):
        return msi.read_msi(text, frequency)
    if suffix == ".ffd":
        return hfss.read_ffd(text, frequency)
    if suffix in table.SUFFIXES:
        return read_gain_table(path, frequency)
    raise UnknownHeaderError("its format is not known")


@dataclass(frozen=True)
class PatternFile:
    """A pattern file with the options of :func:`load_pattern`.

    Attributes:
        name: The path, or the digest that a stored scenario has in its place.
    """

    name: str
    boresight: str = "+x"
    frequency: float | None = None

    def digest(self) -> str:
        """Return a name for the pattern that depends on the file's bytes and on the options.

        With the default options it is the SHA-256 of the file, as in every earlier release.
        """
        if self.name.startswith(DIGEST):
            return self.name
        with reading(self.name), Path(self.name).expanduser().open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
        if self != PatternFile(self.name):
            options = f"{digest.hexdigest()} {self.boresight} {float(self.frequency or 0)!r}"
            digest = hashlib.sha256(options.encode())
        return DIGEST + digest.hexdigest()


@dataclass
class PatternStore:
    """A scenario's cache of patterns. A training asks for them again for every batch.

    Attributes:
        known: The patterns by their digests. A dataset puts its stored patterns here.
    """

    known: dict[str, TablePattern] = field(default_factory=dict, compare=False)

    def load(self, file: PatternFile, carrier: float | None) -> TablePattern:
        """Return a copy of a pattern. The ``carrier`` [Hz] is the default of its frequency."""
        digest = file.digest()
        if digest not in self.known:
            if digest == file.name:
                raise InputError(f"pattern {digest} is only the digest of a file: give the file")
            self.known[digest] = load_pattern(file.name, file.boresight, file.frequency or carrier)
        return copy.deepcopy(self.known[digest])

    def get(self, name: str) -> TablePattern:
        """Return a copy of a pattern, read with the default options."""
        return self.load(PatternFile(name), None)


def content_name(name: str) -> str:
    """Return the digest of a pattern file that is read with the default options."""
    return PatternFile(name).digest()
