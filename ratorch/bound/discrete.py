"""The gains of antennas that take the entries of a codebook, under any pattern."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ratorch.bound.gains import (
    BLOCK,
    ROUNDING,
    Expansion,
    blocks,
    main_shapes,
    no_expansion,
    quadratic,
)
from ratorch.bound.lobe import Array, Indices


@dataclass(frozen=True)
class Entries:
    """A finite set of ``boresights`` ``[C, 3]``, under a ``pattern`` of rays and boresights."""

    boresights: Array
    pattern: Callable[[Array, Array], Array]

    def gains(self, rays: Array, entries: slice | Indices) -> Array:
        """``[A, R, C]`` gains of some entries along ``rays`` ``[A, R, 3]``."""
        return self.pattern(rays, self.boresights[entries])

    def ceiling(self, rays: Array) -> Array:
        """See :class:`Reach`."""
        most = np.zeros(rays.shape[:2])
        for gains in self._all_gains(rays):
            most = np.maximum(most, np.abs(gains).max(-1))
        return most

    def terms(self, direct_rays: Array, path_rays: Array) -> tuple["EntryTerms", Expansion]:
        """See :class:`Reach`. The direct wave's terms are a least-squares fit to its gains."""
        antennas, far = direct_rays.shape[:2]
        if far == 0:
            return EntryTerms(self, direct_rays, np.zeros((0, 0)), path_rays), no_expansion(
                antennas
            )
        variation = main_shapes(direct_rays - direct_rays.mean(1, keepdims=True))
        basis = np.linalg.qr(np.concatenate([np.ones((1, far)), variation]).T).Q
        sizes, error = np.zeros((antennas, basis.shape[1])), np.zeros((antennas, far))
        for gains in self._all_gains(direct_rays):
            fit = basis.T @ gains
            sizes = np.maximum(sizes, np.abs(fit).max(-1))
            error = np.maximum(error, np.abs(gains - basis @ fit).max(-1))
        shapes = np.broadcast_to(basis.T, (antennas, *basis.T.shape))
        expansion = Expansion(shapes, sizes, error, np.zeros_like(error))
        return EntryTerms(self, direct_rays, basis, path_rays), expansion

    def _all_gains(self, rays: Array) -> Iterator[Array]:
        return (self.gains(rays, part) for part in blocks(len(self.boresights), rays.size))


@dataclass(frozen=True)
class EntryTerms:
    """The direct gains' components in ``basis`` ``[N, J]``, the gains along the paths, and 0."""

    reach: Entries
    direct_rays: Array
    basis: Array
    path_rays: Array

    def at(self, entries: slice | Indices) -> Array:
        """``[A, R, C]`` at some entries."""
        direct = self.basis.T @ self.reach.gains(self.direct_rays, entries)
        paths = self.reach.gains(self.path_rays, entries)
        return np.concatenate([direct, paths, np.zeros((len(paths), 1, paths.shape[-1]))], 1)

    def samples(self, antennas: int) -> tuple[Array, Array]:
        """As many entries as fit in a block, in patches, and those at which each term peaks."""
        boresights = self.reach.boresights
        cost = antennas * (self.direct_rays.shape[1] + self.path_rays.shape[1])
        # A stride could fall in step with the rings of a grid.
        chosen = np.random.default_rng(0).permutation(len(boresights))[: max(BLOCK // cost, 1)]
        terms = self.at(chosen)
        peaks = np.take_along_axis(terms, np.abs(terms).argmax(-1)[:, None], -1)
        return terms[..., _patches(boresights[chosen])], peaks

    def maximum(self, forms: Array, seen: Array) -> Array:
        """See :class:`Terms`. Every entry is tried."""
        cost = len(forms) * (self.direct_rays.shape[1] + forms.shape[-1])
        most = np.zeros(len(forms))
        for part in blocks(len(self.reach.boresights), cost):
            terms = self.at(part)
            rounding = quadratic(ROUNDING * np.abs(terms), np.abs(forms))
            most = np.maximum(most, (quadratic(terms, forms) + rounding).max(-1))
        return most


def _patches(boresights: Array) -> Indices:
    """``[G, C]`` indices of neighbours, in up to 8 rings of 8 sectors. A few may come twice."""
    x, y, z = boresights.T
    rings = np.argsort(np.argsort(z)) * 8 // len(z)
    order = np.lexsort((np.arctan2(y, x), rings))
    return np.resize(order, (min(len(z), 64), math.ceil(len(z) / 64)))
