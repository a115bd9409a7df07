"""Building a :class:`Solution`: from the search of one chunk, and from all of the chunks.

The search works on ``B`` problems, each a group of ``G`` cells of ``K`` users. A solution has one
row for each of their ``B G K`` scenes.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ratorch.backends.torch.general_problem import TorchGeneralProblem
from ratorch.model.mount import roll_of, with_roll
from ratorch.model.scenes import Scenes
from ratorch.problem.functions import UNNAMED
from ratorch.problem.objectives.base import Outcome
from ratorch.problem.problem import Problem
from ratorch.solvers.loop import Run
from ratorch.solvers.solution import (
    END_NAMES,
    Solution,
    Status,
    join_histories,
    lazy_covariance,
    map_tensors,
    replace_fields,
    small_tensors,
    to_fields,
)
from ratorch.tasks.objectives import combine_rates
from ratorch.tasks.task import Task


def build_solution(problem: Problem, run: Run, task: Task) -> Solution:
    """Convert the end of a search into a solution, in the scenes' units and precision."""
    point, outcome = problem.outcome(run.point)
    scenes, (tx, rx), elements, poses = problem.realise(point)
    iterations = run.iterations
    if (scenes_per_problem := problem.group * problem.links) > 1:
        iterations = iterations.repeat_interleave(scenes_per_problem, 0)
    dtype, fields = (
        problem.scenes.dtype,
        outcome_fields(outcome, scenes, task, problem.scenes.dtype),
    )
    # Positions keep their precision, as those of scenes do.
    fields |= {f"{END_NAMES[end]}_elements": values for end, values in elements.items()}
    for end, pose in poses.items():
        fields[f"{END_NAMES[end]}_pose"] = with_roll(pose[..., :3], roll_of(pose)).to(dtype)
    return Solution(
        tx=tx[..., :3].to(dtype),
        rx=rx[..., :3].to(dtype),
        tx_roll=roll_of(tx).to(dtype),
        rx_roll=roll_of(rx).to(dtype),
        iterations=iterations,
        status=_find_status(problem, run.converged, outcome).flatten(),
        history=None if run.history is None else run.history.flatten(0, 1).to(dtype),
        **fields,
    )


def outcome_fields(
    outcome: Outcome, scenes: Scenes, task: Task, dtype: torch.dtype
) -> dict[str, Any]:
    """Convert an ``outcome`` to fields of a solution, which have a row for each scene."""

    def for_each_scene(by_cell: Any) -> Any:
        if isinstance(by_cell, dict):
            return {name: for_each_scene(values) for name, values in by_cell.items()}
        rows = task.layout.for_each_scene(by_cell.flatten(0, 1))
        return rows.to(dtype.to_complex() if rows.is_complex() else dtype)

    variables = for_each_scene(outcome.variables or {})
    # The search has a transmit power of one.
    precoder = outcome.precoder.flatten(0, 2) * scenes.power.double().sqrt().reshape(-1, 1, 1)
    return {
        "capacity": outcome.rates.flatten().to(dtype),
        "covariance": lazy_covariance(precoder.to(dtype.to_complex())),
        "objective": None if task.is_link else for_each_scene(outcome.values),
        "variables": variables.get(UNNAMED, variables or None),
        "multipliers": for_each_scene(outcome.multipliers or {}),
        "slack": for_each_scene(outcome.slack or {}),
    }


def report_objective(solution: Solution, task: Task) -> Solution:
    """Set ``objective`` in the two cases where the search maximised an equivalent quantity.

    The search of one user maximises the capacity, whatever the weight. That of the min rate leaves
    out the users whom no path reaches, but the cell's min rate counts them.
    """
    has_objective = task.objective or task.constraints
    if not (task.objective == "min-rate" or (task.is_link and has_objective)):
        return solution
    by_cell = combine_rates(task, task.layout.by_user(solution.capacity))
    return replace_fields(solution, objective=task.layout.for_each_scene(by_cell))


