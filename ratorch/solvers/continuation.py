"""Continuation for an objective with kinks, such as the min rate.

The search maximises a smooth approximation of such an objective. Its result then starts a local
search on a closer approximation, and so on until the closest.

A user's function has no such approximations. Where gradient steps have stalled at one of its kinks,
BFGS takes over, which can follow it.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ratorch.problem.constants import INFEASIBLE
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.solvers.loop import Record, Run, Step, StoppingRule, iterate

# Each approximation is solved to this share of the tolerance.
_TOLERANCE_FACTOR = 0.1
# A run has stalled if a gradient step still predicts this many times the tolerance. BFGS then gets
# this many evaluations.
_STALLED, _STEPS_ALONG_KINK = 2.0, 120


def closer_approximations(problem: Problem) -> list[Problem]:
    """Return the problem under each closer approximation. A smooth objective has none."""
    problems = []
    while problem.objective and (objective := problem.objective.next_approximation()):
        problem = replace(problem, objective=objective)
        problems.append(problem)
    return problems


def continue_run(
    problem: Problem,
    run: Run,
    start: Point,
    local_step: Step,
    stop: StoppingRule,
    record: Record | None,
) -> Run:
    """Refine a run on each closer approximation, and give it the true objective as its value.

    The work counts as part of the run's last iteration. Where ``start`` was better in the true
    objective, it is returned instead.
    """
    approximations = closer_approximations(problem)
    if not approximations or stop.max_iterations == 0:
        return run
    point, finer = run.point, stop._replace(tolerance=_TOLERANCE_FACTOR * stop.tolerance)
    for approximation in approximations:
        point = iterate(approximation, replace(point, values=None), local_step, finer).point
    closest = approximations[-1]
    point = _with_true_values(closest, start).better_of(_with_true_values(closest, point))

    return _ending_at(run, closest, point, record)


def follow_kinks(
    problem: Problem,
    run: Run,
    build_nonlinear: Callable[[], Problem],
    tolerance: float,
    record: Record | None,
) -> Run:
    """Go on with BFGS wherever a run has stopped although its gradient is not small.

    Args:
        build_nonlinear: Builds the same problem with the operations of a nonlinear one.
    """
    _, predicted = problem.gradient_ascent(run.point, 1, tolerance)
    has_stalled = predicted > _STALLED * tolerance * run.point.magnitude.clamp_max(1)
    rows = (run.converged & has_stalled).nonzero()[:, 0]
    if len(rows) == 0:
        return run
    with torch.inference_mode(False), torch.no_grad():
        start = Point(*run.point[rows].boresights).map(Tensor.clone)
        found, _ = build_nonlinear()[rows.clone()].gradient_ascent(
            start, _STEPS_ALONG_KINK, tolerance
        )
    better = run.point[rows].better_of(Point(found.tx, found.rx, found.values))
    return _ending_at(run, problem, run.point.index_copy(rows, better), record)


def _ending_at(run: Run, problem: Problem, point: Point, record: Record | None) -> Run:
    """Replace the end of a run, in its history too."""
    history = run.history
    if history is not None and record:
        columns = torch.arange(history.shape[-1], device=history.device)
        has_ended = columns >= run.iterations[:, None, None]
        history = record(problem, point)[..., None].where(has_ended, history)
    return run._replace(point=point, history=history)


def _with_true_values(problem: Problem, point: Point) -> Point:
    point, outcome = problem.outcome(point)
    if outcome.feasible is None:
        return replace(point, values=outcome.values)
    return replace(point, values=outcome.values.masked_fill(~outcome.feasible, INFEASIBLE))
