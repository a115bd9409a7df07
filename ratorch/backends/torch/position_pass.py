"""The coordinate pass over the positions of antennas.

Positions have optima about a wavelength apart, which gradient steps do not cross. So each antenna
in turn takes the best of its place and of the points of a grid that are far enough from the others.
Noise on those values, which falls from round to round, lets antennas trade their places.
"""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from ratorch.backends.torch.group_pass import noisy_argmax
from ratorch.backends.torch.program_problem import ProgramProblem
from ratorch.model import motion, packing
from ratorch.model.link import TX, Link
from ratorch.model.panel import subarray_indices
from ratorch.model.scenes import Scenes
from ratorch.model.seeds import RandomStream
from ratorch.problem.geometry import PanelMotion
from ratorch.problem.objectives.base import Objective, RowUpdate, WarmStartState, rows_at
from ratorch.problem.point import Point

# The grid has this many points for each antenna, within limits. Each round shifts it at random.
_POINTS_PER_ANTENNA, _MIN_POINTS, _MAX_POINTS = 16, 64, 256


def move_antennas(
    problem: ProgramProblem,
    point: Point,
    motions: list[PanelMotion],
    chains: int,
    temperatures: tuple[float, ...],
    random: RandomStream,
) -> Point:
    """Run a round over the antennas of ``motions`` at each of the ``temperatures``.

    Args:
        chains: Each problem occurs this many times in a row, and each time gets other noise.
    """
    objective, h = problem.lagrangian(point), problem.channel(point)
    warm_start = objective.start_pass(h, point.warm_start, restart=False)
    for temperature in temperatures:
        for each in motions:
            precoders = objective.fix_precoders(h, warm_start, each.end)
            positions = each.positions(point.variables)
            assert positions is not None
            by_panel = []
            for panel, current in enumerate(positions.unbind(1)):
                grid = _draw_grid(problem, each, chains, random)
                noise = temperature * random.gumbel(chains, each.panel.count, 1 + grid.shape[1])
                candidates = _Candidates(problem, point, each, panel, grid)
                by_panel.append(candidates.choose(objective, precoders, h, current, noise))
            moved = torch.stack(by_panel, 1).flatten(1)[:, None]
            point = replace(point, variables={**point.variables, (each.end, "positions"): moved})
            warm_start = objective.finish_round(h, warm_start)
    return replace(point, values=None, warm_start=warm_start)


