"""Datasets: folders of ``.npz`` shards, each with scenes, their labels and how they were made."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ratorch.errors import InputError
from ratorch.io.decoding.arrays import ArrayFile, write_arrays
from ratorch.io.patterns.load import DIGEST
from ratorch.io.scenarios.scenario import Scenario, patterns_by_digest, remember_pattern
from ratorch.model.channel import orientation_pair
from ratorch.model.directional import TablePattern
from ratorch.model.propagation import Paths, Scatterers
from ratorch.model.scenes import Scenes
from ratorch.solvers.solution import NO_ROLL, fill_rolls
from ratorch.storage import PathLike, reading
from ratorch.tasks.settings import from_settings
from ratorch.tasks.task import Task
from ratorch.version import __version__

FORMAT, VERSION = "ratorch-dataset", 3
_HEADER_KEYS = ("format", "format_version", "ratorch_version", "settings")
ROLLS = ("tx_roll", "rx_roll")
TASK_LABELS = ("objective", "feasible")
_PATTERN_PREFIX, _RX_POSITIONS = "pattern_", "rx_positions"


@dataclass(frozen=True, eq=False)
class Dataset:
    """Scenes with the teacher's labels.

    Attributes:
        tx: ``[B, N, 3]`` the teacher's transmit boresights.
        rx: ``[B, M, 3]`` its receive boresights.
        capacity: ``[B]`` their capacity, or each user's rate [bit/s/Hz].
        settings: The scenario, the task, the seed and the solver's settings.
        tx_roll: ``[B, N]`` the teacher's rolls [rad]; zero where nothing rolls.
        rx_roll: ``[B, M]`` likewise.
        objective: ``[B]`` that of each scene's cell; None for the capacity of links.
        feasible: ``[B]`` whether the cell's constraints hold; None for links without a task.
    """

    scenes: Scenes
    tx: Tensor
    rx: Tensor
    capacity: Tensor
    settings: dict[str, Any]
    tx_roll: Tensor = field(default=NO_ROLL)
    rx_roll: Tensor = field(default=NO_ROLL)
    objective: Tensor | None = None
    feasible: Tensor | None = None

    def __post_init__(self) -> None:
        fill_rolls(self)

    def __len__(self) -> int:
        return len(self.scenes)

    @property
    def task(self) -> Task:
        """The task that was solved. Of its functions, a dataset has only the names."""
        return _task_of(self.settings)

    @classmethod
    def load(cls, folder: PathLike) -> "Dataset":
        """Read all shards of the dataset in ``folder``."""
        folder = Path(folder)
        settings = _complete_settings(folder)
        shards = [_read_shard(shard_path(folder, index)) for index in range(settings["shards"])]
        with reading(folder):
            try:
                scenario = _with_patterns(Scenario(**settings["scenario"]), shards[0])
                arrays = {
                    name: np.concatenate([shard[name] for shard in shards]) for name in shards[0]
                }
                tx, rx = torch.from_numpy(arrays.pop("tx")), torch.from_numpy(arrays.pop("rx"))
                capacity = torch.from_numpy(arrays.pop("capacity"))
                names = [name for name in (*ROLLS, *TASK_LABELS) if name in arrays]
                others = {name: torch.from_numpy(arrays.pop(name)) for name in names}
                positions = arrays.pop(_RX_POSITIONS, None)
                task = _task_of(settings)
                paths = _paths_from(arrays, scenario)
            except (KeyError, TypeError, ValueError) as error:
                raise InputError(f"its shards are damaged ({error})") from None
            scenes = task.orient(scenario.build(paths, positions))
            # This checks the labels' shapes and values.
            orientation_pair(scenes, tx, rx, others.get("tx_roll"), others.get("rx_roll"))
            return cls(scenes, tx, rx, capacity, settings, **others)


def stored_scenario(folder: PathLike) -> Scenario:
    """Return the scenario of the dataset in ``folder``, without reading its scenes."""
    settings = _complete_settings(Path(folder))
    with reading(Path(folder)):
        return Scenario(**settings["scenario"])


def _task_of(settings: dict[str, Any]) -> Task:
    return from_settings(settings.get("task", {}))


def _complete_settings(folder: Path) -> dict[str, Any]:
    """Return the settings of the dataset in ``folder``, which must be there and be finished."""
    by_shard = shard_settings(folder)
    if not by_shard:
        raise InputError(f"{folder}: no dataset here; make one with ratorch label")
    settings = next(iter(by_shard.values()))
    if any(other != settings for other in by_shard.values()):
        raise InputError(f"{folder}: its shards belong to different datasets")
    if len(by_shard) != settings["shards"]:
        raise InputError(
            f"{folder}: {len(by_shard)} of {settings['shards']} shards are there; "
            "run the same ratorch label command again to finish it"
        )
    return settings


def _read_shard(path: Path) -> dict[str, NDArray[Any]]:
    with reading(path):
        file = ArrayFile(path)
        return {name: file.read(name) for name in file.shapes if name not in _HEADER_KEYS}


def _paths_from(arrays: dict[str, Any], scenario: Scenario) -> Paths | Scatterers:
    """Invert :func:`scene_arrays`."""
    if "gains" in arrays:
        return Paths(**arrays)
    return Scatterers(**arrays, direct=scenario.direct_ray, scattering=scenario.scattering)


def pattern_arrays(scenario: Scenario) -> dict[str, NDArray[Any]]:
    """Return the amplitudes of a scenario's pattern files, which a dataset's first shard keeps."""
    return {
        digest.replace(DIGEST, _PATTERN_PREFIX): pattern.amplitudes.numpy()
        for digest, pattern in patterns_by_digest(scenario).items()
    }


def _with_patterns(scenario: Scenario, shard: dict[str, NDArray[Any]]) -> Scenario:
    """Move the :func:`pattern_arrays` out of ``shard``, into the scenario that names them."""
    for name in dict.fromkeys(scenario.pattern_files):
        amplitudes = torch.from_numpy(shard.pop(name.replace(DIGEST, _PATTERN_PREFIX)))
        pattern = TablePattern(20 * amplitudes.log10())
        # The round trip through decibels has changed the last digits.
        pattern.amplitudes.copy_(amplitudes)
        remember_pattern(scenario, name, pattern)
    return scenario


def shard_path(folder: Path, index: int) -> Path:
    """Return where shard ``index`` of a dataset is."""
    return folder / f"shard-{index:05d}.npz"


def shard_files(folder: Path) -> list[Path]:
    """Return the shards that are in ``folder``, in their order."""
    return sorted(folder.glob("shard-*.npz"))


def scene_arrays(scenes: Scenes) -> dict[str, NDArray[Any]]:
    """Return the scatterers or paths of ``scenes``, and the positions of any users."""
    arrays = {name: value.numpy(force=True) for name, value, _ in scenes.paths.tensors()}
    if scenes.rx.position.ndim == 2:
        arrays[_RX_POSITIONS] = scenes.rx.position.numpy(force=True)
    return arrays


def fingerprint(scenes: Scenes) -> str:
    """Return a SHA-256 digest of the scatterers or paths of ``scenes``."""
    digest = hashlib.sha256()
    for array in scene_arrays(scenes).values():
        digest.update(array.tobytes())
    return digest.hexdigest()


def write_shard(path: Path, arrays: dict[str, NDArray[Any]], settings: dict[str, Any]) -> None:
    """Store one shard's scenes and labels, in the oldest version that can hold them."""
    has_polarised_paths = "matrices" in arrays or np.ndim(arrays.get("gains", 0)) == 4
    has_rolls_or_patterns = any(
        name in ROLLS or name.startswith(_PATTERN_PREFIX) for name in arrays
    )
    version = 2 if has_polarised_paths or has_rolls_or_patterns else 1
    if "task" in settings or _RX_POSITIONS in arrays:
        version = VERSION
    header = (FORMAT, version, __version__, json.dumps(settings))
    write_arrays(path, arrays | dict(zip(_HEADER_KEYS, header, strict=True)))


def shard_settings(folder: Path) -> dict[Path, dict[str, Any]]:
    """Return the settings that each shard in ``folder`` was made with."""
    found = {}
    for path in shard_files(folder):
        with reading(path):
            file = ArrayFile(path)
            file.require_format(FORMAT, VERSION)
            found[path] = file.record("settings", required=("shards", "scenario"))
    return found
