"""Solving one chunk of scenes: starts, runs of a method, and the choice among the runs."""

from dataclasses import replace

import torch
from torch import Tensor

from ratorch.model.scenes import Scenes
from ratorch.problem.modes import adjoint
from ratorch.problem.problem import Point, Problem
from ratorch.solvers import codebook
from ratorch.solvers.loop import Record, Run, iterate
from ratorch.solvers.methods import METHODS
from ratorch.solvers.options import Options
from ratorch.solvers.restarts import Pair, restarted
from ratorch.solvers.solution import Solution, Status
from ratorch.starts import Start


def search(
    scenes: Scenes, start: Start | Pair, options: Options, record: Record | None
) -> Solution:
    """Solve ``scenes``, which hold whole groups, from a start or from given boresights."""
    # The caller's modes must not reach the search, and would not reach a worker thread anyway.
    with torch.inference_mode(), torch.autocast(scenes.device.type, enabled=False):
        return _search(scenes, start, options, record)


def _search(
    scenes: Scenes, start: Start | Pair, options: Options, record: Record | None
) -> Solution:
    method = METHODS[options.method]
    link = scenes.snr_link().map(lambda tensor: tensor.unflatten(0, (-1, options.group)))
    problem = Problem(link, options.turns, method.single_stream)
    # A start leaves a panel upright if it does not turn. Given boresights hold for it too.
    pinned = problem.pinned()
    if isinstance(start, tuple):
        first = problem.feasible(start[0][:: options.group], start[1][:: options.group])
    else:
        first = pinned.feasible(*start(pinned, options.seed))

    limits = options.iteration_limit, options.tolerance, record
    run = iterate(problem, problem.at(*first), method.step, *limits)
    run = restarted(problem, run, method.step, options.restarts(), options.seed, limits)
    if options.codebook:
        step, rounded = codebook.search(problem, options.codebook)
        run = iterate(problem, problem.at(*rounded(*run.point.boresights)), step, *limits)
        restarts = options.codebook_restarts(scenes.tx.count + scenes.rx.count)
        run = restarted(problem, run, step, restarts, options.seed, limits, rounded)
    return _solution(scenes, problem, run, options)


def _water_filled(problem: Problem, point: Point) -> Point:
    if not problem.single_stream:
        return point
    return replace(problem, single_stream=False).at(point.tx, point.rx)


def capacities(problem: Problem, point: Point) -> Tensor:
    """The usual record: the capacity, also where the objective is a single stream's rate."""
    return _water_filled(problem, point).rates


def _solution(scenes: Scenes, problem: Problem, run: Run, options: Options) -> Solution:
    point = _water_filled(problem, run.point)
    root = point.root.flatten(0, 1) * scenes.power.double().sqrt().reshape(-1, 1, 1)
    value = point.value
    status = torch.full_like(run.iterations, Status.CONVERGED)
    if any(options.turns):
        status = status.masked_fill(~run.converged, Status.MAX_ITERATIONS)
    status = status.masked_fill(value == 0, Status.NO_SIGNAL)
    status = status.masked_fill(value.isnan(), Status.FAILED)

    def for_each_scene(values: Tensor) -> Tensor:
        return values[:, None].expand(-1, options.group, *values.shape[1:]).flatten(0, 1)

    return Solution(
        tx=for_each_scene(point.tx[:, 0]).to(scenes.dtype),
        rx=for_each_scene(point.rx[:, 0]).to(scenes.dtype),
        capacity=point.rates.flatten().to(scenes.dtype),
        covariance=(root @ adjoint(root)).to(scenes.dtype.to_complex()),
        iterations=for_each_scene(run.iterations),
        status=for_each_scene(status),
        history=None if run.history is None else run.history.flatten(0, 1).to(scenes.dtype),
    )
