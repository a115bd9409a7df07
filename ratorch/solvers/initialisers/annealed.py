"""The initialiser that anneals."""

from torch import Tensor

from ratorch.model.seeds import RandomStream
from ratorch.problem.problem import Problem
from ratorch.solvers.annealing import BasinHopping, Schedule
from ratorch.solvers.initialisers import simple


def annealed(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """The start of that name: three cycles of annealing."""
    upright = problem.project_start(*simple.upright(problem, seed))
    draws = RandomStream(seed, problem.scenes.device)
    return BasinHopping(problem, upright, Schedule.suiting(problem), draws).afresh(3).boresights
