"""Building a :class:`Solution`: from the search of one chunk, and from all of the chunks.

The search works on ``B`` problems, each a group of ``G`` cells of ``K`` users. A solution has one
row for each of their ``B G K`` scenes.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ratorch.backends.torch.general_problem import TorchGeneralProblem
from ratorch.model.link import RX, TX
from ratorch.model.mount import roll_of
from ratorch.model.scenes import Scenes
from ratorch.problem.objectives.base import Outcome
from ratorch.problem.problem import Problem
from ratorch.solvers.loop import Run
from ratorch.solvers.multi_user import MultiUserConfig
from ratorch.solvers.solution import (
    Solution,
    Status,
    join_histories,
    lazy_covariance,
    map_tensors,
    replace_fields,
    small_tensors,
)


def build_solution(problem: Problem, run: Run, config: MultiUserConfig) -> Solution:
    """Convert the end of a search into a solution, in the scenes' units and precision."""
    scenes, dtype = problem.scenes, problem.scenes.dtype
    point, outcome = problem.outcome(run.point)
    tx = _orientations_by_scene(problem, point.tx, TX)
    rx = _orientations_by_scene(problem, point.rx, RX)
    # The search has a transmit power of one.
    precoder = outcome.precoder.flatten(0, 2) * scenes.power.double().sqrt().reshape(-1, 1, 1)
    iterations = run.iterations
    if (scenes_per_problem := problem.group * problem.links) > 1:
        iterations = iterations.repeat_interleave(scenes_per_problem, 0)
    objective = variables = None
    if not config.is_link:
        objective = outcome.values.flatten().repeat_interleave(problem.links).to(dtype)
    if outcome.variables is not None:
        variables = outcome.variables.flatten(0, 1).repeat_interleave(problem.links, 0).to(dtype)
    return Solution(
        tx=tx[..., :3].to(dtype),
        rx=rx[..., :3].to(dtype),
        capacity=outcome.rates.flatten().to(dtype),
        covariance=lazy_covariance(precoder.to(dtype.to_complex())),
        iterations=iterations,
        status=_find_status(problem, run.converged, outcome).flatten(),
        tx_roll=roll_of(tx).to(dtype),
        rx_roll=roll_of(rx).to(dtype),
        history=None if run.history is None else run.history.flatten(0, 1).to(dtype),
        objective=objective,
        variables=variables,
    )


def _orientations_by_scene(problem: Problem, orientations: Tensor, end: int) -> Tensor:
    """Repeat the orientations that several scenes share, to give ``[B G K, A, 3 or 4]``."""
    if problem.group * problem.links == 1:
        return orientations
    return problem.by_scene(orientations, end).repeat_interleave(problem.group, 0).flatten(0, 1)


def _find_status(problem: Problem, converged: Tensor, outcome: Outcome) -> Tensor:
    """Return the codes ``[B, G, K]``. Each test below overrules those before it."""
    status = torch.full_like(outcome.rates, Status.CONVERGED, dtype=torch.long)
    if any(problem.rotates):
        status.masked_fill_(~converged[:, None, None], Status.MAX_ITERATIONS)
    total = outcome.rates.sum((1, 2), keepdim=True)
    status.masked_fill_(total == 0, Status.NO_SIGNAL)
    if isinstance(problem, TorchGeneralProblem):
        # A user whom the precoder chose not to serve has a rate of zero too, but has a signal.
        reachable = problem.reachable.unflatten(-1, (problem.stations, -1)).any(-2)
        has_no_path = ~reachable.tile(problem.stations)
        status.masked_fill_((outcome.rates == 0) & has_no_path, Status.NO_SIGNAL)
        # A custom objective may be NaN where the rates are finite.
        total = total + outcome.values.sum(1)[:, None, None]
    return status.masked_fill_(~total.isfinite(), Status.FAILED)


def concatenate(parts: Iterable[Solution], count: int, settings: dict[str, Any]) -> Solution:
    """Join the solutions of the chunks of ``count`` scenes.

    Each part is copied into its place as it arrives, so that it need not stay in memory.
    """
    joined: dict[str, Tensor] = {}
    histories: list[Tensor] = []
    done = 0
    for part in parts:
        if len(part) == count:
            # Tensors that were made in inference mode cannot be used with autograd; copies can.
            return replace_fields(map_tensors(part, Tensor.clone), settings=settings)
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
    return Solution(**joined, covariance=covariance, history=history, settings=settings)


def _pad_streams(precoder: Tensor, streams: int) -> Tensor:
    missing = streams - precoder.shape[-1]
    return torch.nn.functional.pad(precoder, (0, missing)) if missing else precoder


def empty_solution(scenes: Scenes, history: bool, settings: dict[str, Any]) -> Solution:
    """Build the solution of a batch without scenes."""

    def empty(*shape: int, dtype: torch.dtype = scenes.dtype) -> Tensor:
        return torch.empty(0, *shape, dtype=dtype, device=scenes.device)

    precoder = empty(scenes.tx.by_port().count, 1, dtype=scenes.dtype.to_complex())
    return Solution(
        tx=empty(scenes.tx.count, 3),
        rx=empty(scenes.rx.count, 3),
        capacity=empty(),
        covariance=lazy_covariance(precoder),
        iterations=empty(dtype=torch.long),
        status=empty(dtype=torch.long),
        history=empty(1) if history else None,
        settings=settings,
        objective=empty() if "objective" in settings else None,
        variables=empty(len(settings["variables"])) if "variables" in settings else None,
    )
