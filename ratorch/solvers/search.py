"""Solving one chunk of scenes: a start, a run of a method, and further runs where asked for."""

from dataclasses import replace

import torch
from torch import Tensor

from ratorch.backends.torch.general_problem import TorchGeneralProblem
from ratorch.model.mount import roll_of
from ratorch.model.scenes import Scenes
from ratorch.model.seeds import RandomStream
from ratorch.problem.objectives.base import Outcome
from ratorch.problem.objectives.custom import CustomObjective
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.solvers import codebook
from ratorch.solvers.annealing import BasinHopping, Schedule
from ratorch.solvers.continuation import sharpened, sharper
from ratorch.solvers.initialisers import Initialiser
from ratorch.solvers.loop import Limits, Record, Run, iterate
from ratorch.solvers.methods import METHODS, Method
from ratorch.solvers.multistart import WORTH, survey
from ratorch.solvers.options import Options
from ratorch.solvers.solution import Solution, Status, lazy_covariance

Pair = tuple[Tensor, Tensor]

# A thorough search has this many times the chains, for so many cycles.
_THOROUGH_CHAINS, _THOROUGH_CYCLES = 6, 5
_CANDIDATE_COPIES = 2


def search(
    scenes: Scenes, start: Initialiser | Pair, options: Options, record: Record | None
) -> Solution:
    """Solve ``scenes``, which hold whole groups, from a start or from given boresights."""
    # The caller's modes must not reach the search, and would not reach a worker thread anyway.
    with torch.inference_mode(), torch.autocast(scenes.device.type, enabled=False):
        problem, method = options.problem(scenes), METHODS[options.method]
        limits = Limits(options.iteration_limit, options.tolerance, record)
        # A thorough search begins as the usual one, so that it never ends lower.
        usual = limits._replace(tolerance=options.usual_tolerance)
        run = _run(problem, _first(problem, start, options.seed), method, usual, options.seed)
        if options.thorough:
            run = _thorough(problem, run, method, limits, options.seed)
        problem = [problem, *sharper(problem)][-1]
        if options.codebook:
            chains = _THOROUGH_CHAINS if options.thorough else 1
            run = codebook.search(
                problem, run.point, options.codebook, limits, options.seed, chains
            )
        return _solution(problem, run, options)


def max_chains(options: Options, scenes: Scenes) -> int:
    """The most chains that a scene has at once, beyond those of a plain search."""
    antennas = scenes.tx.count + scenes.rx.count
    chains = codebook.chains(antennas) if options.codebook else 1
    # An objective is asked about all of a motor's candidates at once.
    chains *= 1 if options.multi_user.is_link or options.backend != "torch" else _CANDIDATE_COPIES
    return chains * (_THOROUGH_CHAINS if options.thorough else 1)


def capacities(problem: Problem, point: Point) -> Tensor:
    """The usual record: each scene's rate, or the value of an objective of the user's own."""
    if isinstance(problem.objective, CustomObjective):
        assert point.values is not None
        return point.values.repeat_interleave(problem.users, 1)
    if problem.single_stream or problem.objective:
        return problem.outcome(point)[1].rates.flatten(1)
    assert point.values is not None
    return point.values


def _first(problem: Problem, start: Initialiser | Pair, seed: int) -> Point:
    """A start leaves a panel upright if it does not turn. Given boresights hold for it too."""
    if isinstance(start, tuple):
        tx, rx = (boresights[problem.first_scenes] for boresights in start)
        return replace(problem, rotates=(True, True)).project_start(tx, rx)
    return problem.project_start(*start(problem, seed))


def _run(problem: Problem, start: Point, method: Method, limits: Limits, seed: int) -> Run:
    run = iterate(problem, start, method.step, limits, seed)
    return sharpened(problem, run, start, method.polish, limits)


def _thorough(problem: Problem, run: Run, method: Method, limits: Limits, seed: int) -> Run:
    """Run the method again, after a wider survey and, if that is not level, many chains."""
    draws = RandomStream(seed, problem.scenes.device).substream(2)
    start, to_gain = survey(problem, run.point, limits.tolerance, draws.seed, _THOROUGH_CHAINS)
    gain = start.value - run.point.value
    if len(rugged := (to_gain.isinf() | (gain > WORTH * start.magnitude)).nonzero()[:, 0]):
        schedule, own = Schedule.suiting(problem).times(_THOROUGH_CHAINS), start[rugged]
        annealed = BasinHopping(problem[rugged], own, schedule, draws).afresh(_THOROUGH_CYCLES)
        start = start.index_copy(rugged, own.better_of(annealed))
    if len(rows := (to_gain.isinf() | (gain.abs() > limits.tolerance)).nonzero()[:, 0]) == 0:
        return run
    again = _run(problem[rows], Point(*start[rows].boresights), method, limits, seed + 1)
    return run.improved(rows, again)


def _solution(problem: Problem, run: Run, options: Options) -> Solution:
    scenes, size = problem.scenes, problem.group * problem.users
    point, outcome = problem.outcome(run.point)
    precoder = outcome.precoder.flatten(0, 2) * scenes.power.double().sqrt().reshape(-1, 1, 1)

    def for_each_scene(values: Tensor) -> Tensor:
        return values if size == 1 else values.repeat_interleave(size, 0)

    tx, rx = point.boresights
    if size > 1:
        tx, rx = (
            problem.by_scene(own, end).repeat_interleave(problem.group, 0).flatten(0, 1)
            for end, own in enumerate(point.boresights)
        )
    objective = None
    if not options.multi_user.is_link:
        objective = outcome.values.flatten().repeat_interleave(problem.users).to(scenes.dtype)
    return Solution(
        tx=tx[..., :3].to(scenes.dtype),
        rx=rx[..., :3].to(scenes.dtype),
        capacity=outcome.rates.flatten().to(scenes.dtype),
        covariance=lazy_covariance(precoder.to(scenes.dtype.to_complex())),
        iterations=for_each_scene(run.iterations),
        status=_status(problem, run, outcome).flatten(),
        tx_roll=roll_of(tx).to(scenes.dtype),
        rx_roll=roll_of(rx).to(scenes.dtype),
        history=None if run.history is None else run.history.flatten(0, 1).to(scenes.dtype),
        objective=objective,
    )


def _status(problem: Problem, run: Run, outcome: Outcome) -> Tensor:
    """``[B, G, K]``."""
    status = torch.full_like(outcome.rates, Status.CONVERGED, dtype=torch.long)
    if any(problem.rotates):
        status.masked_fill_(~run.converged[:, None, None], Status.MAX_ITERATIONS)
    total = outcome.rates.sum((1, 2), keepdim=True)
    status.masked_fill_(total == 0, Status.NO_SIGNAL)
    if isinstance(problem, TorchGeneralProblem):
        status.masked_fill_((outcome.rates == 0) & ~problem.reachable, Status.NO_SIGNAL)
        total = total + outcome.values.sum(1)[:, None, None]
    return status.masked_fill_(~total.isfinite(), Status.FAILED)
