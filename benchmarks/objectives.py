"""Custom objectives for cells of two users with one antenna each. Channels are ``[B, 2, 1, N]``."""

import torch
from torch import Tensor


def secrecy_capacity(h: Tensor) -> Tensor:
    """The log of the top generalised eigenvalue, which is the root of a quadratic."""
    user, eavesdropper = h[:, :, 0].abs().square().sum(2).unbind(1)
    overlap = torch.linalg.vecdot(h[:, 0, 0], h[:, 1, 0]).abs().square()
    middle = (2 + user + eavesdropper + user * eavesdropper - overlap) / 2
    root = (middle.square() - (1 + user) * (1 + eavesdropper)).clamp_min(1e-12).sqrt()
    return ((middle + root) / (1 + eavesdropper)).log2()


def rate_and_illumination(h: Tensor) -> Tensor:
    """The user's rate, plus 0.3 for each dB of SNR at a target that has its own time slot."""
    user, target = h.abs().square().sum((2, 3)).unbind(1)
    return (1 + user).log2() + 3 * target.clamp_min(1e-12).log10()
