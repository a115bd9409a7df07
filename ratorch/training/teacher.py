"""The teacher, which labels scenes by the best of several runs of the paper's AO (Algorithm 2)."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from ratorch.cluster import Progress, run_tasks
from ratorch.errors import InputError, expect, real_number, whole_number
from ratorch.io.scenarios.scenario import Scenario
from ratorch.model.scenes import Scenes
from ratorch.solvers.solve import solve
from ratorch.storage import PathLike, check_outputs, lock_folder
from ratorch.training import migrations
from ratorch.training.dataset import (
    ROLLS,
    Dataset,
    fingerprint,
    pattern_arrays,
    scene_arrays,
    shard_path,
    shard_settings,
    write_shard,
)


def label(
    scenario: Scenario,
    out: PathLike,
    *,
    count: int | None = None,
    source: Any = None,
    seed: int = 0,
    starts: int = 4,
    max_iterations: int = 30,
    tolerance: float = 1e-3,
    shard_size: int = 512,
    device: str = "cpu",
    scheduler: str | None = None,
    progress: Progress | None = None,
    **choice: Any,
) -> Dataset:
    """Label scenes into the folder ``out``. A second call resumes from the shards there.

    Args:
        count: Sample this many scenes from the scenario.
        source: Or read them from here, as :meth:`Scenario.read` does.
        seed: Seeds the scenes and the starts.
        starts: AO runs from this many annealed starts.
        max_iterations: Limit for each run.
        tolerance: A run stops when an iteration improves it by less [bit/s/Hz].
        shard_size: Scenes in a file, and in a task.
        device: Where to solve.
        scheduler: Address of a Dask scheduler to solve on.
        progress: Called with the shards done and their total.
        choice: Further arguments of :meth:`Scenario.read`, such as ``transmitter``.
    """
    expect("scenario", scenario, Scenario, "Scenario.load")
    scenario.require_links("label")
    seed = whole_number("seed", seed)
    scenes = scenario.scenes_from(source, count, seed, **choice)
    size = whole_number("shard_size", shard_size, least=1)
    folder, starts = Path(out), whole_number("starts", starts, least=1)
    solver: dict[str, Any] = {"starts": starts, "seed": seed}
    inits = migrations.earlier_teacher_inits(folder, starts)
    if inits is None:
        solver["init"], inits = "annealed", ["annealed"] * starts
    limits: dict[str, Any] = {
        "max_iterations": whole_number("max_iterations", max_iterations),
        "tolerance": real_number("tolerance", tolerance),
    }
    shards = math.ceil(len(scenes) / size)
    settings = {
        "scenario": scenario.record(),
        "seed": seed,
        "count": len(scenes),
        "scenes_sha256": fingerprint(scenes),
        "solver": {"method": "ao", **solver, **limits},
        "shard_size": size,
        "shards": shards,
    }
    solve_shard = partial(_label_shard, device=device, inits=inits, seed=seed, **limits)
    # A finished dataset is only read, so several processes may open it, even on a read-only disk.
    if missing := _missing_shards(folder, settings):
        check_outputs(missing)
        with lock_folder(folder):
            tasks = {
                path: partial(solve_shard, _shard_scenes(scenes, index, size))
                for path, index in _missing_shards(folder, settings).items()
            }
            results = run_tasks(tasks, scheduler, device)
            for done, (path, arrays) in enumerate(results, shards - len(tasks) + 1):
                patterns = pattern_arrays(scenario) if path == shard_path(folder, 0) else {}
                write_shard(path, arrays | patterns, settings)
                if progress:
                    progress(done, shards)
    return Dataset.load(folder)


def _missing_shards(folder: Path, settings: dict[str, Any]) -> dict[Path, int]:
    """Return the path and index of each shard still to make. Refuse shards of other settings."""
    present = shard_settings(folder)
    for other in present.values():
        if changed := [key for key, value in settings.items() if other.get(key) != value]:
            raise InputError(
                f"{folder} holds a dataset with another {changed[0]}: choose another folder"
            )
    paths = {shard_path(folder, index): index for index in range(settings["shards"])}
    return {path: index for path, index in paths.items() if path not in present}


def run_teacher(
    scenes: Scenes, inits: Sequence[str], seed: int, **limits: Any
) -> dict[str, Tensor]:
    """Run AO once from each of ``inits``, and return each scene's best result as its labels."""
    runs = [
        solve(scenes, method="ao", init=init, seed=seed + index, **limits)
        for index, init in enumerate(inits)
    ]
    best = torch.stack([run.capacity for run in runs]).argmax(0)
    rows = torch.arange(len(best), device=best.device)
    rolls = ROLLS if scenes.tx.element.rolls or scenes.rx.element.rolls else ()
    return {
        name: torch.stack([getattr(run, name) for run in runs])[best, rows]
        for name in ("tx", "rx", "capacity", *rolls)
    }


def _label_shard(scenes: Scenes, device: str, **solver: Any) -> dict[str, NDArray[Any]]:
    labels = run_teacher(scenes.to(device), **solver)
    arrays = {name: values.numpy(force=True) for name, values in labels.items()}
    return scene_arrays(scenes) | arrays


def _shard_scenes(scenes: Scenes, index: int, size: int) -> Scenes:
    # A view would send all scenes to the worker.
    return scenes[index * size : (index + 1) * size].map(torch.clone)
