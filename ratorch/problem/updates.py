"""The rules by which a coordinate pass updates one antenna while the others stay fixed.

A rule holds only data. Each backend has the code that applies it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ratorch.problem.constants import TIE_TOLERANCE


class BestCandidate(NamedTuple):
    """Each antenna takes the best of its current orientation and ``C`` candidates.

    Both fields are tensors, except inside a compiled kernel, where they are its arrays.

    Attributes:
        candidates: ``[B, C, W]`` orientations on the cap. At the users' end of a cell they may
            also be ``[B, K C, W]``, with the candidates of each user's panel in turn.
        noise: ``[P, T, A or 1, 1 + C]`` is added to the values before the best one is taken.
            There are ``T`` rounds over the ``A`` antennas, and problem ``b`` uses row ``b % P``.
            Column 0 belongs to the orientation before the first round. For a link, the unit is
            one nat times the antennas' mean leverage, which is about the number of strong streams
            divided by the number of antennas.
    """

    candidates: Any
    noise: Any

    @classmethod
    def greedy(cls, candidates: Tensor) -> "BestCandidate":
        """Make the rule for one round without randomness, in which the first of a tie wins."""
        penalties = torch.linspace(
            0,
            -10 * TIE_TOLERANCE,
            1 + candidates.shape[1],
            dtype=candidates.dtype,
            device=candidates.device,
        )
        return cls(candidates, penalties[None, None, None])


class FrankWolfe:
    """Each antenna runs Algorithm 1 of the paper. The class itself is the rule.

    Every loop has a fixed length, because a stopping test would make the host wait for a GPU.

    Attributes:
        STEPS: Frank-Wolfe steps for each antenna, the paper's ``T_max``.
        TRIALS: Step sizes that the Armijo search tries at once, each half of the one before. If
            none passes, the next step goes on halving.
        REGROWTH: Otherwise, the next search starts at this multiple of the accepted step size.
        ARMIJO: The constant ``c`` of the Armijo condition, equation (46).
        MIN_RELATIVE_GAP: No step is taken if the Frank-Wolfe gap is below this fraction of the
            value, because it would only follow rounding errors.
        SQUARINGS: For p = 1, the matrix ``C_m`` of equation (52) is squared this many times to
            find its principal eigenvector.
    """

    STEPS = 3
    TRIALS = 8
    REGROWTH = 8.0
    ARMIJO = 1e-4
    MIN_RELATIVE_GAP = 1e-13
    SQUARINGS = 8


AntennaUpdate = BestCandidate | type[FrankWolfe]
