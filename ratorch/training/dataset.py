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
from ratorch.io.patterns.load import DIGEST, content_name
from ratorch.io.scenarios.scenario import Scenario
from ratorch.model.channel import orientation_pair
from ratorch.model.directional import TablePattern
from ratorch.model.propagation import Paths, Scatterers
from ratorch.model.scenes import Scenes
from ratorch.solvers.solution import NO_ROLL, fill_rolls
from ratorch.storage import PathLike, reading
from ratorch.version import __version__

FORMAT, VERSION = "ratorch-dataset", 2
_STAMP = ("format", "format_version", "ratorch_version", "settings")
ROLLS = ("tx_roll", "rx_roll")
_PATTERN = "pattern_"


@dataclass(frozen=True, eq=False)
class Dataset:
    """Scenes with the teacher's labels.

    Attributes:
        tx: ``[B, N, 3]`` the teacher's transmit boresights.
        rx: ``[B, M, 3]`` its receive boresights.
        capacity: ``[B]`` their capacity [bit/s/Hz].
        settings: The scenario, the seed and the solver's settings.
        tx_roll: ``[B, N]`` the teacher's rolls [rad]; zero where nothing rolls.
        rx_roll: ``[B, M]`` likewise.
    """

    scenes: Scenes
    tx: Tensor
    rx: Tensor
    capacity: Tensor
    settings: dict[str, Any]
    tx_roll: Tensor = field(default=NO_ROLL)
    rx_roll: Tensor = field(default=NO_ROLL)

    def __post_init__(self) -> None:
        fill_rolls(self)

    def __len__(self) -> int:
        return len(self.scenes)

    @classmethod
    def load(cls, folder: PathLike) -> "Dataset":
        """Read all shards of the dataset in ``folder``."""
        folder = Path(folder)
        found = shard_settings(folder)
        if not found:
            raise InputError(f"{folder}: no dataset here; make one with ratorch label")
        settings = next(iter(found.values()))
        if any(other != settings for other in found.values()):
            raise InputError(f"{folder}: its shards belong to different datasets")
        if len(found) != settings["shards"]:
            raise InputError(
                f"{folder}: {len(found)} of {settings['shards']} shards are there; "
                "run the same ratorch label command again to finish it"
            )
        shards = []
        for index in range(len(found)):
            with reading(path := shard_path(folder, index)):
                file = ArrayFile(path)
                shards.append({name: file.read(name) for name in file.shapes if name not in _STAMP})
        with reading(folder):
            try:
                scenario = _with_patterns(Scenario(**settings["scenario"]), shards[0])
                arrays = {name: np.concatenate([s[name] for s in shards]) for name in shards[0]}
                tx, rx, capacity = (
                    torch.from_numpy(arrays.pop(k)) for k in ("tx", "rx", "capacity")
                )
                rolls = {k: torch.from_numpy(arrays.pop(k)) for k in ROLLS if k in arrays}
                content = (
                    Paths(**arrays)
                    if "gains" in arrays
                    else Scatterers(
                        **arrays, direct=scenario.direct_ray, scattering=scenario.scattering
                    )
                )
            except (KeyError, TypeError, ValueError) as error:
                raise InputError(f"its shards are damaged ({error})") from None
            scenes = scenario.build(content)
            orientation_pair(scenes, tx, rx, rolls.get("tx_roll"), rolls.get("rx_roll"))
            return cls(scenes, tx, rx, capacity, settings, **rolls)


def pattern_arrays(scenario: Scenario) -> dict[str, NDArray[Any]]:
    """The amplitudes of a scenario's pattern files, which a dataset's first shard keeps."""
    return {
        content_name(name).replace(DIGEST, _PATTERN): scenario._patterns.get(
            name
        ).amplitudes.numpy()
        for name in scenario.pattern_files
    }


def _with_patterns(scenario: Scenario, shard: dict[str, NDArray[Any]]) -> Scenario:
    """Move the :func:`pattern_arrays` out of ``shard``, into the scenario that names them."""
    for name in dict.fromkeys(scenario.pattern_files):
        amplitudes = torch.from_numpy(shard.pop(name.replace(DIGEST, _PATTERN)))
        pattern = scenario._patterns.known[name] = TablePattern(20 * amplitudes.log10())
        # To the last digit, which the decibels have not kept.
        pattern.amplitudes.copy_(amplitudes)
    return scenario


def shard_path(folder: Path, index: int) -> Path:
    """Where shard ``index`` of a dataset is."""
    return folder / f"shard-{index:05d}.npz"


def shard_files(folder: Path) -> list[Path]:
    """The shards that are in ``folder``, in their order."""
    return sorted(folder.glob("shard-*.npz"))


def scene_arrays(scenes: Scenes) -> dict[str, NDArray[Any]]:
    """The scatterers or paths of ``scenes``, under the names of their constructor's arguments."""
    return {name: value.numpy(force=True) for name, value, _ in scenes.paths.tensors()}


def fingerprint(scenes: Scenes) -> str:
    """A SHA-256 digest of the scatterers or paths of ``scenes``."""
    digest = hashlib.sha256()
    for array in scene_arrays(scenes).values():
        digest.update(array.tobytes())
    return digest.hexdigest()


def write_shard(path: Path, arrays: dict[str, NDArray[Any]], settings: dict[str, Any]) -> None:
    """Store one shard's scenes and labels, in the oldest version that can hold them."""
    later = (name in (*ROLLS, "matrices") or name.startswith(_PATTERN) for name in arrays)
    version = VERSION if any(later) or np.ndim(arrays.get("gains", 0)) == 4 else 1
    stamp = (FORMAT, version, __version__, json.dumps(settings))
    write_arrays(path, arrays | dict(zip(_STAMP, stamp, strict=True)))


def shard_settings(folder: Path) -> dict[Path, dict[str, Any]]:
    """The settings that each shard in ``folder`` was made with."""
    found = {}
    for path in shard_files(folder):
        with reading(path):
            file = ArrayFile(path)
            file.require_format(FORMAT, VERSION)
            found[path] = file.record("settings", required=("shards", "scenario"))
    return found
