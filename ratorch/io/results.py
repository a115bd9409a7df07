"""Result files: ``.npz`` and ``.mat`` hold a whole solution, and ``.csv`` holds its angles."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ratorch.errors import InputError, expect
from ratorch.io.decoding.arrays import ArrayFile, write_arrays
from ratorch.io.decoding.table import Table, read_table, write_table
from ratorch.io.migrations import (
    NEWEST_RESULT_VERSION,
    RESULT_FORMAT,
    required_arrays,
    result_version,
)
from ratorch.model import cap
from ratorch.model.mount import pan_and_tilt
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.solvers.initialisers.custom import StoredBoresights
from ratorch.solvers.solution import (
    Solution,
    lazy_covariance,
    replace_fields,
    small_tensors,
    stored_covariance,
    to_fields,
)
from ratorch.storage import PathLike, check_format, reading
from ratorch.tasks.cell_values import TABLE_FIELDS, tables
from ratorch.version import __version__

Array = NDArray[np.float64]

# Larger covariances are left out, and only the precoders are stored. A .mat file holds under 2 GB.
_MAX_COVARIANCE_BYTES = 2**30
# Stored precoders belong to the stored covariances if F F^H differs from them by under this share.
_PRECODER_TOLERANCE = 1e-5

# The arrays that a result may have, with their numbers of axes.
_OPTIONAL_ARRAYS = {
    "objective": 1,
    "history": 2,
    "variables": 2,
    "rows": 1,
    "tx_elements": 3,
    "rx_elements": 3,
    "tx_pose": 3,
    "rx_pose": 3,
    "precoders": 3,
    "covariance": 3,
}

# The columns of a .csv result, in their order.
_ANTENNA_COLUMNS = ("scene", "side", "antenna")
_LOCAL_ANGLES = ("zenith_deg", "azimuth_deg")
_GLOBAL_ANGLES = ("global_zenith_deg", "global_azimuth_deg")
_MOUNT_ANGLES = ("pan_deg", "tilt_deg", "roll_deg")
_POSITION_COLUMNS = ("x_m", "y_m", "z_m")
_CELL_COLUMNS = ("cell", "station", "user", "objective", "variables", "slack", "feasible")
_CAPACITY_COLUMN = "capacity_bit_s_hz"
_SCENE_COLUMNS = (_CAPACITY_COLUMN, "iterations", "status")
_METADATA_COLUMNS = ("format", "format_version", "ratorch_version", "settings")
_ALL_COLUMNS = (
    *_ANTENNA_COLUMNS,
    *_LOCAL_ANGLES,
    *_GLOBAL_ANGLES,
    *_MOUNT_ANGLES,
    *_POSITION_COLUMNS,
    *_CELL_COLUMNS,
    *_SCENE_COLUMNS,
    *_METADATA_COLUMNS,
)


def result_suffix(path: PathLike) -> str:
    """Return the suffix of ``path``, which must be that of a result file."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat", ".csv"):
        raise InputError(f"{path}: the name of a result file must end in .npz, .mat or .csv")
    return suffix


def save_solution(path: PathLike, solution: Solution, scenes: Scenes | None = None) -> None:
    """Write ``solution`` with its settings, in the format that the suffix of ``path`` names.

    Args:
        scenes: The scenes that were solved. Only ``.csv`` needs them, for the global angles
            and the angles of the mounts.
    """
    expect("solution", solution, Solution, "solve")
    # A row for each of thousands of cells would be too long for a text.
    by_cell = {name: np.array(rows) for name, rows in tables(solution.task).items()}
    settings = {name: value for name, value in solution.settings.items() if name not in by_cell}
    metadata = {
        "format": RESULT_FORMAT,
        "format_version": result_version(solution),
        "ratorch_version": __version__,
        "settings": json.dumps(settings),
    }
    if result_suffix(path) == ".csv":
        _save_table(path, solution, scenes, metadata)
    else:
        write_arrays(path, _to_arrays(solution) | by_cell | metadata)


