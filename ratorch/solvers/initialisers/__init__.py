"""The initialisers, which give a solver its first boresights.

To add one, write a function of the type :data:`Initialiser`, like those in ``simple.py``, and list
it in :data:`INITIALISERS`. Its name then works as ``init`` in ``solve``, in the command and in
studies.
"""

from collections.abc import Callable

from torch import Tensor

from ratorch.problem.problem import Problem
from ratorch.solvers.initialisers import annealed, learned, simple

Initialiser = Callable[[Problem, int], tuple[Tensor, Tensor]]
"""A function from a problem and a seed to the transmit and the receive boresights.

They are in the panels' frames, and broadcast to ``[B, N, 3]`` and ``[B, M, 3]``. A fourth entry on
the last axis is a roll. The solver projects them on the caps. Random numbers must come from the
seed alone, so that a scene's place in a batch never matters.
"""

INITIALISERS: dict[str, Initialiser] = {
    "upright": simple.upright,
    "random": simple.random,
    "line-of-sight": simple.line_of_sight,
    "spread": simple.spread,
    "annealed": annealed.annealed,
    "learned": learned.learned,
    "learned-fast": learned.learned_fast,
}
