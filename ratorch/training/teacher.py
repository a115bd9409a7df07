"""The teacher, which labels scenes by the best of several runs of the paper's AO (Algorithm 2)."""

import math
from collections.abc import Callable, Sequence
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
from ratorch.solvers.solution import objective_values
from ratorch.storage import PathLike, check_outputs, lock_folder
from ratorch.tasks.cell_values import bind, select_cells
from ratorch.tasks.task import Task
from ratorch.training import migrations
from ratorch.training.dataset import (
    ROLLS,
    TASK_LABELS,
    Dataset,
    fingerprint,
    pattern_arrays,
    scene_arrays,
    shard_path,
    shard_settings,
    write_shard,
)
from ratorch.training.task_solver import Scores, TaskSolver
from ratorch.training.tasks import arrange, describe, has_functions, load_task, scenario_for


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
    task: Task | None = None,
    codebook: Any = None,
    **choice: Any,
) -> Dataset:
    """Label scenes into the folder ``out``. A second call resumes from the shards there.

    Args:
        count: Sample this many scenes or cells from the scenario.
        source: Or read them from here, as :meth:`Scenario.read` does.
        seed: Seeds the scenes and the starts.
        starts: AO runs from this many annealed starts.
        max_iterations: Limit for each run.
        tolerance: A run stops when an iteration improves it by less [bit/s/Hz].
        shard_size: Scenes in a file, and in a job of the scheduler. A cell is never split.
        device: Where to solve.
        scheduler: Address of a Dask scheduler to solve on.
        progress: Called with the shards done and their total.
        task: The task to solve in place of the scenario's. Only its boresights are stored.
        codebook: The only boresights allowed, as for :func:`solve`.
        choice: Further arguments of :meth:`Scenario.read`, such as ``transmitter``.
    """
    expect("scenario", scenario, Scenario, "Scenario.load")
    scenario, task = scenario_for(scenario, load_task(task))
    seed = whole_number("seed", seed)
    scenes = scenario.scenes_from(source, count, seed, **choice)
    oriented = arrange(scenes, task)
    whole = task.layout.size
    size = max(whole_number("shard_size", shard_size, least=1) // whole, 1) * whole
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
    settings: dict[str, Any] = {
        "scenario": scenario.record(),
        "seed": seed,
        "count": len(scenes),
        "scenes_sha256": fingerprint(scenes),
        "solver": {"method": "ao", **solver, **limits},
        "shard_size": size,
        "shards": shards,
    }
    if not TaskSolver(task, codebook).is_plain:
        settings["task"] = describe(task, codebook)
    bound, cells = bind(task, oriented), len(scenes) // task.links
    if has_functions(task):
        first = TaskSolver(select_cells(bound, slice(task.group), cells))
        settings["task"]["probe"] = _probe(first, oriented[:whole], folder)

    def job(index: int) -> Callable[[], dict[str, NDArray[Any]]]:
        # A view would send all scenes to the worker.
        part = scenes[index * size : (index + 1) * size].map(torch.clone)
        of_part = slice(index * size // task.links, (index + 1) * size // task.links)
        solver = TaskSolver(select_cells(bound, of_part, cells), codebook)
        return partial(_label_shard, part, solver, device, inits=inits, seed=seed, **limits)

    # A finished dataset is only read, so several processes may open it, even on a read-only disk.
    if missing := _missing_shards(folder, settings):
        check_outputs(missing)
        with lock_folder(folder):
            jobs = {path: job(index) for path, index in _missing_shards(folder, settings).items()}
            results = run_tasks(jobs, scheduler, device)
            for done, (path, arrays) in enumerate(results, shards - len(jobs) + 1):
                patterns = pattern_arrays(scenario) if path == shard_path(folder, 0) else {}
                write_shard(path, arrays | patterns, settings)
                if progress:
                    progress(done, shards)
    return Dataset.load(folder)


def _missing_shards(folder: Path, settings: dict[str, Any]) -> dict[Path, int]:
    """Return the path and index of each shard still to make. Refuse shards of other settings."""
    present = shard_settings(folder)
    for other in present.values():
        if changed := [key for key in settings | other if other.get(key) != settings.get(key)]:
            raise InputError(
                f"{folder} holds a dataset with another {changed[0]}: choose another folder"
            )
    paths = {shard_path(folder, index): index for index in range(settings["shards"])}
    return {path: index for path, index in paths.items() if path not in present}


def _probe(solver: TaskSolver, scenes: Scenes, folder: Path) -> list[float]:
    """Return results of one problem, which show if the task's functions have changed.

    If they equal those of the dataset in ``folder`` up to rounding, those are returned.
    """
    held = solver.solve(scenes, init="spread", max_iterations=0)
    found = torch.stack([objective_values(held)[0], *(s[0].sum() for s in held.slack.values())])
    found = found.double().nan_to_num(0, 0, 0)
    for settings in shard_settings(folder).values():
        stored = found.new_tensor(settings.get("task", {}).get("probe", []))
        if stored.shape == found.shape and stored.allclose(found, rtol=1e-3, atol=1e-6):
            return stored.tolist()
    return found.tolist()


def run_teacher(
    scenes: Scenes, solver: TaskSolver, inits: Sequence[str], seed: int, **limits: Any
) -> dict[str, Tensor]:
    """Run AO once from each of ``inits``, and return each problem's best result as its labels."""
    runs = [
        solver.solve(scenes, method="ao", init=init, seed=seed + index, **limits)
        for index, init in enumerate(inits)
    ]
    values, feasible = map(torch.stack, zip(*map(Scores.of, runs), strict=True))
    merit = (-values if solver.task.minimises else values).where(feasible, -math.inf)
    best = merit.argmax(0).repeat_interleave(solver.task.layout.size)
    rows = torch.arange(len(best), device=best.device)
    names = ["tx", "rx", "capacity"]
    if scenes.tx.element.rolls or scenes.rx.element.rolls:
        names += ROLLS
    if not solver.is_plain:
        names += [name for name in TASK_LABELS if getattr(runs[0], name) is not None]
    return {name: torch.stack([getattr(run, name) for run in runs])[best, rows] for name in names}


def _label_shard(
    scenes: Scenes, solver: TaskSolver, device: str, **options: Any
) -> dict[str, NDArray[Any]]:
    labels = run_teacher(arrange(scenes.to(device), solver.task), solver, **options)
    arrays = {name: values.numpy(force=True) for name, values in labels.items()}
    return scene_arrays(scenes) | arrays