def load_solution(path: PathLike) -> Solution:
    """Read a ``.npz`` or ``.mat`` result. Its tensors are on the CPU."""
    if result_suffix(path) == ".csv":
        raise InputError(f"{path}: a .csv result has no covariance; read it with load_boresights")
    with reading(path):
        file = ArrayFile(Path(path))
        file.require_format(RESULT_FORMAT, NEWEST_RESULT_VERSION)
        ranks = required_arrays(float(file.text("format_version")))
        for name, rank in _OPTIONAL_ARRAYS.items():
            if name in file or (name == "covariance" and "precoders" not in file):
                ranks[name] = rank
        tensors = {name: _read_tensor(file, name, rank) for name, rank in ranks.items()}
        tensors |= _read_named_arrays(file)
        if len({len(tensor) for tensor in tensors.values()}) > 1:
            raise InputError("its arrays are for different numbers of scenes")
        for end in ("tx", "rx"):
            roll = tensors.get(f"{end}_roll")
            if roll is not None and roll.shape != tensors[end].shape[:2]:
                raise InputError(f"{end}_roll must have one angle for each boresight")
        precoder, covariance = tensors.pop("precoders", None), tensors.get("covariance")
        if precoder is not None and (covariance is None or _is_factor(precoder, covariance)):
            tensors["covariance"] = lazy_covariance(precoder, covariance)
        rows = tensors.pop("rows", None)
        by_cell = {n: _read_tensor(file, n, 2).tolist() for n in TABLE_FIELDS if n in file}
        solution = Solution(**to_fields(tensors), settings=file.record("settings") | by_cell)
        if rows is None:
            return solution
        return replace_fields(solution, layout=replace(solution.layout, rows=rows.long()))


def load_boresights(path: PathLike) -> tuple[Tensor, Tensor]:
    """Read the boresights ``(tx, rx)`` from a result file of any format, for ``solve(init=)``.

    The pair carries the rolls [rad] as its attributes ``tx_roll`` and ``rx_roll``.
    """
    if result_suffix(path) == ".csv":
        with reading(path):
            return _load_table(Path(path))
    solution = load_solution(path)
    stored = StoredBoresights((solution.tx, solution.rx))
    stored.tx_roll, stored.rx_roll = solution.tx_roll, solution.rx_roll
    stored.capacity, stored.settings = solution.capacity, solution.settings
    for name in ("variables", "tx_elements", "rx_elements", "tx_pose", "rx_pose"):
        setattr(stored, name, getattr(solution, name))
    return stored


def _to_arrays(solution: Solution) -> dict[str, Any]:
    """Convert the solution's tensors, leaving out covariances that are too large."""
    tensors = small_tensors(solution) | {"precoders": solution.precoder}
    if stored_covariance(solution).pending_bytes < _MAX_COVARIANCE_BYTES:
        # Reading them raises this error if memory is short.
        with suppress(InputError):
            tensors["covariance"] = solution.covariance
    if solution.layout.rows is not None:
        tensors["rows"] = solution.layout.rows
    arrays: dict[str, Any] = {}
    named: dict[str, Any] = {}
    for name, tensor in tensors.items():
        key = name
        if "." in name:
            # MATLAB allows only short identifiers. The number keeps similar names apart.
            key = re.sub(r"\W", "_", name, flags=re.ASCII)[:56]
            key += f"_{len(named)}" if key in arrays else ""
            named[name] = {"array": key, "axes": tensor.ndim}
        arrays[key] = tensor.numpy(force=True)
    return arrays | ({"named_arrays": json.dumps(named)} if named else {})


def _read_named_arrays(file: ArrayFile) -> dict[str, Tensor]:
    """Read the named variables and slacks, under names such as ``"slack.sinr"``."""
    tensors = {}
    for name, entry in (file.record("named_arrays") if "named_arrays" in file else {}).items():
        key, axes = (entry.get(k) if isinstance(entry, dict) else None for k in ("array", "axes"))
        is_known = name.partition(".")[0] in ("variables", "slack", "multipliers") and "." in name
        if not (is_known and isinstance(key, str) and isinstance(axes, int) and 0 < axes <= 32):
            raise InputError(f"named_arrays has a damaged entry for {name!r}")
        tensors[name] = _read_tensor(file, key, axes)
    return tensors


