"""Zero forcing and maximum ratio: the textbook precoders, which on the uplink are combiners.

Each port of a user has a stream of its own. Channels are in units of SNR.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ratorch.io.scenarios.users import UserSection
from ratorch.problem.precoding import squared_magnitude

# Streams whose channels are dependent get no rate, in place of a singular matrix.
_LOADING = 1e-12
# A stream with no channel counts as having this SNR, which keeps gradients finite.
_FAINTEST = 1e-30


def user_rates(name: str, h: Tensor, cell: UserSection) -> Tensor:
    """``[B, K]`` [bit/s/Hz] for the channels ``[B, K, M, N]`` and one of :data:`PRECODINGS`."""
    by_user = (h if cell.downlink else h.mT).to(torch.complex128)
    rows, ports = by_user.flatten(1, 2), by_user.shape[2]
    strengths = squared_magnitude(rows).sum(-1).clamp_min(_FAINTEST)
    units = rows * strengths.rsqrt()[..., None]
    others = 1 - torch.eye(rows.shape[1], dtype=strengths.dtype, device=h.device)
    shares = (strengths > _FAINTEST).to(strengths)
    if not cell.downlink:
        strengths = strengths / ports
    sinr = PRECODINGS[name](strengths, units @ units.mH * others, cell, shares)
    return sinr.log1p().unflatten(1, (-1, ports)).sum(-1) / math.log(2)


def _zero_forcing(strengths: Tensor, overlaps: Tensor, cell: UserSection, shares: Tensor) -> Tensor:
    """On the downlink, with the powers that are best for the objective."""
    eye = torch.eye(overlaps.shape[1], dtype=strengths.dtype, device=strengths.device)
    inverse = torch.linalg.inv_ex(overlaps + (1 + _LOADING) * eye).inverse
    floors = inverse.diagonal(dim1=1, dim2=2).real / strengths
    if not cell.downlink:
        return 1 / floors
    if cell.objective == "min-rate" and cell.count > 1:
        return shares / (floors * shares).sum(1, keepdim=True).clamp_min(_FAINTEST)
    weights = floors.new_tensor(cell.weights or [1.0] * cell.count)
    weights = weights.repeat_interleave(len(eye) // cell.count)
    order = (weights / floors).argsort(1, descending=True)
    levels = (1 + floors.gather(1, order).cumsum(1)) / weights[order].cumsum(1)
    return (weights * levels.amin(1, keepdim=True) / floors - 1).relu()


def _maximum_ratio(
    strengths: Tensor, overlaps: Tensor, cell: UserSection, shares: Tensor
) -> Tensor:
    """On the downlink, with equal powers."""
    if not cell.downlink:
        return strengths / (1 + (squared_magnitude(overlaps) * strengths[:, None]).sum(-1))
    powers = shares / shares.sum(1, keepdim=True).clamp_min(1)
    return (
        strengths
        * powers
        / (1 + strengths * (squared_magnitude(overlaps) * powers[:, None]).sum(-1))
    )


# Each gives the streams' SINRs from their SNRs, their channels' correlations and who is served.
PRECODINGS: dict[str, Callable[[Tensor, Tensor, UserSection, Tensor], Tensor]] = {
    "zf": _zero_forcing,
    "mrt": _maximum_ratio,
}
