"""Finishing a search whose objective was a smooth stand-in for one with kinks."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.solvers.loop import Limits, Run, Step, iterate

# Each stand-in is polished down to this share of the tolerance.
_FINER = 0.1


def sharper(problem: Problem) -> Iterator[Problem]:
    """The problem under each sharper stand-in for its objective, if there are any."""
    while problem.objective and (objective := problem.objective.next_approximation()):
        problem = replace(problem, objective=objective)
        yield problem


def sharpened(problem: Problem, run: Run, start: Point, polish: Step, limits: Limits) -> Run:
    """The run after polishing on each of those, with the true objective as its value.

    That counts as part of the run's last iteration. A ``start`` that was better is kept.
    """
    if not (limits.iterations and (stages := list(sharper(problem)))):
        return run
    point, finer = run.point, Limits(limits.iterations, _FINER * limits.tolerance)
    for problem in stages:
        point = iterate(problem, replace(point, values=None), polish, finer, 0).point
    before, after = (replace(p, values=o.values) for p, o in map(problem.outcome, (start, point)))
    point = before.better_of(after)
    history = run.history
    if history is not None and limits.record:
        ended = torch.arange(history.shape[-1], device=history.device) >= run.iterations[:, None]
        history = limits.record(problem, point)[..., None].where(ended[:, None], history)
    return run._replace(point=point, history=history)
