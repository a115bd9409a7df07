"""Traced paths from the folder of a DeepMIMO v3 scenario."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError, whole_number
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import ArrayFile, as_numbers
from ratorch.io.decoding.nesting import by_field, leaves
from ratorch.io.readers.content import Reading, Traced, select
from ratorch.io.readers.doubts import doubt
from ratorch.storage import reading

PATH_FILE = re.compile(r"BS(\d+)_(?:BS|UE_(\d+)-(\d+))\.mat")
# Phase, delay, power, and azimuth and zenith of arrival and of departure. Flags may follow.
_ROWS = 7
_USERS, _BASE_STATIONS = 0, 1


def read(
    folder: Path, parameters: Path, transmitter: Any, receivers: Any, receiver_set: int | None
) -> Reading:
    """One scene for each receiver. Transmitter 0 is base station 1."""
    frequency, sent_dbm = _parameters(parameters)
    files = _files(folder, whole_number("transmitter", transmitter))
    if receiver_set not in (None, _USERS, _BASE_STATIONS):
        raise InputError(
            f"receiver_set must be 0 for the users or 1 for the base stations, not {receiver_set}"
        )
    if receiver_set == _BASE_STATIONS:
        everyone = _matrices(folder / f"BS{transmitter + 1}_BS.mat")
        matrices = [everyone[row] for row in select(receivers, len(everyone))]
    else:
        matrices = _users(files, receivers)
    widest = max((matrix.shape[1] for matrix in matrices), default=0)
    limits.check_scenes(len(matrices), widest)
    fields = np.zeros((_ROWS, len(matrices), widest))
    valid = np.zeros(fields.shape[1:], bool)
    for scene, matrix in enumerate(matrices):
        fields[:, scene, : matrix.shape[1]], valid[scene, : matrix.shape[1]] = matrix, True
    phase, delay, power, phi_r, theta_r, phi_t, theta_t = fields
    angles = [np.radians(angle) for angle in (theta_t, phi_t, theta_r, phi_r)]
    gains = np.where(valid, 10 ** ((power - sent_dbm) / 20), 0)
    return Reading(Traced(gains, angles, valid, delay, np.radians(phase)), frequency)


def _parameters(path: Path) -> tuple[float, float]:
    """The carrier [Hz], and the trace's transmit power [dBm], which the stored powers hold."""
    with reading(path.name):
        file, values = ArrayFile(path), []
        for name in ("carrier_freq", "transmit_power"):
            if set(file.shapes.get(name, ())) - {1}:
                raise InputError(f"{name} must be one number")
            values.append(file.numbers(name).item())
        return values[0], values[1]


def _files(folder: Path, transmitter: int) -> dict[range, Path]:
    """The files of a base station's users, by the users that each holds."""
    matches = [match for path in folder.iterdir() if (match := PATH_FILE.fullmatch(path.name))]
    if transmitter not in (known := sorted({int(match[1]) - 1 for match in matches})):
        raise InputError(
            f"transmitter must be one of {known}, where 0 is base station 1, not {transmitter}"
        )
    return {
        range(int(match[2]), int(match[3])): folder / match[0]
        for match in matches
        if match[2] and int(match[1]) == transmitter + 1
    }


def _users(files: dict[range, Path], receivers: Any) -> list[NDArray[np.float64]]:
    """The chosen users' matrices. Only the files that hold them are read."""
    if not files:
        raise InputError("this base station has no file named like BS1_UE_0-100.mat")
    count = max(users.stop for users in files)
    limits.check(count, limits.SCENES, "receivers")
    rows = select(receivers, count).tolist()
    found: dict[int, NDArray[np.float64]] = {}
    for users, path in files.items():
        if wanted := {row for row in rows if row in users}:
            if len(matrices := _matrices(path)) != len(users):
                raise InputError(f"{path.name} holds {len(matrices)} users, not {len(users)}")
            if not wanted.isdisjoint(found):
                raise InputError(f"{path.name} holds users that another file holds too: keep one")
            found |= {row: matrices[row - users.start] for row in wanted}
    if absent := [row for row in rows if row not in found]:
        raise InputError(
            f"the file of receiver {absent[0]} is missing: add it, or choose receivers"
        )
    return [found[row] for row in rows]


def _matrices(path: Path) -> list[NDArray[np.float64]]:
    """``[7, L]`` for each receiver in a file."""
    with reading(path.name):
        file = ArrayFile(path)
        name = "channels_VV" if "channels_VV" in file else "channels"
        if name != "channels":
            doubt("of its four pairs of polarisations, only vertical to vertical is read")
        fields = by_field(name, file.tree(name))
        cells = leaves(fields.get(f"{name}.p", fields.get(name)))
        matrices = [as_numbers(name, cell) for cell in cells]
        if any(m.size and (m.ndim != 2 or len(m) < _ROWS) for m in matrices):
            raise InputError(f"{name} needs a matrix of 8 rows for each receiver, a column a path")
        return [matrix[:_ROWS] if matrix.size else np.zeros((_ROWS, 0)) for matrix in matrices]
