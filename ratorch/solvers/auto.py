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

from ratorch.model.element import Element
from ratorch.problem.objectives.custom import CustomObjective
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.solvers import ao
from ratorch.solvers.annealing import BasinHopping, Schedule
from ratorch.solvers.initialisers import simple
from ratorch.solvers.loop import Limits, Stage, iterate
from ratorch.solvers.multistart import WORTH, survey
from ratorch.solvers.path_directions import EXTRA_DIRECT_MODES, PathDirections

# A scene is hard if its second cycle still gains this share, or if it is crowded. It is then
# searched once more, afresh.
_HARD, _HARD_CHAINS = 7.5e-3, 4
_AS_PUBLISHED = Limits(iterations=100, tolerance=1e-4)
# The gain expected of a cycle is the last one's, or this share of what was expected of that. So a
# large gain buys several more tries.
_MEMORY = 0.25
# Joint steps in an iteration. On a GPU, the last scenes' steps cost as much as all scenes' did.
_CLIMB_STEPS, _FEW_STEPS = 12, 4


def step(problem: Problem, point: Point, stage: Stage) -> tuple[Point, Tensor]:
    """One iteration."""
    if stage.done == 0:
        reached, to_gain = survey(problem, point, stage.tolerance, stage.draws.seed)
        if not _trusts_level(problem):
            to_gain = torch.full_like(to_gain, math.inf)
        reached = problem.evaluate(reached)
        return reached if point.values is None else point.better_of(reached), to_gain
    if problem.objective:
        return _general_step(problem, point, stage)
    if problem.BATCHED:
        return _batched_step(problem, point, stage)

    rugged = stage.to_gain > WORTH * point.value
    reached = _improved(problem, point, rugged, partial(_annealed, stage=stage))
    if stage.done == 3 and not problem.large:
        hard = stage.to_gain > _HARD * point.value
        reached = _improved(problem, reached, hard, partial(_second_opinion, stage=stage))
    # A second cycle follows the first, and would undo most of its polish.
    steps = _FEW_STEPS if stage.done == 1 else _CLIMB_STEPS
    reached, ahead = problem.gradient_ascent(reached, steps, stage.tolerance)
    reached = point.better_of(reached)
    to_gain = ahead.minimum(reached.value - point.value)
    if any(map(_has_edge, problem.elements)):
        # Joint steps stall where a ray is at the edge of a beam. One antenna at a time gets on.
        reached, to_gain = ao.step(problem, reached, stage)
    expected = _expected(problem, reached, reached.value - point.value, stage)
    return reached, expected.where(rugged & (expected > WORTH * reached.value), to_gain)


def polish(problem: Problem, point: Point, stage: Stage) -> tuple[Point, Tensor]:
    """Joint steps alone."""
    point = problem.evaluate(point)
    reached = point.better_of(problem.gradient_ascent(point, 2 * _CLIMB_STEPS, stage.tolerance)[0])
    return reached, reached.value - point.value


def _general_step(problem: Problem, point: Point, stage: Stage) -> tuple[Point, Tensor]:
    """The rules of thumb for a link's streams do not carry over. Cycles go on while they pay."""
    rugged = stage.to_gain.isinf() | (stage.to_gain > WORTH * point.magnitude)
    reached = _improved(problem, point, rugged, partial(_annealed, stage=stage))
    if stage.done == 3 and not problem.BATCHED:
        hard = stage.to_gain > _HARD * point.magnitude
        reached = _improved(problem, reached, hard, partial(_new_chains, stage=stage))
    reached, ahead = problem.gradient_ascent(reached, _CLIMB_STEPS, stage.tolerance)
    reached = point.better_of(reached)
    # A function of the user's may have had no value before.
    gain = (reached.value - point.value).nan_to_num(0, 0)
    if stage.done == 1:
        expected = (_MEMORY * gain).maximum(2 * WORTH * reached.magnitude)
    else:
        expected = gain.maximum(_MEMORY * stage.to_gain)
    return reached, expected.where(
        rugged & (expected > WORTH * reached.magnitude), ahead.minimum(gain)
    )


