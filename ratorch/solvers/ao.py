"""The paper's Algorithm 2: alternate between the covariance and each antenna's boresight."""

from torch import Tensor

from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.problem.updates import AntennaUpdate, FrankWolfe
from ratorch.solvers.loop import Stage


def step(problem: Problem, point: Point, stage: Stage) -> tuple[Point, Tensor]:
    """One iteration. On a single-stream problem this is the low-SNR design, SEPM."""
    return run_pass(problem, point, (FrankWolfe, FrankWolfe))


def run_pass(
    problem: Problem, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate]
) -> tuple[Point, Tensor]:
    """The point after a sweep, and its gain."""
    point = problem.evaluate(point) if point.values is None else point
    # No turn loses, but rounding may.
    moved = point.better_of(problem.evaluate(problem.coordinate_pass(point, rules)))
    return moved, moved.value - point.value
