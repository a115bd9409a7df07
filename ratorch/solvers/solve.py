"""The one entry point to the solvers."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ratorch.backends.selection import select_backend
from ratorch.cluster import Progress
from ratorch.errors import InputError, warn, whole_number
from ratorch.memory import require_memory
from ratorch.model.scenes import Scenes, expect_scenes
from ratorch.solvers import chunks
from ratorch.solvers.codebook import Codebook
from ratorch.solvers.initialisers.learned import is_learned
from ratorch.solvers.initialisers.resolve import resolve_init
from ratorch.solvers.multi_user import MultiUserConfig
from ratorch.solvers.options import Options
from ratorch.solvers.search import capacities, max_chains, search
from ratorch.solvers.solution import Solution, Status, concatenate, lazy_covariance, replace_fields

# For the check of memory: the streams that a precoder has in the usual scene.
_USUAL_STREAMS = 8
# At this rate of one stream, a covariance's rounding leaks about a hundredth of the noise.
_FLOAT32_BITS = 17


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
    users: int = 1,
    objective: str | Callable[[Tensor], Tensor] | None = None,
    direction: str = "downlink",
    weights: Sequence[float] | Tensor | None = None,
) -> Solution:
    """Find the boresights and the transmit covariance of the highest capacity for each scene.

    The solution has the scenes' device and dtype, and no gradient: see :class:`OptimalCapacity`.

    Args:
        method: ``"auto"``, the fastest and best; ``"ao"``, the paper's Algorithms 1 and 2; or
            ``"sepm"``, its low-SNR design, scored with water-filling.
        init: ``"upright"``, ``"random"``, ``"line-of-sight"``, ``"spread"``, ``"annealed"``,
            ``"learned"``, a network or any module from scenes to boresights, a solution, or
            boresights ``(tx, rx)``, which are projected on the caps, or ``(tx, rx, tx_roll,
            rx_roll)``. ``"auto"`` is upright for the paper's methods, as published.
        effort: ``"thorough"`` runs the method again after annealing many chains, and keeps each
            scene's better run.
        rotate: Which antennas turn: ``"both"``, ``"tx"``, ``"rx"`` or ``"none"``. The others stay
            upright, or at the boresights given as ``init``.
        max_iterations: 0 returns the start itself.
        tolerance: Stop when an iteration has no more to gain [bit/s/Hz]. By default 5e-3 for
            ``"auto"`` and 1e-4 for the others, and a hundredth of that when thorough.
        seed: Seeds the starts. Every scene sees the same random numbers.
        codebook: Keep to these boresights; a pair is for the transmitter and the receiver.
        group: This many consecutive scenes share one set of boresights, which maximises their mean
            capacity. Each keeps its own covariance. See :func:`realisations`.
        history: Also return the capacity after each iteration.
        chunk_size: Most scenes to work on at once. By default it follows from their size.
        progress: Called with the scenes done and their total.
        backend: ``"compiled"`` for machine code on the CPU, or ``"torch"``. ``"auto"`` is compiled
            wherever that applies. The two may find different optima.
        users: This many consecutive scenes are one cell, whose users share a base station. A
            ``group`` then counts cells.
        objective: ``"sum-rate"``, the default for a cell, or ``"min-rate"``, both with linear
            precoding or combining; ``"sum-capacity"``; or a differentiable function to maximise,
            from channels ``[B, M, N]`` in units of SNR, with users ``[B, K, M, N]``, to ``[B]``.
        direction: The base station is ``tx`` on the ``"downlink"``, where ``power`` is its total,
            and ``rx`` on the ``"uplink"``, where each user sends with ``power``.
        weights: One for each user of a cell, in the sum rate.

    Example:
        >>> import ratorch
        >>> scenes = ratorch.Scenario.load("paper").sample(4, seed=0)
        >>> bool((solve(scenes).capacity > solve(scenes, rotate="none").capacity).all())
        True
    """
    expect_scenes(scenes)
    if not (progress is None or callable(progress)):
        raise InputError("progress must be a function of the scenes done and their total")
    multi_user = MultiUserConfig(users, objective, direction, weights)
    options = Options(
        method,
        effort,
        rotate,
        max_iterations,
        tolerance,
        seed,
        group,
        codebook,
        backend,
        multi_user,
    )
    multi_user.check(scenes, options.group)
    options.backend = select_backend(options.backend, scenes, options.obstacle(scenes))
    if chunk_size is not None:
        whole_number("chunk_size", chunk_size, least=1)
    require_solution_memory(scenes, len(scenes))
    with torch.no_grad():
        start, name = resolve_init(scenes, init, options)
    settings = options.to_dict() | {"init": name}
    if (count := len(scenes)) == 0:
        return _empty_solution(scenes, history, settings)

    def solve_chunk(rows: slice) -> Solution:
        own = (start[0][rows], start[1][rows]) if isinstance(start, tuple) else start
        return search(
            scenes[rows] if rows.stop - rows.start < count else scenes,
            own,
            options,
            capacities if history else None,
        )

    def parts() -> Iterator[Solution]:
        custom = scenes.tx.element.custom or scenes.rx.element.custom
        links = options.backend == "torch" or is_learned(start) or custom
        slices, threads = chunks.plan(
            scenes, options.group * multi_user.users, max_chains(options, scenes), chunk_size, links
        )
        for rows, part in zip(slices, chunks.run(solve_chunk, slices, threads), strict=True):
            if progress:
                progress(rows.start + len(part), count)
            yield part

    solution = concatenate(parts(), count, settings)
    if multi_user.is_link and multi_user.objective:
        return replace_fields(
            solution, objective=solution.capacity * (multi_user.weights or [1])[0]
        )
    if scenes.dtype == torch.float32 and not (
        multi_user.is_link or multi_user.is_custom or multi_user.station_end
    ):
        _doubt_rounded_nulls(solution, scenes.rx.by_port().count)
    if multi_user.objective == "min-rate":
        return _with_least_rates(solution, multi_user.users)
    return solution


def _with_least_rates(solution: Solution, users: int) -> Solution:
    """The search leaves out users whom nothing reaches. The cell's value must not."""
    if count := int((solution.status == Status.NO_SIGNAL).sum()):
        warn(
            f"{count} of {len(solution)} users have no signal, so their cells' min rate is zero; "
            "the least rate of the other users was maximised"
        )
    least = solution.capacity.view(-1, users).amin(1)
    return replace_fields(solution, objective=least.repeat_interleave(users))


