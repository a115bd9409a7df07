"""Running one solver on the same scenes from each kind of start, against the clock."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from ratorch.backends.selection import select_backend
from ratorch.cluster import Progress
from ratorch.errors import InputError, expect, warn, whole_number
from ratorch.model import cap
from ratorch.model.link import RX, TX
from ratorch.model.scenes import Scenes, expect_scenes, has_path
from ratorch.nn.network import Network
from ratorch.solvers.initialisers.custom import evaluating, parse_boresights
from ratorch.solvers.options import Options
from ratorch.solvers.unrolled import take_turns
from ratorch.studies import algorithms
from ratorch.studies.algorithms import Algorithm, BoresightFile
from ratorch.studies.nearest_neighbour import NearestNeighbour
from ratorch.studies.start_report import Comparison
from ratorch.studies.timed_runs import TimedRuns
from ratorch.studies.traces import (
    BUILT_IN_NAMES,
    DISPLACED_NETWORK,
    LEARNED_STARTS,
    SIMPLE_STARTS,
    Trace,
)
from ratorch.tasks.cell_checks import check_cells
from ratorch.tasks.omitted_arguments import remembered_task, resolve_task
from ratorch.tasks.settings import to_settings
from ratorch.tasks.task import Task
from ratorch.training.dataset import Dataset
from ratorch.training.observation import (
    Observe,
    check_function,
    observed_scenes,
    warn_if_errors_repeat,
)
from ratorch.training.overlap import known_scenes, warn_if_known
from ratorch.training.tasks import load_task

# A start has waited if it took so many times its CPU time, and so many seconds more.
_WAITING_FACTOR, _WAITING_SECONDS = 1.5, 0.02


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
    task: Task | None = None,
    observe: Observe | None = None,
    realisations: int = 32,
    codebook: Any = None,
) -> Comparison:
    """Solve ``scenes`` from the learned starts and from their baselines, and time each run.

    The learned starts are the shipped ones, ``learned-fast`` and ``learned``. The baselines are the
    annealed, upright, random, line-of-sight and spread starts, random restarts for as long as the
    slower network took, and the default search. A time includes building the channel and finding
    the start. Every start is warmed up first, and on a CPU is timed in CPU time on one core.

    Args:
        network: Your own network, which is called ``learned``; the shipped one of that name is then
            ``learned-large``. It may also be any module from scenes to boresights.
        dataset: Adds the start that is copied from the nearest labelled scene or cell.
        method: The solver. It and the arguments below are those of :func:`solve`.
        progress: Called with the number of starts done and their total.
        starts: Starts of your own, as a list or by name: functions from scenes to boresights,
            ``"module:function"``, or ``.npz`` and ``.mat`` files of ``tx`` and ``rx``.
        task: By default, that of the scenes' scenario. A least power is reported in dBm.
        observe: A function from ``scenes`` to those that the starts and the solver see, such as
            ``scenario.observe``. Their boresights are scored on ``scenes``, with the precoders and
            the variables optimised for those. If it has a parameter ``seed``, it gets one.
        realisations: With ``observe``, the robust search maximises the mean over so many, which
            it draws by observing the observed scenes again. Zero leaves it out.

    Returns:
        An object with ``verdict()``, ``summary()``, ``figure(view)`` and ``save(folder)``.
    """
    _check_inputs(scenes, network, dataset)
    check_function("observe", observe, "scenes")
    realisations = whole_number("realisations", realisations)
    task, scenes = resolve_task(scenes, {"task": load_task(task) or _default_task(scenes)})
    check_cells(task, scenes)
    scenes = scenes._with(layout=task.layout)
    options = Options(
        method, "normal", "both", max_iterations, tolerance, seed, codebook, backend, task
    )
    options.backend = select_backend(options.backend, scenes, options.obstacle(scenes))
    runs = TimedRuns(scenes, observed_scenes(observe, scenes, options.seed), options)
    warn_if_errors_repeat(scenes, runs.observed)

    custom_starts = _load_custom_starts(starts, scenes, task)
    traces: dict[str, Trace] = {}
    jobs = _learned_starts(runs, network)
    jobs |= {name: partial(runs.trace, name) for name in ("annealed", *SIMPLE_STARTS)}
    if dataset is not None:
        nearest = NearestNeighbour(dataset, scenes)
        jobs["nearest-neighbour"] = partial(_trace_algorithm, runs, "dataset", nearest)
    for name, algorithm in custom_starts.items():
        jobs[name] = partial(_trace_algorithm, runs, name, algorithm)
    # Only the truth could tell which restart on a wrongly known scene is the best.
    if observe is None:
        jobs["random-restarts"] = partial(_restart_randomly, runs, traces)
    jobs["default-search"] = partial(runs.trace_search, [runs.observed])
    if observe and realisations:
        seeds = range(options.seed + 1, options.seed + 1 + realisations)
        draws = [observed_scenes(observe, runs.observed, each) for each in seeds]
        jobs["robust-search"] = partial(runs.trace_search, draws)
    for name, job in jobs.items():
        traces[name] = job()
        if progress:
            progress(len(traces), len(jobs))

    stored = [name for name, start in custom_starts.items() if isinstance(start, BoresightFile)]
    with_path = task.layout.view(has_path(scenes)).flatten(1).any(1).numpy(force=True)
    settings = (
        options.to_dict() | to_settings(task) | ({"realisations": realisations} if observe else {})
    )
    comparison = Comparison(traces, settings, with_path, tuple(stored), task)
    if infeasible := int((with_path & ~comparison.feasible).sum()):
        warn(
            f"{infeasible} of {len(with_path)} problems end infeasible from some start, and are "
            "left out of every mean; the summary's column infeasible has each start's share"
        )
    return comparison


def _check_inputs(scenes: Scenes, network: nn.Module | None, dataset: Dataset | None) -> None:
    expect_scenes(scenes)
    expect("network", network, nn.Module, "load_network", optional=True)
    expect("dataset", dataset, Dataset, "Dataset.load", optional=True)
    if len(scenes) == 0:
        raise InputError("scenes: there are none to compare on")
    if not has_path(scenes).any():
        raise InputError("scenes: none has a path to compare on; choose other receivers")
    warn_if_known(scenes, known_scenes(network, dataset))


def _default_task(scenes: Scenes) -> Task:
    """Return the task of the scenes' scenario if they are as it made them, or of their cells."""
    origin, layout = scenes.origin, scenes.layout
    if not layout.is_whole(len(scenes), layout.links):
        warn(f"these scenes are not whole {layout.noun}s, so each is taken as a separate link")
    elif origin and replace(origin.layout, station_end=TX) == replace(layout, group=1):
        return origin
    return remembered_task(scenes)


