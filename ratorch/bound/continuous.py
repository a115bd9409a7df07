"""The gains of antennas with a cosine pattern that turn anywhere on a cap."""

import math
from dataclasses import dataclass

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
from ratorch.bound.lobe import Array, Indices, cosine_range, enclose, lobe
from ratorch.bound.taylor import Shares, expansion_error, no_shares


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
        antennas, far = direct_rays.shape[:2]
        axis, tilts, shares = direct_rays[:, :1], direct_rays[:, :0], no_shares(antennas)
        total = direct_rays.sum(1, keepdims=True)
        length = np.linalg.norm(total, axis=-1, keepdims=True)
        if far == 0:
            expansion = no_expansion(antennas)
        elif (direct_rays @ total.mT <= length / 2).any():
            # Rays 60 degrees from their mean leave nothing to expand about: all is error.
            zero = np.zeros((antennas, far))
            expansion = Expansion(zero[:, None], zero[:, :1], self.ceiling(direct_rays), zero)
        else:
            axis = total / length
            tilts, shares, expansion = self._expand(direct_rays, axis)
        return CapTerms(self, np.concatenate([axis, path_rays], 1), tilts, shares), expansion

    def _expand(self, rays: Array, axis: Array) -> tuple[Array, Shares, Expansion]:
        """Expand the gain along ``rays`` ``[A, N, 3]`` about ``axis`` ``[A, 1, 3]``.

        A ray is ``along (axis + offset)`` with the offset across the axis, so its gain is
        ``along^p lobe(f . axis + f . offset)``, and ``|f . offset| <= |offset| sin(f, axis)``.
        """
        p, along, peak = self.exponent, rays @ axis.mT, self.ceiling(axis)
        offsets, scale = rays / along - axis, along[..., 0] ** p
        low, high = cosine_range(axis[:, 0], self.max_zenith)
        error, shares = expansion_error(low, high, np.linalg.norm(offsets, axis=-1), p)
        if p < 1:
            return axis[:, :0], shares, Expansion(scale[:, None], peak, 0 * error, scale * error)

        basis = main_shapes(offsets)
        tilts = basis @ offsets
        steepest = p * lobe(high, p - 1)[:, None]
        missed = steepest * np.linalg.norm(offsets - basis.T @ tilts, axis=-1)
        # The root is the maximum of p cos^(p - 1) sin.
        swing = np.minimum(steepest, math.sqrt(p * (1 - 1 / p) ** (p - 1)))
        sizes = np.concatenate([swing * np.linalg.norm(tilts, axis=-1), peak], 1)
        shapes = scale[:, None] * np.concatenate([basis, np.ones((1, rays.shape[1]))])
        return p * tilts, shares, Expansion(shapes, sizes, scale * missed, scale * error)


@dataclass(frozen=True)
class CapTerms:
    """The slopes ``(f . tilt) (f . rays[0])^(p - 1)``, the gains ``(f . ray)^p``, a share's root.

    Slopes and gains have degree ``p`` in the boresight ``f``: lengthening it lowers no form.

    Attributes:
        rays: ``[A, L, 3]``, with ``A = 1`` if all antennas see the same.
        tilts: ``[A, J, 3]``.
    """

    cap: Cap
    rays: Array
    tilts: Array
    shares: Shares

    def at(self, boresights: Array) -> Array:
        """``[A, R, C]`` at unit ``boresights`` ``[A, 3, C]``."""
        p, cosines = self.cap.exponent, self.rays @ boresights
        slopes = self.tilts @ boresights * lobe(cosines[:, :1], max(p - 1, 0))
        root = np.sqrt(self.shares.most(cosines[:, 0], cosines[:, 0]))
        return np.concatenate([slopes, lobe(cosines, p), root[:, None]], 1)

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

        def search(block: Indices) -> Array:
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

        The root of a form is a seminorm, so it is no higher at a mean than at one of its points.
        """
        terms, radius = self.enclosure(corners)
        highest = np.abs(quadratic(terms, forms)).max(0)
        limits = (np.sqrt(highest) + np.sqrt(quadratic(radius, np.abs(forms)))) ** 2
        return np.where(np.isnan(limits), np.inf, limits)

    def enclosure(self, corners: Array) -> tuple[Array, Array]:
        """Terms ``[4, A, R, C]`` and a radius ``[A, R, C]`` of second order in the cells' size.

        At any mean of the corners, the true terms are within the radius of that mean of these.
        The last term is only an upper limit, which serves since no form couples it to another.
        """
        cosines = self.rays @ corners
        root = np.sqrt(self._most_share(corners, cosines[:, :, 0]))[:, None]
        parts = [enclose(cosines, self.cap.exponent), (np.stack([root] * 4), 0 * root)]
        if self.tilts.shape[1]:
            lower, spread = enclose(cosines[..., :1, :], self.cap.exponent - 1)
            across = self.tilts @ corners
            # A mean of products is off by a covariance: at most a quarter of the ranges' product.
            covariance = np.ptp(lower, axis=0) * np.ptp(across, axis=0) / 4
            parts.insert(0, (lower * across, spread * np.abs(across).max(0) + covariance))
        terms, radius = (np.concatenate(part, -2) for part in zip(*parts, strict=True))
        return terms, radius + ROUNDING * np.abs(terms).max(0)

    def _most_share(self, corners: Array, cosines: Array) -> Array:
        """``[A, C]``, over the unit boresights under hulls whose points are longer than one."""
        longest = np.sqrt(np.einsum("...kc,...kc->...c", corners, corners).max(0))
        low, high = cosines.min(0), cosines.max(0)
        return self.shares.most(np.minimum(low, low / longest), np.maximum(high, high / longest))

    def _of(self, antennas: Indices) -> "CapTerms":
        if len(self.rays) == 1:
            return self
        shares = Shares(*(table[antennas] for table in self.shares))
        return CapTerms(self.cap, self.rays[antennas], self.tilts[antennas], shares)

    def _crude_limit(self, forms: Array) -> Array:
        """``[A]`` as if every term peaked at once. It is finite, and exact for a single path."""
        slopes, gains = np.linalg.norm(self.tilts, axis=-1), self.cap.ceiling(self.rays)
        sizes = np.concatenate([slopes, gains, np.ones((len(gains), 1))], 1)
        return quadratic(sizes[..., None], np.abs(forms))[:, 0]
