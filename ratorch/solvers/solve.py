"""The entry point to the solvers: it checks the arguments, and searches chunk by chunk."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ratorch.backends.selection import select_backend
from ratorch.cluster import Progress
from ratorch.errors import InputError, InputWarning, warn, whole_number
from ratorch.memory import require_memory
from ratorch.model.scenes import Scenes, expect_scenes
from ratorch.solvers import chunks
from ratorch.solvers.assembly import concatenate, empty_solution
from ratorch.solvers.cell_checks import check_cells
from ratorch.solvers.codebook import Codebook
from ratorch.solvers.initialisers.learned import is_learned
from ratorch.solvers.initialisers.resolve import resolve_init
from ratorch.solvers.multi_user import MultiUserConfig
from ratorch.solvers.omitted_arguments import (
    DEFAULT_DIRECTION,
    DEFAULT_STATIONS,
    DEFAULT_USERS,
    warn_of_omitted_arguments,
)
from ratorch.solvers.options import Options
from ratorch.solvers.search import Start, capacities, max_chains, search, select_start
from ratorch.solvers.solution import Solution, Status, replace_fields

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
    group: int = 1,
    history: bool = False,
    chunk_size: int | None = None,
    progress: Progress | None = None,
    backend: str = "auto",
    users: int = DEFAULT_USERS,
    objective: str | Callable[..., Tensor] | None = None,
    direction: str = DEFAULT_DIRECTION,
    weights: Sequence[float] | Tensor | None = None,
    stations: int = DEFAULT_STATIONS,
    serving: Sequence[int] | Tensor | str | None = None,
    power_control: bool | None = None,
    variables: Sequence[float] | Tensor | None = None,
) -> Solution:
    """Find the boresights and the transmit covariance that maximise each scene's capacity.

    For each scene, this maximises ``log2 det(I + H Q H^H / noise)`` over the boresights, each
    within its panel's cap, and over covariances ``Q`` whose trace is at most ``power``. With
    ``users`` or ``objective``, it maximises that objective instead.

    The solution has the scenes' device and dtype, and no gradient: see :class:`OptimalCapacity`.
    This function does not apply a scenario's section ``users``; :meth:`Scenario.solve` does.

    Args:
        method: ``"auto"``, the fastest and best; ``"ao"``, the paper's alternating optimisation
            (Algorithms 1 and 2); or ``"sepm"``, its low-SNR design, which maximises the strongest
            eigenmode and is then scored with water-filling.
        init: The start. It is a name (``"upright"``, ``"random"``, ``"line-of-sight"``,
            ``"spread"``, ``"annealed"``, ``"learned-fast"`` or ``"learned"``), a network, any
            module from scenes to boresights, a solution, ``(tx, rx)``, or ``(tx, rx, tx_roll,
            rx_roll)``. Given boresights are projected on the caps. For the paper's methods,
            ``"auto"`` means upright, as published.
        effort: ``"thorough"`` searches longer, and is never worse than ``"normal"``.
        rotate: Which antennas turn: ``"both"``, ``"tx"``, ``"rx"`` or ``"none"``. The others stay
            upright, or at the boresights given as ``init``.
        max_iterations: The limit for each scene. With 0, the start itself is returned.
        tolerance: A scene stops when an iteration would improve it by less than this [bit/s/Hz].
            The default is 5e-3 for ``"auto"`` and 1e-4 for the other methods, and a hundredth of
            that when thorough.
        seed: The seed of the random starts. Every scene sees the same random numbers.
        codebook: The only boresights allowed. A pair is for the transmitter and the receiver.
        group: This many consecutive scenes share one set of boresights, which maximises their mean
            capacity. Each keeps a separate covariance. See :func:`realisations`.
        history: Whether to return the capacity after each iteration too.
        chunk_size: The most scenes to work on at once. By default it follows from their size.
        progress: A function that is called with the number of scenes done, and their total.
        backend: ``"compiled"`` runs machine code on the CPU; scenes on a GPU are copied there, and
            the solution is copied back. ``"torch"`` runs on the scenes' device. ``"auto"`` is
            compiled for scenes on the CPU, wherever that applies. The two backends may find
            different optima.
        users: This many consecutive scenes are one cell, whose users share a base station. A
            ``group`` then counts cells.
        objective: ``"sum-rate"``, the default for a cell, or ``"min-rate"``, both with linear
            precoding or combining; ``"sum-capacity"``; or a differentiable function to maximise.
            The function maps channels ``[B, M, N]``, with users ``[B, K, M, N]``, or with several
            stations ``[B, J, K, M, N]``, to ``[B]``. Those channels are scaled so that the transmit
            power and the noise power are one.
        direction: The base station is ``tx`` on the ``"downlink"``, where ``power`` is its total,
            and ``rx`` on the ``"uplink"``, where each user sends with ``power``.
        weights: The weight of each user of a cell in the sum rate.
        stations: The number ``J`` of base stations. Each ``J * K`` consecutive scenes are then one
            network, whose scene ``j * K + k`` joins station ``j`` and user ``k``. The stations
            transmit jointly, each within its own ``power``, or they receive jointly.
        serving: On the downlink, a list with the one station that serves each user; the others
            interfere. The default is ``"joint"``.
        power_control: If true, the users of an uplink may send with less than ``power``. By
            default they send with all of it, which overstates the gain over fixed antennas.
        variables: ``[V]`` initial values of unconstrained real numbers, such as a power split or a
            precoder. The objective is then called as ``f(h, x)`` with ``x`` ``[B, V]``, and each
            link or cell optimises its ``x`` together with its boresights. Like precoders, they are
            optimised even if no antenna turns or ``max_iterations`` is 0. A solution that is given
            as ``init`` also gives its variables as a start.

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
    cell_arguments: dict[str, Any] = {
        "users": users,
        "objective": objective,
        "direction": direction,
        "weights": weights,
        "stations": stations,
        "serving": serving,
        "power_control": power_control,
        "variables": variables,
    }
    config = MultiUserConfig(**cell_arguments)
    options = Options(
        method, effort, rotate, max_iterations, tolerance, seed, group, codebook, backend, config
    )
    warn_of_omitted_arguments(scenes, **cell_arguments)
    check_cells(config, scenes, options.group)
    options.backend, search_scenes = _select_backend_and_device(scenes, options)
    require_solution_memory(scenes, len(scenes))
    with torch.no_grad():
        start, start_name = resolve_init(init, scenes, search_scenes, options)
    settings = options.to_dict() | {"init": start_name}
    if len(scenes) == 0:
        return empty_solution(scenes, history, settings)

    parts = _search_chunks(search_scenes, start, options, history, chunk_size, progress)
    solution = _report_objective(concatenate(parts, len(scenes), settings), config)
    _warn_if_nulls_are_rounded(solution, scenes, config)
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
    record = capacities if history else None

    def search_chunk(rows: slice) -> Solution:
        is_whole_batch = rows.stop - rows.start >= len(scenes)
        chunk = scenes if is_whole_batch else scenes[rows]
        return search(chunk, select_start(start, rows), options, record)

    # The compiled kernels hold no link in tensors, but networks and custom patterns need it.
    has_custom_pattern = scenes.tx.element.custom or scenes.rx.element.custom
    holds_links = options.backend == "torch" or is_learned(start) or has_custom_pattern
    scenes_per_problem = options.group * options.multi_user.links
    slices, threads = chunks.plan(
        scenes, scenes_per_problem, max_chains(options, scenes), chunk_size, holds_links
    )
    for rows, part in zip(slices, chunks.run(search_chunk, slices, threads), strict=True):
        if progress:
            progress(rows.start + len(part), len(scenes))
        yield part


