"""Stream selection for a base station that cannot separate all of its users' streams.

Each eigenmode of each user's channel is a possible stream; there are ``R = K M``. Let ``G`` be
``I`` plus the Gram matrix of the selected streams. At full power, stream ``k`` then has the SINR
``1 / (G^-1)_kk - 1``. The sweep operator of stepwise regression keeps ``-G^-1`` up to date in a
tableau, whose other entries tell how it would change if any one stream were added or removed.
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

# The amplitude of a stream that is not served. The precoder updates could never grow it from zero.
MUTED_AMPLITUDE = 1e-5
# The selection is run once from each of this many strongest streams.
_STARTS = 8
# The tabu search does not undo a change for this many steps, unless that gives a new best set.
_TENURE = 4


def select_streams(
    gram: Tensor, weights: Tensor, max_streams: int, tabu: bool = False, total_limit: bool = True
) -> Tensor:
    """Find several good sets of streams for the weighted sum rate, the best one first.

    Each set grows greedily. With ``tabu``, a tabu search then adds or removes a stream at a time.

    Args:
        gram: ``[..., K M, K M]`` the Gram matrix of the users' channels.
        weights: ``[..., K]`` the weights of the users' rates.
        max_streams: The number of streams at which the greedy selection ends.
        total_limit: Whether the users share one power limit, as on a downlink's dual uplink.

    Returns:
        ``[sets, ..., K, M, M]`` precoders of the uplink, not yet scaled to the power limits.
    """
    users = weights.shape[-1]
    blocks = diagonal_blocks(gram, users).nan_to_num(0, 0, 0)
    eigenmodes = torch.ones_like(blocks)
    if blocks.shape[-1] > 1:
        _, vectors = decompose_in_batches(torch.linalg.eigh, blocks)
        eigenmodes = vectors.mH
    stream_gram = block_matmul(eigenmodes, block_matmul(eigenmodes, gram).mH)
    stream_weights = weights.repeat_interleave(blocks.shape[-1], -1)
    limits = 1 if total_limit else users
    tabu_steps = 2 * min(gram.shape[-1], 2 * max_streams + _STARTS) if tabu else 0
    selected = _search_sets(stream_gram, stream_weights, limits, max_streams, tabu_steps)
    powers = _split_power(selected * stream_weights, limits)
    amplitudes = powers.sqrt().clamp_min(MUTED_AMPLITUDE)
    return eigenmodes * amplitudes.unflatten(-1, (users, -1))[..., None]


def _search_sets(
    gram: Tensor, weights: Tensor, limits: int, max_streams: int, tabu_steps: int
) -> Tensor:
    """Return the best set ``[sets, ..., R]`` that the search meets from each start."""
    streams = torch.arange(gram.shape[-1], device=gram.device)
    rates_alone = (weights * real_diagonal(gram).log1p()).nan_to_num(0)
    best_rate, first = rates_alone.topk(min(_STARTS, len(streams)))
    tableau = plus_identity(gram)[..., None, :, :]
    best = selected = changed = streams == first[..., None]
    greedy_steps = min(max_streams, len(streams)) - 1
    tabu_until = torch.zeros_like(selected, dtype=torch.long)
    for step in range(greedy_steps + tabu_steps):
        tableau = _sweep(tableau, changed)
        rates = _rates_after_change(tableau, selected, weights[..., None, :], limits)
        is_barred = selected
        if step >= greedy_steps:
            tabu_until = tabu_until.masked_fill(changed, step + min(_TENURE, len(streams) - 1))
            is_barred = (tabu_until > step) & (rates < best_rate[..., None] * (1 + 1e-9))
        rate, index = rates.masked_fill(is_barred, -1).max(-1)
        changed = streams == index[..., None]
        selected = selected ^ changed
        best = selected.where((rate > best_rate)[..., None], best)
        best_rate = best_rate.maximum(rate)
    order = best_rate.argsort(-1, descending=True)
    return best.take_along_dim(order[..., None], -2).movedim(-2, 0)


def _sweep(tableau: Tensor, stream: Tensor) -> Tensor:
    """Add or remove the stream in the one-hot mask ``stream``, in ``tableau`` ``[..., R, R]``.

    The pivot is negative for a stream that is removed.
    """
    in_column, in_row = stream[..., None, :], stream[..., None]
    column = (tableau * in_column).sum(-1)
    pivot = (column.real * stream).sum(-1, keepdim=True)
    schur_complement = tableau - (column / pivot)[..., None] * column.conj()[..., None, :]
    new_column = (column / pivot.abs()).where(~stream, -1 / pivot)[..., None]
    return new_column.where(in_column, new_column.mH.where(in_row, schur_complement))


def _rates_after_change(tableau: Tensor, selected: Tensor, weights: Tensor, limits: int) -> Tensor:
    """Estimate the weighted sum rate ``[..., R]`` if each stream were added or removed.

    The estimate is exact if each stream has its own power limit. In the matrices below, row ``i``
    belongs to the set with stream ``i`` changed.
    """
    diagonal = real_diagonal(tableau)
    is_changed = torch.ones_like(selected).diag_embed()
    mse_of_added = 1 / diagonal.where(selected, diagonal.clamp_min(1))[..., None]
    mse_of_selected = squared_magnitude(tableau) * mse_of_added - diagonal[..., None, :]
    mse = mse_of_added.where(is_changed, mse_of_selected)
    served_weights = weights[..., None, :] * (selected[..., None, :] ^ is_changed)
    sinr = _split_power(served_weights, limits) * (1 / mse.clamp_min(1e-300) - 1).relu()
    return (served_weights * sinr.log1p()).sum(-1).nan_to_num(0)


def _split_power(weights: Tensor, limits: int) -> Tensor:
    """Split each power limit among its streams ``[..., R]``, in proportion to their ``weights``."""
    by_limit = weights.unflatten(-1, (limits, -1))
    return (by_limit / by_limit.sum(-1, keepdim=True).clamp_min(1e-300)).flatten(-2)
