"""Finishing a search whose objective was a smooth stand-in for one with kinks."""

from dataclasses import replace

import torch

from ratorch.kernels.problem import Point, Problem
from ratorch.solvers.loop import Limits, Run, Step, iterate

# Each stand-in gets at most so many iterations, down to this share of the tolerance.
_ITERATIONS, _FINER = 8, 0.1


def sharpened(
    problem: Problem, run: Run, start: Point, polish: Step, limits: Limits
) -> tuple[Problem, Run]:
    """The sharpest problem, and the run polished on each stand-in up to it.

    That counts as part of the run's last iteration. A ``start`` that was better is kept.
    """
    if not (problem.objective and problem.objective.sharper() and limits.iterations):
        return problem, run
    point, brief = run.point, Limits(_ITERATIONS, _FINER * limits.tolerance)
    while problem.objective and (sharper := problem.objective.sharper()):
        problem = replace(problem, objective=sharper)
        point = iterate(problem, replace(point, rates=None), polish, brief, 0).point
    (point, after), (start, before) = problem.outcome(point), problem.outcome(start)
    point = start.where(before.values.mean(1) > after.values.mean(1), point)
    history = run.history
    if history is not None and limits.record:
        ended = torch.arange(history.shape[-1], device=history.device) >= run.iterations[:, None]
        history = limits.record(problem, point)[..., None].where(ended[:, None], history)
    return problem, run._replace(point=point, history=history)
