"""The one entry point to the solvers."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ratorch.cluster import Progress
from ratorch.errors import InputError, unknown, whole_number
from ratorch.model.channel import boresight_pair
from ratorch.model.scenes import Scenes, expect_scenes
from ratorch.solvers import chunks
from ratorch.solvers.codebook import Codebook
from ratorch.solvers.methods import METHODS
from ratorch.solvers.options import Options
from ratorch.solvers.search import Pair, capacities, search
from ratorch.solvers.solution import Solution, join_histories
from ratorch.starts import STARTS, Start
from ratorch.starts.learned import frozen, learned
from ratorch.starts.network import Network


def solve(
    scenes: Scenes,
    method: str = "auto",
    init: str | Network | Solution | tuple[Any, Any] = "auto",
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
) -> Solution:
    """Find the boresights and the transmit covariance of the highest capacity for each scene.

    The solution has the scenes' device and dtype, and no gradient: see :class:`OptimalCapacity`.

    Args:
        method: ``"auto"``, the fastest and best; ``"ao"``, the paper's Algorithms 1 and 2; or
            ``"sepm"``, its low-SNR design, scored with water-filling.
        init: ``"upright"``, ``"random"``, ``"line-of-sight"``, ``"spread"``, ``"learned"``, a
            network, a solution, or boresights ``(tx, rx)``, which are projected on the caps.
            ``"auto"`` is upright for the paper's methods, as published.
        effort: ``"thorough"`` adds 24 runs from other starts, and keeps each scene's best run.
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

    Example:
        >>> import ratorch
        >>> scenes = ratorch.Scenario.load("paper").sample(4, seed=0)
        >>> bool((solve(scenes).capacity > solve(scenes, rotate="none").capacity).all())
        True
    """
    expect_scenes(scenes)
    if not (progress is None or callable(progress)):
        raise InputError("progress must be a function of the scenes done and their total")
    options = Options(method, effort, rotate, max_iterations, tolerance, seed, group, codebook)
    if len(scenes) % options.group:
        raise InputError(f"group is {group}, which does not divide the {len(scenes)} scenes")
    if chunk_size is not None:
        whole_number("chunk_size", chunk_size, least=1)
    with torch.no_grad():
        start, name = _start(scenes, init, options)
    solution = _empty_solution(scenes, history, options.plain() | {"init": name})
    if len(scenes) == 0:
        return solution

    def solve_chunk(rows: slice) -> Solution:
        own = (start[0][rows], start[1][rows]) if isinstance(start, tuple) else start
        return search(scenes[rows], own, options, capacities if history else None)

    antennas = scenes.tx.count + scenes.rx.count
    runs = max(1, options.restarts().width, options.codebook_restarts(antennas).width)
    slices, threads = chunks.plan(scenes, options.group, runs, chunk_size)
    histories = []
    for rows, part in zip(slices, chunks.run(solve_chunk, slices, threads), strict=True):
        for field, values in part.tensors().items():
            if field == "history":
                histories.append(values)
            else:
                getattr(solution, field)[rows] = values
        if progress:
            progress(rows.start + len(part), len(scenes))
    return replace(solution, history=join_histories(histories) if history else None)


def _start(scenes: Scenes, init: Any, options: Options) -> tuple[Start | Pair, str]:
    """What ``init`` asks for, and its name for the record."""
    if isinstance(init, str):
        if init not in STARTS:
            raise unknown("init", init, STARTS)
        name = METHODS[options.method].start if init == "auto" else init
        return STARTS[name if any(options.turns) else "upright"], name
    if isinstance(init, Network):
        return partial(learned, network=frozen(init, scenes.device)), "a given network"
    if isinstance(init, Solution):
        init = (init.tx, init.rx)
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise InputError(
            f"init must be a name, a network, a solution or (tx, rx), not {type(init).__name__}"
        )
    try:
        return boresight_pair(scenes, *init), "given boresights"
    except InputError as error:
        raise InputError(f"init: {error}") from None


def _empty_solution(scenes: Scenes, history: bool, settings: dict[str, Any]) -> Solution:
    """Room for the results, so that they are never held twice."""

    def room(*shape: int, dtype: torch.dtype = scenes.dtype) -> Tensor:
        return torch.empty(len(scenes), *shape, dtype=dtype, device=scenes.device)

    n = scenes.tx.count
    return Solution(
        tx=room(n, 3),
        rx=room(scenes.rx.count, 3),
        capacity=room(),
        covariance=room(n, n, dtype=scenes.dtype.to_complex()),
        iterations=room(dtype=torch.long),
        status=room(dtype=torch.long),
        history=room(1) if history else None,
        settings=settings,
    )
