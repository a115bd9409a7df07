"""Result files: ``.npz`` and ``.mat`` with a whole solution, ``.csv`` with the angles."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ratorch.errors import InputError, expect
from ratorch.io.decoding.arrays import ArrayFile, write_arrays
from ratorch.io.decoding.table import Table, read_table, write_table
from ratorch.model import cap
from ratorch.model.mount import pan_and_tilt
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.solvers.initialisers.resolve import StoredBoresights
from ratorch.solvers.solution import Solution, Status, lazy_covariance, precoders
from ratorch.storage import PathLike, check_format, reading
from ratorch.version import __version__

FORMAT, VERSION = "ratorch-result", 3
_RANKS = {"tx": 3, "rx": 3, "capacity": 1, "iterations": 1, "status": 1}
_ROLLS = {"tx_roll": 2, "rx_roll": 2}
# Covariances of this many bytes are stored as their precoders. A .mat file holds under 2 GB.
_HUGE = 2**30
_COLUMNS = (
    *("scene", "side", "antenna", "zenith_deg", "azimuth_deg"),
    *("global_zenith_deg", "global_azimuth_deg", "capacity_bit_s_hz", "iterations", "status"),
    *("format", "format_version", "ratorch_version", "settings"),
)
_MOTORS = ("pan_deg", "tilt_deg", "roll_deg")
_CELL = ("cell", "user", "objective")


def result_suffix(path: PathLike) -> str:
    """The suffix of ``path``, which must be that of a result file."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat", ".csv"):
        raise InputError(f"{path}: the name of a result file must end in .npz, .mat or .csv")
    return suffix


def save_solution(path: PathLike, solution: Solution, scenes: Scenes | None = None) -> None:
    """Write ``solution`` with its settings, in the format that the suffix of ``path`` names.

    Args:
        scenes: The scenes that were solved. Only ``.csv`` needs them, for the global angles
            and those of the mounts.
    """
    expect("solution", solution, Solution, "solve")
    stamp = {
        "format": FORMAT,
        # The oldest that can hold it.
        "format_version": 2 if solution.objective is None else VERSION,
        "ratorch_version": __version__,
        "settings": json.dumps(solution.settings),
    }
    if result_suffix(path) != ".csv":
        arrays = {name: value.numpy(force=True) for name, value in _tensors(solution).items()}
        write_arrays(path, arrays | stamp)
    elif scenes is None or len(scenes) != len(solution):
        raise InputError("scenes: a .csv result needs the scenes that were solved, for their poses")
    elif (scenes.tx.count, scenes.rx.count) != (solution.tx.shape[1], solution.rx.shape[1]):
        raise InputError(
            "scenes: their panels have other antennas than the solution; give the scenes as they "
            "were solved, which for an uplink are the reversed ones"
        )
    else:
        ends = (
            (scenes.tx, solution.tx, solution.tx_roll),
            (scenes.rx, solution.rx, solution.rx_roll),
        )
        angles = {side: _angles(*end) for side, end in zip(("tx", "rx"), ends, strict=True)}
        motors = [name for name in _MOTORS if any(name in own for own in angles.values())]
        names = [*_COLUMNS[3:7], *motors]
        cell = () if solution.objective is None else _CELL
        header = [*_COLUMNS[:3], *names, *cell, *_COLUMNS[7:]]
        write_table(path, header, _rows(solution, angles, names, list(stamp.values())))


def _tensors(solution: Solution) -> dict[str, Tensor]:
    """The solution's tensors, with ``precoders`` in place of covariances that are too large."""
    values = dict(vars(solution))
    if (root := precoders(solution)) is not None:
        if len(root) * root.shape[1] ** 2 * root.element_size() < _HUGE:
            # Memory may be short even so.
            with suppress(InputError):
                return solution.tensors()
        values["precoders"] = root
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def load_solution(path: PathLike) -> Solution:
    """Read a ``.npz`` or ``.mat`` result, on the CPU."""
    if result_suffix(path) == ".csv":
        raise InputError(f"{path}: a .csv result has no covariance; read it with load_boresights")
    with reading(path):
        file = ArrayFile(Path(path))
        file.require_format(FORMAT, VERSION)
        names = _RANKS | ({"history": 2} if "history" in file else {})
        names |= {"precoders" if "precoders" in file else "covariance": 3}
        version = float(file.text("format_version"))
        names |= (_ROLLS if version > 1 else {}) | ({"objective": 1} if version > 2 else {})
        fields = {name: _tensor(file, name, rank) for name, rank in names.items()}
        if len({len(value) for value in fields.values()}) > 1:
            raise InputError("its arrays are for different numbers of scenes")
        for name in _ROLLS.keys() & fields.keys():
            if fields[name].shape != fields[name[:2]].shape[:2]:
                raise InputError(f"{name} must have one angle for each boresight")
        if "precoders" in fields:
            fields["covariance"] = lazy_covariance(fields.pop("precoders"))
        return Solution(**fields, settings=file.record("settings"))


