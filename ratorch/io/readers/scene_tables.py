"""Scatterers or traced paths from a CSV file or a workbook, one to a row."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import as_numbers
from ratorch.io.decoding.headers import Layout
from ratorch.io.decoding.table import Table, read_any_table
from ratorch.io.readers import path_names
from ratorch.io.readers.content import ANGLES, Points, Reading, check_radians
from ratorch.io.readers.doubts import doubt
from ratorch.io.readers.path_fields import read_paths

_AXES = ("x_m", "y_m", "z_m")
_SCATTERERS = Layout(
    {
        **{axis: (axis[0],) for axis in _AXES},
        "rcs_m2": ("rcs",),
        "rcs_dbsm": (),
        "phase_rad": ("phase", "phases"),
        "phase_deg": (),
        "scene": (),
    },
    required=_AXES,
    ignored=("name", "id", "label"),
)
# Rows that agree in all of these columns are one scene.
_LABELS = {
    "scene": path_names.numbered("scene link drop snapshot"),
    "transmitter": path_names.numbered("transmitter tx bs"),
    "receiver": path_names.numbered("receiver rx user ue"),
    **{f"{end}_{axis}_m": (f"{end}_{axis}",) for end in ("tx", "rx") for axis in "xyz"},
    **{f"{end}_position": (f"{end}_pos", f"{end}_loc") for end in ("tx", "rx")},
}
# Rows of one scene differ in at least one of these.
_NUMBERING = {name: path_names.numbered(name) for name in ("cluster", "path", "ray")} | {"id": ()}
_PATHS = Layout(
    path_names.SPELLINGS | _LABELS | _NUMBERING,
    ignored=path_names.HARMLESS,
    wanted=("power_db", "zod_deg", "aod_deg", "zoa_deg", "aoa_deg"),
)
_FLAGS = {"true": 1.0, "yes": 1.0, "1": 1.0, "false": 0.0, "no": 0.0, "0": 0.0}
_LEVEL = re.compile(r"\d\W*db|db[imw]?\W+\d|(offset|loss|gain|power)\W+\d|carrier.included", re.I)
_FREQUENCY = re.compile(r"(\d+(?:[.,]\d+)?(?:e\+?\d\d?)?) ?([gm]?)hz|freq\w*\W+(\d+\.?\d*e\+?\d+)")


def read_scene_table(path: Path) -> Reading:
    """One scene, or one for each value in the column ``scene``, in order of first appearance."""
    table = read_any_table(path, [_SCATTERERS, _PATHS])
    traced = table.layout is _PATHS
    if not table.lines:
        raise InputError(f"it has a header but no {'paths' if traced else 'scatterers'}")
    rows = _scene_rows(table)
    reading = read_paths(_PathColumns(table, rows)) if traced else Reading(_points(table, rows))
    return reading._replace(mentioned=_check_remarks(table))


def _points(table: Table, rows: NDArray[np.intp]) -> Points:
    values = table.numbers((*_AXES, "rcs_m2", "rcs_dbsm", "phase_rad", "phase_deg"))
    for pair in (("phase_rad", "phase_deg"), ("rcs_m2", "rcs_dbsm")):
        if values.keys() >= set(pair):
            raise InputError(f"give only one of the columns {' and '.join(pair)}")
    phases = values.get("phase_rad", np.zeros(len(table.lines)))
    check_radians("phase_rad", phases)
    if "phase_deg" in values:
        phases = np.radians(values["phase_deg"])
    rcs = 10 ** (values["rcs_dbsm"] / 10) if "rcs_dbsm" in values else values.get("rcs_m2")
    positions = np.stack([values[axis] for axis in _AXES], -1)
    return Points(positions[rows], None if rcs is None else rcs[rows], phases[rows], rows >= 0)


class _PathColumns:
    """The columns of a path table, as ``path_fields.Fields``."""

    strict = True

    def __init__(self, table: Table, rows: NDArray[np.intp]) -> None:
        names = [name for name in table.columns if name in path_names.SPELLINGS]
        self.named = path_names.by_role(dict.fromkeys(names, 1))
        self.present, self._rows = rows >= 0, rows
        self._columns: dict[str, NDArray[Any]] = {}
        for name in names:
            role, cells = path_names.meaning(name).role, table.columns[name]
            if role in ("valid", "carrier_included"):
                self._columns[name] = np.array([_FLAGS.get(cell.lower(), np.nan) for cell in cells])
            elif role == "a" and any(re.search(r"\d[ij]\)?$", cell) for cell in cells):
                pairs = zip(table.lines, cells, strict=True)
                self._columns[name] = np.array([_complex(name, *pair) for pair in pairs])
        self._columns |= table.numbers([n for n in names if n not in self._columns], nan=True)
        if "valid" not in self.named:
            self._check_nan(table.lines)
        _check_numbering(table, rows)

    def values(self, name: str, dtype: type = np.float64) -> NDArray[Any]:
        return np.where(self.present, as_numbers(name, self._columns[name], dtype)[self._rows], 0)

    def scalar(self, name: str) -> float:
        if len(distinct := np.unique(self._columns[name])) > 1:
            raise InputError(f"{name} must be the same on every row")
        return float(distinct[0])

    def _check_nan(self, lines: list[int]) -> None:
        names = [self.named[role][0] for role in ("a", *ANGLES) if role in self.named]
        used = np.any([np.abs(self._columns[name]) > 0 for name in names], 0)
        for name in names:
            if (stray := used & np.isnan(self._columns[name])).any():
                raise InputError(
                    f"line {lines[stray.argmax()]}: {name} is NaN: give its value, or NaN "
                    "throughout for a row with no path"
                )


def _check_numbering(table: Table, rows: NDArray[np.intp]) -> None:
    """Warn if the numbers of the paths start again, as they do where a new scene begins."""
    names = [name for name in _NUMBERING if name in table.columns]
    # In TR 38.901's tables, the direct ray shares the number of the first cluster.
    if names in ([], ["cluster"]):
        return
    numbers = list(zip(*(table.columns[name] for name in names), strict=True))
    if any(len({numbers[row] for row in own if row >= 0}) < (own >= 0).sum() for own in rows):
        doubt(
            f"several rows of one scene have the same {' and '.join(names)}: "
            "if they are different links, add the column scene"
        )


def _complex(name: str, line: int, cell: str) -> complex:
    """A cell as Python or MATLAB writes it: ``(1+2j)``, ``1 + 2i``."""
    try:
        return complex(re.sub(r" *([-+]) *", r"\1", cell).replace("i", "j"))
    except ValueError:
        raise InputError(f"line {line}: {name} is {cell[:40]!r}, not a complex number") from None


def _scene_rows(table: Table) -> NDArray[np.intp]:
    """``[B, L]``: the rows of each scene, padded with -1."""
    labels = {
        name: [unicodedata.normalize("NFC", cell) for cell in table.columns[name]]
        for name in _LABELS
        if name in table.columns
    }
    for name, cells in labels.items():
        if "" in cells:
            line = table.lines[cells.index("")]
            raise InputError(f"line {line}: {name} is empty; fill it in on every row")
        _check_distinct(name, dict.fromkeys(cells))
    members: dict[tuple[str, ...], list[int]] = {}
    for row in range(len(table.lines)):
        members.setdefault(tuple(cells[row] for cells in labels.values()), []).append(row)
    widest = max(map(len, members.values()))
    limits.check_scenes(len(members), widest, scatterers=table.layout is _SCATTERERS)
    rows = np.full((len(members), widest), -1)
    for scene, own in zip(rows, members.values(), strict=True):
        scene[: len(own)] = own
    return rows


def _check_remarks(table: Table) -> tuple[float, ...]:
    """Warn of values in the title and the comments, and return the frequencies among them."""
    frequencies = []
    for line, cells in table.remarks.items():
        text = " ".join(filter(None, cells))[:200]
        numbers = sum(bool(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", c, re.I)) for c in cells)
        if _LEVEL.search(text) or (numbers >= 3 and not text.startswith("#")):
            doubt(f"line {line} is taken for a remark, and its values are not used: {text[:60]!r}")
        for number, prefix, bare in _FREQUENCY.findall(text.lower()):
            scale = {"g": 1e9, "m": 1e6, "": 1}[prefix]
            frequencies.append(float((number or bare).replace(",", ".")) * scale)
    return tuple(frequencies)


def _check_distinct(name: str, labels: Iterable[str]) -> None:
    """Refuse labels that may be one scene typed in two ways."""
    seen: dict[str, str] = {}
    for label in labels:
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        plain = re.sub(r"^0*(\d+?)([.,]0*)?$", r"\1", plain)
        if (first := seen.setdefault(plain, label)) != label:
            raise InputError(
                f"{name} is spelt both {first!r} and {label!r}: make them equal or distinct"
            )
