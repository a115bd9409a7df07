"""Choosing the :class:`Objective` that a task's search maximises."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ratorch.model.scenes import Scenes
from ratorch.problem.constraints import Constraints
from ratorch.problem.functions import TaskFunction, Values
from ratorch.problem.objectives.base import Objective
from ratorch.problem.objectives.cell import CellObjective
from ratorch.problem.objectives.custom import CustomObjective
from ratorch.problem.objectives.joint_reception import JointReception
from ratorch.problem.objectives.link import LinkCapacity
from ratorch.problem.objectives.min_power import MinPower
from ratorch.problem.objectives.network import NetworkSumRate
from ratorch.tasks.parsing import accepts
from ratorch.tasks.task import Task


def make_objective(task: Task, scenes: Scenes, single_stream: bool = False) -> Objective:
    """Build the objective of a ``task`` that is bound to ``scenes``."""
    if task.is_custom:
        return custom_objective(task, scenes.device)
    if task.is_link:
        return LinkCapacity(single_stream)
    return BUILDERS[str(task.objective)](task, scenes)


def _rates(task: Task, scenes: Scenes) -> Objective:
    weights = for_each_user(task.weights or 1, task, scenes)
    if task.downlink and task.stations > 1:
        serving = task.serving and for_each_user(task.serving, task, scenes).long()
        return NetworkSumRate.of(weights, task.stations, serving)
    cell = CellObjective(str(task.objective), task.downlink, weights, controls_power(task))
    return cell if task.stations == 1 else JointReception(cell, task.stations)


def _least_power(task: Task, scenes: Scenes) -> Objective:
    power = scenes.power.double()
    power = task.layout.view(power.expand(len(scenes)))[:, :, 0] if power.ndim else power
    cell = MinPower.of(for_each_user(task.sinr_db, task, scenes), task.downlink, power)
    return cell if task.stations == 1 else JointReception(cell, task.stations)


# For each name in parsing.OBJECTIVES, what builds its objective for cells.
BUILDERS: dict[str, Callable[[Task, Scenes], Objective]] = {
    "sum-rate": _rates,
    "min-rate": _rates,
    "sum-capacity": _rates,
    "min-power": _least_power,
}


def custom_objective(task: Task, device: torch.device) -> CustomObjective:
    """Build the objective of a bound task that has a function as its objective."""
    assert callable(task.objective)
    # A function with an optional second argument of its own gets no empty x.
    has_values = bool(task.variables or task.data) or not accepts(task.objective, 1)
    takes_values = has_values and accepts(task.objective, 2)
    function = TaskFunction(task.objective, "objective", task.stations, takes_values, True)
    return CustomObjective(function, data_by_problem(task, device), -1 if task.minimise else 1)


def make_constraints(task: Task) -> Constraints:
    """Wrap the task's constraints, of which there may be none."""
    functions = {
        name: TaskFunction(f, f"the constraint {name!r}", task.stations, accepts(f, 2), False)
        for name, f in (task.constraints or {}).items()
    }
    return Constraints(functions)


def data_by_problem(task: Task, device: torch.device) -> Values:
    """Return a bound task's data with the leading axes ``[problems or 1, G or 1]``."""
    by_problem = {}
    for name, rows in (task.data or {}).items():
        rows = rows.to(device)
        is_shared = rows.ndim == 0 or len(rows) == 1
        by_problem[name] = (
            rows.unflatten(0, (-1, 1 if is_shared else task.group)) if rows.ndim else rows
        )
    return by_problem


def for_each_user(values: Any, task: Task, scenes: Scenes) -> Tensor:
    """Convert a field of a bound task to ``[K]``, or to ``[problems, G, K]`` if it has rows."""
    if not isinstance(values, list):
        return torch.full((task.users,), values, dtype=torch.float64, device=scenes.device)
    rows = torch.tensor(values, dtype=torch.float64, device=scenes.device).view(-1, task.users)
    return rows[0] if len(rows) == 1 else rows.unflatten(0, (-1, task.group))


def controls_power(task: Task) -> bool:
    """Tell whether the users' powers are optimised for the rates, within their limits."""
    return task.power_control and task.objective in ("sum-rate", "min-rate")


def combine_rates(task: Task, rates: Tensor) -> Tensor:
    """Compute a built-in objective ``[cells, ...]`` from the users' rates ``[cells, ..., K]``."""
    if task.objective == "min-rate":
        return rates.amin(-1)
    if task.weights is None:
        return rates.sum(-1)
    weights = rates.new_tensor(task.weights).view(-1, *[1] * (rates.ndim - 2), task.users)
    return (rates * weights).sum(-1)
