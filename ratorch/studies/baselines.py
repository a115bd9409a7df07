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
from ratorch.model.seeds import generator
from ratorch.problem.linalg import adjoint
from ratorch.solvers import chunks
from ratorch.studies.algorithms import as_init
from ratorch.studies.scoring import Scoring

RANDOM_DRAWS = 1000
_DRAWS_PER_BATCH = 10
# The grid of a rigid panel's normals and rolls, and how often its spacing is then halved.
_GRID_NORMALS, _GRID_ROLLS, _REFINEMENTS = 128, 6, 7
# Candidates are scored in batches of about this many scenes times their paths and antennas.
_BATCH_ELEMENTS = 2**18


def best_of_random(
    scenes: Scenes, scoring: Scoring, rotates: tuple[bool, bool], seed: int
) -> tuple[Tensor, Tensor]:
    """Return each cell's best of ``RANDOM_DRAWS`` random orientations: the paper's random scheme.

    Every cell tries the same draws, so its result does not depend on the rest of the batch.

    Returns:
        The orientations ``[B, A, 3 or 4]`` of each end.
    """
    task = scoring.task
    tx, rx = _draw_orientations(scenes, task.layout.panel_counts, rotates, seed)
    tx_panel, rx_panel = (
        task.layout.panel_indices(len(scenes), end, scenes.device) for end in (TX, RX)
    )

    def score(repeated_scenes: Scenes, draws: slice) -> Tensor:
        tx_batch = tx[tx_panel, draws].transpose(0, 1).flatten(0, 1)
        rx_batch = rx[rx_panel, draws].transpose(0, 1).flatten(0, 1)
        return scoring.evaluate(repeated_scenes, as_init(tx_batch, rx_batch))

    if task.is_link and scoring.precoding is None:
        best = _best_draw_for_links(scenes, tx[0], rx[0])
    else:
        best = _best_candidate(scenes, RANDOM_DRAWS, score).repeat_interleave(task.links)
    return tx[tx_panel, best], rx[rx_panel, best]


def _draw_orientations(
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


def _best_candidate(scenes: Scenes, count: int, score: Callable[[Scenes, slice], Tensor]) -> Tensor:
    """Return the index ``[cells]`` of each cell's best of ``count`` candidates.

    Args:
        score: Gets the scenes, repeated once for each candidate of a slice, and that slice. It
            returns the objective of each cell of the repeated scenes.
    """
    elements = len(scenes) * (scenes.paths.valid.shape[1] + scenes.tx.count + scenes.rx.count)
    batch_size = max(_BATCH_ELEMENTS // elements, 1)
    rows = torch.arange(len(scenes), device=scenes.device)
    values = []
    for first in range(0, count, batch_size):
        last = min(first + batch_size, count)
        values.append(score(scenes[rows.repeat(last - first)], slice(first, last)))
    return torch.cat(values).view(count, -1).nan_to_num(-math.inf).argmax(0)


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


def rotate_rigid_panels(scenes: Scenes, scoring: Scoring, rotates: tuple[bool, bool]) -> Scenes:
    """Turn each panel about its origin as one rigid body, and return the scenes so turned.

    A panel's pose is its normal, which stays within its cap, and its roll. The panels are
    optimised one at a time, by a grid search that is then refined around the best pose.
    """
    panels, task = (scenes.tx, scenes.rx), scoring.task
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

        def score(repeated_scenes: Scenes, batch: slice) -> Tensor:
            turned = _with_poses(repeated_scenes, [pose[batch].flatten(0, 1) for pose in both_ends])
            return scoring.evaluate(turned, as_init(upright, upright))

        best = _best_candidate(scenes, len(candidates), score).repeat_interleave(task.links)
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
