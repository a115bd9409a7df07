"""The gains of antennas that have the cosine pattern, and turn anywhere on their cap."""

import math
from dataclasses import dataclass

import numpy as np

from ratorch.bound import branch_and_bound
from ratorch.bound.branch_and_bound import clip_to_cap, direction, normalise
from ratorch.bound.enclosures import (
    COSINE_SLACK,
    NEXT_VERTEX,
    ErrorFractions,
    cosine_range,
    enclose_linear,
    enclose_quadratic,
    lobe,
    multiply_linear,
    taylor_error,
)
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

# A cut along a lobe's edge is made at this cosine, so that one side is clear of the edge.
_EDGE_CLEARANCE = 100 * COSINE_SLACK
# A triangle is cut along an edge if that ray's error exceeds this fraction of the energy's root.
_EDGE_ERROR = 0.01


@dataclass(frozen=True)
class CapGains:
    """The :class:`GainModel` of the gain ``cosine ** exponent`` on a whole cap.

    All rays must have unit length.
    """

    exponent: float
    max_zenith: float

    def max_gain(self, rays: RealArray) -> RealArray:
        """Return the gain ``[A, R]`` along each ray at the boresight that is nearest to it."""
        _, highest_cosine = cosine_range(rays, self.max_zenith)
        return lobe(highest_cosine, self.exponent)

    def expand(
        self, direct_rays: RealArray, path_rays: RealArray
    ) -> tuple["CapBasis", DirectExpansion]:
        """Expand each antenna's gains along its direct rays about their mean, which is its axis."""
        antennas, far_antennas = direct_rays.shape[:2]
        axis, tilts = direct_rays[:, :1], direct_rays[:, :0]
        error_fractions = ErrorFractions.zeros(antennas)
        ray_sum = direct_rays.sum(1, keepdims=True)
        length = np.linalg.norm(ray_sum, axis=-1, keepdims=True)
        if far_antennas == 0:
            expansion = DirectExpansion.empty(antennas)
        elif (direct_rays @ ray_sum.mT <= length / 2).any():
            # Some rays are 60 degrees or more from the axis. The whole gain then counts as error.
            zeros = np.zeros((antennas, far_antennas))
            expansion = DirectExpansion(
                zeros[:, None], zeros[:, :1], self.max_gain(direct_rays), zeros
            )
        else:
            axis = ray_sum / length
            tilts, error_fractions, expansion = self._taylor_expand(direct_rays, axis)
        rays = np.concatenate([axis, path_rays], 1)
        return CapBasis(self, rays, tilts, error_fractions), expansion

    def _taylor_expand(
        self, rays: RealArray, axis: RealArray
    ) -> tuple[RealArray, ErrorFractions, DirectExpansion]:
        """Expand the gains along ``rays`` ``[A, N, 3]`` about ``axis`` ``[A, 1, 3]``.

        A ray is ``along (axis + offset)``, with the offset at right angles to the axis. Its gain
        is then ``along^p lobe(f . axis + f . offset)``, where ``|f . offset|`` is at most
        ``|offset| sin(f, axis)``. The expansion is of first order for ``p >= 1``, and of order
        zero below.

        Returns:
            The :attr:`CapBasis.tilts`, the :attr:`CapBasis.error_fractions`, and the expansion.
        """
        p = self.exponent
        along = rays @ axis.mT
        offsets, scale = rays / along - axis, along[..., 0] ** p
        low, high = cosine_range(axis[:, 0], self.max_zenith)
        error, error_fractions = taylor_error(low, high, np.linalg.norm(offsets, axis=-1), p)
        max_axis_gain = self.max_gain(axis)
        if p < 1:
            expansion = DirectExpansion(scale[:, None], max_axis_gain, 0 * error, scale * error)
            return axis[:, :0], error_fractions, expansion

        components = principal_components(offsets)
        tilts = components @ offsets
        max_slope = p * lobe(high, p - 1)[:, None]
        truncation = max_slope * np.linalg.norm(offsets - components.T @ tilts, axis=-1)
        # The square root is the maximum of p cos^(p - 1) sin over all angles.
        max_angular_slope = np.minimum(max_slope, math.sqrt(p * (1 - 1 / p) ** (p - 1)))
        max_first_order = max_angular_slope * np.linalg.norm(tilts, axis=-1)
        expansion = DirectExpansion(
            coefficients=scale[:, None] * np.concatenate([components, np.ones((1, rays.shape[1]))]),
            max_basis=np.concatenate([max_first_order, max_axis_gain], 1),
            fixed_error=scale * truncation,
            varying_error=scale * error,
        )
        return p * tilts, error_fractions, expansion


