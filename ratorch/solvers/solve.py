"""The entry point to the solvers: it checks the arguments, and searches chunk by chunk."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ratorch.backends.selection import select_backend
from ratorch.cluster import Progress
from ratorch.errors import DEFAULT_ONE, InputError, InputWarning, warn, whole_number
from ratorch.memory import require_memory
from ratorch.model.scenes import Scenes, expect_scenes
from ratorch.solvers import chunks
from ratorch.solvers.assembly import concatenate, empty_solution, report_objective
from ratorch.solvers.codebook import Codebook
from ratorch.solvers.initialisers.learned import is_learned
from ratorch.solvers.initialisers.resolve import resolve_init
from ratorch.solvers.moving_panels import (
    hold_geometry,
    solve_with_growing_freedom,
    stored_geometry,
    with_geometry,
)
from ratorch.solvers.options import Options
from ratorch.solvers.search import (
    Start,
    capacities,
    max_chains,
    nonlinear_elements,
    search,
    select_start,
    working_memory,
)
from ratorch.solvers.solution import Solution, Status
from ratorch.tasks.cell_checks import check_cells
from ratorch.tasks.cell_values import bind, select_cells
from ratorch.tasks.omitted_arguments import DEFAULT_DIRECTION, resolve_task
from ratorch.tasks.programs import check_functions
from ratorch.tasks.settings import to_settings
from ratorch.tasks.task import Task

# The check of memory assumes at most this many streams in a precoder.
_TYPICAL_STREAMS = 8
# At this rate of one stream [bit/s/Hz], rounding a covariance to float32 adds interference of
# about a hundredth of the noise power.
_MAX_FLOAT32_RATE = 17


def solve(
    scenes: Scenes,
    method: str = "auto",
    init: str | torch.nn.Module | Solution | tuple[Any, ...] = "auto",
    effort: str = "normal",
    rotate: str = "both",
    max_iterations: int = 100,
    tolerance: float | None = None,
    seed: int = 0,
    *,
    codebook: Codebook | tuple[Codebook, Codebook] | Tensor | None = None,
    group: int = DEFAULT_ONE,
    history: bool = False,
    chunk_size: int | None = None,
    progress: Progress | None = None,
    backend: str = "auto",
    users: int = DEFAULT_ONE,
    objective: str | Callable[..., Tensor] | None = None,
    direction: str = DEFAULT_DIRECTION,
    weights: Sequence[float] | Tensor | None = None,
    stations: int = DEFAULT_ONE,
    serving: Sequence[int] | Tensor | str | None = None,
    power_control: bool | None = None,
    variables: Sequence[float] | Tensor | None = None,
    task: Task | None = None,
) -> Solution:
    """Find the boresights and the transmit covariance that maximise each scene's capacity.

    For each scene, this maximises ``log2 det(I + H Q H^H / noise)`` over the boresights, each
    within its panel's cap, and over covariances ``Q`` whose trace is at most ``power``. With
    a ``task``, it solves the problem that the task states.

    The solution has the scenes' device and dtype, and no gradient: see :class:`OptimalCapacity`.
    To apply a scenario's section ``users``, give ``task=scenario.task``.

    The arguments ``users``, ``objective``, ``direction``, ``weights``, ``stations``, ``serving``,
    ``power_control``, ``variables`` and ``group`` are the fields of a :class:`Task`, and build one.

    Args:
        method: ``"auto"``, the fastest and best; ``"ao"``, the paper's alternating optimisation
            (Algorithms 1 and 2); or ``"sepm"``, its low-SNR design, which maximises the strongest
            eigenmode and is then scored with water-filling.
        init: The start. It is a name (``"upright"``, ``"random"``, ``"line-of-sight"``,
            ``"spread"``, ``"annealed"``, ``"learned-fast"`` or ``"learned"``), a network, any
            module from scenes to boresights, a solution, ``(tx, rx)``, or ``(tx, rx, tx_roll,
            rx_roll)``. Given boresights are projected on the caps, and a solution also gives its
            variables. For the paper's methods, ``"auto"`` means upright, as published.
        effort: ``"thorough"`` searches longer, and is never worse than ``"normal"``.
        rotate: Which ends turn, tilt or move: ``"both"``, ``"tx"``, ``"rx"`` or ``"none"``. The
            others stay upright, or as they are in ``init``.
        max_iterations: The limit for each scene. With 0, the start itself is returned.
        tolerance: A scene stops when an iteration would improve it by less than this [bit/s/Hz].
            The default is 5e-3 for ``"auto"`` and 1e-4 for the other methods, and a hundredth of
            that when thorough.
        seed: The seed of the random starts. Every scene sees the same random numbers.
        codebook: The only boresights allowed. A pair is for the transmitter and the receiver.
        history: Whether to return the capacity after each iteration too.
        chunk_size: The most scenes to work on at once. By default it follows from their size.
        progress: A function that is called with the number of scenes done, and their total.
        backend: ``"compiled"`` runs machine code on the CPU; scenes on a GPU are copied there, and
            the solution is copied back. ``"torch"`` runs on the scenes' device. ``"auto"`` is
            compiled for scenes on the CPU, wherever that applies. The two backends may find
            different optima.
        task: The cells, the objective, the variables and the constraints. For an uplink, it
            reverses a scenario's scenes, so that the solution's ``tx`` is each user.

    Example:
        >>> import ratorch
        >>> scenes = ratorch.Scenario.load("paper").sample(4, seed=0)
        >>> bool((solve(scenes).capacity > solve(scenes, rotate="none").capacity).all())
        True
    """
    expect_scenes(scenes)
    if not (progress is None or callable(progress)):
        raise InputError("progress must be a function of the scenes done and their total")
    if chunk_size is not None:
        whole_number("chunk_size", chunk_size, least=1)
    fields: dict[str, Any] = {
        "users": users,
        "objective": objective,
        "direction": direction,
        "weights": weights,
        "stations": stations,
        "serving": serving,
        "power_control": power_control,
        "variables": variables,
        "group": group,
    }
    task, scenes = resolve_task(scenes, fields | {"task": task})
    options = Options(
        method, effort, rotate, max_iterations, tolerance, seed, codebook, backend, task
    )
    check_cells(task, scenes)
    with torch.no_grad():
        bound = replace(options, task=bind(task, scenes))
    if len(scenes):
        check_functions(bound.task, scenes)
    stored = stored_geometry(init, scenes)
    held = hold_geometry(scenes, stored, options)

    def solve_from(limited: Scenes, start: Solution | None, is_final: bool) -> Solution:
        arguments = limited, init if start is None else start, task, bound, history, chunk_size
        if is_final:
            return _solve(*arguments, progress)
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return _solve(*arguments, None)

    if len(scenes) and options.iteration_limit and options.moving_ends(scenes) and not stored:
        solution = solve_with_growing_freedom(held, bound, solve_from)
        solution.settings["init"] = init if isinstance(init, str) else "given"
    else:
        solution = with_geometry(solve_from(held, None, True), scenes, held, stored)
    _warn_of_doubtful_results(solution, scenes)
    return solution


def _solve(
    scenes: Scenes,
    init: Any,
    task: Task,
    options: Options,
    history: bool,
    chunk_size: int | None,
    progress: Progress | None,
) -> Solution:
    """Choose the backend and the start, and search. In ``options``, the ``task`` is bound."""
    is_automatic = isinstance(init, str) and init == "auto"
    if is_automatic and (simpler := options.simpler_task(scenes)):
        backend = "torch" if options.backend == "torch" else "auto"
        first = Options(rotate=options.rotate, seed=options.seed, backend=backend, task=simpler)
        solved = _solve(scenes, init, simpler, first, False, chunk_size, None)
        init = solved.tx.nan_to_num(1), solved.rx.nan_to_num(1), solved.tx_roll, solved.rx_roll
    backend, search_scenes = _select_backend_and_device(scenes, options)
    options = replace(options, backend=backend)
    require_solution_memory(scenes, len(scenes))
    with torch.no_grad():
        start, start_name = resolve_init(init, scenes, search_scenes, options)
    settings = options.to_dict() | to_settings(task) | {"init": start_name}
    if is_automatic and not isinstance(init, str):
        settings["init"] = "auto"
    if len(scenes) == 0:
        return empty_solution(scenes, history, settings, task)

    parts = _search_chunks(search_scenes, start, options, history, chunk_size, progress)
    solution = concatenate(parts, len(scenes), settings=settings, task=task)
    solution = report_objective(solution, options.task)
    if solution.slack and solution.objective is not None:
        solution.objective.masked_fill_(solution.status == Status.INFEASIBLE, torch.nan)
    return solution if search_scenes is scenes else solution.to(scenes.device)


def solve_fixed_antennas(scenes: Scenes, backend: str, **arguments: Any) -> Solution:
    """Solve with every antenna upright, as the baseline for scenes that were solved before.

    It gives no warning about the input, since that first solve has given each of them.
    """
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return solve(scenes, rotate="none", backend=backend, **arguments)


def require_solution_memory(scenes: Scenes, count: int) -> None:
    """Raise an error if the solutions of ``count`` such scenes would not fit in memory."""
    rx_ports, tx_ports = scenes.rx.by_port().count, scenes.tx.by_port().count
    orientation_numbers = 4 * (rx_ports + tx_ports)
    # The precoders are complex, and are held twice for a moment if a later chunk has more streams.
    precoder_numbers = 4 * tx_ports * min(rx_ports, tx_ports, _TYPICAL_STREAMS)
    size = count * (orientation_numbers + precoder_numbers) * scenes.dtype.itemsize
    what = f"the solutions of {count:,} scenes"
    require_memory(size, what, "solve fewer at a time", scenes.device)


def _select_backend_and_device(scenes: Scenes, options: Options) -> tuple[str, Scenes]:
    """Return the name of the backend that will search, and the scenes on that backend's device."""
    obstacle = options.obstacle(scenes)
    if options.backend != "compiled" or scenes.device.type == "cpu":
        return select_backend(options.backend, scenes, obstacle), scenes
    host_scenes = _copy_to_host(scenes)
    backend = select_backend(options.backend, host_scenes, obstacle)
    return backend, host_scenes if backend == "compiled" else scenes