def _batched_step(problem: Problem, point: Point, stage: Stage) -> tuple[Point, Tensor]:
    """A GPU works until its slowest scene is done. So only a crowded one gets further cycles."""
    rugged = stage.to_gain > WORTH * point.value if stage.done == 1 else stage.to_gain.isinf()
    reached = _improved(problem, point, rugged, partial(_annealed, stage=stage))
    steps = _CLIMB_STEPS if stage.done == 1 else _FEW_STEPS
    reached, ahead = problem.gradient_ascent(reached, steps, stage.tolerance)
    reached = point.better_of(problem.evaluate(reached))
    gain = reached.value - point.value
    onward = _crowded(problem, reached) if stage.done == 1 else gain > WORTH * point.value / 4
    return reached, ahead.minimum(gain).masked_fill(rugged & onward, math.inf)


def _trusts_level(problem: Problem) -> bool:
    """A user's function may have any offset, and a cell has too many ways to share its antennas."""
    single = problem.users == 1 and not isinstance(problem.objective, CustomObjective)
    return single and not any(map(_has_cliff, problem.elements))


def _has_cliff(element: Element) -> bool:
    """Below the first power, a beam ends so abruptly that no climb sees what its edge could cut."""
    return getattr(element.pattern, "directivity", 1) < 1


def _has_edge(element: Element) -> bool:
    """From the third power of a cosine up, a beam fades so smoothly that it has none."""
    return not element.plain or getattr(element.pattern, "directivity", 0) < 3


def _expected(problem: Problem, point: Point, gain: Tensor, stage: Stage) -> Tensor:
    """``[B]`` what the next cycle may gain, after one that brought ``gain``."""
    if stage.done == 1:
        # The first cycle's gain over mere climbing says nothing of the next.
        return 2 * WORTH * point.value
    expected = gain.maximum(_MEMORY * stage.to_gain)
    if stage.done == 2:
        return expected.maximum(2 * _HARD * point.value * _crowded(problem, point))
    return expected


def _improved(
    problem: Problem, point: Point, wanted: Tensor, search: Callable[[Problem, Point], Point]
) -> Point:
    """``point``, or for the problems where it is ``wanted``, what ``search`` finds if better."""
    if len(rows := wanted.nonzero()[:, 0]) == 0:
        return point
    own = point[rows]
    return point.index_copy(rows, own.better_of(search(problem[rows], own)))


def _annealed(problem: Problem, point: Point, stage: Stage) -> Point:
    """A cycle of annealing. The first starts afresh."""
    annealer = BasinHopping(problem, point, Schedule.suiting(problem), stage.draws)
    if stage.done > 1:
        return annealer.onward(stage.done - 1)
    return annealer.afresh(2 if problem.BATCHED else 1)


def _crowded(problem: Problem, point: Point) -> Tensor:
    """``[B]`` whether the channel has nearly full rank, and not just because of a few paths.

    Either there are more streams than the paths explain, or more paths than could be served.
    """
    streams, fewest = problem.count_streams(point), min(panel.count for panel in problem.panels)
    paths = PathDirections.of(problem, point).reachable_count[:, 0]
    explained = (paths + EXTRA_DIRECT_MODES) * (2 if problem.elements[0].slants else 1)
    unexplained = (streams > explained) & (2 * streams > fewest)
    return unexplained | ((paths > fewest) & (4 * streams >= 3 * fewest))


def _second_opinion(problem: Problem, point: Point, stage: Stage) -> Point:
    """The better of several new chains and the paper's method, which does well on near panels."""
    upright = problem.project_start(*simple.upright(problem, 0), held=point)
    published = iterate(problem, upright, ao.step, _AS_PUBLISHED, 0)
    return published.point.better_of(_new_chains(problem, point, stage))


def _new_chains(problem: Problem, point: Point, stage: Stage) -> Point:
    schedule = Schedule.suiting(problem).times(_HARD_CHAINS)
    return BasinHopping(problem, point, schedule, stage.draws.substream()).afresh(2)
