"""The default method: climb, and anneal where the search's own results show that there is more.

The first iteration climbs from the start and from scattered boresights. If they end level, the
scene has one optimum as far as the evidence goes, and later iterations only climb. For any other
scene they also anneal, a cycle each, until that has stopped paying.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ratorch.kernels.problem import Point, Problem
from ratorch.model import cap
from ratorch.model.seeds import Draws
from ratorch.solvers import ao
from ratorch.solvers.loop import Limits, Stage, iterate
from ratorch.starts import simple
from ratorch.starts.aims import FIRST_MODES, Aims
from ratorch.starts.annealing import Annealer, Schedule

# Annealing goes on while it is expected to gain this share of the capacity.
_WORTH = 2.5e-3
# A scene is hard if its second cycle still gains this share, or if its paths do not explain its
# streams. It is then searched once more, afresh.
_HARD, _HARD_CHAINS = 7.5e-3, 4
_AS_PUBLISHED = Limits(iterations=100, tolerance=1e-4)
# A climb that was cut short may have this many of its next step's gains ahead of it.
_STEPS_AHEAD = 10
# The gain expected of a cycle is the last one's, or this share of what was expected of that. So a
# large gain buys several more tries.
_MEMORY = 0.25
# Each antenna of a scattered start tries its own basin, so a small panel needs more such starts.
_ANTENNAS_TRIED = 16
# The share of its antennas that look anywhere. The others look along the paths.
_ANYWHERE = 0.2
# From there, a scene with one optimum is level with it within this many joint steps.
_SURVEY_STEPS = 6
# Joint steps in an iteration. On a GPU, the last scenes' steps cost as much as all scenes' did.
_CLIMB_STEPS, _LAST_STEPS = 12, 4


def step(problem: Problem, point: Point, stage: Stage) -> tuple[Point, Tensor]:
    """One iteration."""
    if stage.done == 0:
        reached, to_gain = survey(problem, point, stage.tolerance, stage.draws)
        reached = problem.at(reached)
        return reached if point.rates is None else point.better_of(reached), to_gain
    # A GPU works until its slowest scene is done, so there the first cycle is longer, and the last.
    cycle, last = stage.done - 1, 0 if problem.BATCHED else math.inf
    rugged = stage.to_gain > _WORTH * point.value
    reached = point
    if cycle <= last:
        reached = _improved(problem, point, rugged, partial(_annealed, stage=stage))
    if cycle == 2 and cycle <= last:
        hard = stage.to_gain > _HARD * point.value
        reached = _improved(problem, reached, hard, partial(_second_opinion, stage=stage))
    reached, ahead = problem.climb(
        reached, _CLIMB_STEPS if cycle <= last else _LAST_STEPS, stage.tolerance
    )
    reached = point.better_of(problem.at(reached))
    to_gain = ahead.minimum(reached.value - point.value)
    if not problem.BATCHED:
        # Joint steps stall where a ray is at the edge of a beam. One antenna at a time gets on.
        reached, to_gain = ao.step(problem, reached, stage)
    gain, level = reached.value - point.value, _WORTH * reached.value
    if cycle < last:
        # The first cycle's gain over mere climbing says nothing of the next.
        expected = gain.maximum(_MEMORY * stage.to_gain) if cycle else 2 * level
        if cycle == 1:
            expected = expected.maximum(2 * _HARD * reached.value * _beyond_paths(problem, reached))
        to_gain = expected.where(rugged & (expected > level), to_gain)
    return reached, to_gain


def survey(
    problem: Problem, point: Point, tolerance: float, draws: Draws, care: int = 1
) -> tuple[Point, Tensor]:
    """The best of short climbs from ``point`` and from scattered starts.

    Args:
        care: Multiplies the number of those starts and of their steps, and narrows what is level.

    Returns:
        That point, and ``[B]`` what it has to gain: infinite unless the climbs end level.
    """
    fewest = min(p.count for p, turns in zip(problem.panels, problem.turns, strict=True) if turns)
    others = care * math.ceil(_ANTENNAS_TRIED / fewest)
    aims, shift = Aims.of(problem, point), draws.uniform(others, 1)

    def starts(end: int) -> Tensor:
        own, limit = point.boresights[end][:, None], problem.caps[end]
        scattered = own.expand(-1, others, -1, -1)
        if problem.turns[end]:
            places, mixing, roll, *square = draws.uniform(5, others, own.shape[2])
            dealt = aims.pick(end, (places.argsort(1) + shift) / own.shape[2])
            anywhere = cap.from_square(torch.stack(square, -1), limit)
            directions = anywhere.where(mixing[..., None] < _ANYWHERE, dealt)
            scattered = cap.project(problem.aimed(directions, end, 2 * torch.pi * roll), limit)
        return torch.cat([own, scattered], 1).flatten(0, 1)

    many = problem.repeated(1 + others)
    reached, to_gain = many.climb(Point(starts(0), starts(1)), care * _SURVEY_STEPS, tolerance)
    values = reached.value.view(len(problem), -1)
    doubt = values.amax(1) - values.amin(1) + _STEPS_AHEAD * to_gain.view_as(values).amax(1)
    level = doubt < values.amax(1) * (_WORTH / care)
    best = reached.leaders(1 + others)
    return reached[best], to_gain[best].where(level, math.inf)


def _improved(
    problem: Problem, point: Point, wanted: Tensor, search: Callable[[Problem, Point], Point]
) -> Point:
    """``point``, or for the problems where it is ``wanted``, what ``search`` finds if better."""
    if len(rows := wanted.nonzero()[:, 0]) == 0:
        return point
    own = point[rows]
    return point.updated(rows, own.better_of(search(problem[rows], own)))


def _annealed(problem: Problem, point: Point, stage: Stage) -> Point:
    """A cycle of annealing. The first starts afresh."""
    annealer = Annealer(problem, point, Schedule.suiting(problem), stage.draws)
    if stage.done > 1:
        return annealer.onward(stage.done - 1)
    return annealer.afresh(2 if problem.BATCHED else 1)


def _beyond_paths(problem: Problem, point: Point) -> Tensor:
    """``[B]`` whether the channel has nearly full rank, and more streams than its paths explain."""
    streams, fewest = problem.streams(point), min(panel.count for panel in problem.panels)
    explained = Aims.of(problem, point).reached[:, 0] + FIRST_MODES
    return (2 * streams > fewest) & (streams > explained * (2 if problem.elements[0].slants else 1))


def _second_opinion(problem: Problem, point: Point, stage: Stage) -> Point:
    """The better of several new chains and the paper's method, which does well on near panels."""
    upright = problem.placed(*simple.upright(problem, 0), held=point)
    published = iterate(problem, upright, ao.step, _AS_PUBLISHED, 0)
    schedule = Schedule.suiting(problem).times(_HARD_CHAINS)
    return published.point.better_of(
        Annealer(problem, point, schedule, stage.draws.aside()).afresh(2)
    )
