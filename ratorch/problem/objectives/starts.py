"""A multistart for precoders, since the sum rate under linear precoding has many local optima."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ratorch.model.seeds import RandomStream
from ratorch.problem.linalg import squared_magnitude
from ratorch.problem.objectives.selection import MUTED_AMPLITUDE

Starts = tuple[Tensor, ...]
"""Tensors with an axis for the starts, then those of the problems, and then three more."""

Stage = tuple[int, int]
"""The number of updates that each start gets, and how many of the best starts then remain."""

# A thorough search tries this many random starts, and then as many perturbations of the best
# precoders. It narrows each set down in these stages.
THOROUGH_STARTS = 160
THOROUGH_STAGES = ((4, 32), (8, 8), (30, 2))
# Starts and candidates are taken in blocks whose largest tensor has about this many entries.
BLOCK_ENTRIES = 2**20


def random_precoders(count: int, users: int, ports: int, antennas: int, like: Tensor) -> Tensor:
    """Draw uplink precoders ``[count, K, M, M]``, the same ones in every call.

    Each serves a random set of streams, of up to twice as many as there are ``antennas``, with
    powers that are spread over up to 40 dB.
    """
    random, streams = RandomStream(0, like.device), users * ports
    modulus, phase = random.uniform(2, count, streams, ports)
    # A row's common phase changes nothing, and the compiled cells need real amplitudes.
    rows = torch.polar((-modulus.log()).sqrt(), 2 * math.pi * (phase - phase[..., :1]))
    rows = rows * squared_magnitude(rows).sum(-1, keepdim=True).rsqrt()
    rows = rows * 0.01 ** (random.uniform(count, streams, 1) * random.uniform(count, 1, 1))
    sizes = min(antennas, streams) * 2 * random.uniform(count, 1)
    is_served = random.uniform(count, streams).argsort(-1) < sizes
    return rows.where(is_served[..., None], MUTED_AMPLITUDE * rows).unflatten(1, (users, ports))


def perturb(precoders: Tensor, drawn: Tensor) -> Tensor:
    """Copy ``precoders`` for each of the starts ``drawn``, whose own go to about two users."""
    count, users = len(drawn), drawn.shape[-3]
    is_drawn = RandomStream(1, drawn.device).uniform(count, users) < min(2.5 / users, 0.5)
    return drawn.where(is_drawn.view(count, *[1] * (drawn.ndim - 4), users, 1, 1), precoders)


def keep_best_starts(
    improve: Callable[[Starts, int], tuple[Tensor, Starts]],
    starts: Starts,
    stages: Sequence[Stage],
    entries: int,
) -> Starts:
    """Improve ``starts`` in ``stages``, by successive halving. The best of those left comes first.

    Args:
        improve: Takes some starts and a number of updates, and returns their values and results.
        entries: The size of the largest tensor that ``improve`` makes for one start.
    """
    for steps, remaining in stages:
        blocks = zip(*(split_into_blocks(tensor, entries) for tensor in starts), strict=True)
        values, results = zip(*(improve(block, steps) for block in blocks), strict=True)
        order = torch.cat(values).nan_to_num(-1).sort(dim=0, descending=True, stable=True).indices
        best = order[:remaining, ..., None, None, None]
        starts = tuple(
            torch.cat(parts).take_along_dim(best, 0) for parts in zip(*results, strict=True)
        )
    return starts


def split_into_blocks(rows: Tensor, entries: int) -> tuple[Tensor, ...]:
    """Split ``rows`` to bound the memory of work whose tensors have ``entries`` for each row."""
    return rows.split(max(BLOCK_ENTRIES * (1 if rows.is_cpu else 16) // max(entries, 1), 1))