def _learned_starts(runs: TimedRuns, network: nn.Module | None) -> dict[str, Callable[[], Trace]]:
    jobs = {name: partial(runs.trace, name) for name in LEARNED_STARTS}
    if network is not None:
        jobs[DISPLACED_NETWORK] = jobs["learned"]
        jobs["learned"] = partial(runs.trace, network)
        if not isinstance(network, Network):
            jobs["learned"] = partial(_trace_algorithm, runs, "learned", network)
    return dict(jobs)


def _load_custom_starts(starts: Any, scenes: Scenes, task: Task) -> dict[str, Algorithm]:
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
        if name in loaded or name in BUILT_IN_NAMES:
            raise InputError(f"starts: two are called {name!r}; give yours another name")
        if isinstance(algorithm, BoresightFile):
            algorithm.check(name, scenes, task)
        loaded[name] = algorithm
    return loaded


def _trace_algorithm(runs: TimedRuns, name: str, algorithm: Algorithm) -> Trace:
    """Time the run from a start that is found once for all scenes."""
    scenes, task = runs.observed, runs.options.task
    may_wait = not isinstance(algorithm, nn.Module | NearestNeighbour | BoresightFile)

    def call(of: TimedRuns) -> Any:
        if isinstance(algorithm, nn.Module):
            return _call_module(algorithm, of.observed, rolls=name != "learned")
        return algorithms.call_algorithm(algorithm, of.observed, of.options.task, has_users=False)

    runs.timed(partial(call, runs.first_problems()))
    began = time.perf_counter()
    output, seconds = runs.timed(partial(call, runs))
    # A function may run another program, whose work is not in this one's CPU time.
    elapsed = time.perf_counter() - began
    if may_wait and elapsed > _WAITING_FACTOR * seconds + _WAITING_SECONDS:
        warn(
            f"{name} took {elapsed:.2f} s, of which {seconds:.2f} s were CPU time, and is charged "
            "for all of it: it waited for another program, or the machine is busy"
        )
        seconds = elapsed
    trace = runs.trace(
        algorithms.as_init(*algorithms.feasible_orientations(name, scenes, output, task))
    )
    return trace._replace(seconds=trace.seconds + seconds)


def _call_module(module: nn.Module, scenes: Scenes, rolls: bool) -> tuple[Tensor, ...]:
    """Call a module, and make its output feasible without a warning, as training does."""
    with evaluating(module):
        output = module(algorithms.clone_scenes(scenes))
    given = parse_boresights(type(module).__name__, scenes, output, rolls)
    tx, rx = (
        take_turns(cap.project(given[end], scenes.panels[end].max_zenith), scenes.layout, end)
        for end in (TX, RX)
    )
    return algorithms.as_init(tx, rx)


def _restart_randomly(runs: TimedRuns, traces: dict[str, Trace]) -> Trace:
    """Continue the run from the random start from further ones, for as long as a network took."""
    seconds = max(traces[name].seconds[-1] for name in LEARNED_STARTS)
    restarts, seed = traces["random"], runs.options.seed
    while restarts.seconds[-1] < seconds:
        seed += 1
        reseeded = replace(runs, options=replace(runs.options, seed=seed))
        restarts = restarts.then(reseeded.trace("random", warm_up=False))
    return restarts.until(seconds)
