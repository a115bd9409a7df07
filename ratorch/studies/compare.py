"""Running one solver on the same scenes from each kind of start."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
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
from ratorch.solvers.search import Pair, capacities, search
from ratorch.solvers.solution import join_histories
from ratorch.studies import algorithms
from ratorch.studies.neighbour import NearestNeighbour
from ratorch.studies.start_report import OUR_STARTS, Comparison, Trace
from ratorch.training.dataset import Dataset
from ratorch.training.overlap import known_scenes, warn_if_known

Result = TypeVar("Result")

# Enough for a method to have used all of its kernels.
_WARM_UP_ITERATIONS = 3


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
    """Solve ``scenes`` from the learned start and from its rivals, and time each.

    The rivals are annealed, upright, random, line of sight, spread, and random restarts for as long
    as the learned start took. Times include building the channel and finding the start. Every
    start is warmed up first, works on the same chunks, and has one core of a CPU.

    Args:
        network: The learned start's network; by default the shipped one. A module of your own, from
            scenes to boresights, makes one proposal.
        dataset: Adds the start copied from the nearest labelled scene.
        method: The solver; it and the arguments below are those of :func:`solve`.
        progress: Called with the starts done and their total.
        starts: Your own, as a list or by name: functions from scenes to boresights,
            ``"module:function"``, or ``.npz`` and ``.mat`` files of ``tx`` and ``rx``.
    """
    expect_scenes(scenes)
    expect("network", network, nn.Module, "load_network", optional=True)
    expect("dataset", dataset, Dataset, "Dataset.load", optional=True)
    if len(scenes) == 0:
        raise InputError("scenes: there are none to compare on")
    if not has_path(scenes).any():
        raise InputError("scenes: none has a path to compare on; choose other receivers")
    warn_if_known(scenes, known_scenes(network, dataset))
    options = Options(method, "normal", "both", max_iterations, tolerance, seed, 1, None, backend)
    options.backend = select_backend(options.backend, scenes, options.obstacle(scenes))
    runs: dict[str, Callable[[Options], Trace]] = {}
    ours: dict[str, Initialiser] = {}
    if isinstance(network, Network | None):
        ours["learned"] = partial(
            learned, network=network and inference_copy(network, scenes.device)
        )
    else:
        runs["learned"] = partial(_own_trace, scenes, "learned", partial(start_from, network))
    rivals = ("annealed", "upright", "random", "line-of-sight", "spread")
    ours |= {name: INITIALISERS[name] for name in rivals}
    if dataset is not None:
        ours["nearest-neighbour"] = NearestNeighbour(dataset, scenes)
    theirs = _loaded(starts, scenes)

    # Loading the weights, compiling and torch's first calls are paid once, and charged to no start.
    brief = replace(options, max_iterations=min(options.max_iterations, _WARM_UP_ITERATIONS))
    for start in ours.values():
        _trace(scenes[:2], start, brief)
    runs |= {name: partial(_trace, scenes, start) for name, start in ours.items()}
    runs |= {name: partial(_own_trace, scenes, name, own) for name, own in theirs.items()}
    traces = {}
    for done, (name, run) in enumerate(runs.items(), 1):
        traces[name] = run(options)
        if progress:
            progress(done, len(runs) + 1)

    restarts, budget = traces["random"], traces["learned"].seconds[-1]
    for extra in count(1):
        if restarts.seconds[-1] >= budget:
            break
        restarts = restarts.then(
            _trace(scenes, INITIALISERS["random"], replace(options, seed=options.seed + extra))
        )
    traces["random-restarts"] = restarts.until(budget)
    stored = tuple(name for name, own in theirs.items() if isinstance(own, algorithms.Stored))
    return Comparison(traces, options.to_dict(), has_path(scenes).numpy(force=True), stored)


def _loaded(starts: Any, scenes: Scenes) -> dict[str, algorithms.Algorithm]:
    """The user's starts by name."""
    if not isinstance(starts, Mapping | list | tuple):
        starts = [starts]
    given = starts.items() if isinstance(starts, Mapping) else [("", own) for own in starts]
    loaded: dict[str, algorithms.Algorithm] = {}
    for name, source in given:
        algorithm = algorithms.load(source)
        name = name or algorithms.name_of(source)
        if name in loaded or name in OUR_STARTS:
            raise InputError(f"starts: two are called {name!r}; give yours another name")
        algorithms.check_stored(name, algorithm, scenes)
        loaded[name] = algorithm
    return loaded


def _own_trace(
    scenes: Scenes, name: str, algorithm: algorithms.Algorithm, options: Options
) -> Trace:
    """The run from the user's start, which gets all scenes at once."""

    def timed() -> tuple[Any, float]:
        algorithm(algorithms.private_copy(scenes[:2]))
        own, began = algorithms.private_copy(scenes), time.perf_counter()
        answer = algorithm(own)
        own.power.cpu()  # waits for a GPU
        return answer, time.perf_counter() - began

    answer, seconds = _on_one_core(timed, scenes)
    trace = _trace(scenes, algorithms.orientations(name, scenes, answer), options)
    return Trace(trace.history, trace.seconds + seconds)


def _trace(scenes: Scenes, start: Initialiser | Pair, options: Options) -> Trace:
    """Solve chunk after chunk, reading the clock after each iteration."""

    def solved(rows: slice) -> tuple[Tensor, Tensor]:
        readings: list[float] = []

        def record(problem: Problem, point: Point) -> Tensor:
            values = capacities(problem, point)
            values[:1].cpu()  # waits for a GPU
            readings.append(time.perf_counter())
            return values

        own = (start[0][rows], start[1][rows]) if isinstance(start, tuple) else start
        began = time.perf_counter()
        history = search(scenes[rows], own, options, record).history
        assert history is not None
        clock = torch.tensor([readings], dtype=torch.float64, device="cpu") - began
        return history.double().cpu(), clock

    # The network needs chunks small enough to hold their links, so every start gets those.
    slices, _ = chunks.plan(scenes, 1, 1, None, links=True)
    histories, clocks = zip(*_on_one_core(lambda: list(map(solved, slices)), scenes), strict=True)
    return Trace(np.array(join_histories(histories).numpy()), join_histories(clocks).sum(0).numpy())


def _on_one_core(work: Callable[[], Result], scenes: Scenes) -> Result:
    """A compiled kernel has one core, where torch would give a network all of them."""
    threads = torch.get_num_threads() if scenes.device.type == "cpu" else 1
    # Of several threads, each keeps to one core, and only one gets work here.
    (result,) = chunks.run(lambda _: work(), [slice(None)], threads)
    return result
