"""From an uplink to the downlink that has its rates, under the same total power.

The base station sends each stream along the filter that would have received it, and the user
receives with what would have sent it. The powers that give every stream its uplink SINR then
solve one linear system.
"""

import torch
from torch import Tensor

from ratorch.model.capacity import decompose_in_batches
from ratorch.problem import precoding as modes
from ratorch.problem.objectives.uplink import Uplink, by_blocks


def downlink_precoder(rows: Tensor, uplink: Uplink, successive: bool) -> Tensor:
    """``[..., K, N, M]`` a root of each user's covariance, for the channel ``[..., K M, N]``."""
    precoders = uplink.precoders if successive else _decorrelated(uplink)
    sent = by_blocks(precoders, rows)
    covariance = modes.plus_identity(sent @ sent.mH)
    if successive:
        filters = modes.whitened(sent.mH, modes.cholesky_upper(covariance))
    else:
        filters = torch.linalg.solve_ex(covariance, sent).result.mH
    # Unit filters keep the system well scaled, however weak a user is.
    lengths = torch.linalg.vector_norm(filters, dim=-2, keepdim=True)
    filters = filters / lengths.clamp_min(1e-150)
    # Entry i, j is what stream j's beam leaks into stream i on the downlink.
    heard = modes.squared_magnitude(sent @ filters)
    leaks = heard.triu(1) if successive else heard.triu(1) + heard.tril(-1)
    spent = modes.squared_magnitude(precoders).sum(-1).flatten(-2) * (lengths[..., 0, :] > 0)
    system = (1 + leaks.sum(-2)).diag_embed() - leaks
    powers = torch.linalg.solve_ex(system, spent).result.relu()
    powers = powers / powers.sum(-1, keepdim=True).clamp_min(1e-300)
    return (filters * powers.sqrt()[..., None, :]).unflatten(-1, (uplink.users, -1)).movedim(-2, -3)


def downlink_rates(h: Tensor, precoder: Tensor, successive: bool) -> Tensor:
    """``[..., K]`` in nats. With dirty-paper coding, a user hears only those after it."""
    users = torch.arange(h.shape[-3], device=h.device)
    heard = h[..., :, None, :, :] @ precoder[..., None, :, :, :]
    disturbs = users[:, None] < users if successive else users[:, None] != users
    noise = (heard * disturbs[..., None, None]).movedim(-3, -2).flatten(-2)
    factor = modes.cholesky_upper(modes.plus_identity(noise @ noise.mH))
    return modes.log_det(modes.whitened((h @ precoder).mH, factor))[0]


def prices(h: Tensor, precoder: Tensor) -> Tensor:
    """``[..., K]`` the Lagrange multipliers of the rates, at a downlink's max-min precoders.

    Under them, a watt is worth the same whichever user gets it: ``sum_k price_k dr_k / dp_j = c``.
    """
    heard = modes.squared_magnitude(h[..., 0, :] @ precoder[..., 0].mT)
    own, spent = heard.diagonal(dim1=-2, dim2=-1), modes.squared_magnitude(precoder).sum((-2, -1))
    leaks = heard.triu(1) + heard.tril(-1)
    noise = 1 + leaks.sum(-1, keepdim=True)
    signal = own[..., None] / (noise + own[..., None])
    by_log_power = (signal[..., 0] + (own == 0)).diag_embed() - leaks * signal / noise
    found = torch.linalg.solve_ex(by_log_power.mT, spent).result
    return found / found.sum(-1, keepdim=True).clamp_min(1e-300)


def successive_rates(uplink: Uplink) -> Tensor:
    """``[..., K]`` on the uplink in nats, where a user hears only those before it."""
    factor = modes.cholesky_upper(modes.plus_identity(uplink.loads))
    return modes.log_pivots(uplink.loads, factor).unflatten(-1, (uplink.users, -1)).sum(-1)


def _decorrelated(uplink: Uplink) -> Tensor:
    """The same covariances, as streams that lose nothing by being decoded apart."""
    if uplink.precoders.shape[-1] == 1:
        return uplink.precoders
    vectors = decompose_in_batches(torch.linalg.eigh, uplink.sinr.nan_to_num(0, 0, 0))[1]
    return vectors.mH @ uplink.precoders