def _is_factor(precoder: Tensor, covariance: Tensor) -> bool:
    """Tell whether ``Q = F F^H``. If not, the covariances were edited, and they alone count."""
    ports = precoder.shape[1]
    if covariance.shape[1:] != (ports, ports):
        return False
    error = (precoder @ precoder.mH - covariance).abs().amax((1, 2))
    return not (error > _PRECODER_TOLERANCE * covariance.abs().amax((1, 2))).any()


def _read_tensor(file: ArrayFile, name: str, rank: int) -> Tensor:
    """Read an array with ``rank`` axes, also after MATLAB has loaded and saved the file."""
    array = file.read(name)
    # MATLAB has no vectors: they come back as one row or one column.
    if rank == 1 and array.size in (0, *array.shape):
        array = array.reshape(-1)
    # It also drops trailing axes of length one.
    array = array.reshape(array.shape + (1,) * (rank - array.ndim))
    if array.ndim != rank or array.dtype.kind not in "iufc" or array.dtype.itemsize > 16:
        raise InputError(f"{name} must be an array of numbers with {rank} axes")
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def _save_table(
    path: PathLike, solution: Solution, scenes: Scenes | None, metadata: dict[str, Any]
) -> None:
    """Write a ``.csv`` result, which has one row for each antenna of each scene."""
    if scenes is None or len(scenes) != len(solution):
        raise InputError("scenes: a .csv result needs the scenes that were solved, for their poses")
    if (scenes.tx.count, scenes.rx.count) != (solution.tx.shape[1], solution.rx.shape[1]):
        raise InputError(
            "scenes: their panels have other antennas than the solution; give the scenes as they "
            "were solved, which for an uplink are the reversed ones"
        )
    angles = {
        "tx": _compute_angles(scenes.tx, solution.tx, solution.tx_roll),
        "rx": _compute_angles(scenes.rx, solution.rx, solution.rx_roll),
    }
    for side, elements in (("tx", solution.tx_elements), ("rx", solution.rx_elements)):
        if elements is not None:
            by_axis = elements.movedim(-1, 0).numpy(force=True)
            angles[side].update(zip(_POSITION_COLUMNS, by_axis, strict=True))
    by_scene = solution.to_dict()
    for field in ("variables", "slack"):
        # Named entries share one column, since the readers of this format know all of its columns.
        columns = {key: by_scene.pop(key) for key in [*by_scene] if key.startswith(f"{field}.")}
        names = [key.partition(".")[2] for key in columns]
        if columns:
            rows = zip(*columns.values(), strict=True)
            by_scene[field] = [dict(zip(names, row, strict=True)) for row in rows]
    by_scene[_CAPACITY_COLUMN] = by_scene.pop("capacity")
    present = {*_ANTENNA_COLUMNS, *angles["tx"], *angles["rx"], *by_scene, *metadata}
    header = [name for name in _ALL_COLUMNS if name in present]
    write_table(path, header, _make_rows(header, angles, by_scene, metadata))


def _compute_angles(panel: Panel, boresights: Tensor, roll: Tensor) -> dict[str, Array]:
    """Compute the angles ``[B, A]`` that apply to this panel, by column [deg]."""
    local = boresights.detach().double()
    angles = dict(zip(_LOCAL_ANGLES, cap.to_angles(local), strict=True))
    angles.update(zip(_GLOBAL_ANGLES, cap.to_angles(panel.to_global(local)), strict=True))
    if panel.mount == "pan-tilt":
        angles["pan_deg"], angles["tilt_deg"] = pan_and_tilt(local)
    if panel.roll or not panel.element.plain or roll.any():
        angles["roll_deg"] = roll.double()
    # Adding zero turns -0.0 into 0.0.
    return {name: t.rad2deg().numpy(force=True).round(9) + 0.0 for name, t in angles.items()}