def _doubt_rounded_nulls(solution: Solution, ports: int) -> None:
    if (solution.capacity > _FLOAT32_BITS * ports).any():
        warn(
            "the rates are right, but complex64 covariances cannot hold nulls this deep, and "
            "would give lower ones; solve float64 scenes if you use the covariances"
        )


def require_solution_memory(scenes: Scenes, count: int) -> None:
    """Refuse to solve ``count`` such scenes if the solutions would not fit in memory."""
    m, n = scenes.rx.by_port().count, scenes.tx.by_port().count
    # The precoders are held twice for a moment if a later chunk has more streams.
    numbers = 4 * (m + n) + 4 * n * min(m, n, _USUAL_STREAMS)
    size = count * numbers * scenes.dtype.itemsize
    what = f"the solutions of {count:,} scenes"
    require_memory(size, what, "solve fewer at a time", scenes.device)


def _empty_solution(scenes: Scenes, history: bool, settings: dict[str, Any]) -> Solution:
    def none(*shape: int, dtype: torch.dtype = scenes.dtype) -> Tensor:
        return torch.empty(0, *shape, dtype=dtype, device=scenes.device)

    return Solution(
        tx=none(scenes.tx.count, 3),
        rx=none(scenes.rx.count, 3),
        capacity=none(),
        covariance=lazy_covariance(
            none(scenes.tx.by_port().count, 1, dtype=scenes.dtype.to_complex())
        ),
        iterations=none(dtype=torch.long),
        status=none(dtype=torch.long),
        history=none(1) if history else None,
        settings=settings,
        objective=none() if "objective" in settings else None,
    )
