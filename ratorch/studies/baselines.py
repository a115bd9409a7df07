"""Two baselines that try many candidates and keep the best: random boresights and rigid panels."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.capacity import water_filled_capacity
from ratorch.model.link import RX, TX
from ratorch.model.mount import frames, with_roll
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.model.seeds import Stream, generator, indexed_uniform
from ratorch.problem.linalg import adjoint
from ratorch.solvers import chunks
from ratorch.solvers.solution import Solution, cell_values
from ratorch.solvers.solve import solve
from ratorch.studies.algorithms import as_init
from ratorch.tasks.cell_values import select_cells
from ratorch.tasks.task import Task

RANDOM_DRAWS = 1000
_DRAWS_PER_BATCH = 10
# The grid of a rigid panel's normals and rolls, and how often its spacing is then halved.
_GRID_NORMALS, _GRID_ROLLS, _REFINEMENTS = 128, 6, 7
# Candidates are scored in batches of about this many scenes times their paths and antennas.
_BATCH_ELEMENTS = 2**18


def best_of_random(
    scenes: Scenes, task: Task, rotates: tuple[bool, bool], seed: int, draws: int, backend: str
) -> tuple[Tensor, Tensor]:
    """Return each cell's best of ``draws`` random orientations ``[B, A, 3 or 4]`` of each end.

    With the paper's ``RANDOM_DRAWS``, all cells try the same ones. With another number, each cell
    has its own, because a mean over scenes must not rest on a few orientations.
    """
    layout, device = task.layout, scenes.device
    panels = [layout.panel_indices(len(scenes), end, device) for end in (TX, RX)]
    cell = layout.for_each_scene(torch.arange(len(scenes) // layout.links, device=device))
    shared = draws == RANDOM_DRAWS and _draw_shared(scenes, layout.panel_counts, rotates, seed)

    def orientations(end: int, draw: Tensor) -> Tensor:
        if shared:
            return shared[end][panels[end], draw]
        return _draw_own(scenes.panels[end], rotates[end], seed, end, cell, panels[end], draw)

    def score(repeated: Scenes, repeated_task: Task, batch: slice) -> Solution:
        draw = torch.arange(batch.start, batch.stop, device=device)[:, None]
        start = as_init(*(orientations(end, draw).flatten(0, 1) for end in (TX, RX)))
        return solve(repeated, init=start, rotate="none", backend=backend, task=repeated_task)

    if draws == 1:
        best = torch.zeros_like(cell)
    elif shared and task.is_link and not (task.constraints or task.place):
        best = _best_draw_for_links(scenes, shared[TX][0], shared[RX][0])
    else:
        best = layout.for_each_scene(_best_candidate(scenes, task, draws, score))
    return orientations(TX, best), orientations(RX, best)


def _draw_own(panel: Panel, rotates: bool, seed: int, end: int, *indices: Tensor) -> Tensor:
    """Draw orientations ``[..., A, 3 or 4]`` on the cap, which depend only on ``indices``."""
    entries = 2 * torch.arange(3 * panel.count, device=indices[0].device).view(-1, 3) + end
    expanded = (index[..., None, None] for index in indices)
    uniform = indexed_uniform(seed, Stream.RANDOM_SCHEME, *expanded, entries)
    drawn = cap.from_square(uniform[..., :2], panel.max_zenith if rotates else 0.0)
    if rotates and panel.element.rolls:
        drawn = with_roll(drawn, 2 * math.pi * uniform[..., 2])
    return panel.antenna_groups.tie(drawn)


def _draw_shared(
    scenes: Scenes, panel_counts: tuple[int, int], rotates: tuple[bool, bool], seed: int
) -> list[Tensor]:
    """Draw ``[panels, RANDOM_DRAWS, A, 3 or 4]`` orientations for each end, uniform on its cap."""
    random, panels = generator(seed), (scenes.tx, scenes.rx)
    draws = []
    for end, panel in enumerate(panels):
        shape = (panel_counts[end], RANDOM_DRAWS, panel.count)
        draws.append(cap.sample(shape, panel.max_zenith if rotates[end] else 0.0, random))
    # The rolls are drawn last, so that a seed gives the same boresights with and without them.
    for end, panel in enumerate(panels):
        if rotates[end] and panel.element.rolls:
            size, dtype = draws[end].shape[:-1], draws[end].dtype
            uniform = torch.rand(size, generator=random, dtype=dtype, device="cpu")
            draws[end] = with_roll(draws[end], 2 * math.pi * uniform)
        draws[end] = panel.antenna_groups.tie(draws[end]).to(scenes.device)
    return draws


def _best_candidate(
    scenes: Scenes, task: Task, count: int, score: Callable[[Scenes, Task, slice], Solution]
) -> Tensor:
    """Return the index ``[cells]`` of each cell's best feasible one of ``count`` candidates.

    Args:
        score: Gets the scenes and the task, repeated once for each candidate of a slice, and that
            slice.
    """
    elements = len(scenes) * (scenes.paths.valid.shape[1] + scenes.tx.count + scenes.rx.count)
    batch_size = max(_BATCH_ELEMENTS // elements, 1)
    rows = torch.arange(len(scenes), device=scenes.device)
    cells = torch.arange(len(scenes) // task.links, device=scenes.device)
    merits = []
    for first in range(0, count, batch_size):
        size = min(batch_size, count - first)
        repeated_task = select_cells(task, cells.repeat(size), len(cells))
        solution = score(scenes[rows.repeat(size)], repeated_task, slice(first, first + size))
        merit = -cell_values(solution) if task.minimises else cell_values(solution)
        is_solved = task.layout.by_cell(solution.feasible) & merit.isfinite()
        merits.append(merit.where(is_solved, -math.inf))
    return torch.cat(merits).view(count, -1).argmax(0)


def _best_draw_for_links(scenes: Scenes, tx: Tensor, rx: Tensor) -> Tensor:
    """Return the index ``[B]`` of each link's best of the orientations ``[C, A, 3 or 4]``.

    This is faster than :func:`_best_candidate`, because it computes each scene's geometry once.
    """

    def search_chunk(rows: slice) -> Tensor:
        link = scenes[rows].snr_link()[:, None]
        capacities = []
        for first in range(0, len(tx), _DRAWS_PER_BATCH):
            draws = slice(first, first + _DRAWS_PER_BATCH)
            h = link.channel(tx[draws], rx[draws])
            eigenvalues = torch.linalg.eigvalsh(adjoint(h) @ h).flip(-1).relu()
            capacities.append(water_filled_capacity(eigenvalues))
        return torch.cat(capacities, 1).argmax(1)

    slices, threads = chunks.plan(scenes, 1, _DRAWS_PER_BATCH, None)
    return torch.cat(list(chunks.run(search_chunk, slices, threads)))


def rotate_rigid_panels(
    scenes: Scenes, task: Task, rotates: tuple[bool, bool], backend: str
) -> Scenes:
    """Turn each panel about its origin as one rigid body, and return the scenes so turned.

    A panel's pose is its normal, which stays within its cap, and its roll. The panels are
    optimised one at a time, by a grid search that is then refined around the best pose.
    """
    panels = scenes.tx, scenes.rx
    # Each rigid body is one end of the scenes of one base station, or of one user.
    bodies = []
    for end, count in enumerate(task.layout.panel_counts):
        if rotates[end] and (panels[end].max_zenith > 0 or panels[end].roll):
            panel_index = task.layout.panel_indices(len(scenes), end, scenes.device)
            bodies += [(end, panel_index == index) for index in range(count)]
    upright = torch.tensor([0, 0, 1, 0], dtype=torch.float64, device=scenes.device)
    poses = [upright.expand(len(scenes), 4), upright.expand(len(scenes), 4)]

    def keep_best(end: int, in_body: Tensor, candidates: Tensor) -> None:
        """Move one body to the best of its current pose and ``candidates`` ``[C, B or 1, 4]``."""
        candidates = torch.cat([poses[end][None], candidates.where(in_body[:, None], poses[end])])
        both_ends = [pose.expand_as(candidates) for pose in poses]
        both_ends[end] = candidates

        def score(repeated_scenes: Scenes, repeated_task: Task, batch: slice) -> Solution:
            turned = _with_poses(repeated_scenes, [pose[batch].flatten(0, 1) for pose in both_ends])
            return solve(turned, rotate="none", backend=backend, task=repeated_task)

        best = task.layout.for_each_scene(_best_candidate(scenes, task, len(candidates), score))
        poses[end] = candidates.take_along_dim(best[None, :, None], 0)[0]

    # The best pose of one body depends on the others, so several bodies get a second pass.
    passes = 2 if len(bodies) > 1 else 1
    for end, in_body in bodies * passes:
        keep_best(end, in_body, _pose_grid(panels[end]).to(scenes.device)[:, None])
        for refinement in range(_REFINEMENTS):
            keep_best(end, in_body, _neighbours(panels[end], poses[end], 0.5**refinement))
    return _with_poses(scenes, poses)


def _with_poses(scenes: Scenes, poses: Sequence[Tensor]) -> Scenes:
    """Turn both panels to their ``poses`` ``[B, 4]``, in the way that their mounts turn."""

    def turn(panel: Panel, pose: Tensor) -> Panel:
        return panel.replace(rotation=panel.rotation.double() @ frames(pose, panel.mount).mT)

    return scenes.replace(tx=turn(scenes.tx, poses[TX]), rx=turn(scenes.rx, poses[RX]))


def _pose_grid(panel: Panel) -> Tensor:
    """Return poses ``[C, 4]`` that cover the cap evenly, and all rolls if the panel rolls."""
    normals = cap.fibonacci(_GRID_NORMALS, panel.max_zenith)
    rolls = [2 * math.pi * step / _GRID_ROLLS for step in range(_GRID_ROLLS if panel.roll else 1)]
    return torch.cat([with_roll(normals, normals.new_tensor(roll)) for roll in rolls])


def _neighbours(panel: Panel, poses: Tensor, scale: float) -> Tensor:
    """Return poses ``[C, B, 4]`` around ``poses``, at ``scale`` times the spacing of the grid."""
    down, left, normal = frames(poses, panel.mount).unbind(-2)
    roll = poses[:, 3]
    angles = torch.arange(8).to(poses)[:, None, None] * math.pi / 4
    sideways = angles.cos() * down + angles.sin() * left
    spacing = panel.max_zenith * math.sqrt(math.pi / _GRID_NORMALS)
    tilted = with_roll(cap.project(normal + scale * spacing * sideways, panel.max_zenith), roll)
    if not panel.roll:
        return tilted
    roll_step = scale * math.pi / _GRID_ROLLS
    rolled = [with_roll(normal, roll + roll_step), with_roll(normal, roll - roll_step)]
    return torch.cat([tilted, torch.stack(rolled)])
