"""Branch and bound over a cap, for all antennas of a panel at once.

Cells are ``[4, ..., C]``: the lowest zenith, the lowest azimuth, and the extents of both [rad].
"""

import math
from collections.abc import Callable

import numpy as np

from ratorch.bound.lobe import Array, Indices

# The share by which a maximum may stay too high. It costs about as many nats for each stream.
TOLERANCE = 3e-3
# Limits on the work. A search that meets them returns a higher bound, which is still true.
_ROUNDS = 10
_SPLITS = 32
MOST_CORNERS = 16 * _SPLITS
# The cells in which a round looks for a higher value.
_PROBES = 16


def direction(zenith: Array, azimuth: Array, stretch: Array | float = 1.0) -> Array:
    """Unit vectors ``[..., 3, C]``, unless ``stretch`` moves them away from the axis."""
    radius = np.sin(zenith) * stretch
    parts = radius * np.cos(azimuth), radius * np.sin(azimuth), np.cos(zenith)
    return np.stack(np.broadcast_arrays(*parts), -2)


def cover(max_zenith: float) -> Array:
    """Cells ``[4, C]`` that tile the cap."""
    rings, sectors = 4, 16
    height, width = max_zenith / rings, 2 * math.pi / sectors
    cells = [[i * height, j * width, height, width] for i in range(rings) for j in range(sectors)]
    return np.array(cells).T


def halve(cells: Array) -> Array:
    """Cut each of ``cells`` ``[4, ..., C]`` across its longer side, into ``[4, ..., 2 C]``."""
    zenith, _, height, width = cells
    tall = height > width * np.sin(zenith + height)
    step = np.stack([height * tall, width * ~tall]) / 2
    start, extent = cells[:2], cells[2:] - step
    return np.concatenate([np.concatenate([low, extent]) for low in (start, start + step)], -1)


def corners(cells: Array) -> Array:
    """``[4, ..., 3, C]`` points whose hull holds some ``r f, r >= 1``, for each ``f`` of a cell.

    The outer two are moved out until their chord clears the cell's arc. All are then put on a
    plane that touches the sphere.
    """
    zenith, azimuth, height, width = cells
    stretch = np.stack([np.ones_like(width), 1 / np.cos(width / 2)])[:, None]
    rings, sides = np.stack([zenith, zenith + height]), np.stack([azimuth, azimuth + width])
    points = direction(rings[:, None], sides, stretch)
    points = points.reshape(4, *points.shape[2:])
    centre = points.sum(0)
    centre /= np.sqrt(np.einsum("...kc,...kc->...c", centre, centre))[..., None, :]
    return points / np.einsum("...kc,...kc->...c", points, centre)[..., None, :]


def maximise(
    value: Callable[[Indices, Array], Array],
    limit: Callable[[Indices, Array], Array],
    max_zenith: float,
    seen: Array,
) -> Array:
    """``[A]`` numbers that each antenna's function exceeds nowhere on the cap.

    Args:
        value: From antennas' indices and boresights ``[A, 3, C]`` to the functions ``[A, C]``.
            It only steers the search.
        limit: From indices and :func:`corners` ``[4, A, 3, C]`` to bounds ``[A, C]`` on the cells.
        seen: ``[A]`` values that the functions are known to reach.
    """
    antennas, bounds = np.arange(len(seen)), np.zeros(len(seen))
    # An antenna that adds little to the panel's sum needs no precision of its own.
    margin = TOLERANCE * seen.mean()
    cells = cover(max_zenith)[:, None]
    limits = limit(antennas, corners(cells))
    cells = cells.repeat(len(seen), 1)
    for _ in range(_ROUNDS):
        rows, order = np.arange(len(antennas))[:, None], np.argsort(-limits, -1)
        cells, limits = cells[:, rows, order], limits[rows, order]
        zenith, azimuth, height, width = cells[..., :_PROBES]
        probes = direction(zenith + height, azimuth + width / 2)
        seen = np.maximum(seen, value(antennas, probes).max(-1))
        too_high = limits > seen[:, None] + margin
        # The other cells are settled: they may be dropped, once their limits are in the result.
        bounds[antennas] = np.maximum(bounds[antennas], limits.max(-1, where=~too_high, initial=0))
        busy, count = too_high[:, 0], too_high.sum(-1).max()
        if count == 0:
            return bounds
        antennas, seen = antennas[busy], seen[busy]
        cells, limits = cells[:, busy, :count], limits[busy, :count]
        parts = halve(halve(cells[..., :_SPLITS]))
        refined = np.minimum(limit(antennas, corners(parts)), np.tile(limits[:, :_SPLITS], 4))
        cells = np.concatenate([cells[..., _SPLITS:], parts], -1)
        limits = np.concatenate([limits[:, _SPLITS:], refined], -1)
    bounds[antennas] = np.maximum(bounds[antennas], limits.max(-1))
    return bounds
