"""Choosing the :class:`Objective` that a task's search maximises."""

from typing import Any

import torch
from torch import Tensor

from ratorch.model.scenes import Scenes
from ratorch.problem.objectives.base import Objective
from ratorch.problem.objectives.cell import CellObjective
from ratorch.problem.objectives.custom import CustomObjective
from ratorch.problem.objectives.joint_reception import JointReception
from ratorch.problem.objectives.link import LinkCapacity
from ratorch.problem.objectives.min_power import MinPower
from ratorch.problem.objectives.network import NetworkSumRate
from ratorch.problem.objectives.variables import ObjectiveWithVariables
from ratorch.tasks.task import Task


def make_objective(task: Task, scenes: Scenes, single_stream: bool = False) -> Objective:
    """Build the objective of a ``task`` that is bound to ``scenes``."""
    if callable(task.objective):
        if task.variables is None:
            return CustomObjective(task.objective, task.stations)
        initial = torch.tensor(task.variables, dtype=torch.float64, device=scenes.device)
        return ObjectiveWithVariables(task.objective, task.stations, initial)
    if task.is_link:
        return LinkCapacity(single_stream)
    weights = for_each_user(task.weights or 1, task, scenes)
    if task.downlink and task.stations > 1:
        serving = task.serving and for_each_user(task.serving, task, scenes).long()
        return NetworkSumRate.of(weights, task.stations, serving)
    cell = CellObjective(str(task.objective), task.downlink, weights, controls_power(task))
    if task.objective == "min-power":
        power = scenes.power.double()
        power = task.layout.view(power.expand(len(scenes)))[:, :, 0] if power.ndim else power
        cell = MinPower.of(for_each_user(task.sinr_db, task, scenes), task.downlink, power)
    return cell if task.stations == 1 else JointReception(cell, task.stations)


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
