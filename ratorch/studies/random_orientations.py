"""The baseline that keeps the best of some random orientations."""

import math

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.capacity import water_filled_capacity
from ratorch.model.link import RX, TX
from ratorch.model.mount import with_roll
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.model.seeds import Stream, generator, indexed_uniform
from ratorch.problem.linalg import adjoint
from ratorch.solvers import chunks
from ratorch.solvers.solution import cell_values
from ratorch.solvers.solve import solve
from ratorch.studies.algorithms import as_init
from ratorch.tasks.cell_values import select_cells
from ratorch.tasks.task import Task

RANDOM_DRAWS = 1000
_DRAWS_PER_BATCH = 10
# Candidates are scored in batches of about this many scenes times their paths and antennas.
_BATCH_ELEMENTS = 2**18


def best_of_random(
    scenes: Scenes, task: Task, rotates: tuple[bool, bool], seed: int, draws: int, backend: str
) -> tuple[Tensor, Tensor]:
    """Return each cell's best of ``draws`` random orientations ``[B, A, 3 or 4]`` of each end.

    With the paper's ``RANDOM_DRAWS``, all cells try the same ones. With another number, each cell
    has its own, because a mean over scenes must not rest on a few orientations.
    """
    layout, device = task.layout, scenes.device
    panels = [layout.panel_indices(len(scenes), end, device) for end in (TX, RX)]
    cells = torch.arange(len(scenes) // layout.links, device=device)
    cell = layout.for_each_scene(cells)
    shared = draws == RANDOM_DRAWS and _draw_shared(scenes, layout.panel_counts, rotates, seed)

    def orientations(end: int, draw: Tensor) -> Tensor:
        if shared:
            return shared[end][panels[end], draw]
        return _draw_own(scenes.panels[end], rotates[end], seed, end, cell, panels[end], draw)

    def merits(first: int, count: int) -> Tensor:
        """Score ``count`` draws for each cell. A higher merit is better, and feasible."""
        draw = torch.arange(first, first + count, device=device)[:, None]
        start = as_init(*(orientations(end, draw).flatten(0, 1) for end in (TX, RX)))
        repeated = scenes[torch.arange(len(scenes), device=device).repeat(count)]
        repeated_task = select_cells(task, cells.repeat(count), len(cells))
        solution = solve(repeated, init=start, rotate="none", backend=backend, task=repeated_task)
        merit = -cell_values(solution) if task.minimises else cell_values(solution)
        is_solved = layout.by_cell(solution.feasible) & merit.isfinite()
        return merit.where(is_solved, -math.inf).view(count, -1)

    if draws == 1:
        best = torch.zeros_like(cell)
    elif shared and task.is_link and not (task.constraints or task.place):
        best = _best_draw_for_links(scenes, shared[TX][0], shared[RX][0])
    else:
        elements = len(scenes) * (scenes.paths.valid.shape[1] + scenes.tx.count + scenes.rx.count)
        size = max(_BATCH_ELEMENTS // elements, 1)
        batches = [merits(first, min(size, draws - first)) for first in range(0, draws, size)]
        best = layout.for_each_scene(torch.cat(batches).argmax(0))
    return orientations(TX, best), orientations(RX, best)


def _draw_own(panel: Panel, rotates: bool, seed: int, end: int, *indices: Tensor) -> Tensor:
    """Draw orientations ``[..., A, 3 or 4]`` on the cap, which depend only on ``indices``."""
    entries = 2 * torch.arange(3 * panel.count, device=indices[0].device).view(-1, 3) + end
    expanded = (index[..., None, None] for index in indices)
    uniform = indexed_uniform(seed, Stream.RANDOM_SCHEME, *expanded, entries)
    drawn = cap.from_square(uniform[..., :2], panel.max_zenith if rotates else 0.0)
    if rotates and panel.element.rolls:
        drawn = with_roll(drawn, 2 * math.pi * uniform[..., 2])
    return panel.antenna_groups.tie(drawn)


def _draw_shared(
    scenes: Scenes, panel_counts: tuple[int, int], rotates: tuple[bool, bool], seed: int
) -> list[Tensor]:
    """Draw ``[panels, RANDOM_DRAWS, A, 3 or 4]`` orientations for each end, uniform on its cap."""
    random, panels = generator(seed), (scenes.tx, scenes.rx)
    draws = []
    for end, panel in enumerate(panels):
        shape = (panel_counts[end], RANDOM_DRAWS, panel.count)
        draws.append(cap.sample(shape, panel.max_zenith if rotates[end] else 0.0, random))
    # The rolls are drawn last, so that a seed gives the same boresights with and without them.
    for end, panel in enumerate(panels):
        if rotates[end] and panel.element.rolls:
            size, dtype = draws[end].shape[:-1], draws[end].dtype
            uniform = torch.rand(size, generator=random, dtype=dtype, device="cpu")
            draws[end] = with_roll(draws[end], 2 * math.pi * uniform)
        draws[end] = panel.antenna_groups.tie(draws[end]).to(scenes.device)
    return draws


def _best_draw_for_links(scenes: Scenes, tx: Tensor, rx: Tensor) -> Tensor:
    """Return the index ``[B]`` of each link's best of the orientations ``[C, A, 3 or 4]``.

    This is faster than a solve, because it computes each scene's geometry once.
    """

    def search_chunk(rows: slice) -> Tensor:
        link = scenes[rows].snr_link()[:, None]
        capacities = []
        for first in range(0, len(tx), _DRAWS_PER_BATCH):
            draws = slice(first, first + _DRAWS_PER_BATCH)
            h = link.channel(tx[draws], rx[draws])
            eigenvalues = torch.linalg.eigvalsh(adjoint(h) @ h).flip(-1).relu()
            capacities.append(water_filled_capacity(eigenvalues))
        return torch.cat(capacities, 1).argmax(1)

    slices, threads = chunks.plan(scenes, 1, _DRAWS_PER_BATCH, None)
    return torch.cat(list(chunks.run(search_chunk, slices, threads)))
