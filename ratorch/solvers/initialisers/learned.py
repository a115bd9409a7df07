"""Initialisers that take their boresights from a network."""

import copy
from collections.abc import Iterable, Iterator
from functools import cache, reduce
from itertools import chain

import torch
from torch import Tensor, nn

from ratorch.model.panel import Panel
from ratorch.nn.network import DEFAULT_DRAWS, Network
from ratorch.nn.weights import load_network, shipped_weights
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.solvers.initialisers.simple import spread, steer

# Draws share a pass through the network, up to this many pairs of an antenna and a ray. A smaller
# pass spends its time in Python. An antenna counts as having at least so many rays.
_PAIRS_PER_PASS, _MIN_RAYS = 30_000, 16
# With so many antennas at both ends, and such beams, the small network needs no second opinion.
_USUAL_ANTENNAS, _USUAL_DIRECTIVITIES = 8, (1, 16)
# In a crowded cell the antennas take longer to settle, so the middle round runs this often.
_CROWDED_REPEATS = 4


@torch.no_grad()
def learned(problem: Problem, seed: int, network: Network | None = None) -> tuple[Tensor, Tensor]:
    """Start from the best of a network's proposals, by the problem's objective.

    Args:
        network: An :func:`inference_copy`. The default is the large shipped network, and on cells
            the one for cells, with as many proposals.
    """
    others = []
    if network is None:
        name = "learned" if problem.links == 1 else "learned-cells"
        network = _shipped_network(name, DEFAULT_DRAWS, _is_crowded(problem), problem.scenes.device)
        others = [spread(problem, seed)] if _has_larger_users(problem) else []
    draws = range(network.draws * seed, network.draws * (seed + 1))
    starts = (steer(problem, *pair) for pair in _proposals(network, problem, draws))
    return next(starts) if len(draws) == 1 else _best_of(problem, chain(starts, others))


def learned_fast(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Start from one proposal of a small shipped network: that for links, or that for cells.

    On a link with few antennas or unusual beams, the network now and then aims at the wrong paths,
    and AO cannot leave them. In a cell, it sees only one stream of a user who has several. In
    those cases the start is :func:`spread` if that is better.
    """
    name = "learned-fast" if problem.links == 1 else "learned-cells"
    network = _shipped_network(name, 1, _is_crowded(problem), problem.scenes.device)
    proposal = learned(problem, seed, network)
    is_unusual_link = problem.links == 1 and not all(map(_is_usual, problem.panels))
    if is_unusual_link or _has_larger_users(problem):
        return _best_of(problem, [proposal, spread(problem, seed)])
    return proposal


def _best_of(problem: Problem, starts: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    points = (problem.evaluate(problem.project_start(*start)) for start in starts)
    return reduce(Point.better_of, points).boresights


def _is_usual(panel: Panel) -> bool:
    lowest, highest = _USUAL_DIRECTIVITIES
    directivity = panel.element.cosine_exponent or 0
    return panel.count >= _USUAL_ANTENNAS and lowest <= directivity <= highest


def _has_larger_users(problem: Problem) -> bool:
    """Tell whether the users of a cell have several antennas."""
    return problem.links > 1 and problem.panels[problem.layout.user_end].count > 1


def _is_crowded(problem: Problem) -> bool:
    """Tell whether a cell has at least as many users as its stations have antennas."""
    antennas = problem.stations * problem.panels[problem.station_end].count
    return problem.users > 1 and problem.users >= antennas


def is_learned(start: object) -> bool:
    """Return whether the initialiser ``start`` runs a :class:`Network`."""
    function = getattr(start, "func", start)
    return function is learned or function is learned_fast


def inference_copy(network: Network, device: torch.device) -> Network:
    """Return ``network`` on ``device`` in the precision for solving; a copy only if that differs.

    A choice between draws or between jumps can turn a rounding error into another start, and
    rounding depends on the batch. So networks that make such choices run in float64.
    """
    weights = next(network.parameters())
    makes_choices = network.draws > 1 or network.channel_round is not None
    dtype = torch.float64 if makes_choices else torch.promote_types(weights.dtype, torch.float32)
    if (weights.device, weights.dtype) == (device, dtype):
        return network
    return copy.deepcopy(network).requires_grad_(False).to(device, dtype)


def _proposals(network: Network, problem: Problem, draws: range) -> Iterator[tuple[Tensor, Tensor]]:
    link = problem.link()
    pairs = len(link) * sum(side.count * max(side.rays.shape[-1], _MIN_RAYS) for side in link.sides)
    draws_per_pass = max(_PAIRS_PER_PASS // max(pairs, 1), 1)
    for first in range(0, len(draws), draws_per_pass):
        yield from network.proposals(link, draws[first : first + draws_per_pass], problem.layout)


@cache
def _shipped_network(name: str, draws: int, crowded: bool, device: torch.device) -> Network:
    network = load_network(shipped_weights()[name])
    network.draws = draws
    if crowded:
        first, middle, last = network.rounds
        network.rounds = nn.ModuleList([first, *[middle] * _CROWDED_REPEATS, last])
    return inference_copy(network, device)
