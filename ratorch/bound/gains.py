"""The interface through which the bound sees a panel's gains, on a cap or in a codebook.

An antenna's row of the channel is a linear combination of ``R`` real *basis functions* of its
boresight. They come in this order:

1. ``J`` functions that approximate its gains towards all antennas of the other panel.
2. Its gain along each of the ``L`` paths.
3. One function that is not part of the row. Its square, from 0 to 1, bounds the fraction of
   :attr:`DirectExpansion.varying_error` that the antenna has at that boresight.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

RealArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
IndexArray = NDArray[np.intp]

# Large computations run in blocks, so that a temporary array holds about this many numbers.
BLOCK_SIZE = 2**21
# The rounding error of a quadratic form t^T F t is below ROUNDING^2 |t|^T |F| |t|.
ROUNDING = 1e-7


class DirectExpansion(NamedTuple):
    """Approximates the gain of antenna ``a`` towards the far antenna ``n``.

    The approximation is ``sum_j basis[a, j] coefficients[a, j, n]``. It is wrong by at most
    ``fixed_error`` plus the antenna's fraction of ``varying_error``.

    Attributes:
        coefficients: ``[A, J, N]``.
        max_basis: ``[A, J]`` upper bounds on the magnitudes of the basis functions.
        fixed_error: ``[A, N]``.
        varying_error: ``[A, N]``.
    """

    coefficients: RealArray
    max_basis: RealArray
    fixed_error: RealArray
    varying_error: RealArray

    @classmethod
    def empty(cls, antennas: int) -> "DirectExpansion":
        """Return the expansion of a link that has no direct ray."""
        empty = np.zeros((antennas, 0))
        return cls(np.zeros((antennas, 0, 0)), empty, empty, empty)


class BasisFunctions(Protocol):
    """The ``R`` basis functions of each of ``A`` antennas."""

    def sample(self, antennas: int) -> tuple[RealArray, RealArray]:
        """Evaluate the functions at sample boresights, which only guide the choice of weights.

        Returns:
            ``[A, R, G, C]`` the values at ``C`` boresights in each of ``G`` regions, and
            ``[A, R, S]`` the values where single functions peak. ``A`` is 1 if all antennas agree.
        """

    def maximise(self, forms: RealArray, attained: RealArray) -> RealArray:
        """Return upper bounds ``[A]`` on ``basis^T form basis`` over all allowed boresights.

        Args:
            forms: ``[A, R, R]`` positive semidefinite matrices.
            attained: ``[A]`` values that the forms are known to reach. They only save work.
        """


class GainModel(Protocol):
    """The boresights that a panel's antennas may take, together with their pattern."""

    def max_gain(self, rays: RealArray) -> RealArray:
        """Return upper bounds ``[A, R]`` on the gain's magnitude along ``rays`` ``[A, R, 3]``."""

    def expand(
        self, direct_rays: RealArray, path_rays: RealArray
    ) -> tuple[BasisFunctions, DirectExpansion]:
        """Build the basis for rays ``[A, N, 3]`` and ``[A, L, 3]``. ``N`` may be 0."""


def evaluate_forms(basis: RealArray, forms: RealArray) -> RealArray:
    """Return ``t^T form t`` for each column ``t`` of ``basis`` ``[..., A, R, C]``."""
    return np.einsum("...rc,...rc->...c", forms @ basis, basis)


def blocks(count: int, item_size: int) -> Iterator[slice]:
    """Split ``count`` items, each of which needs ``item_size`` numbers, into slices that fit."""
    step = max(BLOCK_SIZE // max(item_size, 1), 1)
    return (slice(first, first + step) for first in range(0, count, step))


def principal_components(ray_offsets: RealArray) -> RealArray:
    """Return orthonormal rows ``[J, N]`` that span most of ``ray_offsets`` ``[A, N, 3]`` along N.

    The directions to a distant panel vary in two angles, so ``J`` is at most 2.
    """
    some_antennas = ray_offsets[:: max(len(ray_offsets) // 16, 1)]
    rows = some_antennas.swapaxes(1, 2).reshape(-1, ray_offsets.shape[1])
    return np.linalg.svd(rows, full_matrices=False).Vh[:2]
