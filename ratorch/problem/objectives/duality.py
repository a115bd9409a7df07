"""Uplink-downlink duality: the downlink precoders that achieve an uplink's rates.

The base station transmits each stream along the filter that would receive it on the uplink, and
the user receives it with the vector that would transmit it. The powers that give every stream its
uplink SINR then solve one linear system, and have the same total as on the uplink.

``successive`` means successive interference cancellation on the uplink, and dirty-paper coding on
the downlink.
"""

import torch
from torch import Tensor

from ratorch.model.capacity import decompose_in_batches
from ratorch.problem.linalg import (
    block_matmul,
    cholesky_upper,
    plus_identity,
    squared_magnitude,
    whiten,
)
from ratorch.problem.objectives.uplink import Uplink


def downlink_precoder(channel: Tensor, uplink: Uplink, successive: bool) -> Tensor:
    """Compute the precoders ``[..., K, N, M]`` for the stacked ``channel`` ``[..., K M, N]``."""
    combiners = uplink.precoders if successive else _decorrelate_streams(uplink)
    effective_channel = block_matmul(combiners, channel)
    covariance = plus_identity(effective_channel @ effective_channel.mH)
    if successive:
        beams = whiten(effective_channel.mH, cholesky_upper(covariance))
    else:
        beams = torch.linalg.solve_ex(covariance, effective_channel).result.mH
    # Beams of unit length keep the linear system well scaled, however weak a user is.
    lengths = torch.linalg.vector_norm(beams, dim=-2, keepdim=True)
    beams = beams / lengths.clamp_min(1e-150)

    # Entry (i, j) is the power gain from the beam of stream j to the receiver of stream i.
    gains = squared_magnitude(effective_channel @ beams)
    interference = gains.triu(1) if successive else _off_diagonal(gains)
    has_beam = lengths[..., 0, :] > 0
    uplink_powers = squared_magnitude(combiners).sum(-1).flatten(-2) * has_beam
    system = (1 + interference.sum(-2)).diag_embed() - interference
    powers = torch.linalg.solve_ex(system, uplink_powers).result.relu()
    powers = powers / powers.sum(-1, keepdim=True).clamp_min(1e-300)
    return (beams * powers.sqrt()[..., None, :]).unflatten(-1, (uplink.users, -1)).movedim(-2, -3)


def max_min_multipliers(h: Tensor, precoder: Tensor) -> Tensor:
    """Compute the Lagrange multipliers ``[..., K]`` of the rates, at a downlink's max-min optimum.

    They sum to one, and make power equally valuable for every user ``j``:
    ``sum_k multiplier_k dr_k / dp_j`` is the same for all ``j``.
    """
    received_powers = squared_magnitude(h[..., 0, :] @ precoder[..., 0].mT)
    signal = received_powers.diagonal(dim1=-2, dim2=-1)[..., None]
    interference = _off_diagonal(received_powers)
    disturbance = 1 + interference.sum(-1, keepdim=True)
    signal_fraction = signal / (disturbance + signal)
    # Entry (k, j) is dr_k / d log p_j. A user without signal gets a one, to keep it invertible.
    diagonal = signal_fraction.where(signal != 0, 1)[..., 0]
    jacobian = diagonal.diag_embed() - interference * signal_fraction / disturbance
    powers = squared_magnitude(precoder).sum((-2, -1))
    multipliers = torch.linalg.solve_ex(jacobian.mT, powers).result
    return multipliers / multipliers.sum(-1, keepdim=True).clamp_min(1e-300)


def _off_diagonal(matrices: Tensor) -> Tensor:
    return matrices.triu(1) + matrices.tril(-1)


def _decorrelate_streams(uplink: Uplink) -> Tensor:
    """Rotate each user's streams so that decoding them separately loses nothing."""
    if uplink.precoders.shape[-1] == 1:
        return uplink.precoders
    _, vectors = decompose_in_batches(torch.linalg.eigh, uplink.sinr.nan_to_num(0, 0, 0))
    return vectors.mH @ uplink.precoders
