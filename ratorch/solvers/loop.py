"""The loop that every method runs in. It owns stopping, freezing and history."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.model.seeds import RandomStream
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.solvers.solution import join_histories

Record = Callable[[Problem, Point], Tensor]
"""Gives the ``[B, G]`` values that make one column of a history."""


class Limits(NamedTuple):
    """When a run ends, and what it notes on the way.

    Attributes:
        tolerance: A problem is done when it has no more than this to gain [bit/s/Hz]. Below a
            rate of one it counts as a fraction of the rate, so that weak links are still solved.
        record: If given, it is called at the start and after each step.
    """

    iterations: int
    tolerance: float
    record: Record | None = None


class Stage(NamedTuple):
    """Where a run stands before a step.

    Attributes:
        done: Iterations so far.
        to_gain: ``[B]`` the last step's estimates; infinite before the first.
    """

    done: int
    to_gain: Tensor
    tolerance: float
    draws: RandomStream


Step = Callable[[Problem, Point, Stage], tuple[Point, Tensor]]
"""One iteration: from a point that may not be scored yet to a scored one that is no worse, and
``[B]`` an estimate of what a further iteration would gain [bit/s/Hz]. The last gain will do."""


class Run(NamedTuple):
    """The outcome of :func:`iterate` for ``B`` problems."""

    point: Point
    iterations: Tensor  # [B]
    converged: Tensor  # [B]
    history: Tensor | None  # [B, G, T + 1]

    def improved(self, rows: Tensor, other: "Run") -> "Run":
        """This run, but with ``other``, a run of its ``rows``, wherever that ended higher."""
        # Rounding must not choose between runs that found one optimum.
        bar = self.point.value + 1e-10 * self.point.magnitude
        won = (other.point.value > bar[rows]).nonzero()[:, 0]
        rows, history = rows[won], None
        if self.history is not None and other.history is not None:
            both = join_histories([self.history, other.history[won]])
            history = both[: len(self.history)].index_copy(0, rows, both[len(self.history) :])
        return Run(
            self.point.index_copy(rows, other.point[won]),
            self.iterations.index_copy(0, rows, other.iterations[won]),
            self.converged.index_copy(0, rows, other.converged[won]),
            history,
        )


def iterate(problem: Problem, point: Point, step: Step, limits: Limits, seed: int) -> Run:
    """Repeat ``step`` from ``point`` until each problem has converged."""
    rows, record = torch.arange(len(problem), device=point.tx.device), limits.record
    iterations, to_gain = torch.zeros_like(rows), point.tx.new_full(rows.shape, torch.inf)
    # A step may score its start more cheaply itself.
    final = point = problem.evaluate(point) if record or not limits.iterations else point
    history, draws = [record(problem, point)] if record else [], RandomStream(seed, rows.device)
    for done in range(limits.iterations):
        point, to_gain = step(problem, point, Stage(done, to_gain, limits.tolerance, draws))
        iterations = iterations.index_fill(0, rows, done + 1)
        if record:
            history.append(history[-1].index_copy(0, rows, record(problem, point)))
        going = (to_gain > limits.tolerance * point.magnitude.clamp_max(1)).nonzero()[:, 0]
        if len(going) < len(rows) or done + 1 == limits.iterations:
            final = point if len(rows) == len(iterations) else final.index_copy(rows, point)
            rows = rows[going]
            if len(rows) == 0:
                break
            problem, point, to_gain = problem[going], point[going], to_gain[going]
    converged = torch.ones_like(iterations, dtype=torch.bool).index_fill(0, rows, False)
    return Run(final, iterations, converged, torch.stack(history, -1) if record else None)
