"""The gains of antennas that choose their boresights from a codebook. Any pattern is allowed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ratorch.bound.gains import (
    BLOCK_SIZE,
    ROUNDING,
    DirectExpansion,
    IndexArray,
    RealArray,
    blocks,
    evaluate_forms,
    principal_components,
)


@dataclass(frozen=True)
class CodebookGains:
    """The :class:`GainModel` of a finite set of boresights.

    Attributes:
        boresights: ``[C, 3]``. A panel that does not turn has one.
        pattern: Maps rays ``[A, R, 3]`` and boresights ``[C, 3]`` to gains ``[A, R, C]``.
    """

    boresights: RealArray
    pattern: Callable[[RealArray, RealArray], RealArray]

    def gains(self, rays: RealArray, entries: slice | IndexArray) -> RealArray:
        """Return the gains ``[A, R, C]`` of some codebook entries along ``rays`` ``[A, R, 3]``."""
        return self.pattern(rays, self.boresights[entries])

    def max_gain(self, rays: RealArray) -> RealArray:
        """Return the largest magnitude ``[A, R]`` of the gain along each ray."""
        largest = np.zeros(rays.shape[:2])
        for gains in self._gains_in_blocks(rays):
            largest = np.maximum(largest, np.abs(gains).max(-1))
        return largest

    def expand(
        self, direct_rays: RealArray, path_rays: RealArray
    ) -> tuple["CodebookBasis", DirectExpansion]:
        """Fit the direct ray's gains by least squares, and measure the error at every entry."""
        antennas, far_antennas = direct_rays.shape[:2]
        if far_antennas == 0:
            basis = CodebookBasis(self, direct_rays, np.zeros((0, 0)), path_rays)
            return basis, DirectExpansion.empty(antennas)

        components = principal_components(direct_rays - direct_rays.mean(1, keepdims=True))
        subspace = np.linalg.qr(np.concatenate([np.ones((1, far_antennas)), components]).T).Q
        max_basis = np.zeros((antennas, subspace.shape[1]))
        error = np.zeros((antennas, far_antennas))
        for gains in self._gains_in_blocks(direct_rays):
            coordinates = subspace.T @ gains
            max_basis = np.maximum(max_basis, np.abs(coordinates).max(-1))
            error = np.maximum(error, np.abs(gains - subspace @ coordinates).max(-1))
        coefficients = np.broadcast_to(subspace.T, (antennas, *subspace.T.shape))
        expansion = DirectExpansion(coefficients, max_basis, error, np.zeros_like(error))
        return CodebookBasis(self, direct_rays, subspace, path_rays), expansion

    def _gains_in_blocks(self, rays: RealArray) -> Iterator[RealArray]:
        for entries in blocks(len(self.boresights), rays.size):
            yield self.gains(rays, entries)


@dataclass(frozen=True)
class CodebookBasis:
    """The :class:`BasisFunctions` of a codebook.

    They are the coordinates of the direct ray's gains in ``subspace`` ``[N, J]``, the gains along
    the paths, and zero, because all of the fit's error counts as fixed.
    """

    codebook: CodebookGains
    direct_rays: RealArray
    subspace: RealArray
    path_rays: RealArray

    def evaluate(self, entries: slice | IndexArray) -> RealArray:
        """Return the basis functions ``[A, R, C]`` at some codebook entries."""
        direct = self.subspace.T @ self.codebook.gains(self.direct_rays, entries)
        paths = self.codebook.gains(self.path_rays, entries)
        return np.concatenate([direct, paths, np.zeros((len(paths), 1, paths.shape[-1]))], 1)

    def sample(self, antennas: int) -> tuple[RealArray, RealArray]:
        """Evaluate as many entries as fit in one block, and find where each function peaks."""
        boresights = self.codebook.boresights
        entry_size = antennas * (self.direct_rays.shape[1] + self.path_rays.shape[1])
        # The subset is random, because a regular stride could coincide with the rings of a grid.
        shuffled = np.random.default_rng(0).permutation(len(boresights))
        entries = shuffled[: max(BLOCK_SIZE // entry_size, 1)]
        values = self.evaluate(entries)
        at_peaks = np.take_along_axis(values, np.abs(values).argmax(-1)[:, None], -1)
        return values[..., _group_into_regions(boresights[entries])], at_peaks

    def maximise(self, forms: RealArray, attained: RealArray) -> RealArray:
        """Return the maximum ``[A]`` of each form, by trying every entry."""
        entry_size = len(forms) * (self.direct_rays.shape[1] + forms.shape[-1])
        maximum = np.zeros(len(forms))
        for entries in blocks(len(self.codebook.boresights), entry_size):
            values = self.evaluate(entries)
            rounding = evaluate_forms(ROUNDING * np.abs(values), np.abs(forms))
            maximum = np.maximum(maximum, (evaluate_forms(values, forms) + rounding).max(-1))
        return maximum


def _group_into_regions(boresights: RealArray) -> IndexArray:
    """Return indices ``[G, C]`` of neighbours, in up to 8 rings of 8 sectors. Some may repeat."""
    x, y, z = boresights.T
    rings = np.argsort(np.argsort(z)) * 8 // len(z)
    order = np.lexsort((np.arctan2(y, x), rings))
    return np.resize(order, (min(len(z), 64), math.ceil(len(z) / 64)))
