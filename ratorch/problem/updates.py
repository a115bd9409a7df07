"""The rules by which a coordinate pass updates one antenna."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ratorch.problem.constants import TIE_TOLERANCE


class BestCandidate(NamedTuple):
    """A rule for a sweep: each antenna takes the best of its boresight and some candidates.

    Attributes:
        candidates: ``[B, C, W]`` on the cap; or ``[B, K C, W]``, for each panel in turn.
        noise: ``[P, T, A or 1, 1 + C]`` for ``T`` rounds over the antennas, with the same
            candidates and precoder; problem ``b`` takes row ``b % P``. It is added to what each
            candidate is worth [nat], in units of the antennas' mean leverage: the strong streams
            that each carries.
    """

    candidates: Any
    noise: Any

    @classmethod
    def greedy(cls, candidates: Tensor) -> "BestCandidate":
        """One round without noise. Of candidates that tie, the first wins."""
        count = 1 + candidates.shape[1]
        ramp = torch.linspace(
            0, -10 * TIE_TOLERANCE, count, dtype=candidates.dtype, device=candidates.device
        )
        return cls(candidates, ramp[None, None, None])


class FrankWolfe:
    """A rule for a sweep: the paper's Algorithm 1. The class itself is the rule.

    Every loop has a fixed length, because asking whether to stop would stall a GPU. A step tries
    ``TRIALS`` halved lengths at once, and takes the longest that passes Armijo's test. If none
    does, the next step goes on halving; else it starts at ``REGROWTH`` times that length.
    """

    STEPS, TRIALS, REGROWTH = 3, 8, 8.0
    ARMIJO = 1e-4
    # A step that promises less than this share of the value would only follow rounding.
    MIN_RELATIVE_GAP = 1e-13
    # The 256th power of a 3 x 3 form stands in for its top eigenvector.
    SQUARINGS = 8


AntennaUpdate = BestCandidate | type[FrankWolfe]
