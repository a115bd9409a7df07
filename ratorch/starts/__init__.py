"""First boresights: the starts that need no learning, and the network with its weights."""

from collections.abc import Callable

from torch import Tensor

from ratorch.problem.problem import Problem
from ratorch.starts import learned, simple

Start = Callable[[Problem, int], tuple[Tensor, Tensor]]
"""From a problem and a seed to boresights that broadcast to ``[B, N, 3]`` and ``[B, M, 3]``.
Random numbers must come from the seed alone, so that a scene's place in a batch never matters."""

STARTS: dict[str, Start] = {
    "auto": learned.auto,
    "upright": simple.upright,
    "random": simple.random,
    "line-of-sight": simple.line_of_sight,
    "spread": simple.spread,
    "learned": learned.learned,
}
