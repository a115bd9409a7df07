"""From bounds on the channel's spectrum to bounds on its capacity, in nats.

A stream of SNR ``z`` has the *load* ``w = z / (1 + z)``. At a *level* ``l`` it is worth

    worth(w) = w (l - 3) + 2 w log w - (1 - w) log(1 - w),

which is convex in ``w`` up to 2/3, and concave from there.
"""

import math

import numpy as np
import torch

from ratorch.bound.lobe import Array
from ratorch.model.capacity import water_filled_capacity

# Streams with more load than this are counted, and each count gets its own bound. Any value up to
# 2/3 gives a proof; this one leaves about equal slack on its two sides.
COUNTED = 0.35

# On each of these pieces w log w lies below its chord, by less than 1e-4.
_KNOTS = np.linspace(2 / 3, 1, 17)
_SLOPES = np.diff(2 * _KNOTS * np.log(_KNOTS)) / np.diff(_KNOTS)
_INTERCEPTS = _KNOTS[1:] * (2 * np.log(_KNOTS[1:]) - _SLOPES)


def water_filled(snr: Array) -> float:
    """The capacity of modes with the full-power SNRs ``[K]``, strongest first."""
    # Water-filling cannot tell the faintest modes apart, and no capacity exceeds the top SNR.
    if snr[0] < 1e-12:
        return float(snr[0])
    return math.log(2) * water_filled_capacity(torch.from_numpy(snr)).item()


def marginal_worth(levels: Array) -> Array:
    """The worth of streams whose load is ``COUNTED``."""
    w = COUNTED
    return w * (levels - 3) + (2 * w * math.log(w) - (1 - w) * math.log1p(-w))


def strong_worth(levels: Array) -> tuple[Array, Array]:
    """A bound on the worth at loads from 2/3 to 1, and the load that reaches it.

    With the chord in place of ``w log w``, each piece has its maximum in closed form.
    """
    slopes = levels[..., None] + (_SLOPES - 3)
    log_rest = np.minimum(-1 - slopes, 0)
    rest = np.maximum(np.minimum(np.exp(log_rest), 1 - _KNOTS[:-1]), 1 - _KNOTS[1:] + 1e-300)
    worth = (1 - rest) * slopes + _INTERCEPTS - rest * np.log(rest)
    best = worth.max(-1)
    return best, 1 - (rest * (worth == best[..., None])).max(-1)


def capacity_by_count(log_snr: Array, price: float) -> Array:
    """``[K + 1]`` bounds on ``sum log(1 + snr_i x_i^3)`` with ``sum x = 1``, for each count.

    Every ``price > 0`` gives the bound ``3 price + sum worth`` at ``l = log(snr / price^3)``.

    Args:
        log_snr: ``[K]``, highest first.
        price: A good one, which is tried among others.
    """
    prices = np.append(np.geomspace(0.1, len(log_snr), 128), price * np.geomspace(0.9, 1 / 0.9, 33))
    levels = log_snr - 3 * np.log(prices)[:, None]
    marginal = marginal_worth(levels)
    # A convex function peaks at an end of its range.
    light, counted = np.maximum(marginal, 0), np.maximum(marginal, strong_worth(levels)[0])
    upgrades = np.pad(counted - light, ((0, 0), (1, 0))).cumsum(-1)
    bounds = (upgrades + (3 * prices + light.sum(-1))[:, None]).min(0)
    # log(1 + s^3) / s rises up to s^3 = 15.8. Below that, one stream with everything is best.
    if log_snr[0] < math.log(15):
        return np.minimum(bounds, math.log1p(math.exp(log_snr[0])))
    return bounds


def capacity_by_norm(norm: float, rank: int) -> float:
    """Bound the capacity of a channel of this Frobenius norm, as ``n`` equal streams at best.

    Streams have amplitudes ``s_i = sqrt(q_i) sigma_i`` that sum to at most ``norm``, and
    ``log(1 + s^2) / s`` peaks at ``s = 1.9803``, where it is just under 0.80475.
    """
    if norm <= 1.98:
        return math.log1p(norm**2)
    if norm <= 1.99 * rank:
        return 0.80475 * norm
    return rank * math.log1p((norm / rank) ** 2)
