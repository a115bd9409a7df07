"""Running one solver on the same scenes from each kind of start, against the clock."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ratorch.backends.selection import select_backend
from ratorch.cluster import Progress
from ratorch.errors import InputError, expect
from ratorch.model.scenes import Scenes, expect_scenes, has_path
from ratorch.nn.network import Network
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.solvers import chunks
from ratorch.solvers.initialisers import INITIALISERS, Initialiser
from ratorch.solvers.initialisers.custom import start_from
from ratorch.solvers.initialisers.learned import inference_copy, learned
from ratorch.solvers.options import Options
from ratorch.solvers.search import Start, capacities, search, select_start
from ratorch.solvers.solution import join_histories
from ratorch.studies import algorithms
from ratorch.studies.algorithms import Algorithm, BoresightFile
from ratorch.studies.nearest_neighbour import NearestNeighbour
from ratorch.studies.start_report import Comparison
from ratorch.studies.traces import BUILT_IN_STARTS, LEARNED_STARTS, SIMPLE_STARTS, Trace
from ratorch.tasks.omitted_arguments import warn_if_cells
from ratorch.tasks.task import Task
from ratorch.training.dataset import Dataset
from ratorch.training.overlap import known_scenes, warn_if_known

Result = TypeVar("Result")

# A warm-up of this size makes a method use, and so compile, all of its kernels.
_WARM_UP_SCENES, _WARM_UP_ITERATIONS = 2, 3


def compare(
    scenes: Scenes,
    *,
    network: nn.Module | None = None,
    dataset: Dataset | None = None,
    method: str = "ao",
    max_iterations: int = 100,
    tolerance: float = 1e-3,
    seed: int = 0,
    progress: Progress | None = None,
    backend: str = "auto",
    starts: Mapping[str, Any] | Sequence[Any] = (),
) -> Comparison:
    """Solve ``scenes`` from the learned starts and from their baselines, and time each run.

    The learned starts are the two shipped networks, ``learned-fast`` and ``learned``. The baselines
    are the annealed, upright, random, line-of-sight and spread starts, and random restarts for as
    long as the slower network took. A time includes building the channel and finding the start.
    Every start is warmed up first, works on the same chunks of scenes, and has one core of a CPU.

    Args:
        network: Your own network, which replaces both shipped ones and is called ``learned``. It
            may also be any module from scenes to boresights, which then makes one proposal.
        dataset: Adds the start that is copied from the nearest labelled scene.
        method: The solver. It and the arguments below are those of :func:`solve`.
        progress: Called with the number of starts done and their total.
        starts: Starts of your own, as a list or by name: functions from scenes to boresights,
            ``"module:function"``, or ``.npz`` and ``.mat`` files of ``tx`` and ``rx``.

    Returns:
        An object with ``verdict()``, ``summary()``, ``figure(view)`` and ``save(folder)``.
    """
    _check_inputs(scenes, network, dataset)
    options = Options(
        method=method,
        max_iterations=max_iterations,
        tolerance=tolerance,
        seed=seed,
        backend=backend,
    )
    options.backend = select_backend(options.backend, scenes, options.obstacle(scenes))
    initialisers = _built_in_starts(scenes, network, dataset)
    custom_starts = _load_custom_starts(starts, scenes)
    if network is not None and not isinstance(network, Network):
        custom_starts = {"learned": partial(start_from, network)} | custom_starts

    traces: dict[str, Trace] = {}
    # The table lists the learned starts first, whichever kind they are.
    names = [name for name in BUILT_IN_STARTS if name in initialisers or name in custom_starts]
    names += [name for name in custom_starts if name not in names]
    for name in names:
        if name in initialisers:
            traces[name] = _trace_initialiser(scenes, initialisers[name], options)
        else:
            traces[name] = _trace_algorithm(scenes, name, custom_starts[name], options)
        if progress:
            progress(len(traces), len(names) + 1)
    budget = max(traces[name].seconds[-1] for name in LEARNED_STARTS if name in traces)
    traces["random-restarts"] = _restart_randomly(scenes, traces["random"], budget, options)

    stored = [name for name, start in custom_starts.items() if isinstance(start, BoresightFile)]
    return Comparison(traces, options.to_dict(), has_path(scenes).numpy(force=True), tuple(stored))


def _check_inputs(scenes: Scenes, network: nn.Module | None, dataset: Dataset | None) -> None:
    expect_scenes(scenes)
    expect("network", network, nn.Module, "load_network", optional=True)
    expect("dataset", dataset, Dataset, "Dataset.load", optional=True)
    if len(scenes) == 0:
        raise InputError("scenes: there are none to compare on")
    if not has_path(scenes).any():
        raise InputError("scenes: none has a path to compare on; choose other receivers")
    warn_if_cells(scenes, "compare")
    warn_if_known(scenes, known_scenes(network, dataset))


def _built_in_starts(
    scenes: Scenes, network: nn.Module | None, dataset: Dataset | None
) -> dict[str, Initialiser]:
    initialisers = {name: INITIALISERS[name] for name in ("annealed", *SIMPLE_STARTS)}
    if network is None:
        initialisers |= {name: INITIALISERS[name] for name in LEARNED_STARTS}
    elif isinstance(network, Network):
        initialisers["learned"] = partial(learned, network=inference_copy(network, scenes.device))
    if dataset is not None:
        initialisers["nearest-neighbour"] = NearestNeighbour(dataset, scenes)
    return initialisers


def _load_custom_starts(starts: Any, scenes: Scenes) -> dict[str, Algorithm]:
    """Load and name the user's starts: one, a list, or a dictionary by name."""
    if isinstance(starts, Mapping):
        named = list(starts.items())
    else:
        sources = starts if isinstance(starts, list | tuple) else [starts]
        named = [("", source) for source in sources]
    loaded: dict[str, Algorithm] = {}
    for given_name, source in named:
        algorithm = algorithms.load_algorithm(source)
        name = given_name or algorithms.default_name(source)
        if name in loaded or name in BUILT_IN_STARTS:
            raise InputError(f"starts: two are called {name!r}; give yours another name")
        if isinstance(algorithm, BoresightFile):
            algorithm.check(name, scenes, Task())
        loaded[name] = algorithm
    return loaded


