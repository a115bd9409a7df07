"""Asking whether a scene has more than one optimum, by climbing from several starts."""

import math
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.seeds import RandomStream
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.solvers.path_directions import PathDirections

# Annealing is worth its time where it may gain this share of the capacity.
WORTH = 2.5e-3
# Each antenna of a scattered start tries its own basin, so a small panel needs more such starts.
_ANTENNAS_TRIED = 16
# The share of its antennas that look anywhere. The others look along the paths.
_ANYWHERE = 0.2
# From there, a scene with one optimum is level with it within this many joint steps.
_STEPS = 8
# Large arrays give up on that if, after a few steps, the climbs are still this share apart.
_FIRST_STEPS, _FAR_APART = 2, 0.05
# A climb that was cut short may have this many of its next step's gains ahead of it.
_STEPS_AHEAD = 10


class _Scattering(NamedTuple):
    """What is random in ``S`` scattered starts of a panel. It is the same for all scenes."""

    places: Tensor  # [S, A], which choose the paths
    free: Tensor  # [S, A, 1], whether an antenna looks anywhere instead
    anywhere: Tensor  # [S, A, 3]
    roll: Tensor  # [S, A]


def survey(
    problem: Problem, point: Point, tolerance: float, seed: int, care: int = 1
) -> tuple[Point, Tensor]:
    """The best of short climbs from ``point`` and from scattered starts.

    Args:
        care: Multiplies the number of those starts and of their steps, and narrows what is level.

    Returns:
        That point, and ``[B]`` what it has to gain: infinite unless the climbs end level.
    """
    fewest = min(compress(map(len, problem.antenna_groups), problem.rotates))
    others, aims = (
        care * math.ceil(_ANTENNAS_TRIED / fewest),
        PathDirections.at_ends(problem, point),
    )

    def starts(end: int) -> Tensor:
        own = problem.split_panels(point.boresights[end], 1, end)
        if not problem.rotates[end]:
            return problem.merge_panels(own.expand(-1, 1 + others, -1, -1), end)
        drawn = _scattering(seed, end, others, own.shape[2], problem.max_zeniths[end])
        places, free, anywhere, roll = (part.to(own.device) for part in drawn)
        directions = anywhere.where(free, aims[end].pick(end, places))
        if problem.users > 1:
            # A weak downlink serves one user alone, which no climb reaches from a shared panel.
            directions[:, 0] = aims[end].take(end, aims[end].rates.argmax(1, keepdim=True))
        scattered = problem.steer(directions, end, roll)
        return problem.merge_panels(torch.cat([own, scattered], 1), end)

    many, steps = problem.repeat_interleave(1 + others), care * _STEPS
    if problem.large and not problem.BATCHED:
        reached, to_gain = _wary_climb(
            many, Point(starts(0), starts(1)), 1 + others, steps, tolerance
        )
    else:
        reached, to_gain = many.gradient_ascent(Point(starts(0), starts(1)), steps, tolerance)
    lowest, highest = reached.value.view(len(problem), -1).aminmax(dim=1)
    doubt = highest - lowest + _STEPS_AHEAD * to_gain.view(len(problem), -1).amax(1)
    best = reached.best_indices(1 + others)
    return reached[best], to_gain[best].where(doubt < highest.abs() * (WORTH / care), math.inf)


def _wary_climb(
    many: Problem, point: Point, times: int, steps: int, tolerance: float
) -> tuple[Point, Tensor]:
    """Climb on only where the ``times`` climbs of a problem are still close after a few steps."""
    point, to_gain = many.gradient_ascent(point, _FIRST_STEPS, tolerance)
    lowest, highest = point.value.view(-1, times).aminmax(dim=1)
    rows = (lowest > (1 - _FAR_APART) * highest).repeat_interleave(times).nonzero()[:, 0]
    further, to_gain[rows] = many[rows].gradient_ascent(point[rows], steps, tolerance)
    return point.index_copy(rows, further), to_gain


@lru_cache(maxsize=16)
def _scattering(seed: int, end: int, starts: int, antennas: int, max_zenith: float) -> _Scattering:
    draws = RandomStream(seed, torch.device("cpu")).substream(4)
    # One shift for both panels puts them on the same paths.
    shift, draws = draws.uniform(starts, 1), draws.substream(1 + end)
    return _Scattering(
        draws.stratified(starts, antennas, shift),
        draws.stratified(starts, antennas)[..., None] < _ANYWHERE,
        cap.from_square(draws.uniform(starts, antennas, 2), max_zenith),
        2 * math.pi * draws.uniform(starts, antennas),
    )
