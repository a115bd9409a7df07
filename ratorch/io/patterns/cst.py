"""Reads the ASCII export of a far field from CST Studio.

The file has a header, a line of dashes, and a row for each direction. The columns are theta, phi,
the total gain, the magnitude and the phase of each of two polarisations, and the axial ratio.
"""

import re

from ratorch.errors import InputError
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.number_rows import iter_lines, parse_rows
from ratorch.io.patterns.sphere import interpolate_far_field, to_dbi, warn_polarisation_dropped

# Each column has a name and a unit, padded with spaces: "Abs(Dir.)[dBi   ]".
_COLUMN = re.compile(r"([^\[\],;\"]+)\[([^\[\]]*)\]")
_HEADER = re.compile(r"^(?:[^\[\]\n]{1,40}\[ *deg\.? *\]){2}\W*Abs\(.*", re.I | re.M)
_GAINS = ("abs(dir.)", "abs(gain)", "abs(grlz)")


def is_cst(start: str) -> bool:
    """Tell whether the ``start`` of a file has CST's header."""
    return bool(_HEADER.search(start))


def read_cst(text: str) -> Array:
    """Read the directivity, the gain or the realised gain, in dBi or linear."""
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