def _trace_initialiser(scenes: Scenes, initialiser: Initialiser, options: Options) -> Trace:
    """Time the run from a built-in start."""
    _warm_up(scenes, initialiser, options)
    return _trace(scenes, initialiser, options)


def _trace_algorithm(scenes: Scenes, name: str, algorithm: Algorithm, options: Options) -> Trace:
    """Time the run from the user's start, which is called once for all scenes."""

    def call_and_time() -> tuple[Any, float]:
        algorithm(algorithms.clone_scenes(scenes[:_WARM_UP_SCENES]))
        copy = algorithms.clone_scenes(scenes)
        began = time.perf_counter()
        output = algorithm(copy)
        copy.power.cpu()  # Waits until a GPU has finished.
        return output, time.perf_counter() - began

    output, seconds = _run_on_one_core(call_and_time, scenes)
    start = algorithms.feasible_orientations(name, scenes, output, Task())
    _warm_up(scenes, start, options)
    trace = _trace(scenes, start, options)
    return Trace(trace.history, trace.seconds + seconds)


def _warm_up(scenes: Scenes, start: Start, options: Options) -> None:
    """Pay for loading weights, compiling and torch's first calls, so that no start is charged."""
    brief = replace(options, max_iterations=min(options.max_iterations, _WARM_UP_ITERATIONS))
    _trace(scenes[:_WARM_UP_SCENES], select_start(start, slice(_WARM_UP_SCENES)), brief)


def _restart_randomly(scenes: Scenes, first_run: Trace, seconds: float, options: Options) -> Trace:
    """Continue ``first_run`` from further random starts until ``seconds`` have passed."""
    restarts, seed = first_run, options.seed
    while restarts.seconds[-1] < seconds:
        seed += 1
        restart = _trace(scenes, INITIALISERS["random"], replace(options, seed=seed))
        restarts = restarts.then(restart)
    return restarts.until(seconds)


def _trace(scenes: Scenes, start: Start, options: Options) -> Trace:
    """Solve the scenes chunk by chunk, and read the clock after each iteration."""
    # A network needs chunks that are small enough to hold their links, so every start gets those.
    slices, _ = chunks.plan(scenes, 1, 1, None, holds_links=True)

    def solve_chunks() -> list[tuple[Tensor, Tensor]]:
        return [_trace_chunk(scenes[rows], select_start(start, rows), options) for rows in slices]

    histories, seconds = zip(*_run_on_one_core(solve_chunks, scenes), strict=True)
    return Trace(join_histories(histories).numpy(), join_histories(seconds).sum(0).numpy())


def _trace_chunk(scenes: Scenes, start: Start, options: Options) -> tuple[Tensor, Tensor]:
    """Return the capacities ``[B, T + 1]`` and the elapsed seconds ``[1, T + 1]`` of one chunk."""
    seconds: list[float] = []

    def record(problem: Problem, point: Point) -> Tensor:
        values = capacities(problem, point)
        values[:1].cpu()  # Waits until a GPU has finished.
        seconds.append(time.perf_counter() - began)
        return values

    began = time.perf_counter()
    history = search(scenes, start, options, record).history
    assert history is not None
    return history.double().cpu(), torch.from_numpy(np.array([seconds]))


def _run_on_one_core(work: Callable[[], Result], scenes: Scenes) -> Result:
    """Run ``work`` on one core. A compiled kernel has one, but torch would give a network all."""
    threads = torch.get_num_threads() if scenes.device.type == "cpu" else 1
    # With several threads, chunks.run limits each to one core, and only one gets work here.
    (result,) = chunks.run(lambda _: work(), [slice(None)], threads)
    return result
