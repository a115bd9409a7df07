"""Alternating optimisation (AO): Algorithm 2 of the paper.

One iteration water-fills the transmit covariance, runs Algorithm 1 for each receive antenna,
water-fills the reverse link, and runs Algorithm 1 for each transmit antenna. Those four steps are a
backend's ``coordinate_pass``; :mod:`ratorch.backends.torch.link_problem` has the plainest one.
:mod:`ratorch.solvers.loop` repeats the iteration until the capacity stops rising.
"""

from torch import Tensor

from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.problem.updates import AntennaUpdate, FrankWolfe
from ratorch.solvers.loop import IterationState


def step(problem: Problem, point: Point, state: IterationState) -> tuple[Point, Tensor]:
    """Run one AO iteration. On a single-stream problem this is SEPM, the design for low SNR."""
    return run_pass(problem, point, (FrankWolfe, FrankWolfe))


def run_pass(
    problem: Problem, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate]
) -> tuple[Point, Tensor]:
    """Run one coordinate pass, and return the evaluated point and ``[B]`` its improvement."""
    if point.values is None:
        point = problem.evaluate(point)
    # A pass never lowers the objective in exact arithmetic, but rounding could.
    updated = point.better_of(problem.evaluate(problem.coordinate_pass(point, rules)))
    return updated, updated.value - point.value
