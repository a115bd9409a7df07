"""Rigorous error bounds for approximations of the lobe ``max(cosine, 0) ** exponent``.

An *enclosure* is a polynomial and a radius, such that the lobe is within the radius of the
polynomial everywhere on a triangle of boresights. The Taylor bounds at the end of this module are
for the direct ray, whose gain towards each far antenna is expanded about one axis.
"""

import math
from typing import NamedTuple

import numpy as np

from ratorch.bound.gains import IndexArray, RealArray

# Every result also holds for cosines that are wrong by this much. That covers their rounding, which
# matters where a lobe jumps, and the floor under the cosine in CosinePattern.
COSINE_SLACK = 1e-11
# The Taylor error is tabulated on this many equal intervals of the angle between the boresight and
# the axis. Each interval is narrower than a pencil beam.
_ANGLE_INTERVALS = 256
# For each of a triangle's sides, the vertex at which it ends. Side i starts at vertex i.
NEXT_VERTEX = [1, 2, 0]


def lobe(cosine: RealArray, exponent: float) -> RealArray:
    """Return ``cosine ** exponent`` where the cosine is positive, and zero elsewhere."""
    # NumPy's power is several times slower at zero, so the cosine is mirrored and not clipped.
    return np.abs(cosine) ** exponent * (cosine > 0)


def cosine_range(rays: RealArray, max_zenith: float) -> tuple[RealArray, RealArray]:
    """Return the lowest and highest cosine ``[...]`` between unit ``rays`` and the cap."""
    zenith = np.arctan2(np.hypot(rays[..., 0], rays[..., 1]), rays[..., 2])
    farthest = np.minimum(zenith + max_zenith, math.pi)
    nearest = np.maximum(zenith - max_zenith, 0)
    return np.cos(farthest) - COSINE_SLACK, np.cos(nearest) + COSINE_SLACK


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def max_derivative(low: RealArray, high: RealArray, exponent: float, order: int) -> RealArray:
    """Bound the magnitude of the lobe's derivative of this ``order`` from ``low`` to ``high``.

    The bound is infinite if the range includes the lobe's edge and the edge is not smooth enough.
    """
    factor = abs(math.prod(exponent - k for k in range(order)))
    if exponent >= order:
        return factor * lobe(high, exponent - order)
    in_front = np.where(low > 0, factor * np.abs(low) ** (exponent - order), np.inf)
    return np.where(high > 0, in_front, 0)


@np.errstate(over="ignore")
def enclose_linear(cosines: RealArray, exponent: float) -> tuple[RealArray, RealArray]:
    """Enclose the lobe by a linear function, on triangles with the vertex cosines ``[3, ...]``.

    Returns:
        Values ``[3, ...]`` and a radius ``[...]``. At any weighted mean of the cosines, the lobe
        is within the radius of the same weighted mean of the values.
    """
    low, high = cosines.min(0) - COSINE_SLACK, cosines.max(0) + COSINE_SLACK
    at_low = lobe(low, exponent)
    rise = lobe(high, exponent) - at_low
    slope = rise / (high - low)

    # The lobe is farthest from its chord at its edge, or where the two have the same slope.
    edge = np.clip(0, low, high)
    if exponent in (0, 1):
        tangent = np.clip(1e-300, low, high)
    else:
        tangent = np.clip((np.maximum(slope, 1e-300) / exponent) ** (1 / (exponent - 1)), low, high)
    edge_error = -slope * (edge - low) * (low < 0)
    tangent_error = lobe(tangent, exponent) - at_low - slope * (tangent - low)
    above = np.maximum(tangent_error, 0)
    below = np.minimum(edge_error, np.minimum(tangent_error, 0))
    chord = at_low + (above + below) / 2 + slope * (cosines - low)
    chord_radius = (above - below) / 2 + slope * COSINE_SLACK

    # Where the lobe jumps, a constant is closer to it than the chord.
    use_chord = chord_radius < rise / 2
    return np.where(use_chord, chord, at_low + rise / 2), np.minimum(chord_radius, rise / 2)


def enclose_quadratic(cosines: RealArray, exponent: float) -> tuple[RealArray, RealArray]:
    """Enclose the lobe by a quadratic function, on triangles with the vertex cosines ``[3, ...]``.

    Returns:
        Control points ``[6, ...]`` as in :func:`multiply_linear`, and a radius ``[...]``.
    """
    low, high = cosines.min(0) - COSINE_SLACK, cosines.max(0) + COSINE_SLACK
    middle, half_width = (high + low) / 2, (high - low) / 2
    at_low, at_middle, at_high = lobe(np.stack([low, middle, high]), exponent)
    # The parabola through those three values, in a position that runs from -1 to 1.
    position = (cosines - middle) / half_width
    slope, bend = (at_high - at_low) / 2, (at_high + at_low) / 2 - at_middle
    points = at_middle + multiply_linear(position, slope + bend * position)
    # The first term is Lagrange's remainder for interpolation at three equally spaced points.
    radius = max_derivative(low, high, exponent, 3) * half_width * half_width**2 / (9 * 3**0.5)
    radius += (slope + 2 * np.abs(bend)) * COSINE_SLACK / half_width

    # Near the edge of the lobe, the third derivative is large or infinite.
    rough = radius > np.abs(bend) / 2 + 2 * slope * COSINE_SLACK / half_width
    values, linear_radius = enclose_linear(cosines[:, rough], exponent)
    points[:, rough] = multiply_linear(values, np.ones_like(values))
    radius[rough] = linear_radius
    return points, radius