def _draw_grid(
    problem: ProgramProblem, moving: PanelMotion, chains: int, random: RandomStream
) -> Tensor:
    """Draw ``[B, C, 2]`` a shifted grid for each chain [m]. Its outer points lie on the edges."""
    region = moving.panel.region
    assert region is not None
    points = min(max(_POINTS_PER_ANTENNA * moving.panel.count, _MIN_POINTS), _MAX_POINTS)
    axes = []
    for width, other in (region, region[::-1]):
        count = points if width else 1
        if width and other:
            count = min(max(round((points * width / other) ** 0.5), 2), points // 2)
        steps = torch.arange(count + (count > 1), device=problem.rows.device)
        shares = (steps - random.uniform(chains, 1)) / max(count - 1, 1)
        axes.append(width * (shares.clamp(0, 1) - 0.5))
    grid = torch.stack(torch.broadcast_tensors(axes[0][:, :, None], axes[1][:, None]), -1)
    return grid.flatten(1, 2).repeat(len(problem) // chains, 1, 1)


class _Candidates:
    """The rows of the channels that the antennas of one panel would have on a grid."""

    def __init__(
        self,
        problem: ProgramProblem,
        point: Point,
        moving: PanelMotion,
        panel: int,
        grid: Tensor,
    ) -> None:
        self._moving, self._grid, self._end = moving, grid, moving.end
        self._users = problem.scenes_of_panel(moving.end, panel)
        self._shape = len(problem), problem.group, problem.links
        scenes, rotations = problem.moved_scenes(point.variables)
        self._scenes = scenes.map(self._of_panel, batched_only=True)
        self._rotations = {end: self._of_panel(turns) for end, turns in rotations.items()}
        given = problem.placed_scenes(point.variables).panels[self._end]
        self._given = given.map(self._of_panel, batched_only=True)
        self._orientations = [
            self._of_panel(view.expand(*self._shape, -1, -1).flatten(0, 2))
            for view in problem.view_by_scene(point)
        ]
        self._turns = problem.rotates[self._end]
        self._subarrays = subarray_indices(moving.panel)
        self._patterns = problem.elements[self._end].pattern_indices(given.count)
        self._kinds = problem.elements[self._end].kinds
        self._key: tuple[int, int] | None = None

    def choose(
        self,
        objective: Objective,
        precoders: WarmStartState,
        h: Tensor,
        current: Tensor,
        noise: Tensor,
    ) -> Tensor:
        """Move each antenna from ``current`` ``[B, A, 2]`` in turn, and update ``h`` in place."""
        positions, count = current.clone(), current.shape[1]
        limit = (self._moving.panel.min_spacing * (1 - packing.ROUNDING)) ** 2
        ports = torch.arange(self._given.element.ports, device=h.device) * count
        noise = noise.repeat(len(h) // len(noise), 1, 1)
        own_rows = rows_at(h, self._end)[:, :, self._users]
        # How many antennas each point of the grid is too near to.
        crowding = _is_near(self._grid[:, :, None], positions[:, None], limit).sum(2)
        for antenna in range(count):
            here = positions[:, antenna, None]
            crowding = crowding - _is_near(self._grid, here, limit).long()
            is_crowded = _is_near(positions, here, limit).sum(1, keepdim=True) > 1
            rows = torch.cat(
                [own_rows.index_select(-2, ports + antenna)[None], self._rows(antenna)]
            )
            update = RowUpdate(self._end, self._users, ports + antenna, rows)
            values = objective.evaluate_candidates(h, precoders, update).mean(2).T
            is_barred = torch.cat([is_crowded, crowding > 0], 1) | values.isnan()
            choice = noisy_argmax(values.masked_fill(is_barred, -math.inf), noise[:, antenna])
            chosen = torch.cat([here, self._grid], 1).take_along_dim(choice[..., None], 1)
            positions[:, antenna, None] = chosen
            crowding = crowding + _is_near(self._grid, chosen, limit)
            new_rows = rows.take_along_dim(choice.view(1, -1, 1, 1, 1, 1), 0)[0]
            own_rows.index_copy_(-2, ports + antenna, new_rows)
        return positions

    def _rows(self, antenna: int) -> Tensor:
        """Compute ``[C, B, G, U, ports, far ports]`` for one antenna at all points of the grid."""
        key = self._subarrays[antenna], self._patterns[antenna]
        if key != self._key:
            self._key, self._link, self._last_rows = key, self._build_link(antenna), None
        if self._last_rows is None or self._turns:
            orientations, count = list(self._orientations), self._grid.shape[1]
            orientations[self._end] = orientations[self._end][:, antenna, None].expand(
                -1, count, -1
            )
            rows = rows_at(self._link.channel(*orientations), self._end)
            by_port = rows.unflatten(1, (-1, count)).unflatten(0, (*self._shape[:2], -1))
            self._last_rows = by_port.movedim(4, 0).contiguous()
        return self._last_rows

    def _build_link(self, antenna: int) -> Link:
        """Build the links to a panel that has a copy of ``antenna`` at each point of the grid."""
        grid = self._grid.repeat_interleave(len(self._scenes) // len(self._grid), 0)
        height = self._given.elements[..., antenna, None, 2:].expand(*grid.shape[:2], 1)
        panel, rotations = copy.copy(self._given), dict(self._rotations)
        panel.elements, panel.pattern = (
            torch.cat([grid, height], -1),
            self._kinds[self._patterns[antenna]],
        )
        if self._end in rotations:
            turns = rotations[self._end]
            turns = rotations[self._end] = turns[:, antenna % turns.shape[1], None]
            centre = self._moving.centres(self._given)[..., antenna, None, :]
            panel.elements = motion.turn_about(panel.elements, centre, turns)
        scenes: Scenes = copy.copy(self._scenes)
        setattr(scenes, "tx" if self._end == TX else "rx", panel)
        return motion.link_in_subarray_frames(scenes.snr_link(), rotations)

    def _of_panel(self, values: Tensor) -> Tensor:
        """Select the rows of the scenes that have this panel."""
        return values.unflatten(0, self._shape)[:, :, self._users].flatten(0, 2)


def _is_near(first: Tensor, second: Tensor, squared_limit: float) -> Tensor:
    x, y = (first - second).unbind(-1)
    return torch.addcmul(x * x, y, y) < squared_limit
