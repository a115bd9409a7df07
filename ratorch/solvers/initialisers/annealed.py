"""The initialiser that runs basin hopping."""

from dataclasses import replace

from torch import Tensor

from ratorch.model.seeds import RandomStream
from ratorch.problem.problem import Problem
from ratorch.solvers.basin_hopping import restart_chains
from ratorch.solvers.initialisers.simple import upright
from ratorch.solvers.policy import select_policy


def annealed(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Return the best chain of the default search's basin hopping, with half as many hops again."""
    policy = select_policy(problem)
    policy = replace(policy, hops=policy.hops * 3 // 2)
    held = problem.project_start(*upright(problem, seed))
    return restart_chains(problem, held, policy, RandomStream(seed, held.tx.device)).boresights
