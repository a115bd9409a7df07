"""Starts from the network: the best of several of its proposals, by true capacity."""

import copy
from functools import cache, reduce

import torch
from torch import Tensor

from ratorch.solvers.auto import rugged
from ratorch.solvers.problem import Point, Problem
from ratorch.starts import simple
from ratorch.starts.network import Network
from ratorch.starts.weights import load_network

DRAWS = 8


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
