"""The paper's Algorithm 2: alternate between the covariance and each antenna's boresight."""

from torch import Tensor

from ratorch.problem.problem import Point, Problem
from ratorch.problem.turning import Antenna, alternate
from ratorch.solvers.closed_forms import closed_form
from ratorch.solvers.frank_wolfe import frank_wolfe


def step(problem: Problem, point: Point, tolerance: float) -> tuple[Point, Tensor]:
    """One iteration. On a single-stream problem this is the low-SNR design, SEPM."""
    moved = alternate(problem, point, (_turn, _turn))
    return moved, moved.value - point.value


def _turn(antenna: Antenna, boresight: Tensor) -> Tensor:
    return frank_wolfe(antenna, closed_form(antenna, boresight))