def _report_objective(solution: Solution, config: MultiUserConfig) -> Solution:
    """Set ``objective`` in the two cases where the search maximised an equivalent quantity."""
    if config.is_link and config.objective is not None:
        # The search of one user maximises the capacity, whatever the weight.
        weight = config.weights[0] if config.weights else 1
        return replace_fields(solution, objective=solution.capacity * weight)
    if config.objective != "min-rate":
        return solution
    # The search leaves out the users whom no path reaches, but the cell's min rate counts them.
    if unreachable := int((solution.status == Status.NO_SIGNAL).sum()) // config.stations:
        warn(
            f"{unreachable} of {len(solution) // config.stations} users have no signal, so their "
            f"{config.noun}s' min rate is zero; the least rate of the other users was maximised"
        )
    min_rates = config.combine_rates(config.user_rates(solution.capacity))
    return replace_fields(solution, objective=min_rates.repeat_interleave(config.links))


def _warn_if_nulls_are_rounded(solution: Solution, scenes: Scenes, config: MultiUserConfig) -> None:
    """Warn if a downlink's covariances cancel interference more exactly than float32 can hold."""
    cancels_interference = config.downlink and config.users > 1 and not config.is_custom
    if scenes.dtype != torch.float32 or not cancels_interference:
        return
    if (solution.capacity > _MAX_FLOAT32_RATE * scenes.rx.by_port().count).any():
        warn(
            "the rates are right, but complex64 covariances cannot hold nulls this deep, and "
            "would give lower ones; solve float64 scenes if you use the covariances"
        )
