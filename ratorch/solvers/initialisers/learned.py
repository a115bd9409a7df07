"""Starts from the network: the best of several of its proposals, by true capacity."""

import copy
from functools import cache, reduce
from itertools import chain

import torch
from torch import Tensor

from ratorch.nn.network import Network
from ratorch.nn.weights import load_network
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.solvers.initialisers.simple import steer

DRAWS = 8
# Draws share a pass up to this many pairs of an antenna and a ray. Below it, Python takes the time.
_PAIRS_AT_ONCE = 30_000


def learned(problem: Problem, seed: int, network: Network | None = None) -> tuple[Tensor, Tensor]:
    """The best of the proposals of a :func:`inference_copy` network, by default the shipped one."""
    network = network or _shipped(problem.scenes.device)
    link = problem.link()
    pairs = len(link) * sum(side.count * max(side.rays.shape[-1], 16) for side in link.sides)
    draws, size = range(DRAWS * seed, DRAWS * (seed + 1)), max(_PAIRS_AT_ONCE // max(pairs, 1), 1)
    passes = (network.proposals(link, draws[at : at + size]) for at in range(0, DRAWS, size))
    proposals = chain.from_iterable(passes)
    scored = (problem.evaluate(problem.project_start(*steer(problem, *pair))) for pair in proposals)
    return reduce(Point.better_of, scored).boresights


def is_learned(start: object) -> bool:
    """Whether ``start`` is :func:`learned`, with any network."""
    return getattr(start, "func", start) is learned


def inference_copy(network: Network, device: torch.device) -> Network:
    """A copy for solving. In float32, its rounding would show that the batch has changed."""
    return copy.deepcopy(network).requires_grad_(False).to(device, torch.float64)


@cache
def _shipped(device: torch.device) -> Network:
    return inference_copy(load_network(), device)
