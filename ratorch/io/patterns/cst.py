"""Reads the far fields that CST Studio exports: the ASCII table, and the ``.ffs`` source file."""

import re

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.number_rows import Line, iter_lines, parse_numbers, parse_rows
from ratorch.io.patterns.sphere import (
    choose_frequency,
    field_to_dbi,
    interpolate_far_field,
    mean_gain,
    to_dbi,
    warn_polarisation_dropped,
)

# Each column has a name and a unit, padded with spaces: "Abs(Dir.)[dBi   ]".
_COLUMN = re.compile(r"([^\[\],;\"]+)\[([^\[\]]*)\]")
_HEADER = re.compile(r"^(?:[^\[\]\n]{1,40}\[ *deg\.? *\]){2}\W*Abs\(.*", re.I | re.M)
_GAINS = ("abs(dir.)", "abs(gain)", "abs(grlz)")
# The radiated power that a source file states may differ from that of its samples by this factor.
_POWER_TOLERANCE = 1.25


def is_cst(start: str) -> bool:
    """Tell whether the ``start`` of a file has CST's header."""
    return bool(_HEADER.search(start))


def read_cst(text: str) -> Array:
    """Read the directivity, the gain or the realised gain, in dBi or linear.

    The file has a header, a line of dashes, and a row for each direction. The columns are theta,
    phi, the total gain, the magnitude and the phase of each of two polarisations, and the axial
    ratio.
    """
    header, *more_headers = _HEADER.finditer(text)
    if more_headers:
        raise InputError("it holds several far fields, and states no frequencies: keep one")
    columns = _COLUMN.findall(re.sub(r"[#\s]", "", header[0]).lower())
    names = [name for name, _ in columns]
    if names[:2] != ["theta", "phi"]:
        raise InputError(
            "its angles are not Theta and Phi: in CST, choose the spherical coordinate system "
            "before the export"
        )
    quantity, unit = columns[2] if columns[2:] else ("", "")
    if quantity not in _GAINS or unit not in ("dbi", "db", ""):
        raise InputError(
            f"it holds {quantity} in [{unit}], which is not a gain: in CST, choose the plot mode "
            "Realized Gain, Gain or Directivity before the export"
        )
    header_line = text.count("\n", 0, header.start()) + 1
    lines = [
        (number, line)
        for number, line in iter_lines(text)
        if number > header_line and not line.startswith("--")
    ]
    # The axial ratio of a linear export may have no brackets, so it is not always counted.
    rows = parse_rows(lines, widths=(len(columns), len(columns) + 1))
    if len(columns) > 3:
        warn_polarisation_dropped()
    theta, phi, gains = rows.T[:3]
    return interpolate_far_field(theta, phi, gains if unit else to_dbi(gains))


def is_ffs(start: str) -> bool:
    """Tell whether the ``start`` of a file has the title of a far-field source."""
    return "cst farfield source file" in start.lower()


def read_ffs(text: str, frequency: float | None) -> Array:
    """Read the realised gain from a far-field source file of version 3.

    Six lines give the version, the data type, the number of frequencies, and the antenna's
    position, z axis and x axis. Four lines for each frequency give the radiated, the accepted and
    the stimulated power [W], which are negative if unknown, and the frequency [Hz]. Each block then
    has the counts of phi and theta, and rows of phi, theta and the complex ``r E`` [V].
    """
    lines = list(iter_lines(text))
    if len(lines) < 6 or not lines[0][1].startswith("3") or lines[1][1].lower() != "farfield":
        raise InputError("it must start with the version 3.0 and the data type Farfield")
    count = _parse_count(lines[2], width=1)
    blocks = _split_blocks(lines[6 + 4 * count :])
    if len(blocks) != count:
        raise InputError(f"it states {count} frequencies, but has {len(blocks)} far fields")
    *powers, frequencies = parse_rows(lines[6 : 6 + 4 * count], widths=(1,)).reshape(count, 4).T
    if len(set(frequencies)) < count or not (frequencies > 0).all():
        raise InputError("its frequencies must be positive, and all different")
    index = list(frequencies).index(choose_frequency(frequencies, frequency))
    radiated, accepted, stimulated = (power[index] for power in powers)
    fed = stimulated if stimulated > 0 else accepted
    rows = parse_rows(blocks[index], widths=(6,))
    samples = field_to_dbi(rows[:, 2:], power=fed if fed > 0 else 1)
    gains = interpolate_far_field(rows[:, 1], rows[:, 0], samples)
    sampled = fed * mean_gain(gains)
    if not fed > 0:
        gains -= 10 * np.log10(mean_gain(gains))
        defer_warning("it states no fed power, so the antenna is taken to have no losses")
    elif radiated > 0 and not 1 / _POWER_TOLERANCE < sampled / radiated < _POWER_TOLERANCE:
        defer_warning(
            f"its fields radiate {sampled:.3g} W, but it states {radiated:.3g} W: the gains are "
            f"those for its fed power of {fed:.3g} W, so check that"
        )
    if not np.allclose(parse_rows(lines[4:6], widths=(3,)), [[0, 0, 1], [1, 0, 0]], atol=1e-6):
        defer_warning("its zAxis and xAxis are not applied: the boresight is an axis of its angles")
    warn_polarisation_dropped()
    return gains


def _parse_count(line: Line, width: int) -> int:
    """Return the product of the counts on a line."""
    counts = parse_numbers(line, widths=(width,))
    if not all(count.is_integer() and 1 <= count < 1e9 for count in counts):
        raise InputError(f"line {line[0]} must hold a count, not {line[1][:60]!r}")
    return int(np.prod(counts))


def _split_blocks(lines: list[Line]) -> list[list[Line]]:
    """Split ``lines`` into blocks, each of which follows a line with its two counts."""
    blocks, start = [], 0
    while start < len(lines):
        size = _parse_count(lines[start], width=2)
        blocks.append(lines[start + 1 : start + 1 + size])
        if len(blocks[-1]) < size:
            raise InputError(f"line {lines[start][0]} states {size:,} rows, but fewer follow")
        start += 1 + size
    return blocks
