"""Greedy stream selection for a linear downlink that cannot separate all of its streams.

Each eigenmode of each user's channel is a possible stream; there are ``R = K M``. Let ``G`` be
``I`` plus the Gram matrix of the selected streams. At full power, stream ``k`` then has the SINR
``1 / (G^-1)_kk - 1``. The sweep operator of stepwise regression keeps ``-G^-1`` up to date in a
tableau, whose other entries tell how each further stream would change it.
"""

import torch
from torch import Tensor

from ratorch.model.capacity import decompose_in_batches
from ratorch.problem.linalg import (
    block_matmul,
    diagonal_blocks,
    plus_identity,
    real_diagonal,
    squared_magnitude,
)

# The greedy selection is run once from each of this many strongest streams.
_STARTS = 8


def select_streams(gram: Tensor, weights: Tensor, max_streams: int, muted: float) -> Tensor:
    """Find several good sets of streams for the weighted sum rate, the best one first.

    Args:
        gram: ``[..., K M, K M]`` the Gram matrix of the users' channels.
        weights: ``[..., K]`` the weights of the users' rates.
        max_streams: The number of ports at the base station.
        muted: The amplitude for a stream that is not selected.

    Returns:
        ``[sets, ..., K, M, M]`` precoders of the dual uplink, not yet scaled to the power limit.
    """
    users = weights.shape[-1]
    blocks = diagonal_blocks(gram, users).nan_to_num(0, 0, 0)
    eigenmodes = torch.ones_like(blocks)
    if blocks.shape[-1] > 1:
        _, vectors = decompose_in_batches(torch.linalg.eigh, blocks)
        eigenmodes = vectors.mH
    stream_gram = block_matmul(eigenmodes, block_matmul(eigenmodes, gram).mH)
    stream_weights = weights.repeat_interleave(blocks.shape[-1], -1)
    selected = _select_greedily(stream_gram, stream_weights, max_streams)
    powers = selected * stream_weights / stream_weights.amax(-1, keepdim=True).clamp_min(1e-300)
    return eigenmodes * powers.sqrt().clamp_min(muted).unflatten(-1, (users, -1))[..., None]


def _select_greedily(gram: Tensor, weights: Tensor, max_streams: int) -> Tensor:
    """Keep adding the most useful stream. Return each start's best set ``[sets, ..., R]``."""
    streams = torch.arange(gram.shape[-1], device=gram.device)
    rates_alone = (weights * real_diagonal(gram).log1p()).nan_to_num(0)
    best_rate, first = rates_alone.topk(min(_STARTS, len(streams)))
    tableau = plus_identity(gram)[..., None, :, :]
    best = selected = newest = streams == first[..., None]
    for _ in range(min(max_streams, len(streams)) - 1):
        tableau = _pivot(tableau, newest)
        rate, index = _rates_after_adding(tableau, selected, weights[..., None, :]).max(-1)
        newest = streams == index[..., None]
        selected = selected | newest
        best = selected.where((rate > best_rate)[..., None], best)
        best_rate = best_rate.maximum(rate)
    order = best_rate.argsort(-1, descending=True)
    return best.take_along_dim(order[..., None], -2).movedim(-2, 0)


def _pivot(tableau: Tensor, stream: Tensor) -> Tensor:
    """Pivot ``tableau`` ``[..., R, R]`` on the stream in the one-hot mask ``stream``."""
    in_column, in_row = stream[..., None, :], stream[..., None]
    column = (tableau * in_column).sum(-1)
    pivot = (column.real * stream).sum(-1, keepdim=True).clamp_min(1)
    new_column = (column.masked_fill(stream, -1) / pivot)[..., None]
    schur_complement = tableau - new_column * column.conj()[..., None, :]
    return new_column.where(in_column, new_column.mH.where(in_row, schur_complement))


def _rates_after_adding(tableau: Tensor, selected: Tensor, weights: Tensor) -> Tensor:
    """Estimate the weighted sum rate ``[..., R]`` if each stream were added to ``selected``.

    The power is split in proportion to the weights. In the matrices below, row ``i`` belongs to
    the set with stream ``i`` added.
    """
    diagonal = real_diagonal(tableau)
    is_added = torch.ones_like(selected).diag_embed()
    mse_of_added = 1 / diagonal.clamp_min(1)[..., None]
    mse_of_selected = squared_magnitude(tableau) * mse_of_added - diagonal[..., None, :]
    mse = mse_of_added.where(is_added, mse_of_selected)
    served_weights = weights[..., None, :] * (selected[..., None, :] | is_added)
    powers = served_weights / served_weights.sum(-1, keepdim=True).clamp_min(1e-300)
    rates = (powers * (1 / mse.clamp_min(1e-300) - 1).relu()).log1p()
    return (served_weights * rates).sum(-1).nan_to_num(0).masked_fill(selected, 0)
