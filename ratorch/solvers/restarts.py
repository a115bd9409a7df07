"""Leaving a local optimum by running the method again from elsewhere."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.model.seeds import generator
from ratorch.problem.problem import Point, Problem
from ratorch.solvers.loop import Record, Run, Step, iterate
from ratorch.solvers.solution import join_histories
from ratorch.starts import learned, simple

Pair = tuple[Tensor, Tensor]

_LEARNED_RUNS = 4
# Every other round begins with the channel's amplitude raised by this factor.
_LOUDER = 8.0


class Restarts(NamedTuple):
    """``rounds`` one after another, each of ``width`` runs in one batch."""

    rounds: int
    width: int


def restarted(
    problem: Problem,
    best: Run,
    step: Step,
    restarts: Restarts,
    seed: int,
    limits: tuple[int, float, Record | None],
    rounded: Callable[[Tensor, Tensor], Pair] = lambda tx, rx: (tx, rx),
) -> Run:
    """For each problem, the best of ``best`` and of further runs of ``step``.

    The first round starts afresh. Later ones shake up some antennas of the best run so far, at both
    ends at once, which is the move that a sweep lacks.
    """
    rows = torch.arange(len(problem), device=best.iterations.device)
    for round_ in range(restarts.rounds):
        first = round_ * restarts.width
        starts = [
            _start(problem, best.point, 10_000 * (seed + 1), index, afresh=round_ == 0)
            for index in range(first, first + restarts.width)
        ]
        tx, rx = rounded(*(torch.cat(side) for side in zip(*starts, strict=True)))
        repeated = problem[rows.repeat(restarts.width)]
        if round_ % 2:
            # Searches settle on too few streams, since an unused one pulls no antenna its way.
            loud = replace(repeated, link=repeated.link.scaled(tx.new_tensor(_LOUDER)))
            tx, rx = iterate(loud, loud.at(tx, rx), step, 2, limits[1]).point.boresights
        runs = iterate(repeated, repeated.at(tx, rx), step, *limits)
        values = torch.cat([best.point.value, runs.point.value]).view(-1, len(rows)).nan_to_num(-1)
        # The earliest of the runs that tie up to rounding, so that rounding does not choose.
        winner = (values >= values.amax(0) * (1 - 1e-10)).byte().argmax(0)
        beaten = winner.nonzero()[:, 0]
        best = _replaced(best, beaten, runs, (winner[beaten] - 1) * len(rows) + beaten)
    return best


def _start(problem: Problem, best: Point, seed: int, index: int, afresh: bool) -> Pair:
    """Start number ``index``. The kinds alternate, since each finds other optima."""
    pinned, seed = problem.pinned(), seed + index
    source = generator(seed + 5000)
    if index < _LEARNED_RUNS:
        fresh = pinned.feasible(*learned.learned(pinned, seed, draws=1))
    elif afresh or index % 3:
        fresh = pinned.feasible(*(simple.spread, simple.random)[index % 2](pinned, seed))
    else:
        fresh = _shuffled(best.tx, source), _shuffled(best.rx, source)

    def mixed(new: Tensor, old: Tensor, turns: bool) -> Tensor:
        chances = torch.rand(old.shape[-2], 1, generator=source, dtype=torch.float64, device="cpu")
        # About two antennas of a small panel, and under a third of a large one.
        shaken = 1 if afresh else min(max(2 / len(chances), 0.3), 0.65)
        return new.where(chances.to(old) < shaken * turns, old)

    tx, rx = map(mixed, fresh, best.boresights, problem.turns)
    return tx, rx


def _shuffled(boresights: Tensor, source: torch.Generator) -> Tensor:
    """The same boresights on other antennas, which exchanges their paths."""
    order = torch.randperm(boresights.shape[-2], generator=source, device="cpu")
    return boresights[..., order.to(boresights.device), :]


def _replaced(best: Run, rows: Tensor, runs: Run, chosen: Tensor) -> Run:
    """``best`` with its ``rows`` taken from the ``chosen`` of ``runs``."""
    history = None
    if best.history is not None and runs.history is not None:
        both = join_histories([best.history, runs.history[chosen]])
        history = both[: len(best.history)].index_copy(0, rows, both[len(best.history) :])
    return Run(
        best.point.updated(rows, runs.point[chosen]),
        best.iterations.index_copy(0, rows, runs.iterations[chosen]),
        best.converged.index_copy(0, rows, runs.converged[chosen]),
        history,
    )
