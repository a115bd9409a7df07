"""The loop that every method runs in. It decides when to stop, and records the history."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.solvers.solution import join_histories

Record = Callable[[Problem, Point], Tensor]
"""Returns the ``[B, G]`` values that make one column of a history."""

# Two runs whose values differ by less than this share have found the same optimum.
_SAME_OPTIMUM = 1e-10


class StoppingRule(NamedTuple):
    """When a run ends.

    Attributes:
        tolerance: A problem has converged when its predicted improvement is no more than this
            [bit/s/Hz]. Below a value of one it is relative, so that weak links are still solved.
    """

    max_iterations: int
    tolerance: float


class IterationState(NamedTuple):
    """What a step knows about its run.

    Attributes:
        iteration: The number of steps before this one.
        predicted_improvement: ``[B]`` what the last step returned; infinite before the first.
        tolerance: That of the :class:`StoppingRule`.
        seed: The source of all random numbers.
    """

    iteration: int
    predicted_improvement: Tensor
    tolerance: float
    seed: int


Step = Callable[[Problem, Point, IterationState], tuple[Point, Tensor]]
"""One iteration of a method. It takes a point, which may not be evaluated yet. It returns an
evaluated point that is no worse, and ``[B]`` the predicted improvement of one more iteration
[bit/s/Hz]. A simple prediction is the improvement of this iteration."""


class Run(NamedTuple):
    """The result of :func:`iterate` for ``B`` problems."""

    point: Point
    iterations: Tensor  # [B]
    converged: Tensor  # [B]
    history: Tensor | None  # [B, G, T + 1]

    def better_of(self, other: "Run") -> "Run":
        """Return this run, with the entries of ``other`` for the problems where it ended higher."""
        wins = other.point.value > self.point.value + _SAME_OPTIMUM * self.point.magnitude
        history = None
        if self.history is not None and other.history is not None:
            first, second = join_histories([self.history, other.history]).chunk(2)
            history = second.where(wins[:, None, None], first)
        return Run(
            other.point.where(wins, self.point),
            other.iterations.where(wins, self.iterations),
            other.converged.where(wins, self.converged),
            history,
        )


def iterate(
    problem: Problem,
    start: Point,
    step: Step,
    stop: StoppingRule,
    seed: int = 0,
    record: Record | None = None,
) -> Run:
    """Repeat ``step`` from ``start``. Each problem leaves the batch when it has converged.

    Args:
        record: If given, it is called at the start and after each step, to make the history.
    """
    # Unless its value is needed here, the first step evaluates the start, often at no cost.
    if record or stop.max_iterations == 0:
        start = problem.evaluate(start)
    history = [record(problem, start)] if record else []
    active = torch.arange(len(problem), device=start.tx.device)
    iterations = torch.zeros_like(active)
    predicted = start.tx.new_full(active.shape, torch.inf)
    point = result = start

    for iteration in range(stop.max_iterations):
        state = IterationState(iteration, predicted, stop.tolerance, seed)
        point, predicted = step(problem, point, state)
        result = point if len(active) == len(iterations) else result.index_copy(active, point)
        iterations = iterations.index_fill(0, active, iteration + 1)
        if record:
            history.append(history[-1].index_copy(0, active, record(problem, point)))

        continuing = (predicted > stop.tolerance * point.magnitude.clamp_max(1)).nonzero()[:, 0]
        if len(continuing) < len(active):
            active = active[continuing]
            if len(active) == 0:
                break
            problem, point, predicted = (
                problem[continuing],
                point[continuing],
                predicted[continuing],
            )

    converged = torch.ones_like(iterations, dtype=torch.bool).index_fill(0, active, False)
    return Run(result, iterations, converged, torch.stack(history, -1) if record else None)
