"""Reads traced paths from the folder of a DeepMIMO v3 scenario."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError, whole_number
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import ArrayFile, as_numbers
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.nesting import iter_leaves, split_fields
from ratorch.io.readers.content import (
    PathData,
    SourceData,
    mask_from_lengths,
    pad_scenes,
    select_receivers,
)
from ratorch.storage import reading

PATH_FILE = re.compile(r"BS(\d+)_(?:BS|UE_(\d+)-(\d+))\.mat")
# Each receiver has a matrix with a column for each path. Its rows are the phase, the delay, the
# power, and the azimuth and zenith angle of arrival and of departure. Flags may follow.
_ROWS = 7
_USERS, _BASE_STATIONS = 0, 1


def read(
    folder: Path, parameters: Path, transmitter: Any, receivers: Any, receiver_set: int | None
) -> SourceData:
    """Read one scene for each receiver. Transmitter 0 is base station 1."""
    frequency, tx_power_dbm = _read_parameters(parameters)
    files = _find_user_files(folder, whole_number("transmitter", transmitter))
    if receiver_set not in (None, _USERS, _BASE_STATIONS):
        raise InputError(
            f"receiver_set must be 0 for the users or 1 for the base stations, not {receiver_set}"
        )
    if receiver_set == _BASE_STATIONS:
        stations = _read_matrices(folder / f"BS{transmitter + 1}_BS.mat")
        matrices = [stations[row] for row in select_receivers(receivers, len(stations))]
    else:
        matrices = _read_users(files, receivers)
    valid = mask_from_lengths([matrix.shape[1] for matrix in matrices])
    rows = np.hstack([np.zeros((_ROWS, 0)), *matrices])
    phase, delay, power, phi_r, theta_r, phi_t, theta_t = (pad_scenes(row, valid) for row in rows)
    angles = [np.radians(angle) for angle in (theta_t, phi_t, theta_r, phi_r)]
    gains = np.where(valid, 10 ** ((power - tx_power_dbm) / 20), 0)
    return SourceData(PathData(gains, angles, valid, delay, np.radians(phase)), frequency)


def _read_parameters(path: Path) -> tuple[float, float]:
    """Read the carrier [Hz], and the transmit power [dBm] that the stored powers include."""
    with reading(path.name):
        file, values = ArrayFile(path), []
        for name in ("carrier_freq", "transmit_power"):
            if set(file.shapes.get(name, ())) - {1}:
                raise InputError(f"{name} must be one number")
            values.append(file.numbers(name).item())
        return values[0], values[1]


def _find_user_files(folder: Path, transmitter: int) -> dict[range, Path]:
    """Find the files of a base station's users, by the range of users that each holds."""
    matches = [match for path in folder.iterdir() if (match := PATH_FILE.fullmatch(path.name))]
    known = sorted({int(match[1]) - 1 for match in matches})
    if transmitter not in known:
        raise InputError(
            f"transmitter must be one of {known}, where 0 is base station 1, not {transmitter}"
        )
    return {
        range(int(match[2]), int(match[3])): folder / match[0]
        for match in matches
        if match[2] and int(match[1]) == transmitter + 1
    }


def _read_users(files: dict[range, Path], receivers: Any) -> list[NDArray[np.float64]]:
    """Read the matrices of the chosen users. Only the files that hold them are opened."""
    if not files:
        raise InputError("this base station has no file named like BS1_UE_0-100.mat")
    count = max(users.stop for users in files)
    limits.check(count, limits.SCENES, "receivers")
    rows = select_receivers(receivers, count).tolist()
    found: dict[int, NDArray[np.float64]] = {}
    for users, path in files.items():
        wanted = {row for row in rows if row in users}
        if wanted:
            matrices = _read_matrices(path)
            if len(matrices) != len(users):
                raise InputError(f"{path.name} holds {len(matrices)} users, not {len(users)}")
            if not wanted.isdisjoint(found):
                raise InputError(f"{path.name} holds users that another file holds too: keep one")
            found |= {row: matrices[row - users.start] for row in wanted}
    absent = [row for row in rows if row not in found]
    if absent:
        raise InputError(
            f"the file of receiver {absent[0]} is missing: add it, or choose receivers"
        )
    return [found[row] for row in rows]


def _read_matrices(path: Path) -> list[NDArray[np.float64]]:
    """Read the matrix ``[7, L]`` of each receiver in a file."""
    with reading(path.name):
        file = ArrayFile(path)
        name = "channels_VV" if "channels_VV" in file else "channels"
        if name != "channels":
            defer_warning("of its four pairs of polarisations, only vertical to vertical is read")
        fields = split_fields(name, file.tree(name))
        cells = iter_leaves(fields.get(f"{name}.p", fields.get(name)))
        matrices = [as_numbers(name, cell) for cell in cells]
        if any(m.size and (m.ndim != 2 or len(m) < _ROWS) for m in matrices):
            raise InputError(f"{name} needs a matrix of 8 rows for each receiver, a column a path")
        return [matrix[:_ROWS] if matrix.size else np.zeros((_ROWS, 0)) for matrix in matrices]
