"""Eigenmode transmission with water-filling: equations (21) to (23) of the paper.

:func:`water_filling` finds the optimal precoder by an eigendecomposition. :func:`track_modes` finds
a nearly optimal one from the eigenmodes of a nearby channel, with Cholesky factors alone. The
search mostly uses the second, because CUDA makes the host wait for every eigendecomposition.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.model.capacity import decompose_in_batches, water_fill
from ratorch.problem.constants import GRAM_ROUNDOFF, MAX_CHANNEL_NORM, NEGLIGIBLE_NATS
from ratorch.problem.linalg import (
    GRAM_SHIFT,
    adjoint,
    conjugate,
    mutual_information,
    orthonormalise,
    squared_magnitude,
    whiten,
)

# CUDA decomposes a batch of matrices in parallel only up to this size.
_MAX_BATCHED_SIZE = 32


class Precoding(NamedTuple):
    """A precoder for channels ``H`` ``[..., M, N]``, with ``S`` streams. Some may have no power.

    Attributes:
        rates: ``[...]`` the rate [bit/s/Hz]; NaN where the channel is not finite.
        precoder: ``F`` ``[..., N, S]``, which gives the transmit covariance ``Q = F F^H``.
        left: ``[..., M, S]`` the left singular vectors, the paper's ``U``.
        right: ``[..., N, S]`` the right singular vectors, the paper's ``V``.
        whitened: ``W`` ``[..., N, S]`` with ``W W^H = F (I + F^H H^H H F)^-1 F^H``, which
            :func:`grad_channel` needs.
    """

    rates: Tensor
    precoder: Tensor
    left: Tensor
    right: Tensor
    whitened: Tensor


def water_filling(h: Tensor, single_stream: bool) -> Precoding:
    """Find the precoder that achieves the capacity of ``h`` ``[..., M, N]``.

    Eigenmodes that are too weak to get any power may be left out. With ``single_stream``, the
    strongest eigenmode gets all of it, as in the low-SNR design of equation (63).
    """
    h, norm, is_finite = _zero_if_not_finite(h)
    snr, right = eigenmodes(h)
    received = h @ right
    left = received * (snr + GRAM_SHIFT * norm.square()[..., 0] + 1e-300).rsqrt()[..., None, :]
    has_signal = snr[..., :1] > 0
    amplitudes = (_allocate_power(snr, single_stream) * has_signal).sqrt()[..., None, :]
    precoder = right * amplitudes
    # Measured on H itself, the SNR of a weak stream is free of the Gram matrix's rounding errors.
    stream_snr = squared_magnitude(received * amplitudes).sum(-2)
    rates = _to_bits(stream_snr.log1p().sum(-1), is_finite)
    whitened = precoder * (1 + stream_snr[..., None, :]).rsqrt()
    return Precoding(rates, precoder, left, right, whitened)


def track_modes(h: Tensor, left: Tensor, single_stream: bool) -> Precoding:
    """Water-fill ``h`` after one subspace iteration from the vectors ``left`` of a nearby channel.

    The rate is the true rate of the returned precoder. It is below the capacity by about the square
    of the error in the singular vectors.
    """
    h, norm, is_finite = _zero_if_not_finite(h)
    # Without this small offset, rounding would choose the direction of an unused stream.
    offset = torch.eye(h.shape[-1], left.shape[-1], dtype=h.dtype, device=h.device)
    right, _ = orthonormalise(torch.addcmul(adjoint(h) @ left, offset, norm, value=GRAM_SHIFT**0.5))
    received = h @ right
    left, singular_values = orthonormalise(received)

    snr, order = singular_values.square().sort(descending=True)
    powers = torch.empty_like(snr).scatter_(-1, order, _allocate_power(snr, single_stream))
    amplitudes = powers.sqrt()[..., None, :]
    precoder = right * amplitudes
    nats, factor = mutual_information(received * amplitudes)
    return Precoding(_to_bits(nats, is_finite), precoder, left, right, whiten(precoder, factor))


def grad_channel(h: Tensor, precoding: Precoding) -> Tensor:
    """Compute the gradient ``D`` of the rate in ``h``: the rate changes by ``Re sum(D * dH)``.

    The precoder is held fixed. At the optimal precoder this is also the gradient of the capacity,
    by the envelope theorem, so no singular vector has to be differentiated.
    """
    whitened = drop_unused_streams(precoding.whitened)
    return conjugate(h @ whitened) @ whitened.mT * (2 / math.log(2))


def drop_unused_streams(precoder: Tensor) -> Tensor:
    """Remove the last streams of ``precoder`` if no scene uses them.

    On a GPU the precoder stays as it is, because the host would have to wait for the answer.
    """
    if not precoder.is_cpu:
        return precoder
    used = precoder.flatten(0, -2).ne(0).any(0).nonzero()
    count = int(used[-1]) + 1 if len(used) else 1
    return precoder[..., :count]


def eigenmodes(h: Tensor, rank: int = _MAX_BATCHED_SIZE) -> tuple[Tensor, Tensor]:
    """Compute the squared singular values and the right singular vectors of ``h``.

    Args:
        h: ``[..., M, N]``.
        rank: The size of the first subspace to try for a large channel. It affects only the cost.

    Returns:
        ``[..., S]`` the SNR of each eigenmode at full power, largest first, and ``[..., N, S]``.
    """
    m, n = h.shape[-2:]
    if rank < min(m, n):
        return _eigenmodes_in_subspace(h, rank)
    if m >= n:
        return _eigh_descending(adjoint(h) @ h)
    # With one receive antenna, this is the maximum-ratio transmission of equation (64).
    snr, left = _eigh_descending(h @ adjoint(h))
    right = adjoint(h) @ left * (snr > 0)[..., None, :]
    return snr, right * squared_magnitude(right).sum(-2, keepdim=True).clamp_min(1e-300).rsqrt()


def _eigenmodes_in_subspace(h: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Find the strongest ``rank`` eigenmodes, as a randomised SVD does.

    Channels for which more eigenmodes could get power are done again with twice the rank.
    """
    # Chirps take the place of random columns, which would have to be copied to the device.
    index = torch.arange(1, h.shape[-1] + 1, dtype=torch.float64, device=h.device)
    basis = torch.exp(1j * index.square()[:, None] * index[:rank].sqrt())
    for matrix in (h, adjoint(h)):
        basis, _ = orthonormalise(matrix @ basis)
        # Cholesky QR needs a second run when the columns are nearly dependent.
        basis, _ = orthonormalise(basis)
    reduced = h @ basis
    snr, vectors = _eigh_descending(adjoint(reduced) @ reduced)
    vectors = basis @ vectors

    missed_snr = squared_magnitude(h).sum((-2, -1)) * (1 - 2 * rank * GRAM_SHIFT) - snr.sum(-1)
    water_level = water_fill(snr)[..., 0] + 1 / snr[..., 0].clamp_min(1e-300)
    incomplete = (missed_snr * water_level > NEGLIGIBLE_NATS).nonzero(as_tuple=True)
    if len(incomplete[0]) == 0:
        return snr, vectors
    more_snr, more_vectors = eigenmodes(h[incomplete], 2 * rank)
    padding = (0, more_snr.shape[-1] - rank)
    return (
        pad(snr, padding).index_put(incomplete, more_snr),
        pad(vectors, padding).index_put(incomplete, more_vectors),
    )


