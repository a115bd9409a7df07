"""What the bound needs to know of a panel's gains, whatever boresights it may take.

An antenna's row of the channel is linear in a few real functions of its boresight, its *terms*:
first those that stand for the direct wave, then its gain along each path. One last term is no part
of the row: its square bounds the share of the direct wave's varying error that the antenna has.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ratorch.bound.lobe import Array

# Numbers in the largest temporary array, where antennas, rays or entries come in blocks.
BLOCK = 2**21
# Rounding moves a form by less than the square of this times the sum of its products' sizes.
ROUNDING = 1e-7


class Expansion(NamedTuple):
    """Antenna ``a``'s gain towards far antenna ``n`` as ``sum_j term[a, j] shapes[a, j, n]``.

    Attributes:
        shapes: ``[A, J, N]``.
        sizes: ``[A, J]`` bounds on the terms.
        error: ``[A, N]``. The sum misses at most this, and the antenna's share of ``varying``.
        varying: ``[A, N]``.
    """

    shapes: Array
    sizes: Array
    error: Array
    varying: Array


class Terms(Protocol):
    """The ``R`` terms of each of ``A`` antennas."""

    def samples(self, antennas: int) -> tuple[Array, Array]:
        """Terms ``[A, R, G, C]`` in ``G`` regions of boresights, and ``[A, R, S]`` at likely ones.

        They guide the choice of weights, and no proof rests on them. ``A`` may be 1.
        """

    def maximum(self, forms: Array, seen: Array) -> Array:
        """``[A]`` bounds on ``t^T form t`` over all boresights, for forms ``[A, R, R]``.

        The forms are positive semidefinite, and are known to reach ``seen`` ``[A]``.
        """


class Reach(Protocol):
    """The boresights that a panel's antennas may take, with their pattern."""

    def ceiling(self, rays: Array) -> Array:
        """``[A, R]`` bounds on the size of the gain along ``rays`` ``[A, R, 3]``."""

    def terms(self, direct_rays: Array, path_rays: Array) -> tuple[Terms, Expansion]:
        """The terms for rays ``[A, N, 3]`` and ``[A, L, 3]``. Without a direct wave, ``N = 0``."""


def quadratic(terms: Array, forms: Array) -> Array:
    """``[..., A, C]`` values of ``forms`` ``[A, R, R]`` at ``terms`` ``[..., A, R, C]``."""
    return np.einsum("...rc,...rc->...c", forms @ terms, terms)


def blocks(count: int, cost: int) -> Iterator[slice]:
    """Slices of ``count`` items that each need ``cost`` numbers."""
    step = max(BLOCK // max(cost, 1), 1)
    return (slice(first, first + step) for first in range(0, count, step))


def main_shapes(variation: Array) -> Array:
    """``[J, N]`` orthonormal rows that span most of ``variation`` ``[A, N, 3]`` along ``N``.

    A distant panel is seen across two angles, so ``J`` is at most 2.
    """
    rows = variation[:: max(len(variation) // 16, 1)].swapaxes(1, 2)
    return np.linalg.svd(rows.reshape(-1, rows.shape[-1]), full_matrices=False).Vh[:2]


def no_expansion(antennas: int) -> Expansion:
    """The expansion of a link without a direct wave."""
    empty = np.zeros((antennas, 0))
    return Expansion(empty[:, :0, None], empty, empty, empty)
