"""Random boresights for basin hopping: along paths, near them, and with one at a pattern's edge."""

import math

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.link import RX, TX
from ratorch.model.scenes import has_direct_ray
from ratorch.model.seeds import RandomStream
from ratorch.problem.problem import Problem
from ratorch.solvers.path_directions import PathDirections

# The share of the antennas of a random assignment that look anywhere.
_FREE_SHARE = 0.2
# The most antennas of an unequal assignment that aim at its one favoured path, as a share.
_MAX_FAVOURED_SHARE = 0.7
# Boresights that would be equal are spread over this many beam widths. Unequal gains across a
# panel are what opens more streams on one spherical wave.
_JITTER_WIDTHS = 1.5
# A boresight near a path is up to this many beam widths away from it.
_NEAR_WIDTHS = 3.0
# Limits on the angle across which an edge is placed. It must exceed rounding [rad].
_MIN_APERTURE, _MAX_APERTURE = 1e-4, 0.5


class BoresightSampler:
    """Draws directions for the antennas at one end of a problem.

    All scenes get the same random numbers, and each applies them to its own paths. ``B`` counts
    the panels at this end. The directions may have any length, and may lie outside the cap.
    """

    def __init__(
        self, problem: Problem, paths: PathDirections, end: int, random: RandomStream
    ) -> None:
        self.paths = (
            paths if problem.panel_counts[end] == problem.links else paths.pool(problem, end)
        )
        self.problem, self.end, self.random = problem, end, random
        self._max_streams = min(
            problem.panels[end].count * problem.panel_counts[end] for end in (TX, RX)
        )
        self.max_zenith = problem.max_zeniths[end]
        self.beam_width = problem.cached(_beam_widths)[end]

    def orient(self, directions: Tensor) -> Tensor:
        """Point the main lobe along ``directions`` ``[B, R, C, 3]``, at a random roll."""
        roll = None
        if self.problem.elements[self.end].rolls:
            roll = 2 * math.pi * self.random.uniform(*directions.shape[1:3])
        return self.problem.steer(directions, self.end, roll)

    def uniform(self, *shape: int) -> Tensor:
        """Draw ``[B, *shape, 3]`` directions that are uniform over the cap."""
        directions = cap.from_square(self.random.uniform(*shape, 2), self.max_zenith)
        return directions.expand(len(self.paths.rates), *shape, 3)

    def jitter(self, *shape: int) -> Tensor:
        """Draw ``[*shape, 3]`` vectors that turn a boresight by less than a beam width or so."""
        return (self.random.uniform(*shape, 3) - 0.5) * (_JITTER_WIDTHS * self.beam_width)

    def along_paths(self, quantiles: Tensor, limit: int | None = None) -> Tensor:
        """Return ``[B, *S, 3]`` the directions of the paths at ``quantiles`` ``[*S]``."""
        paths = self.paths.at_quantiles(quantiles, limit)
        return self.paths.take(self.end, paths).unflatten(1, quantiles.shape)

    def strongest_path(self) -> Tensor:
        """Return ``[B, 1, A, 3]`` the direction of a panel's strongest path, for each antenna."""
        direction = self.paths.take(self.end, self.paths.rates.argmax(1, keepdim=True))
        return direction[:, None].expand(-1, -1, self.problem.panels[self.end].count, -1)

    def assignment(self, shifts: Tensor) -> Tensor:
        """Draw ``[B, K, A, 3]``: ``K`` random assignments of the antennas to the strongest paths.

        Args:
            shifts: ``[K, 1]`` uniform numbers. Given the same, both ends favour the same paths.
        """
        problem = self.problem
        shape = len(shifts), problem.panels[self.end].count
        quantiles = self.random.stratified(*shape, shifts)
        is_free = self.random.stratified(*shape)[..., None] < _FREE_SHARE
        return self.uniform(*shape).where(is_free, self.along_paths(quantiles, self._max_streams))

    def unequal_assignment(self, shifts: Tensor) -> Tensor:
        """Draw assignments in which a random share of the antennas all aim at one strong path.

        A task may want far more from one user or target than from the others.
        """
        problem, rows = self.problem, len(shifts)
        shape = rows, problem.panels[self.end].count
        quantiles = self.random.stratified(*shape, shifts)
        favoured, shares = self.random.stratified(2, rows)[..., None]
        is_taken = self.random.stratified(*shape) < _MAX_FAVOURED_SHARE * shares
        strongest = self.along_paths(favoured, problem.links // problem.panel_counts[self.end])
        return strongest.where(is_taken[..., None], self.along_paths(quantiles, self._max_streams))

    def covering_paths(self, rows: int, count: int) -> Tensor:
        """Draw ``[B, rows, count, 3]`` directions, so that each row covers a scene's paths.

        If there are more than ``count`` paths, they are drawn by their weights. If there are
        fewer, the remaining directions lie near one path, on the way to another.
        """
        first, second, distance = self.random.uniform(3, rows, count)
        slot = torch.arange(count, device=first.device).repeat(rows)
        reachable = (self.paths.rates > 0).sum(1, keepdim=True)
        is_spare = slot >= reachable
        index = self.paths.at_quantiles(first).where(is_spare | (reachable > count), slot)
        path = self.paths.take(self.end, index)

        target = self.along_paths(second.flatten()) + self.jitter(rows * count)
        angle = (_NEAR_WIDTHS * self.beam_width * distance.view(-1, 1)).clamp_max(math.pi / 2)
        near = path * angle.cos() + cap.unit(cap.tangent(path, target)) * angle.sin()
        return near.where(is_spare[..., None], path).unflatten(1, (rows, count))

    def at_edges(self, rows: int, count: int) -> Tensor:
        """Draw ``[B, rows, count, 3]`` boresights at a right angle to a path, within the cap.

        The edge of a sharp pattern then cuts the path off. For the direct wave, it passes through
        the far panel: the antenna sees only some of the far antennas, which opens a new stream.
        """
        quantiles, azimuth, offset = self.random.uniform(3, rows, count)
        path = self.along_paths(quantiles)
        # The small term picks a side for a path along the normal.
        normal = cap.normal(path.device) + 1e-6 * self.jitter(rows, count)
        upward = cap.unit(cap.tangent(path, normal))
        sideways = torch.linalg.cross(path, upward)
        half_arc = (math.cos(self.max_zenith) / upward[..., 2:].clamp_min(1e-9)).clamp_max(1).acos()
        azimuth = half_arc * (2 * azimuth[..., None] - 1)
        tilt = self._aperture() * (2 * offset[..., None] - 1)
        return upward * azimuth.cos() + sideways * azimuth.sin() + path * tilt

    def _aperture(self) -> Tensor | float:
        """Return ``[B, 1, 1, 1]`` the angular spread of the direct rays [rad]."""
        problem = self.problem
        if not has_direct_ray(problem.scenes):
            return _MIN_APERTURE
        tx, rx = (panel.positions() for panel in problem.panels)
        radii = tx.var(-2, correction=0).sum(-1).sqrt() + rx.var(-2, correction=0).sum(-1).sqrt()
        angle = radii / (tx.mean(-2) - rx.mean(-2)).norm(dim=-1)
        angle = angle.clamp(_MIN_APERTURE, _MAX_APERTURE).expand(len(problem.scenes))
        by_panel = problem.by_panel(angle[problem.first_scenes].view(len(problem), -1), self.end)
        return by_panel.amax(2).reshape(-1, 1, 1, 1)


def _beam_widths(problem: Problem) -> list[Tensor]:
    """Return the beam width of each end's antennas [rad]."""
    like = problem.rows.new_zeros((), dtype=torch.float64)
    return [element.width(like).sqrt() for element in problem.elements]
