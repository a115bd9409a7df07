"""Running a solver against the clock, on one core, and scoring its progress on the true scenes."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ratorch.model.scenes import Scenes
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.solvers import chunks
from ratorch.solvers.evaluation import evaluate
from ratorch.solvers.initialisers.resolve import resolve_init
from ratorch.solvers.options import Options
from ratorch.solvers.search import Start, capacities, search, select_start
from ratorch.solvers.solution import Solution, join_histories
from ratorch.studies.traces import Array, Trace
from ratorch.tasks.cell_values import bind, select_cells
from ratorch.training.task_solver import Scores, TaskSolver

Result = TypeVar("Result")

# A warm-up of this size makes a method use, and so compile, all of its kernels.
_WARM_UP_PROBLEMS, _WARM_UP_ITERATIONS = 2, 3


@dataclass(frozen=True)
class TimedRuns:
    """Traces the runs of one solver on the ``observed`` scenes, which may be the ``truth``."""

    truth: Scenes
    observed: Scenes
    options: Options

    @cached_property
    def solver(self) -> TaskSolver:
        """The solver of the task."""
        return TaskSolver(self.options.task, self.options.codebook, self.options.backend)

    def trace(self, init: Any, warm_up: bool = True) -> Trace:
        """Time the run from any ``init`` of :func:`solve`."""
        if warm_up:
            few = self.first_problems()
            rows = slice(len(few.truth))
            is_given = isinstance(init, tuple)
            few.trace(tuple(part[rows] for part in init) if is_given else init, warm_up=False)
        is_plain = self.solver.is_plain and not self.options.is_nonlinear(self.truth)
        if is_plain and self.observed is self.truth:
            return self._trace_iterations(init)
        return self._trace_solves(init)

    def trace_search(self, draws: list[Scenes]) -> Trace:
        """Time the default search for boresights that serve all ``draws`` of the scenes."""
        task, seed = self.options.task, self.options.seed
        rows = torch.arange(len(draws) * len(self.truth), device=self.truth.device)
        rows = rows.view(len(draws), -1, task.layout.size).transpose(0, 1)
        grouped = task.replace(group=task.group * len(draws))
        scenes = Scenes.cat(draws)[rows.flatten()].replace(layout=grouped.layout)
        runs = TimedRuns(scenes, scenes, replace(self.options, task=grouped))
        few = runs.first_problems()
        few.solver.solve(few.truth, max_iterations=_WARM_UP_ITERATIONS)
        solution, seconds = self.timed(partial(runs.solver.solve, scenes, seed=seed))
        return self._trace_of([self._score(solution)], [seconds], [np.nan])

    def first_problems(self) -> "TimedRuns":
        """Return brief runs on a few problems, which pay for compiling and for first calls."""
        task = self.options.task
        truth = self.truth[: _WARM_UP_PROBLEMS * task.layout.size]
        observed = truth if self.observed is self.truth else self.observed[: len(truth)]
        cells = slice(len(truth) // task.links)
        task = select_cells(bind(task, self.truth), cells, len(self.truth) // task.links)
        limit = min(self.options.max_iterations, _WARM_UP_ITERATIONS)
        return TimedRuns(truth, observed, replace(self.options, task=task, max_iterations=limit))

    def timed(self, work: Callable[[], Result]) -> tuple[Result, float]:
        """Do ``work`` on one core, and return its result and its seconds."""

        def run() -> tuple[Result, float]:
            began = self._clock()
            result = work()
            return result, self._clock() - began

        # A compiled kernel has one core, but torch would give a network all. With several threads,
        # chunks.run limits each to one core, and only one gets work here.
        threads = torch.get_num_threads() if self.truth.device.type == "cpu" else 1
        (timed_result,) = chunks.run(lambda _: run(), [slice(None)], threads)
        return timed_result

    def _clock(self) -> float:
        """Read the CPU time, which other programs do not affect, or else the time of day [s]."""
        if self.truth.device.type != "cpu":
            self.truth.power.cpu()  # Waits until a GPU has finished.
            return time.perf_counter()
        # Windows counts CPU time in steps of 16 ms, which is longer than an iteration.
        return time.perf_counter() if sys.platform == "win32" else time.process_time()

    def _trace_iterations(self, init: Any) -> Trace:
        """Solve single links chunk by chunk, and read the clock after each iteration."""
        scenes = self.truth
        with torch.no_grad():
            start, _ = resolve_init(init, scenes, scenes, self.options)
        # A network needs chunks that are small enough to hold their links, so all starts get those.
        slices, _ = chunks.plan(scenes, 1, 1, None, holds_links=True)
        parts, _ = self.timed(
            lambda: [self._trace_chunk(scenes[rows], select_start(start, rows)) for rows in slices]
        )
        histories, seconds = zip(*parts, strict=True)
        return Trace(join_histories(histories).numpy(), join_histories(seconds).sum(0).numpy())

    def _trace_chunk(self, scenes: Scenes, start: Start) -> tuple[Tensor, Tensor]:
        """Return the capacities ``[B, T + 1]`` and the elapsed seconds ``[1, T + 1]``."""
        seconds: list[float] = []

        def record(problem: Problem, point: Point) -> Tensor:
            values = capacities(problem, point)
            seconds.append(self._clock() - began)
            return values

        began = self._clock()
        history = search(scenes, start, self.options, record).history
        assert history is not None
        return history.double().cpu(), torch.from_numpy(np.array([seconds]))

    def _trace_solves(self, init: Any) -> Trace:
        """Time whole solves with limits of 0, 1, 2, 4 and more iterations.

        A history would not do: a solve ends with steps of its own, such as the best precoders, and
        only its result can be scored on the true scenes.
        """
        options, values, seconds, limits = self.options, [], [], [0]
        keywords = {"method": options.method, "tolerance": options.tolerance, "seed": options.seed}
        run = partial(self.solver.solve, self.observed, init=init, **keywords)
        while True:
            solution, elapsed = self.timed(partial(run, max_iterations=limits[-1]))
            values.append(self._score(solution))
            seconds.append(elapsed)
            if limits[-1] == options.max_iterations or solution.iterations.max() < limits[-1]:
                return self._trace_of(values, seconds, limits)
            limits.append(min(max(2 * limits[-1], 1), options.max_iterations))

    def _score(self, solution: Solution) -> Array:
        """Return each problem's objective on the true scenes, or NaN if it is infeasible."""
        if self.observed is not self.truth:
            solution = evaluate(self.truth, solution, adapt=True)
        values, feasible = Scores.of(solution)
        return values.where(feasible, torch.nan).numpy(force=True)

    def _trace_of(self, values: list[Array], seconds: list[float], limits: list[Any]) -> Trace:
        sign = -1 if self.options.task.minimises else 1
        return Trace(np.stack(values, 1), np.maximum.accumulate(seconds), np.array(limits), sign)
