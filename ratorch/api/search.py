"""Solving one chunk of scenes: starts, runs of a method, and the choice among the runs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ratorch.api.options import Options
from ratorch.model.scenes import Scenes
from ratorch.solvers import METHODS, codebook
from ratorch.solvers.loop import Record, Run, Step, iterate
from ratorch.solvers.modes import adjoint
from ratorch.solvers.problem import Point, Problem
from ratorch.solvers.solution import Solution, Status
from ratorch.starts import Start, learned, simple

Pair = tuple[Tensor, Tensor]

CODEBOOK_RUNS = 12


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

    others = [_restart(pinned, options.seed, index) for index in range(1, options.runs)]
    run = _best_run(problem, first, others, method.step, options, record)
    if options.codebook:
        run = _search_codebook(problem, run, options, record)
    return _solution(scenes, problem, run, options)


def _restart(problem: Problem, seed: int, index: int) -> Pair:
    """Start number ``index`` of several. The kinds alternate, since each finds other optima."""
    kinds: list[Start] = [partial(learned.learned, draws=1), simple.spread, simple.random]
    kind = simple.line_of_sight if index == 1 else kinds[index % 3]
    return problem.feasible(*kind(problem, 1000 * (seed + 1) + index))


def _best_run(
    problem: Problem,
    first: Pair,
    others: Sequence[Pair],
    step: Step,
    options: Options,
    record: Record | None,
) -> Run:
    """Run ``step`` from all starts in one batch, and keep each problem's best run."""
    limits = options.iteration_limit, options.tolerance, record
    if not others:
        return iterate(problem, problem.at(*first), step, *limits)
    tx, rx = (
        torch.cat([first[end], *(other[end] if turns else first[end] for other in others)])
        for end, turns in enumerate(problem.turns)
    )
    rows = torch.arange(len(problem), device=tx.device)
    repeated = problem[rows.repeat(1 + len(others))]
    run = iterate(repeated, repeated.at(tx, rx), step, *limits)
    values = run.point.value.view(-1, len(problem)).nan_to_num(-1)
    # The earliest of the runs that tie up to rounding, so that rounding does not choose.
    best = (values >= values.amax(0) * (1 - 1e-10)).byte().argmax(0) * len(problem) + rows
    return Run(*(None if part is None else part[best] for part in run))  # type: ignore[arg-type]


def _search_codebook(
    problem: Problem, continuous: Run, options: Options, record: Record | None
) -> Run:
    """Search from the rounded continuous answer, and from rounded restarts."""
    sides = (problem.link.tx, problem.link.rx)
    tx, rx = (
        book.entries(side.max_zenith).to(side.rays) if turns else side.rays
        for book, side, turns in zip(options.codebook, sides, problem.turns, strict=True)
    )

    def rounded(pair: Pair) -> Pair:
        return (
            codebook.nearest(tx, pair[0]) if problem.turns[0] else pair[0],
            codebook.nearest(rx, pair[1]) if problem.turns[1] else pair[1],
        )

    count = max(options.runs, CODEBOOK_RUNS) if options.iteration_limit else 1
    others = [rounded(_restart(problem.pinned(), options.seed, i)) for i in range(1, count)]
    first = rounded((continuous.point.tx, continuous.point.rx))
    return _best_run(problem, first, others, partial(codebook.step, (tx, rx)), options, record)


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
    status = status.masked_fill(value == 0, Status.NO_SIGNAL).masked_fill(
        value.isnan(), Status.FAILED
    )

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
