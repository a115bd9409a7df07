"""The paper's Algorithm 1: Riemannian Frank-Wolfe for one antenna."""

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.problem.turning import Antenna

# Every loop has a fixed length, because asking whether to stop would stall a GPU.
STEPS = 3
TRIALS = 8
ARMIJO = 1e-4


def frank_wolfe(antenna: Antenna, boresight: Tensor) -> Tensor:
    """Climb from ``boresight`` ``[B, 1, 1, 3]``. Without a gradient, it stays where it is.

    A step tries ``TRIALS`` halved lengths at once, and takes the longest that passes Armijo's test.
    If none does, the next step goes on halving; else it starts at eight times that length.
    """
    halved = 0.5 ** torch.arange(TRIALS, dtype=boresight.dtype, device=boresight.device)[:, None]
    longest = torch.ones_like(boresight[..., :1])
    for _ in range(STEPS):
        value, gradient = antenna.value_and_gradient(boresight)
        gradient = cap.tangent(boresight, gradient)
        direction = cap.project(cap.unit(gradient), antenna.side.max_zenith) - boresight
        promise = cap.dot(gradient, direction)

        lengths = longest * halved
        trials = cap.unit(torch.addcmul(boresight, lengths, direction))
        gains = (antenna.values(trials) - value)[..., None]
        passed = gains >= ARMIJO * promise * lengths
        found, best = (passed * halved).max(-2, keepdim=True)
        moved = (found > 0) & (promise > 1e-13 * value[..., None])
        boresight = trials.take_along_dim(best, -2).where(moved, boresight)
        longest = torch.where(moved, 8 * lengths.gather(-2, best), longest * 0.5**TRIALS).clamp_max(
            1
        )
    return boresight
