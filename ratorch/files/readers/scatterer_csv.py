"""Scatterers from a CSV file, one to a row."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ratorch.errors import InputError
from ratorch.files.decoding import limits
from ratorch.files.decoding.table import read_table
from ratorch.files.readers.content import Points, Reading, check_radians

_AXES = ("x_m", "y_m", "z_m")
_SPELLINGS = {
    **{axis: (axis[0],) for axis in _AXES},
    "rcs_m2": ("rcs",),
    "phase_rad": ("phase", "phases"),
    "phase_deg": (),
    "scene": (),
    "name": ("id", "label"),
}


def read_scatterer_csv(path: Path) -> Reading:
    """One scene, or one for each value in the column ``scene``, in order of first appearance."""
    table = read_table(path, _SPELLINGS, required=_AXES)
    values = table.numbers((*_AXES, "rcs_m2", "phase_rad", "phase_deg"))
    if not table.lines:
        raise InputError("it has a header but no scatterers")
    if "phase_deg" in values and "phase_rad" in values:
        raise InputError("give only one of the columns phase_rad and phase_deg")
    phases = values.get("phase_rad", np.zeros(len(table.lines)))
    check_radians("phase_rad", phases)
    if "phase_deg" in values:
        phases = np.radians(values["phase_deg"])

    members: dict[str, list[int]] = {}
    for row, scene in enumerate(table.columns.get("scene", ["0"] * len(table.lines))):
        if not scene:
            raise InputError(f"line {table.lines[row]}: scene is empty; fill it in on every row")
        members.setdefault(scene, []).append(row)
    _check_distinct(members)
    widest = max(map(len, members.values()))
    limits.check_scenes(len(members), widest)
    rows = np.array([own + [-1] * (widest - len(own)) for own in members.values()])
    positions = np.stack([values[axis] for axis in _AXES], -1)
    rcs = values["rcs_m2"][rows] if "rcs_m2" in values else None
    return Reading(Points(positions[rows], rcs, phases[rows], rows >= 0))


def _check_distinct(labels: Iterable[str]) -> None:
    """Refuse labels that may be one scene typed in two ways."""
    seen: dict[str, str] = {}
    for label in labels:
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        plain = re.sub(r"^0*(\d+?)([.,]0*)?$", r"\1", plain)
        if (first := seen.setdefault(plain, label)) != label:
            raise InputError(
                f"scene is spelt both {first!r} and {label!r}: make them equal or distinct"
            )
