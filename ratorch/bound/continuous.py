"""The gains of antennas with a cosine pattern that turn anywhere on a cap."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ratorch.bound import cells
from ratorch.bound.gains import (
    BLOCK,
    ROUNDING,
    Expansion,
    blocks,
    main_shapes,
    no_expansion,
    quadratic,
)
from ratorch.bound.lobe import Array, cosine_range, enclose, level_error, lobe, tangent_error


@dataclass(frozen=True)
class Cap:
    """Boresights within ``max_zenith`` of the normal, under the gain ``cos ** exponent``.

    All rays must have unit length.
    """

    exponent: float
    max_zenith: float

    def ceiling(self, rays: Array) -> Array:
        """See :class:`Reach`."""
        return lobe(cosine_range(rays, self.max_zenith)[1], self.exponent)

    def terms(self, direct_rays: Array, path_rays: Array) -> tuple["CapTerms", Expansion]:
        """See :class:`Reach`."""
        if direct_rays.shape[1] == 0:
            return CapTerms(self, path_rays, path_rays[:, :0]), no_expansion(len(direct_rays))
        axis, tilts, expansion = self._expand(direct_rays)
        path_rays = np.broadcast_to(path_rays, (len(axis), *path_rays.shape[1:]))
        return CapTerms(self, np.concatenate([axis, path_rays], 1), tilts), expansion

    def _expand(self, rays: Array) -> tuple[Array, Array, Expansion]:
        """Expand the gain about each antenna's mean ray, to first order where it has a slope.

        A ray is ``along (axis + offset)`` with the offset across the axis, so its gain is
        ``along^p lobe(f . axis + f . offset)``, and ``|f . offset| <= |offset| sin(f, axis)``.
        """
        p, total = self.exponent, rays.sum(1, keepdims=True)
        length = np.linalg.norm(total, axis=-1, keepdims=True)
        if (rays @ total.mT <= length / 2).any():
            # Rays 60 degrees from their mean leave nothing to expand about.
            nothing = np.zeros((len(rays), 1, rays.shape[1]))
            return rays[:, :1], rays[:, :0], Expansion(nothing, nothing[..., 0], self.ceiling(rays))
        axis = total / length
        along = rays @ axis.mT
        offsets, scale = rays / along - axis, along.mT**p
        shift = np.linalg.norm(offsets, axis=-1)
        low, high = cosine_range(axis[:, 0], self.max_zenith)
        peak = self.ceiling(axis)
        if p < 1:
            return (
                axis,
                axis[:, :0],
                Expansion(scale, peak, level_error(low, shift, p) * scale[:, 0]),
            )

        basis = main_shapes(offsets)
        tilts = basis @ offsets
        steepest = p * lobe(high, p - 1)[:, None]
        missed = np.linalg.norm(offsets - basis.T @ tilts, axis=-1)
        error = (tangent_error(low, high, shift, p) + steepest * missed) * scale[:, 0]
        # The maximum of p cos^(p - 1) sin.
        swing = np.minimum(steepest, math.sqrt(p * (1 - 1 / p) ** (p - 1)))
        sizes = np.concatenate([swing * np.linalg.norm(tilts, axis=-1), peak], 1)
        shapes = scale * np.concatenate([basis, np.ones((1, rays.shape[1]))])
        return axis, p * tilts, Expansion(shapes, sizes, error)


@dataclass(frozen=True)
class CapTerms:
    """The slopes ``(f . tilt) (f . rays[0])^(p - 1)``, and then the gains ``(f . ray)^p``.

    All have degree ``p`` in the boresight ``f``, so lengthening ``f`` never lowers a form.

    Attributes:
        rays: ``[A, L, 3]``, with ``A = 1`` if all antennas see the same.
        tilts: ``[A, J, 3]``.
    """

    cap: Cap
    rays: Array
    tilts: Array

    def at(self, boresights: Array) -> Array:
        """``[..., A, R, C]`` at ``boresights`` ``[..., A, 3, C]``."""
        cosines = self.rays @ boresights
        gains = lobe(cosines, self.cap.exponent)
        if self.tilts.shape[1] == 0:
            return gains
        slopes = self.tilts @ boresights * lobe(cosines[..., :1, :], self.cap.exponent - 1)
        return np.concatenate([slopes, gains], -2)

    def samples(self, antennas: int) -> tuple[Array, Array]:
        """A polar grid in 48 patches, and the boresights nearest to the rays."""
        zenith, azimuth = np.broadcast_arrays(
            np.linspace(0, self.cap.max_zenith, 25)[1:].reshape(6, 1, 4, 1),
            np.linspace(0, 2 * math.pi, 97)[1:].reshape(1, 8, 1, 12),
        )
        stride = math.ceil(antennas * zenith.size * self.rays.shape[1] / BLOCK)
        zenith, azimuth = (
            angle.reshape(48, -1)[:, ::-stride].ravel() for angle in (zenith, azimuth)
        )
        patches = self.at(cells.direction(zenith, azimuth))
        x, y, z = np.moveaxis(self.rays, -1, 0)
        nearest = np.minimum(np.arctan2(np.hypot(x, y), z), self.cap.max_zenith)
        likely = self.at(cells.direction(nearest, np.arctan2(y, x)))
        return patches.reshape(*patches.shape[:2], 48, -1), likely

    def maximum(self, forms: Array, seen: Array) -> Array:
        """See :class:`Terms`."""

        def search(block: Array) -> Array:
            return cells.maximise(
                lambda rows, f: quadratic(self._of(block[rows]).at(f), forms[block[rows]]),
                lambda rows, corners: self._of(block[rows]).limit(forms[block[rows]], corners),
                self.cap.max_zenith,
                seen[block],
            )

        antennas = np.arange(len(forms))
        parts = blocks(len(forms), cells.MOST_CORNERS * forms.shape[-1])
        found = np.concatenate([search(antennas[part]) for part in parts])
        return np.minimum(found, self._crude_limit(forms))

    # A pencil beam overflows on the corners of a large cell, whose limit is then infinite.
    @np.errstate(over="ignore", invalid="ignore")
    def limit(self, forms: Array, corners: Array) -> Array:
        """``[A, C]`` bounds on the forms within the hulls of ``corners`` ``[4, A, 3, C]``.

        The root of a form is a seminorm, so at a mean of points it is no higher than at one of them.
        """
        terms, radius = self.enclosure(corners)
        highest = np.abs(quadratic(terms, forms)).max(0)
        limits = (np.sqrt(highest) + np.sqrt(quadratic(radius, np.abs(forms)))) ** 2
        return np.where(np.isnan(limits), np.inf, limits)

    def enclosure(self, corners: Array) -> tuple[Array, Array]:
        """Terms ``[4, A, R, C]`` and a radius ``[A, R, C]`` of second order in the cells' size.

        At any mean of the corners, the true terms are within the radius of that mean of these.
        """
        cosines = self.rays @ corners
        terms, radius = enclose(cosines, self.cap.exponent)
        if self.tilts.shape[1]:
            lower, spread = enclose(cosines[..., :1, :], self.cap.exponent - 1)
            across = self.tilts @ corners
            # A mean of products is off by a covariance: at most a quarter of the ranges' product.
            covariance = np.ptp(lower, axis=0) * np.ptp(across, axis=0) / 4
            terms = np.concatenate([lower * across, terms], -2)
            radius = np.concatenate([spread * np.abs(across).max(0) + covariance, radius], -2)
        return terms, radius + ROUNDING * np.abs(terms).max(0)

    def _of(self, antennas: Array) -> "CapTerms":
        if len(self.rays) == 1:
            return self
        return replace(self, rays=self.rays[antennas], tilts=self.tilts[antennas])

    def _crude_limit(self, forms: Array) -> Array:
        """``[A]`` as if every term peaked at once. It is finite, and exact for a single path."""
        sizes = np.concatenate(
            [np.linalg.norm(self.tilts, axis=-1), self.cap.ceiling(self.rays)], 1
        )
        return quadratic(sizes[..., None], np.abs(forms))[:, 0]
