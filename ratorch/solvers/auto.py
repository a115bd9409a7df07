"""The default method: joint steps, and candidate sweeps for the scenes that gain from them."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.beacons import strongest
from ratorch.model.link import Link
from ratorch.model.pattern import amplitude
from ratorch.solvers import joint
from ratorch.solvers.problem import Point, Problem
from ratorch.solvers.sweep import Antenna, alternate

# An antenna's candidates in a sweep: this many of the strongest paths, and a grid on the cap.
AIMS, GRID = 12, 12
STEPS_AFTER_SWEEP = 6
# Sweeps go on while an iteration gains this many tolerances.
SWEEP_WORTH = 10
# A climb that still promises this much [bit/s/Hz] after this many steps gets sweeps too.
UNSETTLED, PATIENCE = 0.1, 3


def rugged(link: Link) -> Tensor:
    """``[B]`` whether a problem of a link ``[B, G]`` may have optima that a climb would miss.

    It is not if the beams are wider than the caps and every ray, the direct one included, is in
    front of its panel: the antennas then have no paths to choose between.
    """
    smooth = torch.full((len(link),), link.direct is not None, device=link.tx.rays.device)
    for side in (link.tx, link.rx):
        peak, rim = amplitude(side.pattern, side.rays.new_tensor([1, math.cos(side.max_zenith)]))
        smooth = smooth & (2 * rim.square() > peak.square() * (1 + 1e-9))
        if link.direct is not None:
            behind = side.rays[..., 2, :, :].amin(-2) <= 0
            behind[..., side.direct_rays :] &= link.rx.legs[..., 0, :] != 0
            smooth = smooth & ~behind.flatten(1).any(1)
    return ~smooth


def step(problem: Problem, point: Point, tolerance: float) -> tuple[Point, Tensor]:
    """One joint step, or for a problem that is being explored, a sweep and several."""
    if "exploring" not in point.memory:
        # A start that receives nothing has no gradient to climb.
        exploring = rugged(problem.link) | (point.value == 0)
        memory = {"exploring": exploring, "age": torch.zeros_like(exploring, dtype=torch.long)}
        point = joint.prepared(problem, replace(point, memory=memory))
    exploring, age, before = point.memory["exploring"], point.memory["age"] + 1, point.value
    if len(rows := exploring.nonzero()[:, 0]):
        point = point.updated(rows, _explore(problem[rows], point[rows]))
    point, to_gain = joint.step(problem, point)

    gain, scale = point.value - before, point.value.clamp_max(1)
    worthwhile = exploring & (gain > SWEEP_WORTH * tolerance * scale)
    # A problem that looked smooth, and yet is slow to settle, is rugged after all.
    slow = ~exploring & (age == PATIENCE) & (to_gain > UNSETTLED * scale)
    memory = point.memory | {"exploring": worthwhile | slow, "age": age}
    return replace(point, memory=memory), to_gain.where(~worthwhile, gain)


def _explore(problem: Problem, point: Point) -> Point:
    link = problem.link
    beacons = strongest(link[:, 0], AIMS)
    options = []
    for side, directions in zip((link.tx, link.rx), beacons.directions, strict=True):
        grid = cap.fibonacci(GRID, side.max_zenith).to(directions)
        aims = cap.project(directions, side.max_zenith).where(
            beacons.strength[..., None] > 0, grid[0]
        )
        options.append(torch.cat([grid.expand(len(aims), -1, -1), aims], 1)[:, None])
    point = _revived(problem, point, options[0][:, :, GRID, None], options[1][:, :, GRID, None])
    swept = alternate(problem, point, (partial(_choose, options[0]), partial(_choose, options[1])))
    point = joint.prepared(problem, swept)
    for _ in range(STEPS_AFTER_SWEEP - 1):
        point, _ = joint.step(problem, point)
    return point


def _choose(options: Tensor, antenna: Antenna, boresight: Tensor) -> Tensor:
    return antenna.best(torch.cat([boresight, options], -2))


def _revived(problem: Problem, point: Point, tx: Tensor, rx: Tensor) -> Point:
    """``point``, or all antennas at the strongest path's aims ``tx`` and ``rx`` if that is better.

    A sweep turns one end at a time, and cannot find a path that both ends have turned away from.
    """
    aimed = (
        aim.expand_as(now) if turns else now
        for aim, now, turns in zip((tx, rx), (point.tx, point.rx), problem.turns, strict=True)
    )
    return point.better_of(problem.at(*aimed))
