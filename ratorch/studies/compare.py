"""Running one solver on the same scenes from each kind of start."""

import time
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
import torch
from torch import Tensor

from ratorch.cluster import Progress
from ratorch.errors import InputError, expect
from ratorch.kernels.backends import chosen
from ratorch.kernels.problem import Point, Problem
from ratorch.learn.dataset import Dataset
from ratorch.learn.overlap import known_scenes, warn_if_known
from ratorch.model.scenes import Scenes, expect_scenes, has_path
from ratorch.solvers import chunks
from ratorch.solvers.options import Options
from ratorch.solvers.search import capacities, search
from ratorch.solvers.solution import join_histories
from ratorch.starts import STARTS, Start
from ratorch.starts.learned import frozen, is_learned, learned
from ratorch.starts.network import Network
from ratorch.studies.neighbour import NearestNeighbour
from ratorch.studies.start_report import Comparison, Trace


def compare(
    scenes: Scenes,
    *,
    network: Network | None = None,
    dataset: Dataset | None = None,
    method: str = "ao",
    max_iterations: int = 100,
    tolerance: float = 1e-3,
    seed: int = 0,
    progress: Progress | None = None,
    backend: str = "auto",
) -> Comparison:
    """Solve ``scenes`` from the learned start and from its rivals, and time each.

    The rivals are annealed, upright, random, line of sight, spread, and random restarts for as long
    as the learned start took. Times include building the channel and finding the start.

    Args:
        network: The learned start's network; by default the shipped one.
        dataset: Adds the start copied from the nearest labelled scene.
        method: The solver; it and the arguments below are those of :func:`solve`.
        progress: Called with the starts done and their total.
    """
    expect_scenes(scenes)
    expect("network", network, Network, "load_network", optional=True)
    expect("dataset", dataset, Dataset, "Dataset.load", optional=True)
    if len(scenes) == 0:
        raise InputError("scenes: there are none to compare on")
    if not has_path(scenes).any():
        raise InputError("scenes: none has a path to compare on; choose other receivers")
    warn_if_known(scenes, known_scenes(network, dataset))
    options = Options(method, "normal", "both", max_iterations, tolerance, seed, 1, None, backend)
    options.backend = chosen(options.backend, scenes)
    network = network and frozen(network, scenes.device)
    starts: dict[str, Start] = {"learned": partial(learned, network=network)}
    rivals = ("annealed", "upright", "random", "line-of-sight", "spread")
    starts |= {name: STARTS[name] for name in rivals}
    if dataset is not None:
        starts["nearest-neighbour"] = NearestNeighbour(dataset, scenes)

    # Loading the weights, compiling and torch's first calls are paid once, and charged to no start.
    for name in ("learned", "annealed"):
        _trace(scenes[:2], starts[name], replace(options, max_iterations=1))
    traces = {}
    for done, (name, start) in enumerate(starts.items(), 1):
        traces[name] = _trace(scenes, start, options)
        if progress:
            progress(done, len(starts) + 1)

    restarts, budget = traces["random"], traces["learned"].seconds[-1]
    for extra in count(1):
        if restarts.seconds[-1] >= budget:
            break
        restarts = restarts.then(
            _trace(scenes, STARTS["random"], replace(options, seed=options.seed + extra))
        )
    traces["random-restarts"] = restarts.until(budget)
    return Comparison(traces, options.plain(), has_path(scenes).numpy(force=True))


def _trace(scenes: Scenes, start: Start, options: Options) -> Trace:
    """Solve chunk after chunk, reading the clock after each iteration."""
    clocks: list[Tensor] = []
    readings: list[float] = []

    def record(problem: Problem, point: Point) -> Tensor:
        values = capacities(problem, point)
        values[:1].cpu()  # waits for a GPU
        readings.append(time.perf_counter())
        return values

    histories = []
    for rows in chunks.plan(scenes, 1, 1, None, options.backend == "torch" or is_learned(start))[0]:
        began = time.perf_counter()
        history = search(scenes[rows], start, options, record).history
        assert history is not None
        histories.append(history.double().cpu())
        clocks.append(torch.tensor([readings], dtype=torch.float64, device="cpu") - began)
        readings.clear()
    return Trace(np.array(join_histories(histories).numpy()), join_histories(clocks).sum(0).numpy())
