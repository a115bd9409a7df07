"""MSI/Planet files: a peak gain, and the losses below it along two cuts."""

import re

import numpy as np

from ratorch.errors import InputError
from ratorch.io.patterns.sphere import Array, check_gaps, distinct, grid, wrapped
from ratorch.io.readers.doubts import doubt

_CUTS = ("HORIZONTAL", "VERTICAL")
_DIPOLE_DBI = 2.15
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:E[-+]?\d{1,2})?"
_CUT = re.compile(r"(HORIZONTAL|VERTICAL)(?:[\s;,]+(\d{1,9})\b[\s;,.\d]*)?", re.ASCII)
_GAIN = re.compile(
    rf"GAIN[\s;:=]*(?:\(?(DB[ID]?)\)?[\s;:=]*)?({_NUMBER})[\s;]*\(?(DB[ID]?)?\)?", re.ASCII
)
# A comma parts the two numbers only where nothing else does.
_ROWS = [
    re.compile(rf"({_NUMBER})(?:,?\s+|\s*;\s*)({_NUMBER})", re.ASCII),
    re.compile(r"([-+]?\d+(?:\.\d*)?),([-+]?(?:\d+(?:\.\d*)?|\.\d+))", re.ASCII),
]
_LONGEST_LINE = 200


def is_msi(text: str) -> bool:
    """Whether a line of ``text`` starts a cut."""
    return any(_CUT.fullmatch(line) for _, line in _lines(text))


def read_msi(text: str) -> Array:
    """Gains [dBi] as ``TablePattern`` takes them: the peak, less the losses of both cuts."""
    peaks, cuts = _sections(text)
    if missing := [name for name in _CUTS if name not in cuts]:
        raise InputError(
            f"it has no {' and no '.join(missing)} cut: a pattern needs both, each with rows of "
            "an angle and a loss"
        )
    if len(set(peaks)) != 1:
        raise InputError("it needs one line with the peak gain, such as 'GAIN 17.5 dBi'")
    horizontal, vertical = (_cut(name, *cuts[name]) for name in _CUTS)
    zenith, azimuth = grid(vertical[0], horizontal[0])
    # The file's angles grow to the right, and downwards from the horizon.
    across = np.interp(-azimuth, *horizontal, period=360)
    down = np.interp(zenith - 90, *vertical, period=360)
    if down.min() > vertical[1].min() + 3:
        doubt(
            "the VERTICAL cut peaks behind the antenna, and only its front half is used: "
            "0 must be the horizon ahead, and 90 the ground"
        )
    elif (short := down.min() + across.min()) > 3:
        doubt(f"its cuts do not reach 0 dB, so the pattern peaks {short:.1f} dB below its GAIN")
    gains = peaks[0] - down[:, None] - across
    # A pole is one direction, which the vertical cut has passed through.
    gains[[0, -1]] = gains[[0, -1], :1]
    return gains


def _lines(text: str) -> list[tuple[int, str]]:
    lines = (line.strip().rstrip(";,").upper() for line in text.split("\n"))
    return [(number, line[:_LONGEST_LINE]) for number, line in enumerate(lines, 1) if line]


def _sections(text: str) -> tuple[list[float], dict[str, tuple[int, list[list[float]]]]]:
    """The peak gains stated [dBi], and for each cut its stated count, or 0, and its rows."""
    peaks: list[float] = []
    cuts: dict[str, tuple[int, list[list[float]]]] = {}
    rows: list[list[float]] | None = None
    for number, line in _lines(text):
        if cut := _CUT.fullmatch(line):
            if cut[1] in cuts:
                raise InputError(f"line {number} starts a second {cut[1]} cut: keep one pattern")
            cuts[cut[1]] = int(cut[2] or 0), (rows := [])
        elif re.match(r"GAIN\b", line):
            peaks.append(_peak(number, line))
        elif rows is not None and line[0] in "0123456789+-.,":
            if not (row := _ROWS[0].fullmatch(line) or _ROWS[1].fullmatch(line)):
                raise InputError(f"line {number} is {line[:40]!r}, not an angle and a loss")
            rows.append([_number(cell) for cell in row.groups()])
    return peaks, cuts


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _peak(number: int, line: str) -> float:
    if not (gain := _GAIN.fullmatch(line)):
        raise InputError(f"line {number} is {line[:40]!r}, not like 'GAIN 17.5 dBi'")
    unit = gain[3] or gain[1]
    if unit == "DB":
        doubt("its GAIN is in dB, which is taken for dBd, the format's default: write dBi or dBd")
    return _number(gain[2]) + (0 if unit == "DBI" else _DIPOLE_DBI)


def _cut(name: str, count: int, rows: list[list[float]]) -> tuple[Array, Array]:
    """Sorted angles, and the losses at them [dB]."""
    if not rows:
        raise InputError(f"the {name} cut has no rows")
    angles, losses = np.transpose(rows)
    angles, levels = distinct(f"the {name} cut", wrapped(f"the {name} angles", angles), -losses)
    if count not in (0, len(rows), len(angles)):
        raise InputError(f"the {name} cut states {count} rows, but has {len(rows)}")
    # Makers' rounding leaves a loss a little below zero.
    if losses.min() < -0.5:
        raise InputError(
            f"the {name} cut holds {losses.min():g}: give losses below GAIN, which are positive"
        )
    check_gaps(f"the {name} cut", angles, turn=True)
    return angles, -levels
