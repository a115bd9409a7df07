"""Starts from the network: the best of several of its proposals, by true capacity."""

import copy
import math
from functools import cache, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.model.link import Link
from ratorch.model.pattern import amplitude
from ratorch.problem.problem import Point, Problem
from ratorch.starts import simple
from ratorch.starts.network import Network
from ratorch.starts.weights import load_network

DRAWS = 8
# The least mean amplitude, as a share of the peak, at which upright antennas count as seeing all.
SEEN = 0.47


def rugged(link: Link) -> Tensor:
    """``[B]`` whether a problem of a link ``[B, G]`` may have optima that a climb would miss.

    It is not if the beams are wider than the caps, and upright antennas see the direct ray and the
    scatterers well: they then have no paths to choose between.
    """
    everywhere = torch.full((len(link),), True, device=link.tx.rays.device)
    if link.direct is None:
        return everywhere
    smooth = everywhere
    present = pad(link.rx.legs[..., 0, :] != 0, (1, 0), value=True)
    for side in (link.tx, link.rx):
        peak, rim = amplitude(side.pattern, side.rays.new_tensor([1, math.cos(side.max_zenith)]))
        # As the first antenna sees them: one direct ray, and then the scatterers.
        cosines = side.rays[..., 2, 0, side.direct_rays - 1 :]
        in_front = ((cosines > 0) | ~present).all(-1)
        seen = (amplitude(side.pattern, cosines) * present).sum(-1) > SEEN * peak * present.sum(-1)
        smooth = smooth & (in_front & seen).all(1) & (2 * rim.square() > peak.square() * 1.000001)
    return ~smooth


def learned(
    problem: Problem, seed: int, network: Network | None = None, draws: int = DRAWS
) -> tuple[Tensor, Tensor]:
    """The best of ``draws`` proposals of a :func:`frozen` network, by default the shipped one."""
    network = network or _shipped(problem.link.tx.rays.device)
    link = problem.link[:, 0]
    proposals = (network.propose(link, DRAWS * seed + draw) for draw in range(draws))
    if draws == 1:
        return next(proposals)
    best = reduce(Point.better_of, (problem.at(*problem.feasible(*pair)) for pair in proposals))
    return best.tx[:, 0], best.rx[:, 0]


def frozen(network: Network, device: torch.device) -> Network:
    """A copy for solving. In float32, its rounding would show that the batch has changed."""
    return copy.deepcopy(network).requires_grad_(False).to(device, torch.float64)


@cache
def _shipped(device: torch.device) -> Network:
    return frozen(load_network(), device)


def auto(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Line of sight where a climb finds the optimum from there, and else the network's guess."""
    tx, rx = simple.line_of_sight(problem, seed)
    rows = rugged(problem.link).nonzero()[:, 0]
    if len(rows) == 0:
        return tx, rx
    pairs = zip(problem.feasible(tx, rx), learned(problem[rows], seed, draws=1), strict=True)
    tx, rx = (old[:, 0].index_copy(0, rows, new) for old, new in pairs)
    return tx, rx
