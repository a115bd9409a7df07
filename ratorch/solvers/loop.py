"""The loop that every method runs in. It owns stopping, freezing and history."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.problem.problem import Point, Problem

Step = Callable[[Problem, Point, float], tuple[Point, Tensor]]
"""One iteration: from a problem, a point and the tolerance to a point that is no worse, and ``[B]``
an estimate of what a further iteration would gain [bit/s/Hz]. The last gain will do as that."""

Record = Callable[[Problem, Point], Tensor]
"""Gives the ``[B, G]`` values that make one column of a history."""


class Run(NamedTuple):
    """The outcome of :func:`iterate` for ``B`` problems."""

    point: Point
    iterations: Tensor  # [B]
    converged: Tensor  # [B]
    history: Tensor | None  # [B, G, T + 1]


def iterate(
    problem: Problem,
    point: Point,
    step: Step,
    max_iterations: int,
    tolerance: float,
    record: Record | None = None,
) -> Run:
    """Repeat ``step`` until each problem has converged.

    Args:
        tolerance: A problem is done when it has no more than this to gain [bit/s/Hz]. Below a
            rate of one it counts as a fraction of the rate, so that weak links are still solved.
        record: If given, it is called at the start and after each step.
    """
    rows = torch.arange(len(problem), device=point.rates.device)
    iterations = torch.zeros_like(rows)
    history = [record(problem, point)] if record else []
    final = point
    for iteration in range(1, max_iterations + 1):
        point, to_gain = step(problem, point, tolerance)
        iterations = iterations.index_fill(0, rows, iteration)
        if record:
            history.append(history[-1].index_copy(0, rows, record(problem, point)))
        going = (to_gain > tolerance * point.value.clamp_max(1)).nonzero()[:, 0]
        if len(going) < len(rows) or iteration == max_iterations:
            final = point if len(rows) == len(iterations) else final.updated(rows, point)
            rows = rows[going]
            if len(rows) == 0:
                break
            problem, point = problem[going], point[going]
    converged = torch.ones_like(iterations, dtype=torch.bool).index_fill(0, rows, False)
    return Run(final, iterations, converged, torch.stack(history, -1) if record else None)
