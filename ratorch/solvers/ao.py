"""The paper's Algorithm 2: alternate between the covariance and each antenna's boresight."""

from torch import Tensor

from ratorch.kernels.problem import FrankWolfe, Point, Problem, Rule
from ratorch.solvers.loop import Stage


def step(problem: Problem, point: Point, stage: Stage) -> tuple[Point, Tensor]:
    """One iteration. On a single-stream problem this is the low-SNR design, SEPM."""
    return swept(problem, point, (FrankWolfe, FrankWolfe))


def swept(problem: Problem, point: Point, rules: tuple[Rule, Rule]) -> tuple[Point, Tensor]:
    """The point after a sweep, and its gain."""
    point = problem.at(point) if point.rates is None else point
    # No turn loses, but rounding may.
    moved = point.better_of(problem.at(problem.sweep(point, rules)))
    return moved, moved.value - point.value
