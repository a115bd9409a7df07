"""Choosing which streams a linear downlink serves, where it cannot part them all.

Each mode of each user's own channel is a stream. With ``G`` the Gram matrix of some streams plus
``I``, stream ``k`` has the SINR ``1 / (G^-1)_kk - 1`` at full power. Pivoting on those streams
leaves ``-G^-1`` in their rows and columns, and tells what each other stream would do to it.
"""

import torch
from torch import Tensor

from ratorch.model.capacity import decompose_in_batches
from ratorch.problem.objectives.uplink import by_blocks, diagonal_blocks
from ratorch.problem.precoding import plus_identity, squared_magnitude

# A greedy choice begins with each of this many strongest streams.
_FIRSTS = 8


def selected(gram: Tensor, weights: Tensor, antennas: int, muted: float) -> Tensor:
    """Unscaled precoders ``[S, ..., K, M, M]`` for ``S`` greedy choices, the best first.

    Args:
        gram: ``[..., K M, K M]``.
        weights: ``[..., K]`` of the users' rates.
        antennas: The base station's ports.
        muted: The amplitude of the other streams.
    """
    blocks = diagonal_blocks(gram, weights.shape[-1]).nan_to_num(0, 0, 0)
    modes = torch.ones_like(blocks)
    if blocks.shape[-1] > 1:
        modes = decompose_in_batches(torch.linalg.eigh, blocks)[1].mH
    by_stream = weights.repeat_interleave(blocks.shape[-1], -1)
    chosen = _greedy(by_blocks(modes, by_blocks(modes, gram).mH), by_stream, antennas)
    shares = chosen * by_stream / by_stream.amax(-1, keepdim=True).clamp_min(1e-300)
    return modes * shares.sqrt().clamp_min(muted).unflatten(-1, (weights.shape[-1], -1))[..., None]


def _greedy(gram: Tensor, weights: Tensor, most: int) -> Tensor:
    """``[S, ..., R]`` the best sets met while adding the most useful stream, up to ``most``."""
    streams = torch.arange(gram.shape[-1], device=gram.device)
    alone = (weights * gram.diagonal(dim1=-2, dim2=-1).real.log1p()).nan_to_num(0)
    record, first = alone.topk(min(_FIRSTS, len(streams)))
    table, weights = plus_identity(gram)[..., None, :, :], weights[..., None, :]
    best = chosen = new = streams == first[..., None]
    for _ in range(min(most, len(streams)) - 1):
        table = _pivoted(table, new)
        value, place = _with_each(table, chosen, weights).max(-1)
        new = streams == place[..., None]
        chosen = chosen | new
        best, record = chosen.where((value > record)[..., None], best), record.maximum(value)
    return best.take_along_dim(record.argsort(-1, descending=True)[..., None], -2).movedim(-2, 0)


def _pivoted(table: Tensor, new: Tensor) -> Tensor:
    """``table`` ``[..., R, R]`` after pivoting on the one stream in ``new`` ``[..., R]``."""
    column = (table * new[..., None, :]).sum(-1)
    pivot = (column.real * new).sum(-1, keepdim=True).clamp_min(1)
    scaled = (column.masked_fill(new, -1) / pivot)[..., None]
    rest = table - scaled * column.conj()[..., None, :]
    return scaled.where(new[..., None, :], scaled.mH.where(new[..., None], rest))


def _with_each(table: Tensor, chosen: Tensor, weights: Tensor) -> Tensor:
    """``[..., R]`` the weighted rates with each stream added, if power goes by the weights."""
    diagonal, added = table.diagonal(dim1=-2, dim2=-1).real, torch.ones_like(chosen).diag_embed()
    fresh = 1 / diagonal.clamp_min(1)[..., None]
    errors = fresh.where(added, squared_magnitude(table) * fresh - diagonal[..., None, :])
    served = weights[..., None, :] * (chosen[..., None, :] | added)
    shares = served / served.sum(-1, keepdim=True).clamp_min(1e-300)
    rates = (shares * (1 / errors.clamp_min(1e-300) - 1).relu()).log1p()
    return (served * rates).sum(-1).nan_to_num(0).masked_fill(chosen, 0)
