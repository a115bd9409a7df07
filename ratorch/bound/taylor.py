"""What the expansion of a lobe about one ray misses along nearby rays.

It is of first order for exponents from 1 up, and of order zero below. Its error depends on the
boresight: it is greatest on the lobe's flank or at its edge, where few antennas want to look.
"""

import math
from typing import NamedTuple

import numpy as np

from ratorch.bound.lobe import SLACK, Array, Indices, curvature, lobe

# Equal pieces of the angle between boresight and ray, each a fraction of a pencil beam's width.
_PIECES = 256


class Shares(NamedTuple):
    """The share of its greatest error that each antenna can have, by the angle off its ray.

    Attributes:
        rising: ``[A, K]`` the most in each piece of the angle and all before it.
        falling: ``[A, K]`` the most in each piece and all after it.
    """

    rising: Array
    falling: Array

    def most(self, low: Array, high: Array) -> Array:
        """``[A, C]`` bounds on the share for cosines from ``low`` to ``high`` ``[A, C]``."""
        rows = np.arange(len(self.rising))[:, None]
        first, last = _piece(high + SLACK), _piece(low - SLACK)
        return np.minimum(self.rising[rows, last], self.falling[rows, first])


def no_shares(antennas: int) -> Shares:
    """The shares of antennas whose error does not depend on the boresight."""
    return Shares(*np.broadcast_to(0.0, (2, antennas, _PIECES)))


def expansion_error(low: Array, high: Array, shift: Array, exponent: float) -> tuple[Array, Shares]:
    """Bound ``|lobe(c + t) - lobe(c) - lobe'(c) t|`` for ``|t| <= shift sqrt(1 - c^2)``.

    For exponents below 1, the term in ``lobe'`` is left out.

    Args:
        low: ``[A]`` least ``c``.
        high: ``[A]`` greatest ``c``.
        shift: ``[A, N]``.

    Returns:
        The bound ``[A, N]`` for any ``c``, and the shares of it that hold for each ``c``.
    """
    shift = shift + SLACK
    widest = shift.max(-1, keepdims=True)
    factors = _lagrange_factors(low, high, widest, exponent)

    def error(factor: Array, shift: Array) -> Array:
        lagrange = factor * shift ** (2 if exponent >= 1 else 1)
        # Up to exponent 2, Hoelder continuity gives a bound that also holds across the edge.
        return np.minimum(lagrange, shift**exponent) if exponent <= 2 else lagrange

    # A piece's share of the greatest error never falls as the shift grows.
    pieces = error(factors, widest)
    shares = pieces / np.maximum(pieces.max(-1, keepdims=True), 1e-300)
    rising, falling = (np.maximum.accumulate(s, -1) for s in (shares, shares[:, ::-1]))
    return error(factors.max(-1, keepdims=True), shift), Shares(rising, falling[:, ::-1])


def _lagrange_factors(low: Array, high: Array, shift: Array, exponent: float) -> Array:
    """``[A, K]`` for each piece, the remainder over the shift's power; infinite at a sharp edge."""
    ends = np.cos(np.linspace(0, math.pi, _PIECES + 1))
    below, above = np.maximum(ends[1:], low[:, None]), np.minimum(ends[:-1], high[:, None])
    sine = np.sqrt(np.maximum(1 - np.clip(0, below, above) ** 2, 0) + 4 * SLACK)
    least, most = below - shift * sine - SLACK, above + shift * sine + SLACK
    if exponent >= 1:
        factors = curvature(least, most, exponent) * sine**2 / 2
    else:
        slope = exponent * lobe(np.where(least > 0, least, -1), exponent - 1)
        factors = np.where((least <= 0) & (most > 0), np.inf, slope * sine)
    return np.where(below <= above, factors, 0)


def _piece(cosine: Array) -> Indices:
    angle = np.arccos(np.clip(cosine, -1, 1))
    return np.minimum((angle * (_PIECES / math.pi)).astype(int), _PIECES - 1)