def load_boresights(path: PathLike) -> tuple[Tensor, Tensor]:
    """The boresights ``(tx, rx)`` in a result file of any format, ready for ``solve(init=)``.

    The pair carries the rolls [rad] as its attributes ``tx_roll`` and ``rx_roll``.
    """
    if result_suffix(path) != ".csv":
        solution = load_solution(path)
        pair, rolls = [solution.tx, solution.rx], [solution.tx_roll, solution.rx_roll]
        return _stored(pair, rolls, solution.capacity, solution.settings)
    with reading(path):
        table = read_table(Path(path), dict.fromkeys(_COLUMNS + _MOTORS + _CELL, ()), _COLUMNS[:5])
        for version in set(table.columns.get("format_version", ())) - {""}:
            check_format(FORMAT, version, FORMAT, VERSION)
        values = table.numbers(("scene", "antenna", "zenith_deg", "azimuth_deg", "roll_deg"))
        roll = torch.from_numpy(np.radians(values.get("roll_deg", np.zeros(len(table.lines)))))
        angles = (torch.from_numpy(np.radians(values[key])) for key in _COLUMNS[3:5])
        vectors = cap.from_angles(*angles)
        sides = np.array([side.lower() for side in table.columns["side"]], dtype=object)
        pair, rolls = [], []
        for side in ("tx", "rx"):
            (rows,) = np.nonzero(sides == side)
            scene, antenna = values["scene"][rows], values["antenna"][rows]
            shape = len(np.unique(values["scene"])), len(np.unique(antenna))
            distinct = len(set(zip(scene, antenna, strict=True)))
            if not len(rows) or not len(rows) == distinct == math.prod(shape):
                raise InputError(f"it needs one row for each {side} antenna of each scene")
            ordered = rows[np.lexsort((antenna, scene))]
            pair.append(vectors[ordered].reshape(*shape, 3))
            rolls.append(roll[ordered].reshape(shape))
        return _stored(pair, rolls, *_claims(table, values["scene"]))


def _stored(
    boresights: list[Tensor], rolls: list[Tensor], capacity: Tensor | None, settings: Any
) -> StoredBoresights:
    pair = StoredBoresights(boresights)
    pair.tx_roll, pair.rx_roll = rolls
    pair.capacity, pair.settings = capacity, settings
    return pair


def _claims(table: Table, scenes: NDArray[np.float64]) -> tuple[Tensor | None, dict[str, Any]]:
    """The capacities and settings in a table, unless an editor has removed or spoilt them."""
    try:
        first_rows = np.unique(scenes, return_index=True)[1]
        capacity = table.numbers(["capacity_bit_s_hz"])["capacity_bit_s_hz"][first_rows]
        settings = json.loads(next(filter(None, table.columns.get("settings", ())), "{}"))
        return torch.from_numpy(capacity), dict(settings)
    except (KeyError, TypeError, ValueError):
        return None, {}


def _tensor(file: ArrayFile, name: str, rank: int) -> Tensor:
    array = file.read(name)
    if rank == 1 and array.size in (0, *array.shape):
        array = array.reshape(-1)
    # MATLAB drops trailing axes of length one when it saves a file again.
    array = array.reshape(array.shape + (1,) * (rank - array.ndim))
    if array.ndim != rank or array.dtype.kind not in "iufc" or array.dtype.itemsize > 16:
        raise InputError(f"{name} must be an array of numbers with {rank} axes")
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def _angles(panel: Panel, boresights: Tensor, roll: Tensor) -> dict[str, NDArray[np.float64]]:
    """``[B, A]`` for each column of angles that means something for this panel [deg]."""
    local = boresights.detach().double()
    both = (*cap.to_angles(local), *cap.to_angles(panel.to_global(local)))
    angles = dict(zip(_COLUMNS[3:7], both, strict=True))
    if panel.mount == "pan-tilt":
        angles["pan_deg"], angles["tilt_deg"] = pan_and_tilt(local)
    if panel.roll or not panel.element.plain or roll.any():
        angles["roll_deg"] = roll.double()
    return {name: own.rad2deg().numpy(force=True).round(9) + 0.0 for name, own in angles.items()}


def _rows(
    solution: Solution,
    angles: dict[str, dict[str, NDArray[np.float64]]],
    names: list[str],
    stamp: list[Any],
) -> Iterator[list[Any]]:
    for scene, outcome in enumerate(_outcomes(solution)):
        for side, values in angles.items():
            count = values["zenith_deg"].shape[1]
            # Where only the other panel has the motor, nothing rolls, and nothing pans or tilts.
            columns = [
                values[name][scene].tolist()
                if name in values
                else [0.0 if name == "roll_deg" else ""] * count
                for name in names
            ]
            for antenna, own in enumerate(zip(*columns, strict=True)):
                yield [scene, side, antenna, *own, *outcome, *stamp]
                # The settings are long, and stand in the first row only.
                stamp = [*stamp[:-1], ""]


def _outcomes(solution: Solution) -> Iterator[tuple[Any, ...]]:
    """For each scene, the values that all of its rows have."""
    statuses = [Status(code).name.lower() for code in solution.status.tolist()]
    columns = [solution.capacity.tolist(), solution.iterations.tolist(), statuses]
    if solution.objective is not None:
        places = _places(solution.objective, solution.settings.get("users", 1))
        columns = [*places, solution.objective.tolist(), *columns]
    return zip(*columns, strict=True)


def _places(objective: Tensor, users: int) -> list[list[Any]]:
    """Each scene's cell and its place there; blank for a selection that is not of whole cells."""
    values = objective.nan_to_num()
    if not values.equal(values[::users].repeat_interleave(users)):
        return [[""] * len(values)] * 2
    return [own.tolist() for own in np.divmod(np.arange(len(values)), users)]
