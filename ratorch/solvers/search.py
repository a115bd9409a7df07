"""The search on one chunk of scenes: a start, a run of the method, and further runs on request."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ratorch.model.link import RX, TX
from ratorch.model.scenes import Scenes
from ratorch.problem.constants import INFEASIBLE
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.problem.quasi_newton import MAX_COLUMNS
from ratorch.solvers import default_search
from ratorch.solvers.assembly import build_solution
from ratorch.solvers.codebook_search import count_chains, search_codebooks
from ratorch.solvers.continuation import closer_approximations, continue_run, follow_kinks
from ratorch.solvers.initialisers import Initialiser
from ratorch.solvers.loop import Record, Run, StoppingRule, iterate
from ratorch.solvers.methods import METHODS
from ratorch.solvers.options import Options
from ratorch.solvers.policy import THOROUGH_FACTOR, select_policy
from ratorch.solvers.solution import Solution
from ratorch.tasks.objectives import make_objective
from ratorch.tasks.programs import named_variables

Start = Initialiser | tuple[Any, ...]
"""A function that the search calls, or the orientations ``(tx, rx)`` of every scene.

A dict may follow them, with the variables and the geometry ``[B, ...]`` of an earlier solution.
"""

# About this many starts or chains of a nonlinear problem are held at once.
_NONLINEAR_CHAINS = 16


def select_start(start: Start, rows: slice) -> Start:
    """Return the start for some ``rows`` of the scenes."""
    if not isinstance(start, tuple):
        return start
    given = start[2] if len(start) > 2 else {}
    return start[TX][rows], start[RX][rows], {key: values[rows] for key, values in given.items()}


def search(scenes: Scenes, start: Start, options: Options, record: Record | None) -> Solution:
    """Solve ``scenes``, which hold whole groups, from an initialiser or from given boresights."""
    # The caller's modes must not reach the search, and would not reach a worker thread anyway.
    needs_autograd = options.is_nonlinear(scenes)
    no_autocast = torch.autocast(scenes.device.type, enabled=False)
    with torch.inference_mode(not needs_autograd), torch.no_grad(), no_autocast:
        if needs_autograd:
            scenes = scenes.map(Tensor.clone)
        problem, method, seed = options.problem(scenes), METHODS[options.method], options.seed
        stop = StoppingRule(options.iteration_limit, options.tolerance)
        if options.effort == "thorough" and not options.thorough:
            problem = _with_thorough_precoders(problem)
        # A thorough search begins as the normal one, so that it never ends lower.
        normal_stop = stop._replace(tolerance=options.usual_tolerance)

        def run_from(point: Point, stop: StoppingRule, seed: int) -> Run:
            run = iterate(problem, point, method.step, stop, seed, record)
            run = continue_run(problem, run, point, method.local_step, stop, record)
            if problem.search != "function" or options.method != "auto" or not stop.max_iterations:
                return run
            return follow_kinks(problem, run, build_nonlinear, stop.tolerance, record)

        def build_nonlinear() -> Problem:
            return options.problem(scenes.map(Tensor.clone), nonlinear=True)

        run = run_from(_first_point(problem, start, seed), normal_stop, seed)
        if options.thorough:
            explored = _explore(problem, run.point, normal_stop, seed + 1)
            run = run.better_of(run_from(explored, stop, seed + 2))
        problem = [problem, *closer_approximations(problem)][-1]
        if options.codebook:
            run = search_codebooks(
                problem, run.point, options.codebook, stop, options.thorough, seed, record
            )
        return build_solution(problem, run, options.task)


def max_chains(options: Options, scenes: Scenes) -> int:
    """Estimate how many times the memory of a plain search these options need."""
    chains = count_chains(scenes.tx.count + scenes.rx.count) if options.codebook else 1
    if options.backend == "torch" and not options.task.is_link:
        # The objective is evaluated on all candidates of an antenna at once.
        chains *= 2
    return chains * (THOROUGH_FACTOR if options.thorough else 1)


def working_memory(options: Options, scenes: Scenes) -> int:
    """Estimate the bytes that the objective needs for one problem, beside its channels."""
    task = options.task
    if options.backend != "torch" or task.links == 1 or task.is_custom:
        return 0
    ports = task.users * scenes.panels[task.layout.user_end].by_port().count
    chains = max_chains(options, scenes) if options.iteration_limit else 1
    return task.group * chains * make_objective(task, scenes).working_memory(ports)


def nonlinear_elements(options: Options, scenes: Scenes) -> int:
    """Estimate the memory of one problem's BFGS and position pass, in elements of a chunk."""
    if not options.is_nonlinear(scenes):
        return 0
    layout, moving = options.task.layout, options.moving_ends(scenes)
    antennas = [
        panel.count * count for panel, count in zip(scenes.panels, layout.panel_counts, strict=True)
    ]
    size = layout.group * sum(each.size for each in named_variables(options.task).values())
    size += 2 * sum(antennas[end] for end in (TX, RX) if options.rotates[end])
    size += 2 * sum(antennas[end] for end in moving)
    elements = size * min(size, MAX_COLUMNS) // 6
    if any(scenes.panels[end].region for end in moving):
        elements += 40 * layout.size * (scenes.paths.valid.shape[1] + 2 * max(antennas))
    return elements * _NONLINEAR_CHAINS * (THOROUGH_FACTOR if options.effort == "thorough" else 1)


def capacities(problem: Problem, point: Point) -> Tensor:
    """Return a history's usual column: each scene's rate, or an objective that is no rate."""
    assert point.values is not None
    if problem.objective and problem.objective.search == "function":
        is_infeasible = (point.values <= INFEASIBLE) & point.values.isfinite()
        values = problem.objective.reported(point.values).masked_fill(is_infeasible, torch.nan)
        return values.repeat_interleave(problem.links, 1)
    if problem.objective and problem.objective.search == "power":
        return problem.outcome(point)[1].values.repeat_interleave(problem.links, 1)
    if problem.single_stream or problem.objective:
        return problem.outcome(point)[1].rates.flatten(1)
    return point.values


def _first_point(problem: Problem, start: Start, seed: int) -> Point:
    """Project the start on the caps. Only given boresights can turn a panel that is held."""
    if isinstance(start, tuple):
        return problem.start_from(*select_start(start, slice(None)))  # type: ignore[misc]
    return problem.project_start(*start(problem, seed))


def _explore(problem: Problem, point: Point, stop: StoppingRule, seed: int) -> Point:
    """Run the default search from ``point`` with the thorough policy, whatever the method is."""
    step = partial(default_search.step, policy=select_policy(problem, thorough=True))
    start = _with_thorough_precoders(problem).optimise_precoders(replace(point, values=None))
    return iterate(problem, start, step, stop, seed).point


def _with_thorough_precoders(problem: Problem) -> Problem:
    """Return the problem that seeks its best precoders from many more starts."""
    return replace(problem, objective=problem.objective and problem.objective.thorough())
