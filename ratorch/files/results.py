"""Result files: ``.npz`` and ``.mat`` with a whole solution, ``.csv`` with the angles."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ratorch.errors import InputError, expect
from ratorch.files.decoding.arrays import ArrayFile, write_arrays
from ratorch.files.decoding.table import Table, read_table, write_table
from ratorch.model import cap
from ratorch.model.scenes import Scenes
from ratorch.solvers.init import StoredBoresights
from ratorch.solvers.solution import Solution, Status
from ratorch.storage import PathLike, check_format, reading
from ratorch.version import __version__

FORMAT, VERSION = "ratorch-result", 1
_RANKS = {"tx": 3, "rx": 3, "capacity": 1, "covariance": 3, "iterations": 1, "status": 1}
_COLUMNS = (
    *("scene", "side", "antenna", "zenith_deg", "azimuth_deg"),
    *("global_zenith_deg", "global_azimuth_deg", "capacity_bit_s_hz", "iterations", "status"),
    *("format", "format_version", "ratorch_version", "settings"),
)


def result_suffix(path: PathLike) -> str:
    """The suffix of ``path``, which must be that of a result file."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat", ".csv"):
        raise InputError(f"{path}: the name of a result file must end in .npz, .mat or .csv")
    return suffix


def save_solution(path: PathLike, solution: Solution, scenes: Scenes | None = None) -> None:
    """Write ``solution`` with its settings, in the format that the suffix of ``path`` names.

    Args:
        scenes: The scenes that were solved. Only ``.csv`` needs them, for the global angles.
    """
    expect("solution", solution, Solution, "solve")
    stamp = {
        "format": FORMAT,
        "format_version": VERSION,
        "ratorch_version": __version__,
        "settings": json.dumps(solution.settings),
    }
    if result_suffix(path) != ".csv":
        arrays = {name: value.numpy(force=True) for name, value in solution.tensors().items()}
        write_arrays(path, arrays | stamp)
    elif scenes is None or len(scenes) != len(solution):
        raise InputError("scenes: a .csv result needs the scenes that were solved, for their poses")
    else:
        write_table(path, _COLUMNS, _rows(solution, scenes, list(stamp.values())))


def load_solution(path: PathLike) -> Solution:
    """Read a ``.npz`` or ``.mat`` result, on the CPU."""
    if result_suffix(path) == ".csv":
        raise InputError(f"{path}: a .csv result has no covariance; read it with load_boresights")
    with reading(path):
        file = ArrayFile(Path(path))
        file.require_format(FORMAT, VERSION)
        names = _RANKS | ({"history": 2} if "history" in file else {})
        fields = {name: _tensor(file, name, rank) for name, rank in names.items()}
        if len({len(value) for value in fields.values()}) > 1:
            raise InputError("its arrays are for different numbers of scenes")
        return Solution(**fields, settings=file.record("settings"))


def load_boresights(path: PathLike) -> tuple[Tensor, Tensor]:
    """The boresights ``(tx, rx)`` in a result file of any format, ready for ``solve(init=)``."""
    if result_suffix(path) != ".csv":
        solution = load_solution(path)
        return _stored(solution.tx, solution.rx, solution.capacity, solution.settings)
    with reading(path):
        table = read_table(Path(path), dict.fromkeys(_COLUMNS, ()), required=_COLUMNS[:5])
        for version in set(table.columns.get("format_version", ())) - {""}:
            check_format(FORMAT, version, FORMAT, VERSION)
        values = table.numbers(("scene", "antenna", "zenith_deg", "azimuth_deg"))
        angles = (torch.from_numpy(np.radians(values[key])) for key in _COLUMNS[3:5])
        vectors = cap.from_angles(*angles)
        sides = np.array([side.lower() for side in table.columns["side"]], dtype=object)
        pair = []
        for side in ("tx", "rx"):
            (rows,) = np.nonzero(sides == side)
            scene, antenna = values["scene"][rows], values["antenna"][rows]
            shape = len(np.unique(values["scene"])), len(np.unique(antenna))
            distinct = len(set(zip(scene, antenna, strict=True)))
            if not len(rows) or not len(rows) == distinct == math.prod(shape):
                raise InputError(f"it needs one row for each {side} antenna of each scene")
            pair.append(vectors[rows[np.lexsort((antenna, scene))]].reshape(*shape, 3))
        return _stored(pair[0], pair[1], *_claims(table, values["scene"]))


def _stored(tx: Tensor, rx: Tensor, capacity: Tensor | None, settings: Any) -> StoredBoresights:
    pair = StoredBoresights((tx, rx))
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


def _rows(solution: Solution, scenes: Scenes, stamp: list[Any]) -> Iterator[list[Any]]:
    angles = {}
    for side, panel, local in (("tx", scenes.tx, solution.tx), ("rx", scenes.rx, solution.rx)):
        local = local.detach().double()
        both = (*cap.to_angles(local), *cap.to_angles(panel.to_global(local)))
        angles[side] = torch.stack(both, -1).rad2deg().numpy(force=True).round(9) + 0.0
    outcomes = (solution.capacity, solution.iterations, solution.status)
    for scene, (capacity, used, status) in enumerate(
        zip(*(t.tolist() for t in outcomes), strict=True)
    ):
        for side, values in angles.items():
            for antenna, own in enumerate(values[scene].tolist()):
                yield [
                    scene,
                    side,
                    antenna,
                    *own,
                    capacity,
                    used,
                    Status(status).name.lower(),
                    *stamp,
                ]
                # The settings are long, and stand in the first row only.
                stamp = [*stamp[:-1], ""]