@dataclass(frozen=True)
class CapBasis:
    """The :class:`BasisFunctions` of a cap, as functions of the boresight ``f``.

    They are the first-order terms ``(f . tilt) (f . axis)^(p - 1)`` of the direct ray, the gains
    ``(f . ray)^p``, and the square root of the error fraction. All but the last are homogeneous of
    degree ``p``, so a longer ``f`` never has a lower energy.

    Attributes:
        rays: ``[A, L, 3]``, with the direct ray's axis first if there is one. ``A`` is 1 if all
            antennas see the same rays.
        tilts: ``[A, J, 3]``.
    """

    cap: CapGains
    rays: RealArray
    tilts: RealArray
    error_fractions: ErrorFractions

    def evaluate(self, boresights: RealArray) -> RealArray:
        """Return the basis functions ``[A, R, C]`` at unit ``boresights`` ``[A, 3, C]``."""
        p = self.cap.exponent
        cosines = self.rays @ boresights
        first_order = self.tilts @ boresights * lobe(cosines[:, :1], max(p - 1, 0))
        error_fraction = self.error_fractions.maximum(cosines[:, 0], cosines[:, 0])
        return np.concatenate([first_order, lobe(cosines, p), np.sqrt(error_fraction)[:, None]], 1)

    def sample(self, antennas: int) -> tuple[RealArray, RealArray]:
        """Evaluate a polar grid of 6 x 8 regions, and the boresights nearest to the rays.

        Up to ``p = 1`` an energy often peaks on the edge of a lobe, so each edge is a region too.
        """
        zenith, azimuth = np.broadcast_arrays(
            np.linspace(0, self.cap.max_zenith, 25)[1:].reshape(6, 1, 4, 1),
            np.linspace(0, 2 * math.pi, 97)[1:].reshape(1, 8, 1, 12),
        )
        # A large array gets fewer samples. Counting from the end keeps some on the rim.
        stride = math.ceil(antennas * zenith.size * self.rays.shape[1] / BLOCK_SIZE)
        zenith = zenith.reshape(48, -1)[:, ::-stride].ravel()
        azimuth = azimuth.reshape(48, -1)[:, ::-stride].ravel()
        region_size = len(zenith) // 48
        values = self.evaluate(direction(zenith, azimuth))
        if self.cap.exponent <= 1:
            on_edges = _sample_edges(self.rays, self.cap.max_zenith, region_size)
            values = np.concatenate([values, self.evaluate(on_edges)], -1)
        at_peaks = self.evaluate(clip_to_cap(self.rays.mT, self.cap.max_zenith))
        return values.reshape(*values.shape[:2], -1, region_size), at_peaks

    def maximise(self, forms: RealArray, attained: RealArray) -> RealArray:
        """Bound the maximum ``[A]`` of each form over the cap, by branch and bound."""
        # Each split makes 4 triangles of 6 control points.
        antenna_size = 24 * branch_and_bound.MAX_SPLITS * forms.shape[-1]
        bounds = np.empty(len(forms))
        for block in blocks(len(forms), antenna_size):
            energy = CapEnergy(self.select(block), forms[block])
            bounds[block] = branch_and_bound.maximise(energy, self.cap.max_zenith, attained[block])
        return np.minimum(bounds, self._bound_by_peaks(forms))

    def select(self, antennas: slice | IndexArray) -> "CapBasis":
        """Return the basis functions of some of the antennas."""
        if len(self.rays) == 1:
            return self
        up_to, from_on = self.error_fractions
        error_fractions = ErrorFractions(up_to[antennas], from_on[antennas])
        return CapBasis(self.cap, self.rays[antennas], self.tilts[antennas], error_fractions)

    def enclose(self, vertices: RealArray) -> tuple[RealArray, RealArray]:
        """Enclose all basis functions but the last, on the flat triangles ``[3, A, 3, C]``.

        Returns:
            Control points ``[6, A, R - 1, C]`` and a radius ``[A, R - 1, C]``. At each point of a
            triangle, every function is within its radius of one weighted mean of its control
            points. The weights of that mean are the same for all functions.
        """
        p = self.cap.exponent
        cosines = self.rays @ vertices
        points, radius = enclose_quadratic(cosines, p)
        if self.tilts.shape[1]:
            axis_values, axis_radius = enclose_linear(cosines[..., :1, :], p - 1)
            tilt_values = self.tilts @ vertices
            points = np.concatenate([multiply_linear(axis_values, tilt_values), points], -2)
            radius = np.concatenate([axis_radius * np.abs(tilt_values).max(0), radius], -2)
        return points, radius + ROUNDING * np.abs(points).max(0)

    def max_error_fraction(self, vertices: RealArray) -> RealArray:
        """Bound the error fraction ``[A, C]`` under flat triangles that lie outside the sphere."""
        cosines = (self.rays[:, :1] @ vertices)[..., 0, :]
        longest = np.sqrt(np.einsum("...kc,...kc->...c", vertices, vertices).max(0))
        low, high = cosines.min(0), cosines.max(0)
        low, high = np.minimum(low, low / longest), np.maximum(high, high / longest)
        return self.error_fractions.maximum(low, high)

    def _bound_by_peaks(self, forms: RealArray) -> RealArray:
        """Bound each form as if all functions peaked at once, which is exact for a single path."""
        max_first_order = np.linalg.norm(self.tilts, axis=-1)
        max_gains = self.cap.max_gain(self.rays)
        peaks = np.concatenate([max_first_order, max_gains, np.ones((len(max_gains), 1))], 1)
        return evaluate_forms(peaks[..., None], np.abs(forms))[:, 0]