def _find_status(problem: Problem, converged: Tensor, outcome: Outcome) -> Tensor:
    """Return the codes ``[B, G, K]``. Each test below overrules those before it."""
    status = torch.full_like(outcome.rates, Status.CONVERGED, dtype=torch.long)
    if problem.searches:
        status.masked_fill_(~converged[:, None, None], Status.MAX_ITERATIONS)
    if outcome.unfinished is not None:
        status.masked_fill_(outcome.unfinished[..., None], Status.MAX_ITERATIONS)
    total = outcome.rates.sum((1, 2), keepdim=True)
    status.masked_fill_(total == 0, Status.NO_SIGNAL)
    if isinstance(problem, TorchGeneralProblem):
        # A user whom the precoder chose not to serve has a rate of zero too, but has a signal.
        reachable = problem.reachable.unflatten(-1, (problem.stations, -1)).any(-2)
        has_no_path = ~reachable.tile(problem.stations)
        status.masked_fill_((outcome.rates == 0) & has_no_path, Status.NO_SIGNAL)
        # A custom objective may be NaN where the rates are finite.
        # In decibels it is infinite for a user without signal, which is no failure.
        lacks_signal = (outcome.rates == 0).any(-1) & outcome.values.isinf()
        status.masked_fill_(lacks_signal[..., None], Status.NO_SIGNAL)
        total = total + outcome.values.masked_fill(lacks_signal, 0).sum(1)[:, None, None]
    if outcome.feasible is not None:
        status.masked_fill_(~outcome.feasible[..., None], Status.INFEASIBLE)
        total = total.where(outcome.feasible.all(1)[:, None, None], 0)
    return status.masked_fill_(~total.isfinite(), Status.FAILED)


def concatenate(parts: Iterable[Solution], count: int, **others: Any) -> Solution:
    """Join the solutions of the chunks of ``count`` scenes, and give them the fields ``others``.

    Each part is copied into its place as it arrives, so that it need not stay in memory.
    """
    joined: dict[str, Tensor] = {}
    histories: list[Tensor] = []
    done = 0
    for part in parts:
        if len(part) == count:
            # Tensors that were made in inference mode cannot be used with autograd; copies can.
            return replace_fields(map_tensors(part, Tensor.clone), **others)
        tensors = small_tensors(part) | {"precoder": part.precoder}
        if part.history is not None:
            histories.append(tensors.pop("history"))
        if not joined:
            joined = {name: t.new_zeros(count, *t.shape[1:]) for name, t in tensors.items()}
        streams = max(joined["precoder"].shape[-1], part.precoder.shape[-1])
        joined["precoder"] = _pad_streams(joined["precoder"], streams)
        tensors["precoder"] = _pad_streams(part.precoder, streams)
        for name, tensor in tensors.items():
            joined[name][done : done + len(part)] = tensor
        done += len(part)
    covariance = lazy_covariance(joined.pop("precoder"))
    history = join_histories(histories) if histories else None
    return Solution(**to_fields(joined), covariance=covariance, history=history, **others)


def _pad_streams(precoder: Tensor, streams: int) -> Tensor:
    missing = streams - precoder.shape[-1]
    return torch.nn.functional.pad(precoder, (0, missing)) if missing else precoder


def empty_solution(scenes: Scenes, history: bool, settings: dict[str, Any], task: Task) -> Solution:
    """Build the solution of a batch without scenes."""

    def empty(*shape: int, dtype: torch.dtype = scenes.dtype) -> Tensor:
        return torch.empty(0, *shape, dtype=dtype, device=scenes.device)

    precoder = empty(scenes.tx.by_port().count, 1, dtype=scenes.dtype.to_complex())
    variables: Any = None if task.variables is None else empty(len(task.variables))
    if isinstance(task.variables, dict):
        variables = {
            name: kind.unflatten(empty(kind.size)) for name, kind in task.variables.items()
        }
    return Solution(
        tx=empty(scenes.tx.count, 3),
        rx=empty(scenes.rx.count, 3),
        capacity=empty(),
        covariance=lazy_covariance(precoder),
        iterations=empty(dtype=torch.long),
        status=empty(dtype=torch.long),
        history=empty(1) if history else None,
        settings=settings,
        objective=empty() if task.objective or task.constraints else None,
        variables=variables,
        slack={name: empty() for name in task.constraints or ()},
        task=task,
    )
