"""Reads MSI/Planet files: a peak gain, and the losses below it along two cuts."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.table import to_float
from ratorch.io.patterns.sphere import check_gaps, choose_grid, merge_repeats, wrap_angles

_DIPOLE_DBI = 2.15
# Two cuts through one sphere agree to their rounding where they cross [dB].
_CROSSING_TOLERANCE = 0.05
_MAX_LINE_LENGTH = 200
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:E[-+]?\d{1,2})?"
_CUT_LINE = re.compile(r"(HORIZONTAL|VERTICAL)(?:[\s;,]+(\d{1,9})\b[\s;,.\d]*)?", re.ASCII)
_GAIN_LINE = re.compile(
    rf"GAIN[\s;:=]*(?:\(?(DB[ID]?)\)?[\s;:=]*)?({_NUMBER})[\s;]*\(?(DB[ID]?)?\)?", re.ASCII
)
# A comma separates the two numbers of a row only if nothing else does.
_ROW = re.compile(rf"({_NUMBER})(?:,?\s+|\s*;\s*)({_NUMBER})", re.ASCII)
_CSV_ROW = re.compile(r"([-+]?\d+(?:\.\d*)?),([-+]?(?:\d+(?:\.\d*)?|\.\d+))", re.ASCII)


class _Cut(NamedTuple):
    """Sorted angles, and the losses at them [dB]."""

    angles: Array
    losses: Array

    def loss_at(self, angles: Array | float) -> Array:
        return np.asarray(np.interp(angles, self.angles, self.losses, period=360))


def is_msi(text: str) -> bool:
    """Tell whether a line of ``text`` starts a cut."""
    return any(_CUT_LINE.fullmatch(line) for _, line in _iter_lines(text))


def read_msi(text: str) -> Array:
    """Estimate the gains over the sphere from the two cuts.

    ``gain(zenith, azimuth) = GAIN - HORIZONTAL(-azimuth) - VERTICAL(zenith - 90) + shared``

    The file's angles grow to the right, and downwards from the horizon. The cuts cross ahead and
    behind. If they agree at both crossings, they are cuts through one sphere, and the loss that
    they share at the crossing must count only once. Otherwise each cut passes through the peak,
    and ``shared`` is 0.
    """
    peak, horizontal, vertical = _parse(text)
    zenith, azimuth = choose_grid(vertical.angles, horizontal.angles)
    one_sphere = all(
        abs(horizontal.loss_at(angle) - vertical.loss_at(angle)) <= _CROSSING_TOLERANCE
        for angle in (0, 180)
    )
    crossing = 0
    vertical_loss = vertical.loss_at(zenith - 90)
    peaks_behind = vertical_loss.min() > vertical.losses.min() + 3
    if peaks_behind and one_sphere:
        crossing = 180
        vertical_loss = vertical.loss_at(270 - zenith)
    losses = vertical_loss[:, None] + horizontal.loss_at(-azimuth)
    shared = np.minimum(horizontal.loss_at(crossing), vertical.loss_at(crossing))
    if one_sphere and shared > 0:
        # Off the two cuts, the estimate must not pass the stated peak.
        losses = np.maximum(losses - shared, 0)
    if peaks_behind and not one_sphere:
        defer_warning(
            "the VERTICAL cut peaks behind the antenna, and only its front half is used: "
            "0 must be the horizon ahead, and 90 the ground"
        )
    elif losses.min() > 3:
        defer_warning(
            f"its cuts do not reach 0 dB, so the pattern peaks {losses.min():.1f} dB below its GAIN"
        )
    # A pole is a single direction, through which the vertical cut passes.
    losses[[0, -1]] = losses[[0, -1]][:, azimuth == crossing]
    return peak - losses


def _iter_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the number and the text, in upper case, of each line that is not blank."""
    for number, raw_line in enumerate(text.split("\n"), 1):
        line = raw_line.strip().rstrip(";,").upper()
        if line:
            yield number, line[:_MAX_LINE_LENGTH]


def _parse(text: str) -> tuple[float, _Cut, _Cut]:
    """Return the peak gain [dBi], the horizontal cut and the vertical cut."""
    peaks: set[float] = set()
    counts: dict[str, int] = {}
    rows: dict[str, list[list[float]]] = {}
    current = None
    for number, line in _iter_lines(text):
        if start := _CUT_LINE.fullmatch(line):
            current = start[1]
            if current in rows:
                raise InputError(f"line {number} starts a second {current} cut: keep one pattern")
            counts[current], rows[current] = int(start[2] or 0), []
        elif re.match(r"GAIN\b", line):
            peaks.add(_parse_peak(number, line))
        elif current and line[0] in "0123456789+-.,":
            row = _ROW.fullmatch(line) or _CSV_ROW.fullmatch(line)
            if not row:
                raise InputError(f"line {number} is {line[:40]!r}, not an angle and a loss")
            rows[current].append([to_float(cell) for cell in row.groups()])
    names = ("HORIZONTAL", "VERTICAL")
    missing = [name for name in names if name not in rows]
    if missing:
        raise InputError(
            f"it has no {' and no '.join(missing)} cut: a pattern needs both, each with rows of "
            "an angle and a loss"
        )
    if len(peaks) != 1:
        raise InputError("it needs one line with the peak gain, such as 'GAIN 17.5 dBi'")
    horizontal, vertical = (_build_cut(name, counts[name], rows[name]) for name in names)
    return peaks.pop(), horizontal, vertical


def _parse_peak(number: int, line: str) -> float:
    match = _GAIN_LINE.fullmatch(line)
    if not match:
        raise InputError(f"line {number} is {line[:40]!r}, not like 'GAIN 17.5 dBi'")
    unit_before, gain, unit_after = match.groups()
    unit = unit_after or unit_before
    if unit == "DB":
        defer_warning(
            "its GAIN is in dB, which is taken for dBd, the format's default: write dBi or dBd"
        )
    return to_float(gain) + (0 if unit == "DBI" else _DIPOLE_DBI)


def _build_cut(name: str, count: int, rows: list[list[float]]) -> _Cut:
    """Check the rows of a cut. ``count`` is the number that the file states, or else 0."""
    if not rows:
        raise InputError(f"the {name} cut has no rows")
    angles, losses = np.transpose(rows)
    angles = wrap_angles(f"the {name} angles", angles)
    angles, gains = merge_repeats(f"the {name} cut", angles, -losses)
    if count not in (0, len(rows), len(angles)):
        raise InputError(f"the {name} cut states {count} rows, but has {len(rows)}")
    # A maker's rounding may leave a loss a little below zero.
    if losses.min() < -0.5:
        raise InputError(
            f"the {name} cut holds {losses.min():g}: give losses below GAIN, which are positive"
        )
    check_gaps(f"the {name} cut", angles, periodic=True)
    return _Cut(angles, -gains)