@dataclass(frozen=True)
class CapEnergy:
    """Quadratic ``forms`` ``[A, R, R]`` of a ``basis``, as the function of a branch and bound.

    No form may couple the last basis function to another.
    """

    basis: CapBasis
    forms: RealArray

    def evaluate(self, antennas: IndexArray, boresights: RealArray) -> RealArray:
        """Return the energies ``[A, C]`` at ``boresights`` ``[A, 3, C]``."""
        values = self.basis.select(antennas).evaluate(boresights)
        return evaluate_forms(values, self.forms[antennas])

    # A pencil beam overflows at the vertices of a large triangle, whose limit is then infinite.
    @np.errstate(over="ignore", invalid="ignore")
    def bound(self, antennas: IndexArray, vertices: RealArray) -> tuple[RealArray, RealArray]:
        """Bound the energy ``[A, C]`` in each triangle, and choose where to cut its sides.

        The square root of a form is a seminorm. At a weighted mean of control points, it is
        therefore no higher than at one of them.
        """
        basis = self.basis.select(antennas)
        forms, penalty = self.forms[antennas, :-1, :-1], self.forms[antennas, -1, -1:]
        # Moved out to a plane that touches the sphere, the flat triangle holds a longer copy of
        # each of its boresights.
        centre = normalise(vertices.sum(0))
        flat = vertices / np.einsum("...kc,...kc->...c", vertices, centre)[..., None, :]
        points, radius = basis.enclose(flat)
        norm = np.sqrt(np.abs(evaluate_forms(points, forms)).max(0))
        error = np.sqrt(evaluate_forms(radius, np.abs(forms)))
        limits = (norm + error) ** 2 + (1 + ROUNDING) * penalty * basis.max_error_fraction(flat)

        function_errors = radius * np.sqrt(np.diagonal(forms, 0, 1, 2))[..., None]
        ray_errors = function_errors[:, -basis.rays.shape[1] :]
        cuts = _cut_along_edge(basis.rays, vertices, ray_errors, _EDGE_ERROR * norm)
        return np.where(np.isnan(limits), np.inf, limits), cuts


def _sample_edges(rays: RealArray, max_zenith: float, count: int) -> RealArray:
    """Return ``count`` boresights along the edge of each ray's lobe, as ``[A, 3, L count]``.

    An edge is the great circle at right angles to its ray. The samples span its part in the cap.
    """
    x, y, z = np.moveaxis(rays, -1, 0)[..., None]
    azimuth, top_height = np.arctan2(y, x), np.hypot(x, y)
    top = np.stack([-z * np.cos(azimuth), -z * np.sin(azimuth), top_height], 1)
    horizontal = np.stack([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth], 1)
    half_arc = np.arccos(np.minimum(math.cos(max_zenith) / (top_height + 1e-300), 1))
    angles = half_arc[:, None] * np.linspace(-1, 1, count)
    points = top * np.cos(angles) + horizontal * np.sin(angles)
    return clip_to_cap(points.reshape(len(rays), 3, -1), max_zenith)


@np.errstate(divide="ignore", invalid="ignore")
def _cut_along_edge(
    rays: RealArray, vertices: RealArray, ray_errors: RealArray, min_error: RealArray
) -> RealArray:
    """Choose the cuts ``[3, A, C]`` of triangles. Any cuts from 0 to 1 keep the proof.

    A lobe has a kink or a jump along its edge, which is a great circle. Halving a triangle reduces
    the error there only slowly, and a cut along the edge removes it. So if the edge of the ray with
    the largest error crosses a triangle, the cuts follow that edge. All other sides are halved.

    Args:
        ray_errors: ``[A, L, C]`` what each ray's radius adds to the root of the energy.
        min_error: ``[A, C]`` a smaller error is not worth a cut along the edge.
    """
    worst_rays = np.take_along_axis(rays.mT, ray_errors.argmax(1)[:, None], -1)
    start = np.einsum("...kc,...kc->...c", vertices, worst_rays)
    # The first cut is just in front of the edge. If the lobe jumps, a second is just behind it.
    level = np.where(start.max(0) > 2 * _EDGE_CLEARANCE, _EDGE_CLEARANCE, -_EDGE_CLEARANCE)
    crosses = start.min(0) < level - _EDGE_CLEARANCE / 2
    cuts = (level - start) / (start[NEXT_VERTEX] - start)
    use_edge = crosses & (ray_errors.max(1) > min_error) & (cuts > 0) & (cuts < 1)
    return np.where(use_edge, cuts, 0.5)
