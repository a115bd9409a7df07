"""Reads MSI/Planet files: a peak gain, and the losses below it along two cuts."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.table import to_float
from ratorch.io.patterns.sphere import (
    check_gaps,
    choose_frequency,
    choose_grid,
    merge_repeats,
    wrap_angles,
)

_DIPOLE_DBI = 2.15
# Two cuts through one sphere agree to their rounding where they cross [dB].
_CROSSING_TOLERANCE = 0.05
# Measured cuts agree within this [dB].
_MEASUREMENT_TOLERANCE = 1.0
# A pole is in the main lobe if its loss is at most this much above the least [dB].
_MAIN_LOBE = 5.0
_MAX_LINE_LENGTH = 200
_UNSIGNED = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:E[-+]?\d{1,2})?"
_NUMBER = rf"[-+]?{_UNSIGNED}"
_CUT_LINE = re.compile(r"(HORIZONTAL|VERTICAL)(?:[\s;,]+(\d{1,9})\b[\s;,.\d]*)?", re.ASCII)
_GAIN_LINE = re.compile(
    rf"GAIN[\s;:=]*(?:\(?(DB[ID]?)\)?[\s;:=]*)?({_NUMBER})[\s;]*\(?(DB[ID]?)?\)?", re.ASCII
)
# A comma separates the two numbers of a row only if nothing else does.
_ROW = re.compile(rf"({_NUMBER})(?:,?\s+|\s*;\s*)({_NUMBER})", re.ASCII)
_CSV_ROW = re.compile(r"([-+]?\d+(?:\.\d*)?),([-+]?(?:\d+(?:\.\d*)?|\.\d+))", re.ASCII)


class _Cut(NamedTuple):
    """Sorted angles, and the losses at them [dB].

    The angles grow to the right, and downwards from the horizon. The cuts cross ahead and behind.
    """

    angles: Array
    losses: Array

    def loss_at(self, angles: Array | float | list[float]) -> Array:
        return np.asarray(np.interp(angles, self.angles, self.losses, period=360))


def is_msi(text: str) -> bool:
    """Tell whether a line of ``text`` starts a cut."""
    return any(_CUT_LINE.fullmatch(line) for _, line in _iter_lines(text))


def read_msi(text: str, frequency: float | None) -> Array:
    """Estimate the gains over the sphere from the two cuts."""
    peak, horizontal, vertical = _parse(text)
    if frequency:
        _check_frequency(text, frequency)
    is_steep = np.abs(vertical.angles % 180 - 90) < 45
    peaks_near_pole = vertical.losses[~is_steep].min() > vertical.losses.min() + 0.1
    lobe_covers_pole = vertical.loss_at([90, 270]).min() <= vertical.losses.min() + _MAIN_LOBE
    # Where the cuts cross they must agree, but the horizontal one may be normalised by itself.
    offsets = vertical.loss_at([0, 180]) - horizontal.loss_at([0, 180])
    is_normalised = horizontal.losses.min() < _MEASUREMENT_TOLERANCE
    mismatch = np.ptp(offsets) if is_normalised else np.abs(offsets).max()
    cuts_agree = mismatch <= _MEASUREMENT_TOLERANCE
    if peaks_near_pole and not cuts_agree:
        defer_warning(
            f"its cuts differ by {mismatch:.1f} dB where they cross, so the gains off the VERTICAL "
            "cut are doubtful: HORIZONTAL must be the horizon, and in VERTICAL 270 is the sky"
        )
    blend = peaks_near_pole or (lobe_covers_pole and cuts_agree)
    losses = (_blend_towards_poles if blend else _sum_cuts)(horizontal, vertical)
    if losses.min() > 3:
        defer_warning(
            f"its cuts do not reach 0 dB, so the pattern peaks {losses.min():.1f} dB below its GAIN"
        )
    return peak - losses


def _blend_towards_poles(horizontal: _Cut, vertical: _Cut) -> Array:
    """Return the losses ``[Z, A]`` of an antenna whose main lobe covers the sky or the ground.

    ``power gain = R (cos(zenith)^2 + sin(zenith)^2 h(azimuth))``

    ``h`` is the horizontal cut over its peak, so its effect fades towards the poles. ``R`` gives
    back the vertical cut ahead and behind, and is blended in amplitude between these two halves.
    The result is exact for a short horizontal dipole.
    """

    def horizontal_loss(sin_zenith: Array, azimuth: Array) -> Array:
        h = 10 ** ((horizontal.losses.min() - horizontal.loss_at(-azimuth)) / 10)
        return -10 * np.log10(1 - sin_zenith**2 + sin_zenith**2 * h + 1e-30)

    forward = np.cos(np.radians(vertical.angles))
    rest = _Cut(vertical.angles, vertical.losses - horizontal_loss(forward, 180 * (forward < 0)))
    zenith, azimuth = np.meshgrid(*choose_grid(vertical.angles, horizontal.angles), indexing="ij")
    ahead = np.cos(np.radians(azimuth) / 2) ** 2
    front, back = (10 ** (-rest.loss_at(angle) / 20) for angle in (zenith - 90, 270 - zenith))
    losses = -20 * np.log10(ahead * front + (1 - ahead) * back)
    losses += horizontal_loss(np.sin(np.radians(zenith)), azimuth)
    # Off the two cuts, the estimate must not pass the stated peak.
    return np.maximum(losses, 0)


def _sum_cuts(horizontal: _Cut, vertical: _Cut) -> Array:
    """Return the losses ``[Z, A]`` of an antenna that looks at the horizon.

    ``loss(zenith, azimuth) = HORIZONTAL(-azimuth) + VERTICAL(zenith - 90) - shared``

    If the cuts agree at both crossings, they are cuts through one sphere, and the loss that they
    share at the crossing must count only once. Otherwise each cut passes through the peak, and
    ``shared`` is 0.
    """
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
    # A pole is a single direction, through which the vertical cut passes.
    losses[[0, -1]] = losses[[0, -1]][:, azimuth == crossing]
    return losses


def _check_frequency(text: str, wanted: float) -> None:
    """Warn if the file states a frequency or a band, in MHz by default, far from ``wanted``."""
    lines = " ".join(line for _, line in _iter_lines(text) if line.startswith("FREQUENCY"))
    # A comma between two whole frequencies separates them, and any other is a decimal mark.
    lines = re.sub(r"(?<=\d{3}),(?=[1-9]\d\d)", " ", lines)
    values = [to_float(number) for number in re.findall(_UNSIGNED, lines) if to_float(number)]
    if not values:
        return
    if unit := re.search(r"([KMG]?)HZ", lines):
        scale = {"": 1, "K": 1e3, "M": 1e6, "G": 1e9}[unit[1]]
    else:
        # Some programs write hertz or gigahertz, and no unit.
        scale = 1 if values[0] >= 1e6 else 1e9 if values[0] < 100 and wanted > 1e9 else 1e6
    is_band = len(values) == 2 and not re.search(r"[/;&]|\d,?\s+\d", lines)
    if not (is_band and min(values) <= wanted / scale <= max(values)):
        choose_frequency([value * scale for value in values], wanted)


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