def _eigh_descending(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Decompose a Gram matrix. An eigenvalue that is only rounding error becomes zero."""
    if gram.shape[-1] == 1:
        return gram.real[..., 0], torch.ones_like(gram)
    values, vectors = decompose_in_batches(torch.linalg.eigh, gram)
    is_significant = values > GRAM_ROUNDOFF * values[..., -1:]
    return (values * is_significant).flip(-1), vectors.flip(-1)


def _allocate_power(snr: Tensor, single_stream: bool) -> Tensor:
    """Compute the powers of equation (22) for SNRs in descending order."""
    if single_stream:
        return pad(torch.ones_like(snr[..., :1]), (0, snr.shape[-1] - 1))
    return water_fill(snr)


def _zero_if_not_finite(h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Replace channels that have overflowed by zeros, since one would fail the whole batch.

    Returns:
        The channels, their norms ``[..., 1, 1]`` before, and ``[...]`` which ones were kept.
    """
    norm = torch.linalg.vector_norm(torch.view_as_real(h), dim=(-3, -2, -1))[..., None, None]
    is_finite = norm < MAX_CHANNEL_NORM
    return h.where(is_finite, 0), norm, is_finite[..., 0, 0]


def _to_bits(nats: Tensor, is_finite: Tensor) -> Tensor:
    return (nats / math.log(2)).where(is_finite, math.nan)
