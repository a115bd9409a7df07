"""Starts from the network: the best of several of its proposals, by true capacity."""

import copy

from torch import Tensor

from ratorch.solvers.auto import rugged
from ratorch.solvers.problem import Problem
from ratorch.starts import simple
from ratorch.starts.network import Network
from ratorch.starts.weights import shipped_network

DRAWS = 8


def learned(
    problem: Problem, seed: int, network: Network | None = None, draws: int = DRAWS
) -> tuple[Tensor, Tensor]:
    """The best of ``draws`` proposals of ``network``, which is the shipped one by default."""
    device = problem.link.tx.rays.device
    if network is None:
        network = shipped_network(device)
    elif next(network.parameters()).device != device:
        network = copy.deepcopy(network).to(device)
    link = problem.link[:, 0]
    best = None
    for draw in range(DRAWS * seed, DRAWS * seed + draws):
        tx, rx = network.propose(link, draw)
        point = problem.at(*problem.feasible(tx, rx))
        best = point if best is None else best.better_of(point)
    assert best is not None
    return best.tx[:, 0], best.rx[:, 0]


def auto(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Line of sight where a climb finds the optimum from there, and else the network's guess."""
    tx, rx = simple.line_of_sight(problem, seed)
    rows = rugged(problem.link).nonzero()[:, 0]
    if len(rows) == 0:
        return tx, rx
    here = problem.feasible(tx, rx)
    guess = learned(problem[rows], seed, draws=1)
    tx, rx = (old[:, 0].index_copy(0, rows, new) for old, new in zip(here, guess, strict=True))
    return tx, rx
