"""Baselines that try many candidates and keep the best: random boresights, and rigid panels."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.capacity import water_filled_capacity
from ratorch.model.mount import frames, with_roll
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.model.seeds import generator
from ratorch.problem.precoding import adjoint
from ratorch.solvers import chunks
from ratorch.studies.algorithms import as_init
from ratorch.studies.scoring import Scoring

RANDOM_DRAWS, _DRAWS_AT_ONCE = 1000, 10
# A rigid panel's normals, each with so many rolls if it has those; then steps of halving length.
_NORMALS, _ROLLS, _HALVINGS = 128, 6, 7
# Scenes times their paths and antennas that are scored at once.
_AT_ONCE = 2**18


def best_of_random(
    scenes: Scenes, scoring: Scoring, turns: tuple[bool, bool], seed: int
) -> list[Tensor]:
    """Orientations ``[B, A, 3 or 4]`` of both ends. Every cell tries the same draws."""
    source, panels, users = generator(seed), (scenes.tx, scenes.rx), scoring.cell.count
    draws = [
        cap.sample((copies, RANDOM_DRAWS, panel.count), panel.max_zenith * turning, source)
        for panel, turning, copies in zip(panels, turns, _copies(scoring), strict=True)
    ]
    for end, own in enumerate(draws):
        if turns[end] and panels[end].element.rolls:
            share = torch.rand(own.shape[:-1], generator=source, dtype=own.dtype, device="cpu")
            draws[end] = with_roll(own, 2 * math.pi * share)
    user = torch.arange(len(scenes), device=scenes.device) % users
    ends = [
        panel.antenna_groups.tie(own).to(scenes.device)
        for own, panel in zip(draws, panels, strict=True)
    ]

    def score(many: Scenes, tried: slice) -> Tensor:
        pair = (own[:, tried][user % len(own)].transpose(0, 1).flatten(0, 1) for own in ends)
        return scoring.at(many, as_init(*pair))

    if users == 1 and not scoring.precoding:
        best = _best_for_links(scenes, ends[0][0], ends[1][0])
    else:
        best = _best(scenes, RANDOM_DRAWS, score).repeat_interleave(users)
    return [own[user % len(own), best] for own in ends]


def turned_rigidly(scenes: Scenes, scoring: Scoring, turns: tuple[bool, bool]) -> Scenes:
    """The scenes with each panel turned about its origin as one body, its normal within its cap."""
    panels, device = (scenes.tx, scenes.rx), scenes.device
    user = torch.arange(len(scenes), device=device) % scoring.cell.count
    bodies = [
        (end, user % copies == copy)
        for end, copies in enumerate(_copies(scoring))
        for copy in range(copies)
        if turns[end] and (panels[end].max_zenith or panels[end].roll)
    ]
    upright = torch.eye(4, dtype=torch.float64, device=device)[2]
    poses = [upright.expand(len(scenes), 4)] * 2

    def improve(end: int, moves: Tensor, candidates: Tensor) -> None:
        """Give the body in the scenes ``moves`` its best of ``[C, B or 1, 4]``, or leave it."""
        own = torch.cat([poses[end][None], candidates.where(moves[:, None], poses[end])])
        pair = [own if side == end else poses[side].expand_as(own) for side in (0, 1)]

        def score(many: Scenes, tried: slice) -> Tensor:
            posed = _posed(many, [side[tried].flatten(0, 1) for side in pair])
            return scoring.at(posed, as_init(upright, upright))

        best = _best(scenes, len(own), score).repeat_interleave(scoring.cell.count)
        poses[end] = own.take_along_dim(best[None, :, None], 0)[0]

    # Each body answers the others, so several go round twice.
    for end, moves in bodies * min(len(bodies), 2):
        improve(end, moves, _grid(panels[end]).to(device)[:, None])
        for halving in range(_HALVINGS):
            improve(end, moves, _around(panels[end], poses[end], 0.5**halving))
    return _posed(scenes, poses)


def _copies(scoring: Scoring) -> tuple[int, int]:
    """How many panels a cell has at each end."""
    return (1, scoring.cell.count) if scoring.cell.downlink else (scoring.cell.count, 1)


def _best(scenes: Scenes, count: int, score: Callable[[Scenes, slice], Tensor]) -> Tensor:
    """``[cells]`` the best of ``count`` candidates. ``score`` gets the scenes once for each."""
    size = len(scenes) * (scenes.paths.valid.shape[1] + scenes.tx.count + scenes.rx.count)
    step, rows = max(_AT_ONCE // size, 1), torch.arange(len(scenes), device=scenes.device)
    values = [
        score(scenes[rows.repeat(min(step, count - first))], slice(first, first + step))
        for first in range(0, count, step)
    ]
    return torch.cat(values).view(count, -1).nan_to_num(-1).argmax(0)


def _best_for_links(scenes: Scenes, tx: Tensor, rx: Tensor) -> Tensor:
    """As :func:`_best` for orientations ``[C, A, 3 or 4]``, and faster: they share the geometry."""

    def best_draws(rows: slice) -> Tensor:
        link = scenes[rows].snr_link()[:, None]
        capacities = []
        for pair in zip(tx.split(_DRAWS_AT_ONCE), rx.split(_DRAWS_AT_ONCE), strict=True):
            h = link.channel(*pair)
            snr = torch.linalg.eigvalsh(adjoint(h) @ h).flip(-1).relu()
            capacities.append(water_filled_capacity(snr))
        return torch.cat(capacities, 1).argmax(1)

    return torch.cat(list(chunks.run(best_draws, *chunks.plan(scenes, 1, _DRAWS_AT_ONCE, None))))


def _posed(scenes: Scenes, poses: Sequence[Tensor]) -> Scenes:
    """A panel takes its orientation ``[B, 4]`` as one of its elements would."""
    tx, rx = (
        panel.replace(rotation=panel.rotation.double() @ frames(pose, panel.mount).mT)
        for panel, pose in zip((scenes.tx, scenes.rx), poses, strict=True)
    )
    return scenes.replace(tx=tx, rx=rx)


def _grid(panel: Panel) -> Tensor:
    """``[C, 4]`` orientations all over the cap."""
    normals = cap.fibonacci(_NORMALS, panel.max_zenith)
    rolls = range(_ROLLS if panel.roll else 1)
    return torch.cat(
        [with_roll(normals, normals.new_tensor(2 * math.pi * k / _ROLLS)) for k in rolls]
    )


def _around(panel: Panel, poses: Tensor, share: float) -> Tensor:
    """``[C, B, 4]`` neighbours of ``poses``, at a ``share`` of the grid's spacing."""
    angles = torch.arange(8).to(poses) * math.pi / 4
    spacing = panel.max_zenith * math.sqrt(math.pi / _NORMALS)
    down, left, ahead = frames(poses, panel.mount).unbind(-2)
    aside = angles.cos()[:, None, None] * down + angles.sin()[:, None, None] * left
    normals = cap.project(ahead + share * spacing * aside, panel.max_zenith)
    tilted = with_roll(normals, poses[:, 3])
    if not panel.roll:
        return tilted
    rolled = [with_roll(ahead, poses[:, 3] + way * share * math.pi / _ROLLS) for way in (1, -1)]
    return torch.cat([tilted, torch.stack(rolled)])
