"""Gradient ascent from several starts, which shows whether a scene has more than one optimum."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ratorch.model.link import RX, TX
from ratorch.model.seeds import RandomStream
from ratorch.problem.constants import INFEASIBLE
from ratorch.problem.point import Point, best_indices
from ratorch.problem.problem import Problem
from ratorch.solvers.path_directions import PathDirections
from ratorch.solvers.policy import Policy
from ratorch.solvers.sampling import BoresightSampler


def multistart(
    problem: Problem, point: Point, policy: Policy, tolerance: float, seed: int
) -> tuple[Point, Tensor]:
    """Return the best of short gradient ascents from ``point`` and from random starts.

    Returns:
        That point, and ``[B]`` its predicted improvement: that of one more gradient step if the
        ascents agree, and infinity if they do not.
    """
    count = 1 + policy.strongest_path_start + policy.random_starts
    random, repeated = RandomStream(seed, point.tx.device), problem.repeat_interleave(count)
    starts = _starts(problem, point, policy, random)
    if point.variables:
        starts = replace(starts, variables=point.repeat_interleave(count).variables)
    if policy.draws_variables:
        is_drawn = torch.arange(len(repeated), device=point.tx.device) % count > 0
        starts = repeated.draw_variables(starts, count, is_drawn, random)
    first_stage, *later_stages = policy.multistart_steps
    ascended, predicted = repeated.gradient_ascent(starts, first_stage, tolerance)
    for steps in later_stages:
        lowest, highest = ascended.value.view(-1, count).aminmax(dim=1)
        may_agree = highest - lowest <= policy.far_apart * highest.abs()
        rows = may_agree.repeat_interleave(count).nonzero()[:, 0]
        if len(rows) == 0:
            break
        further, predicted[rows] = repeated[rows].gradient_ascent(ascended[rows], steps, tolerance)
        ascended = ascended.index_copy(rows, further)

    lowest, highest = ascended.value.view(-1, count).aminmax(dim=1)
    spread = highest - lowest + policy.steps_ahead * predicted.view(-1, count).amax(1)
    starts_agree = spread.abs() < policy.agreement * highest.abs()
    if policy.draws_variables:
        starts_agree &= highest > INFEASIBLE

    winners = best_indices(ascended.value, count)
    best = problem.evaluate(ascended[winners])
    if point.values is not None:
        best = point.better_of(best)
    return best, predicted[winners].where(starts_agree, math.inf)


def _starts(problem: Problem, point: Point, policy: Policy, random: RandomStream) -> Point:
    """Return the starts of each problem in a row: ``point``, and those that the policy adds."""
    if not (policy.strongest_path_start or policy.random_starts):
        return Point(*point.boresights)
    paths, shifts = PathDirections.of(problem, point), random.uniform(policy.random_starts, 1)

    def at_end(end: int) -> Tensor:
        given = problem.split_panels(point.boresights[end], 1, end)
        others = given.expand(-1, policy.strongest_path_start + policy.random_starts, -1, -1)
        if problem.rotates[end]:
            sampler = BoresightSampler(problem, paths, end, random)
            directions = [sampler.strongest_path()] if policy.strongest_path_start else []
            directions += [sampler.assignment(shifts)] if policy.random_starts else []
            others = sampler.orient(torch.cat(directions, 1))
        return problem.merge_panels(torch.cat([given, others], 1), end)

    return Point(at_end(TX), at_end(RX))
