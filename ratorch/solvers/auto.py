"""The default method: joint steps, and candidate sweeps for the scenes that gain from them."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.dominant_paths import strongest
from ratorch.problem.problem import Point, Problem
from ratorch.problem.turning import alternate, choose
from ratorch.solvers import joint
from ratorch.starts.learned import rugged

# An antenna's candidates in a sweep: this many of the strongest paths, and a grid on the cap.
AIMS, GRID = 12, 12
STEPS_AFTER_SWEEP = 6
# Sweeps go on while an iteration gains this many tolerances.
SWEEP_WORTH = 10


def step(problem: Problem, point: Point, tolerance: float) -> tuple[Point, Tensor]:
    """One joint step, or for a rugged problem that still gains by it, a sweep and several."""
    if "exploring" not in point.memory:
        # A start that receives nothing has no gradient to climb.
        memory = {"exploring": rugged(problem.link) | (point.value == 0)}
        point = joint.prepared(problem, replace(point, memory=memory))
    exploring, before = point.memory["exploring"], point.value
    if len(rows := exploring.nonzero()[:, 0]):
        point = point.updated(rows, _explore(problem[rows], point[rows]))
    point, to_gain = joint.step(problem, point)
    gain = point.value - before
    exploring = exploring & (gain > SWEEP_WORTH * tolerance * point.value.clamp_max(1))
    memory = point.memory | {"exploring": exploring}
    return replace(point, memory=memory), gain.where(exploring, to_gain)


def _explore(problem: Problem, point: Point) -> Point:
    link = problem.link
    dominant = strongest(link[:, 0], AIMS)
    options = []
    for side, directions in zip((link.tx, link.rx), dominant.directions, strict=True):
        grid = cap.fibonacci(GRID, side.max_zenith).to(directions)
        aims = cap.project(directions, side.max_zenith).where(
            dominant.strength[..., None] > 0, grid[0]
        )
        options.append(torch.cat([grid.expand(len(aims), -1, -1), aims], 1)[:, None])
    point = _revived(problem, point, options[0][:, :, GRID, None], options[1][:, :, GRID, None])
    swept = alternate(problem, point, (partial(choose, options[0]), partial(choose, options[1])))
    point = joint.prepared(problem, swept)
    for _ in range(STEPS_AFTER_SWEEP - 1):
        point, _ = joint.step(problem, point)
    return point


def _revived(problem: Problem, point: Point, tx: Tensor, rx: Tensor) -> Point:
    """``point``, or all antennas at the strongest path's aims ``tx`` and ``rx`` if that is better.

    A sweep turns one end at a time, and cannot find a path that both ends have turned away from.
    """
    aimed = (
        aim.expand_as(now) if turns else now
        for aim, now, turns in zip((tx, rx), (point.tx, point.rx), problem.turns, strict=True)
    )
    return point.better_of(problem.at(*aimed))
