"""Enclosures of the lobe ``max(c, 0) ** exponent``, with ``c`` the cosine off boresight."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# Ranges of cosines are widened by this. It covers their rounding, which matters at the edge of a
# lobe that jumps there, and the floor under the cosine in CosinePattern.
SLACK = 1e-11


def lobe(cosine: Array, exponent: float) -> Array:
    """The lobe, for an exponent from 0 up. It never falls as the cosine rises."""
    # NumPy's power is several times slower at zero than at the mirrored cosine.
    return np.abs(cosine) ** exponent * (cosine > 0)


def cosine_range(rays: Array, max_zenith: float) -> tuple[Array, Array]:
    """Least and greatest cosine ``[...]`` between unit ``rays`` ``[..., 3]`` and the cap."""
    zenith = np.arctan2(np.hypot(rays[..., 0], rays[..., 1]), rays[..., 2])
    farthest, nearest = np.minimum(zenith + max_zenith, math.pi), np.maximum(zenith - max_zenith, 0)
    return np.cos(farthest) - SLACK, np.cos(nearest) + SLACK


@np.errstate(divide="ignore", invalid="ignore")
def curvature(low: Array, high: Array, exponent: float) -> Array:
    """The most that ``|lobe''|`` reaches from ``low`` to ``high``; infinite across a sharp edge."""
    factor = abs(exponent * (exponent - 1))
    if exponent >= 2:
        return factor * lobe(high, exponent - 2)
    return np.where((low <= 0) & (high > 0), np.inf, factor * lobe(low, exponent - 2))


def enclose(cosines: Array, exponent: float) -> tuple[Array, Array]:
    """Values ``[K, ...]`` and a radius ``[...]`` for the lobe between ``cosines`` ``[K, ...]``.

    At any mean of the cosines, the lobe is within the radius of the same mean of the values.
    """
    low, high = cosines.min(0) - SLACK, cosines.max(0) + SLACK
    values = lobe(cosines, exponent)
    sag = curvature(low, high, exponent) * (high - low) ** 2 / 8
    if exponent >= 1:
        # A convex lobe lies below its chords, and by no more than it rises.
        half = np.minimum(sag, np.ptp(values, axis=0)) / 2
        return values - half, half + SLACK**exponent
    least, most = lobe(low, exponent), lobe(high, exponent)
    half = (most - least) / 2
    return np.where(sag < half, values, least + half), np.minimum(sag, half)
