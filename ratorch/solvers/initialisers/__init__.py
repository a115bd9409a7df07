"""First boresights: simple ones, annealed ones, and the network's."""

from collections.abc import Callable

from torch import Tensor

from ratorch.problem.problem import Problem
from ratorch.solvers.initialisers import annealed, learned, simple

Initialiser = Callable[[Problem, int], tuple[Tensor, Tensor]]
"""From a problem and a seed to boresights that broadcast to ``[B, N, 3]`` and ``[B, M, 3]``.
A fourth entry is a roll. Random numbers must come from the seed alone, so that a scene's place in a
batch never matters."""

INITIALISERS: dict[str, Initialiser] = {
    "upright": simple.upright,
    "random": simple.random,
    "line-of-sight": simple.line_of_sight,
    "spread": simple.spread,
    "annealed": annealed.annealed,
    "learned": learned.learned,
}
