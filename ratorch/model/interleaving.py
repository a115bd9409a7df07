"""Assigns a base station's antennas to its users, so that each user's span the whole array.

A user's antennas then form a sparse array with the full aperture, which tells that user from its
neighbours in angle better than a compact block would.
"""

import torch
from torch import Tensor

# The steps of Roberts's R2 sequence, which covers the unit interval evenly in every part of a grid.
_STEPS = (0.7548776662466927, 0.5698402909980532)
# The golden ratio's fraction, times 2^64. Consecutive seeds so give shifts that are far apart.
_GOLDEN_RATIO = 0x9E3779B97F4A7C15


def interleaved_quantiles(elements: Tensor, seed: int) -> Tensor:
    """Return ``[..., A]`` evenly spaced numbers in ``(0, 1)``, of which neighbours get unlike ones.

    Args:
        elements: ``[..., A, 3]`` the antennas' positions in their panel's frame, in any unit.
        seed: Shifts the numbers cyclically.
    """
    offsets = (elements - elements[..., :1, :]).double()
    distances = offsets.norm(dim=-1, keepdim=True)
    spacing = distances.where(distances > 0, torch.inf).amin(-2, keepdim=True)
    x, y, _ = (offsets / spacing).unbind(-1)
    shift = seed * _GOLDEN_RATIO % 2**64 / 2**64
    keys = (_STEPS[0] * x + _STEPS[1] * y + shift) % 1
    ranks = keys.argsort(dim=-1, stable=True).argsort(dim=-1)
    # An offset of 0.5 would put some numbers exactly on the boundary between two equal shares.
    return (ranks.double() + 0.49) / elements.shape[-2]


def assign_by_azimuth(directions: Tensor, weights: Tensor, quantiles: Tensor) -> Tensor:
    """Return ``[B, A]`` the direction that each antenna takes, by inverse transform sampling.

    Args:
        directions: ``[B, P, 3]`` in the panel's frame. They are sampled in the order of azimuth.
        weights: ``[B, P]`` in proportion to which they get antennas.
        quantiles: ``[A]`` or ``[B, A]``.
    """
    order = torch.atan2(directions[..., 1], directions[..., 0]).argsort(dim=1, stable=True)
    cumulative = weights.gather(1, order).cumsum(1)
    passed = cumulative[:, None, :-1] < (quantiles * cumulative[:, -1:])[..., None]
    return order.gather(1, passed.sum(-1))
