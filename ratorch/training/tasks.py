"""Which task applies to the scenes that are trained on, labelled or compared."""

import json
import math
from typing import Any

from torch import Tensor

from ratorch import user_code
from ratorch.errors import InputError, expect
from ratorch.io.scenarios.scenario import Scenario
from ratorch.model.scenes import Scenes
from ratorch.solvers.codebook import codebook_pair
from ratorch.tasks.cell_checks import check_cells
from ratorch.tasks.cell_values import tables
from ratorch.tasks.settings import to_settings
from ratorch.tasks.task import Task


def load_task(task: Any) -> Task | None:
    """Return a task as it is, or load the one that ``module:name`` stands for."""
    if isinstance(task, str) and not user_code.is_reference(task):
        raise InputError(f"task must be like module:name or file.py:name, not {task!r}")
    task = user_code.load(task, Task)
    expect("task", task, Task, "ratorch.Task(...) or scenario.task", optional=True)
    return task


def scenario_for(scenario: Scenario, task: Task | None) -> tuple[Scenario, Task]:
    """Return the scenario with the users of ``task``, and the task, by default the scenario's."""
    scenario, task, _ = scenario._apply_task(task or scenario.task, {})
    return scenario, task


def arrange(scenes: Scenes, task: Task) -> Scenes:
    """Give scenes that ratorch made the direction and the layout of ``task``."""
    known, wanted = scenes.layout, task.layout
    if (known.users, known.stations) != (wanted.users, wanted.stations):
        raise InputError(f"task is for {wanted.members}, but the scenes are for {known.members}")
    if any(panel.moves for panel in scenes.panels):
        raise InputError(
            "a network and its labels have only boresights, but these panels tilt or move: leave "
            "out max_tilt, max_spin and region"
        )
    scenes = scenes if known.station_end == wanted.station_end else scenes.reversed()
    check_cells(task, scenes)
    return scenes._with(layout=wanted)


def describe(task: Task | None, codebook: Any) -> dict[str, Any]:
    """Return a task and a codebook as plain values. Functions have only their names."""
    values: dict[str, Any] = {}
    if task is not None:
        values = to_settings(task) | {"direction": task.direction, "group": task.group}
    if codebook is not None:
        books = codebook_pair(codebook)
        checksums = [book.entries(math.pi / 2).add(1).square().prod(1).mean() for book in books]
        values["codebook"] = [f"{b!r} {sum_:.4f}" for b, sum_ in zip(books, checksums, strict=True)]
    return json.loads(json.dumps(values))


def has_functions(task: Task) -> bool:
    """Tell whether the task has parts that :func:`describe` cannot identify."""
    return bool(task.is_custom or task.constraints or task.place)


def require_same_for_all(task: Task) -> None:
    """Refuse a task with values for particular problems, since training draws others."""
    rows: dict[str, Any] = tables(task)
    rows |= {f"data {name!r}": value for name, value in (task.data or {}).items()}
    if isinstance(task.variables, dict):
        rows |= {f"init of {name!r}": kind.init for name, kind in task.variables.items()}
    for name, value in rows.items():
        is_table = isinstance(value, list) or (isinstance(value, Tensor) and value.ndim > 0)
        if is_table and len(value) > 1:
            raise InputError(
                f"task: {name} has a row for each problem, but training draws its batches at "
                "random. Give one row for all, as values[None], or data as a function of the scenes"
            )