def _make_rows(
    header: list[str],
    angles: dict[str, dict[str, Array]],
    by_scene: dict[str, list[Any]],
    metadata: dict[str, Any],
) -> Iterator[list[Any]]:
    for scene in by_scene["scene"]:
        scene_values = {name: column[scene] for name, column in by_scene.items()}
        for side, side_angles in angles.items():
            # These stand where only the other panel has such an angle.
            row: dict[str, Any] = {"pan_deg": None, "tilt_deg": None, "roll_deg": 0.0}
            row |= scene_values | metadata | {"side": side}
            columns = [column[scene].tolist() for column in side_angles.values()]
            for antenna, values in enumerate(zip(*columns, strict=True)):
                row.update(zip(side_angles, values, strict=True), antenna=antenna)
                yield ["" if row[name] is None else row[name] for name in header]
                # The settings and a scene's variables are long, so only their first row has them.
                row["settings"] = row["variables"] = scene_values["variables"] = None
                row["slack"] = scene_values["slack"] = None
            metadata = metadata | {"settings": None}


def _load_table(path: Path) -> StoredBoresights:
    """Read a ``.csv`` result, whose rows may be in any order."""
    table = read_table(path, dict.fromkeys(_ALL_COLUMNS, ()), _ANTENNA_COLUMNS + _LOCAL_ANGLES)
    for version in set(table.columns.get("format_version", ())) - {""}:
        check_format(RESULT_FORMAT, version, RESULT_FORMAT, NEWEST_RESULT_VERSION)
    numbers = table.numbers(("scene", "antenna", *_LOCAL_ANGLES, "roll_deg"))
    numbers.setdefault("roll_deg", np.zeros(len(table.lines)))
    zenith, azimuth, roll = (
        torch.from_numpy(np.radians(numbers[name])) for name in (*_LOCAL_ANGLES, "roll_deg")
    )
    boresights = cap.from_angles(zenith, azimuth)
    tx_rows, rx_rows = _find_rows(table, numbers, "tx"), _find_rows(table, numbers, "rx")
    stored = StoredBoresights((boresights[tx_rows], boresights[rx_rows]))
    stored.tx_roll, stored.rx_roll = roll[tx_rows], roll[rx_rows]
    if set(_POSITION_COLUMNS) <= table.columns.keys():
        by_axis = table.numbers(_POSITION_COLUMNS)
        elements = torch.from_numpy(np.stack([by_axis[name] for name in _POSITION_COLUMNS], -1))
        stored.tx_elements, stored.rx_elements = elements[tx_rows], elements[rx_rows]
    stored.capacity, stored.settings = _read_capacity_and_settings(table, numbers["scene"])
    return stored


def _find_rows(table: Table, numbers: dict[str, Array], side: str) -> Tensor:
    """Find the row ``[B, A]`` of each antenna of one side in each scene."""
    rows = np.flatnonzero([entry.lower() == side for entry in table.columns["side"]])
    scene, antenna = numbers["scene"][rows], numbers["antenna"][rows]
    shape = len(np.unique(numbers["scene"])), len(np.unique(antenna))
    distinct = len(set(zip(scene, antenna, strict=True)))
    if not 0 < len(rows) == distinct == math.prod(shape):
        raise InputError(f"it needs one row for each {side} antenna of each scene")
    return torch.from_numpy(rows[np.lexsort((antenna, scene))].reshape(shape))


def _read_capacity_and_settings(table: Table, scene: Array) -> tuple[Tensor | None, dict[str, Any]]:
    """Read both, or neither if an editor has removed or damaged one. They only serve warnings."""
    try:
        first_rows = np.unique(scene, return_index=True)[1]
        capacity = table.numbers([_CAPACITY_COLUMN])[_CAPACITY_COLUMN][first_rows]
        settings = next((text for text in table.columns.get("settings", ()) if text), "{}")
        return torch.from_numpy(capacity), dict(json.loads(settings))
    except (KeyError, TypeError, ValueError):
        return None, {}
