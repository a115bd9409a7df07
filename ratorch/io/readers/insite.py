"""Reads traced paths from a ``.paths.p2m`` file of Remcom's Wireless InSite.

After the comments, the file has this structure::

    number of receivers
    receiver, number of paths
        received power, mean delay, delay spread         (absent if there is no path)
        path, interactions, power [dBm], phase [deg], delay [s],
                theta and phi of arrival, theta and phi of departure [deg]
            Tx-R-Rx                                      (the kinds of interaction)
            x, y, z                                      (for Tx, each interaction and Rx)

Files before version 3.3 have no phase. A phase includes the carrier phase, and both directions
point away from their antennas, as in ratorch.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.number_rows import Line, iter_lines, parse_numbers, parse_rows
from ratorch.io.decoding.text import read_text
from ratorch.io.readers.content import (
    LinkLabels,
    PathData,
    SourceData,
    mask_from_lengths,
    pad_scenes,
)

_WIDTH_WITHOUT_PHASE, _WIDTH_WITH_PHASE = 8, 9
_PATH_WIDTHS = (_WIDTH_WITHOUT_PHASE, _WIDTH_WITH_PHASE)
_PHASE_COLUMN = 3


def read_insite_paths(path: Path) -> SourceData:
    """Read one scene for each receiver. The file states no carrier and no transmit power."""
    text = read_text(path, limits.CSV_BYTES)
    try:
        path_lines, lengths = _find_path_lines(iter_lines(text))
    except InputError as error:
        if "tx-" in text[:100_000].lower() or "paths" in path.name.lower():
            raise
        raise InputError(
            f"{error}. Of Wireless InSite's .p2m files, only the propagation paths are read: "
            "their file is named like project.paths.t001_01.r002.p2m"
        ) from None
    rows = parse_rows(path_lines, _PATH_WIDTHS) if path_lines else np.zeros((0, _WIDTH_WITH_PHASE))
    valid = mask_from_lengths(lengths)
    columns = [pad_scenes(column, valid) for column in rows.T]
    phases = np.radians(columns.pop(_PHASE_COLUMN)) if len(columns) == _WIDTH_WITH_PHASE else None
    _, _, power_dbm, delays, theta_r, phi_r, theta_t, phi_t = columns
    paths = PathData(
        gains=np.where(valid, 10 ** (power_dbm / 20), 0),
        angles=[np.radians(angle) for angle in (theta_t, phi_t, theta_r, phi_r)],
        valid=valid,
        delays=delays,
        phases=phases,
        carrier_included=None if phases is None else True,
        phaseless=phases is None,
        assumed_dbm=0.0,
    )
    return SourceData(paths, labels=LinkLabels.of_grid(len(lengths), transmitters=1))


def _find_path_lines(lines: Iterator[Line]) -> tuple[list[Line], list[int]]:
    """Return the line of each path, and the number of paths of each receiver."""
    path_lines, lengths = [], []
    receiver_count = _parse_count(_next_line(lines), widths=(1,), index=0)
    limits.check(receiver_count, limits.SCENES, "receivers")
    for _ in range(receiver_count):
        path_count = _parse_count(_next_line(lines), widths=(2,), index=1)
        lengths.append(path_count)
        if path_count:
            parse_numbers(_next_line(lines), widths=(3,))
        for _ in range(path_count):
            path_lines.append(_next_line(lines))
            interactions = _parse_count(path_lines[-1], _PATH_WIDTHS, index=1)
            number, kinds = _next_line(lines)
            if not kinds.lower().startswith("tx"):
                raise InputError(f"line {number} is {kinds[:60]!r}, but must be like 'Tx-R-Rx'")
            for _ in range(interactions + 2):
                parse_numbers(_next_line(lines), widths=(3,))
    extra = next(lines, None)
    if extra:
        raise InputError(f"line {extra[0]} follows the last of its {receiver_count} receivers")
    return path_lines, lengths


def _next_line(lines: Iterator[Line]) -> Line:
    line = next(lines, None)
    if line is None:
        raise InputError("the file is cut short: it has fewer receivers or paths than it states")
    return line


def _parse_count(line: Line, widths: tuple[int, ...], index: int) -> int:
    """Return the number at ``index`` in a line, which must be a count."""
    count = parse_numbers(line, widths)[index]
    if count < 0 or not count.is_integer():
        raise InputError(f"line {line[0]} has {count:g} in place of a count")
    return int(count)
