"""Rates with zero forcing and maximum ratio, as precoders or, on the uplink, as combiners.

Each port of each user is one stream, and there are ``S`` of them. Channels are scaled so that the
noise power and the transmit power are both one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.problem.linalg import squared_magnitude
from ratorch.tasks.task import Task

# With this diagonal loading, linearly dependent streams get no rate instead of a singular matrix.
_DIAGONAL_LOADING = 1e-12
# A stream with no channel is given this SNR, which keeps gradients finite.
_MIN_SNR = 1e-30


class StreamChannels(NamedTuple):
    """All that the two precoders need to know of the streams' channel vectors.

    Attributes:
        snr: ``[B, S]`` with maximum ratio, no interference and all the power available to a stream.
        correlation: ``[B, S, S]`` inner products of the normalised vectors, with a zero diagonal.
        served: ``[B, S]`` one for a stream that has a channel, else zero.
    """

    snr: Tensor
    correlation: Tensor
    served: Tensor


def user_rates(precoding: str, h: Tensor, task: Task) -> Tensor:
    """Compute each user's rate ``[B, K]`` [bit/s/Hz] on the channels ``h`` ``[B, K, M, N]``.

    Args:
        precoding: A key of ``PRECODINGS``.
    """
    by_user = (h if task.downlink else h.mT).to(torch.complex128)
    ports = by_user.shape[2]
    vectors = by_user.flatten(1, 2)
    snr = squared_magnitude(vectors).sum(-1).clamp_min(_MIN_SNR)
    normalised = vectors * snr.rsqrt()[..., None]
    off_diagonal = 1 - torch.eye(vectors.shape[1], dtype=snr.dtype, device=h.device)
    streams = StreamChannels(
        # On the uplink, a user divides its power equally among its ports.
        snr=snr if task.downlink else snr / ports,
        correlation=normalised @ normalised.mH * off_diagonal,
        served=(snr > _MIN_SNR).to(snr),
    )
    sinr = PRECODINGS[precoding](streams, task)
    return sinr.log1p().unflatten(1, (-1, ports)).sum(-1) / math.log(2)


def _zero_forcing_sinr(streams: StreamChannels, task: Task) -> Tensor:
    """Return ``p_s / [(H H^H)^-1]_ss``. On the downlink, the powers maximise the objective."""
    snr, correlation, served = streams
    identity = torch.eye(snr.shape[1], dtype=snr.dtype, device=snr.device)
    inverse = torch.linalg.inv_ex(correlation + (1 + _DIAGONAL_LOADING) * identity).inverse
    inverse_snr = inverse.diagonal(dim1=1, dim2=2).real / snr
    if not task.downlink:
        return 1 / inverse_snr
    if task.objective == "min-rate" and task.users > 1:
        # Powers in proportion to the inverse SNRs give all served users the same SINR.
        return served / (inverse_snr * served).sum(1, keepdim=True).clamp_min(_MIN_SNR)

    # Weighted water-filling: p_s = max(w_s * level - inverse_snr_s, 0). Each number of active
    # streams gives a level, and the lowest of those is the one that uses exactly all the power.
    weights = snr.new_tensor(task.weights or [1.0] * task.users)
    weights = weights.repeat_interleave(len(identity) // task.users)
    order = (weights / inverse_snr).argsort(1, descending=True)
    levels = (1 + inverse_snr.gather(1, order).cumsum(1)) / weights[order].cumsum(1)
    return (weights * levels.amin(1, keepdim=True) / inverse_snr - 1).relu()


def _maximum_ratio_sinr(streams: StreamChannels, task: Task) -> Tensor:
    """Return the SINRs with matched filters. On the downlink, served streams get equal power."""
    snr, correlation, served = streams
    leakage = squared_magnitude(correlation)
    if not task.downlink:
        interference = (leakage * snr[:, None]).sum(-1)
        return snr / (1 + interference)
    powers = served / served.sum(1, keepdim=True).clamp_min(1)
    interference = snr * (leakage * powers[:, None]).sum(-1)
    return snr * powers / (1 + interference)


PRECODINGS: dict[str, Callable[[StreamChannels, Task], Tensor]] = {
    "zf": _zero_forcing_sinr,
    "mrt": _maximum_ratio_sinr,
}
