"""Solving one chunk of scenes: a start, a run of a method, and further runs where asked for."""

from dataclasses import replace

import torch
from torch import Tensor

from ratorch.kernels.problem import Point, Problem
from ratorch.model.mount import roll_of
from ratorch.model.scenes import Scenes
from ratorch.model.seeds import Draws
from ratorch.solvers import codebook
from ratorch.solvers.loop import Limits, Record, Run, Step, iterate
from ratorch.solvers.methods import METHODS
from ratorch.solvers.options import Options
from ratorch.solvers.solution import Solution, Status, deferred
from ratorch.solvers.survey import survey
from ratorch.starts import Start
from ratorch.starts.annealing import Annealer, Schedule

Pair = tuple[Tensor, Tensor]

# A thorough search has this many times the chains, for so many cycles.
_THOROUGH_CHAINS, _THOROUGH_CYCLES = 6, 5


def search(
    scenes: Scenes, start: Start | Pair, options: Options, record: Record | None
) -> Solution:
    """Solve ``scenes``, which hold whole groups, from a start or from given boresights."""
    # The caller's modes must not reach the search, and would not reach a worker thread anyway.
    with torch.inference_mode(), torch.autocast(scenes.device.type, enabled=False):
        problem, step = options.problem(scenes), METHODS[options.method].step
        limits = Limits(options.iteration_limit, options.tolerance, record)
        run = iterate(problem, _first(problem, start, options.seed), step, limits, options.seed)
        if options.thorough:
            run = _thorough(problem, run, step, limits, options.seed)
        if options.codebook:
            chains = _THOROUGH_CHAINS if options.thorough else 1
            run = codebook.search(
                problem, run.point, options.codebook, limits, options.seed, chains
            )
        return _solution(problem, run)


def widest(options: Options, scenes: Scenes) -> int:
    """The most chains that a scene has at once, beyond those of a plain search."""
    antennas = scenes.tx.count + scenes.rx.count
    chains = codebook.chains(antennas) if options.codebook else 1
    return chains * (_THOROUGH_CHAINS if options.thorough else 1)


def capacities(problem: Problem, point: Point) -> Tensor:
    """The usual record: the capacity, also where the objective is a single stream's rate."""
    if problem.single_stream:
        point = replace(problem, single_stream=False).at(Point(*point.boresights))
    assert point.rates is not None
    return point.rates


def _first(problem: Problem, start: Start | Pair, seed: int) -> Point:
    """A start leaves a panel upright if it does not turn. Given boresights hold for it too."""
    if isinstance(start, tuple):
        tx, rx = (boresights[:: problem.group] for boresights in start)
        return replace(problem, turns=(True, True)).placed(tx, rx)
    return problem.placed(*start(problem, seed))


def _thorough(problem: Problem, run: Run, step: Step, limits: Limits, seed: int) -> Run:
    """Run the method again, after a wider survey and, if that is not level, many chains."""
    draws = Draws(seed, problem.scenes.device).aside(2)
    start, to_gain = survey(problem, run.point, limits.tolerance, draws.seed, _THOROUGH_CHAINS)
    rows = (to_gain.isinf() | (start.value > run.point.value + limits.tolerance)).nonzero()[:, 0]
    if len(rows) == 0:
        return run
    problem, start = problem[rows], start[rows]
    schedule = Schedule.suiting(problem).times(_THOROUGH_CHAINS)
    start = start.better_of(Annealer(problem, start, schedule, draws).afresh(_THOROUGH_CYCLES))
    return run.improved(rows, iterate(problem, Point(*start.boresights), step, limits, seed + 1))


def _solution(problem: Problem, run: Run) -> Solution:
    scenes, point = problem.scenes, run.point
    if problem.single_stream:
        problem, point = replace(problem, single_stream=False), Point(*point.boresights)
    point, root = problem.precoded(point)
    root = root.flatten(0, 1) * scenes.power.double().sqrt().reshape(-1, 1, 1)
    status = torch.full_like(run.iterations, Status.CONVERGED)
    if any(problem.turns):
        status = status.masked_fill(~run.converged, Status.MAX_ITERATIONS)
    status = status.masked_fill(point.value == 0, Status.NO_SIGNAL)
    status = status.masked_fill(point.value.isnan(), Status.FAILED)

    def for_each_scene(values: Tensor) -> Tensor:
        return values if problem.group == 1 else values.repeat_interleave(problem.group, 0)

    return Solution(
        tx=for_each_scene(point.tx[..., :3]).to(scenes.dtype),
        rx=for_each_scene(point.rx[..., :3]).to(scenes.dtype),
        capacity=capacities(problem, point).flatten().to(scenes.dtype),
        covariance=deferred(root.to(scenes.dtype.to_complex())),
        iterations=for_each_scene(run.iterations),
        status=for_each_scene(status),
        tx_roll=for_each_scene(roll_of(point.tx)).to(scenes.dtype),
        rx_roll=for_each_scene(roll_of(point.rx)).to(scenes.dtype),
        history=None if run.history is None else run.history.flatten(0, 1).to(scenes.dtype),
    )