def _copy_to_host(scenes: Scenes) -> Scenes:
    """Copy scenes to the CPU, with their patterns. The caller's modules stay where they are."""
    with torch.no_grad():
        host_scenes = scenes.to("cpu")
    for panel in (host_scenes.tx, host_scenes.rx):
        state = [*panel.pattern.parameters(), *panel.pattern.buffers()]
        if not all(tensor.is_cpu for tensor in state):
            # Giving deepcopy the moved tensors also works for those that autograd has computed.
            moved = {id(tensor): tensor.detach().cpu() for tensor in state}
            panel.pattern = copy.deepcopy(panel.pattern, moved)
    return host_scenes


def _search_chunks(
    scenes: Scenes,
    start: Start,
    options: Options,
    history: bool,
    chunk_size: int | None,
    progress: Progress | None,
) -> Iterator[Solution]:
    """Split the scenes into chunks of bounded memory, and yield the solution of each in order."""
    record, task = capacities if history else None, options.task

    def search_chunk(rows: slice) -> Solution:
        if rows.stop - rows.start >= len(scenes):
            return search(scenes, start, options, record)
        cells = slice(rows.start // task.links, rows.stop // task.links)
        of_chunk = replace(options, task=select_cells(task, cells, len(scenes) // task.links))
        return search(scenes[rows], select_start(start, rows), of_chunk, record)

    # The compiled kernels hold no link in tensors, but networks and custom patterns need it.
    has_custom_pattern = scenes.tx.element.custom or scenes.rx.element.custom
    holds_links = options.backend == "torch" or is_learned(start) or has_custom_pattern
    memory = working_memory(options, scenes)
    what = f"the precoders of a {task.layout.noun} of {task.layout.members}"
    advice = "use fewer users, or a smaller group or effort"
    require_memory(memory, what, advice, scenes.device)
    slices, threads = chunks.plan(
        scenes,
        task.layout.size,
        max_chains(options, scenes),
        chunk_size,
        holds_links,
        nonlinear_elements(options, scenes) + memory // chunks.BYTES_PER_ELEMENT,
    )
    for rows, part in zip(slices, chunks.run(search_chunk, slices, threads), strict=True):
        if progress:
            progress(rows.start + len(part), len(scenes))
        yield part


def _warn_of_doubtful_results(solution: Solution, scenes: Scenes) -> None:
    """Warn of a min rate that is zero for lack of a path, and of nulls that rounding destroys."""
    task, layout = solution.task, solution.layout
    if task.objective == "min-rate" and task.links > 1:
        has_no_signal = layout.by_user(solution.status == Status.NO_SIGNAL)
        if unreachable := int(has_no_signal.sum()):
            warn(
                f"{unreachable} of {has_no_signal.numel()} users have no signal, so their "
                f"{layout.noun}s' min rate is zero; the least rate of the other users was maximised"
            )
    cancels_interference = task.downlink and task.users > 1 and not task.is_custom
    if scenes.dtype != torch.float32 or not cancels_interference:
        return
    if (solution.capacity > _MAX_FLOAT32_RATE * scenes.rx.by_port().count).any():
        warn(
            "the rates are right, but complex64 covariances cannot hold nulls this deep, and "
            "would give lower ones; solve float64 scenes if you use the covariances"
        )
