"""Branch and bound over a cap, for all antennas of a panel at once.

The cap is covered by spherical triangles. A triangle's vertices are vectors ``[3, ..., 3, C]``:
vertex, then antenna, then coordinate, then triangle. It holds the directions of all their weighted
means.

Most triangles lie inside the cap. The rest are *rim triangles*, which cover the gap between a chord
of the rim and its arc. Their first two vertices are on the rim, and the third is where the rim's
tangents at those two meet.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ratorch.bound.enclosures import NEXT_VERTEX
from ratorch.bound.gains import IndexArray, RealArray

# A maximum may stay too high by this fraction. That costs about as many nats for each stream.
TOLERANCE = 3e-3
# Limits on the work. A search that reaches them returns a higher bound, which is still true.
_MAX_ROUNDS = 60
MAX_SPLITS = 64
# The search also stops if this many rounds have not lowered the bounds by the tolerance. That
# happens where a lobe jumps, because a triangle on its edge must allow for both values.
_PATIENCE = 4
# Each round evaluates the function in this many triangles, to raise the value known to be attained.
_PROBES = 8


class Triangles(NamedTuple):
    """The triangles of ``A`` antennas, ``C`` for each.

    Attributes:
        vertices: ``[3, A, 3, C]`` unit vectors.
        on_rim: ``[A, C]`` whether each is a rim triangle.
        limits: ``[A, C]`` upper bounds on the function in each.
        cuts: ``[3, A, C]`` where to cut each side if the triangle is split, from 0 to 1.
    """

    vertices: RealArray
    on_rim: NDArray[np.bool_]
    limits: RealArray
    cuts: RealArray

    def select(self, rows: IndexArray, columns: IndexArray) -> "Triangles":
        """Keep the antennas ``rows`` ``[A]``, and for each the triangles ``columns`` ``[A, C]``."""
        rows = rows[:, None]
        vertices = self.vertices.mT[:, rows, columns].mT
        on_rim, limits = self.on_rim[rows, columns], self.limits[rows, columns]
        return Triangles(vertices, on_rim, limits, self.cuts[:, rows, columns])

    def append(self, other: "Triangles") -> "Triangles":
        """Give each antenna the triangles of ``other`` too."""
        return Triangles(*(np.concatenate(pair, -1) for pair in zip(self, other, strict=True)))


class CapFunction(Protocol):
    """A non-negative function of the boresight for each antenna."""

    def evaluate(self, antennas: IndexArray, boresights: RealArray) -> RealArray:
        """Return the values ``[A, C]`` at ``boresights`` ``[A, 3, C]``. They only save work."""

    def bound(self, antennas: IndexArray, vertices: RealArray) -> tuple[RealArray, RealArray]:
        """Return the :attr:`Triangles.limits` and :attr:`Triangles.cuts` of these triangles."""


def maximise(function: CapFunction, max_zenith: float, attained: RealArray) -> RealArray:
    """Return numbers ``[A]`` that each antenna's function exceeds nowhere on the cap.

    Args:
        attained: ``[A]`` values that the functions are known to reach. They only save work.
    """
    antennas = np.arange(len(attained))
    bounds = np.zeros(len(attained))
    # Only the sum over the panel matters, so all antennas share one absolute tolerance.
    tolerance = TOLERANCE * attained.mean()
    vertices, on_rim = cover_cap(max_zenith)
    limits, cuts = function.bound(antennas, vertices[:, None])
    vertices = np.broadcast_to(vertices[:, None], (3, len(antennas), *vertices.shape[1:]))
    triangles = Triangles(vertices, np.broadcast_to(on_rim, limits.shape), limits, cuts)

    totals = []
    for _ in range(_MAX_ROUNDS):
        rows = np.arange(len(antennas))
        order = np.argsort(-triangles.limits, -1)
        highest = triangles.select(rows, order[:, :_PROBES])
        probes = clip_to_cap(np.concatenate(list(highest.vertices), -1), max_zenith)
        attained = np.maximum(attained, function.evaluate(antennas, probes).max(-1))

        # A triangle may be dropped once its limit is part of the result.
        too_high = triangles.limits > attained[:, None] + tolerance
        settled = triangles.limits.max(-1, where=~too_high, initial=0)
        bounds[antennas] = np.maximum(bounds[antennas], settled)
        current = bounds.copy()
        current[antennas] = np.maximum(bounds[antennas], triangles.limits.max(-1))
        totals.append(current.sum())
        stalled = len(totals) > _PATIENCE and totals[-1] * (1 + TOLERANCE) > totals[-1 - _PATIENCE]
        if stalled or not too_high.any():
            break
        rows = rows[too_high.any(-1)]
        antennas, attained = antennas[rows], attained[rows]
        order = order[rows, : too_high.sum(-1).max()]

        parents = triangles.select(rows, order[:, :MAX_SPLITS])
        vertices, on_rim = split(parents.vertices, parents.on_rim, parents.cuts, max_zenith)
        limits, cuts = function.bound(antennas, vertices)
        limits = np.minimum(limits, np.tile(parents.limits, 4))
        waiting = triangles.select(rows, order[:, MAX_SPLITS:])
        triangles = waiting.append(Triangles(vertices, on_rim, limits, cuts))

    bounds[antennas] = np.maximum(bounds[antennas], triangles.limits.max(-1))
    return bounds


def direction(zenith: RealArray | float, azimuth: RealArray) -> RealArray:
    """Return the unit vectors ``[..., 3, C]`` with these angles ``[..., C]`` [rad]."""
    radius = np.sin(zenith)
    components = radius * np.cos(azimuth), radius * np.sin(azimuth), np.cos(zenith)
    return np.stack(np.broadcast_arrays(*components), -2)


def normalise(vectors: RealArray) -> RealArray:
    """Scale ``vectors`` ``[..., 3, C]`` to length one."""
    return vectors / np.sqrt(np.einsum("...kc,...kc->...c", vectors, vectors))[..., None, :]


def cover_cap(max_zenith: float) -> tuple[RealArray, NDArray[np.bool_]]:
    """Return the vertices ``[3, 3, C]`` of a cover of the cap, and which are rim triangles."""
    azimuths = np.linspace(0, 2 * math.pi, 7)
    start, end = direction(max_zenith, azimuths[:-1]), direction(max_zenith, azimuths[1:])
    centre = direction(0.0, azimuths[1:])
    vertices = np.concatenate([np.stack([start, end, centre]), _rim_triangle(start, end)], -1)
    on_rim = np.arange(12) >= 6
    return split(vertices, on_rim, np.full((3, 12), 0.5), max_zenith)


def split(
    vertices: RealArray, on_rim: NDArray[np.bool_], cuts: RealArray, max_zenith: float
) -> tuple[RealArray, NDArray[np.bool_]]:
    """Split each triangle into four that cover its part of the cap.

    An inner triangle is split by joining the three points at which its sides are cut. A rim
    triangle is split at the middle of its arc, into two rim triangles and two inner ones.

    Returns:
        The vertices ``[3, ..., 3, 4 C]`` of the new triangles, and which of them are on the rim.
    """
    a, b, c = vertices
    ab, bc, ca = normalise(vertices + cuts[..., None, :] * (vertices[NEXT_VERTEX] - vertices))
    children = np.array([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]])
    if on_rim.any():
        chord = normalise(a + b)
        arc = direction(max_zenith, np.arctan2(chord[..., 1, :], chord[..., 0, :]))
        rim_children = [
            _rim_triangle(a, arc),
            _rim_triangle(arc, b),
            [a, chord, arc],
            [chord, b, arc],
        ]
        children = np.where(on_rim[..., None, :], np.array(rim_children), children)
    inner = np.zeros_like(on_rim)
    return np.concatenate(list(children), -1), np.concatenate([on_rim, on_rim, inner, inner], -1)


def _rim_triangle(start: RealArray, end: RealArray) -> RealArray:
    """Return the rim triangles ``[3, ..., 3, C]`` over the arcs from ``start`` to ``end``."""
    apex = (start + end) / 2
    # In the rim's plane, the tangents meet at the circle inversion of the chord's midpoint.
    rim_radius_squared = (start[..., :2, :] ** 2).sum(-2, keepdims=True)
    midpoint_squared = (apex[..., :2, :] ** 2).sum(-2, keepdims=True)
    apex[..., :2, :] *= rim_radius_squared / np.maximum(midpoint_squared, 1e-300)
    return np.stack([start, end, normalise(apex)])


def clip_to_cap(vectors: RealArray, max_zenith: float) -> RealArray:
    """Move those of ``vectors`` ``[..., 3, C]`` that are outside the cap to its rim."""
    x, y, z = np.moveaxis(vectors, -2, 0)
    return direction(np.minimum(np.arctan2(np.hypot(x, y), z), max_zenith), np.arctan2(y, x))