def multiply_linear(a: RealArray, b: RealArray) -> RealArray:
    """Multiply two linear functions on a triangle, given by their vertex values ``[3, ...]``.

    Returns:
        The product's Bernstein control points ``[6, ...]``: one for each vertex and one for each
        side. At the barycentric coordinates ``x``, the product is the mean of these points under
        the weights ``x_i^2`` and ``2 x_i x_j``, which add up to one.
    """
    return np.concatenate([a * b, (a * b[NEXT_VERTEX] + a[NEXT_VERTEX] * b) / 2])


class ErrorFractions(NamedTuple):
    """The fraction of its largest Taylor error that an antenna can have, by its angle to the axis.

    Attributes:
        up_to: ``[A, K]`` the maximum over each interval of the angle and all smaller angles.
        from_on: ``[A, K]`` the maximum over each interval and all larger angles.
    """

    up_to: RealArray
    from_on: RealArray

    @classmethod
    def zeros(cls, antennas: int) -> "ErrorFractions":
        """Return the fractions of antennas that have no varying error."""
        zeros = np.broadcast_to(0.0, (antennas, _ANGLE_INTERVALS))
        return cls(zeros, zeros)

    def maximum(self, low: RealArray, high: RealArray) -> RealArray:
        """Bound the fraction ``[A, C]`` for cosines from ``low`` to ``high`` ``[A, C]``."""
        rows = np.arange(len(self.up_to))[:, None]
        first = _angle_interval(high + COSINE_SLACK)
        last = _angle_interval(low - COSINE_SLACK)
        return np.minimum(self.up_to[rows, last], self.from_on[rows, first])


def taylor_error(
    low: RealArray, high: RealArray, offset: RealArray, exponent: float
) -> tuple[RealArray, ErrorFractions]:
    """Bound ``|lobe(c + t) - lobe(c) - lobe'(c) t|`` for ``|t| <= offset sqrt(1 - c^2)``.

    For exponents below 1, the term in ``lobe'`` is left out. The error is largest on the lobe's
    flank or at its edge, where few antennas choose to point. It therefore pays to know how the
    error depends on ``c``.

    Args:
        low: ``[A]`` the lowest cosine ``c`` between an antenna's boresight and its axis.
        high: ``[A]`` the highest.
        offset: ``[A, N]`` the tangent of the angle between the axis and each ray.

    Returns:
        The bound ``[A, N]`` for any ``c``, and the fractions of it that hold for each ``c``.
    """
    order = 2 if exponent >= 1 else 1
    offset = offset + COSINE_SLACK
    max_offset = offset.max(-1, keepdims=True)
    factors = _remainder_factors(low, high, max_offset, exponent, order)

    def error(factor: RealArray, offset: RealArray) -> RealArray:
        remainder = factor * offset**order
        # Up to the exponent 2, Hoelder continuity gives a bound that also holds across the edge.
        return np.minimum(remainder, offset**exponent) if exponent <= 2 else remainder

    # An interval's fraction never falls as the offset grows, so the largest offset covers all rays.
    by_interval = error(factors, max_offset)
    fractions = by_interval / np.maximum(by_interval.max(-1, keepdims=True), 1e-300)
    up_to = np.maximum.accumulate(fractions, -1)
    from_on = np.maximum.accumulate(fractions[:, ::-1], -1)[:, ::-1]
    return error(factors.max(-1, keepdims=True), offset), ErrorFractions(up_to, from_on)


def _remainder_factors(
    low: RealArray, high: RealArray, offset: RealArray, exponent: float, order: int
) -> RealArray:
    """Return ``[A, K]`` Lagrange's remainder over ``offset ** order``, for each angle interval."""
    boundaries = np.cos(np.linspace(0, math.pi, _ANGLE_INTERVALS + 1))
    lower = np.maximum(boundaries[1:], low[:, None])
    upper = np.minimum(boundaries[:-1], high[:, None])
    max_sine = np.sqrt(np.maximum(1 - np.clip(0, lower, upper) ** 2, 0) + 4 * COSINE_SLACK)
    max_shift = offset * max_sine + COSINE_SLACK
    derivative = max_derivative(lower - max_shift, upper + max_shift, exponent, order)
    return np.where(lower <= upper, derivative * max_sine**order / math.factorial(order), 0)


def _angle_interval(cosine: RealArray) -> IndexArray:
    angle = np.arccos(np.clip(cosine, -1, 1))
    return np.minimum((angle * (_ANGLE_INTERVALS / math.pi)).astype(int), _ANGLE_INTERVALS - 1)
