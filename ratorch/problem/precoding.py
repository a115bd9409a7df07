"""Precoders for channels in units of SNR: exact ones, and ones that follow a changing channel.

CUDA makes the host wait for each eigensolve, and loops over the batch for matrices past 32 x 32 and
for every QR. So the search follows the modes with Cholesky factors, and finds them exactly, in a
subspace of 32 dimensions, only once in a while.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.model.capacity import decompose_in_batches, water_fill
from ratorch.problem.constants import GRAM_ROUNDOFF, MAX_CHANNEL_NORM, NEGLIGIBLE_NATS

_SUBSPACE = 32
# Added to a Gram matrix's diagonal, as a share of its trace, to outweigh its rounding.
_SHIFT = 1e-14


class Precoding(NamedTuple):
    """A precoder for channels ``[..., M, N]``, with ``K`` streams of which some may be unused.

    Attributes:
        rates: ``[...]`` [bit/s/Hz]; NaN where the channel is not finite.
        root: ``[..., N, K]`` with ``Q = root root^H``.
        left: ``[..., M, K]`` the modes at the receiver.
        right: ``[..., N, K]`` the modes at the transmitter.
        whitened: ``[..., N, K]`` a root of ``(Q^-1 + H^H H)^-1``, which gives the rate's gradient.
    """

    rates: Tensor
    precoder: Tensor
    left: Tensor
    right: Tensor
    whitened: Tensor


def squared_magnitude(values: Tensor) -> Tensor:
    """Squared magnitudes of complex ``values``, without the root that ``abs`` takes."""
    real, imaginary = torch.view_as_real(values.resolve_conj()).unbind(-1)
    return torch.addcmul(real * real, imaginary, imaginary)


def adjoint(matrices: Tensor) -> Tensor:
    """Conjugate transposes, laid out so that a product takes the CPU's fast batched path."""
    return matrices.mH.contiguous().resolve_conj() if matrices.is_cpu else matrices.mH


def water_filling(h: Tensor, single_stream: bool) -> Precoding:
    """Water-fill ``h``. Modes that could never be used may be left out."""
    h, norm = _finite(h)
    snr, right = modes(h)
    received = h @ right
    left = received * (snr + _SHIFT * norm.square()[..., 0] + 1e-300).rsqrt()[..., None, :]
    amplitudes = _shares(snr, single_stream).sqrt()[..., None, :]
    # Measured on H, a weak stream's SNR is free of the Gram matrix's rounding.
    loads, precoder = squared_magnitude(received * amplitudes).sum(-2), right * amplitudes
    rates = _rates(loads.log1p().sum(-1), norm)
    return Precoding(rates, precoder, left, right, precoder * (1 + loads[..., None, :]).rsqrt())


def track_modes(h: Tensor, left: Tensor, single_stream: bool) -> Precoding:
    """A precoder after one subspace iteration from the modes ``left`` of a nearby channel.

    Its rate is true, and short of the capacity by about the square of the modes' error.
    """
    h, norm = _finite(h)
    # Without this seed, rounding would decide where an unused stream opens.
    seed = torch.eye(h.shape[-1], left.shape[-1], dtype=h.dtype, device=h.device)
    right = orthonormal(torch.addcmul(adjoint(h) @ left, seed, norm, value=_SHIFT**0.5))[0]
    received = h @ right
    left, lengths = orthonormal(received)
    snr, order = lengths.square().sort(descending=True)
    shares = torch.empty_like(snr).scatter_(-1, order, _shares(snr, single_stream))
    amplitudes = shares.sqrt()[..., None, :]
    precoder, (nats, factor) = right * amplitudes, log_det(received * amplitudes)
    return Precoding(_rates(nats, norm), precoder, left, right, whitened(precoder, factor))


def plus_identity(matrices: Tensor) -> Tensor:
    """``I + matrices``."""
    return matrices + torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def cholesky_upper(matrices: Tensor) -> Tensor:
    """The upper triangular ``U`` with ``U^H U = matrices``. Unchecked, it needs no wait."""
    return torch.linalg.cholesky_ex(matrices, upper=True).L


def whitened(rows: Tensor, factor: Tensor) -> Tensor:
    """``rows`` times the inverse of an upper triangular ``factor``."""
    return torch.linalg.solve_triangular(factor, rows, upper=True, left=False)


def log_det(received: Tensor) -> tuple[Tensor, Tensor]:
    """``log det(I + received^H received)``, with all its digits at any low SNR, and its factor."""
    return log_det_plus(adjoint(received) @ received)


def log_det_plus(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The same for ``log det(I + gram)``."""
    if gram.shape[-1] == 1:
        return gram.real[..., 0, 0].log1p(), (1 + gram).sqrt()
    factor = cholesky_upper(plus_identity(gram))
    return log_pivots(gram, factor).sum(-1), factor


def log_pivots(gram: Tensor, factor: Tensor) -> Tensor:
    """``[..., K]`` what each row adds to that of the rows before it."""
    return (
        gram.diagonal(dim1=-2, dim2=-1).real - squared_magnitude(factor.triu(1)).sum(-2)
    ).log1p()


def grad_channel(h: Tensor, precoding: Precoding) -> Tensor:
    """The rate's gradient under a fixed covariance: it changes by ``Re sum(pull * dH)``."""
    precoder = drop_unused_streams(precoding.whitened)
    return (h @ precoder).conj().resolve_conj() @ precoder.mT * (2 / math.log(2))


def drop_unused_streams(precoder: Tensor) -> Tensor:
    """On the CPU, where asking costs nothing, ``root`` without the streams that no scene uses."""
    if not precoder.is_cpu:
        return precoder
    streams = precoder.flatten(0, -2).ne(0).any(0).nonzero()
    return precoder[..., : int(streams[-1]) + 1 if len(streams) else 1]


def modes(h: Tensor, rank: int = _SUBSPACE) -> tuple[Tensor, Tensor]:
    """Squared singular values ``[..., K]``, largest first, and right vectors ``[..., N, K]``.

    ``rank`` is the first subspace to try. It sets the cost, never the capacity.
    """
    m, n = h.shape[-2:]
    if rank < min(m, n):
        return _sketched(h, rank)
    if m < n:
        # One receive antenna makes this maximum-ratio transmission.
        snr, left = _eigen(h @ adjoint(h))
        right = adjoint(h) @ left * (snr > 0)[..., None, :]
        return snr, right * squared_magnitude(right).sum(-2, keepdim=True).clamp_min(1e-300).rsqrt()
    return _eigen(adjoint(h) @ h)


def _finite(h: Tensor) -> tuple[Tensor, Tensor]:
    """``h`` with zeros for what would fail a whole batch's decomposition, and its former norm."""
    norm = torch.linalg.vector_norm(torch.view_as_real(h), dim=(-3, -2, -1))[..., None, None]
    return h.where(norm < MAX_CHANNEL_NORM, 0), norm


def _rates(nats: Tensor, norm: Tensor) -> Tensor:
    return (nats / math.log(2)).where(norm[..., 0, 0] < MAX_CHANNEL_NORM, math.nan)


def _shares(snr: Tensor, single_stream: bool) -> Tensor:
    shares = water_fill(snr[..., :1] if single_stream else snr) * (snr[..., :1] > 0)
    return pad(shares, (0, snr.shape[-1] - 1)) if single_stream else shares


def orthonormal(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Gram-Schmidt by Cholesky, and the lengths taken out. What is only rounding stays short."""
    gram = adjoint(columns) @ columns
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    diagonal += _SHIFT * diagonal.sum(-1, keepdim=True) + 1e-300
    factor = cholesky_upper(gram)
    return whitened(columns, factor), factor.diagonal(dim1=-2, dim2=-1).real


def _eigen(gram: Tensor) -> tuple[Tensor, Tensor]:
    if gram.shape[-1] == 1:
        return gram.real[..., 0], torch.ones_like(gram)
    values, vectors = decompose_in_batches(torch.linalg.eigh, gram)
    return (values * (values > GRAM_ROUNDOFF * values[..., -1:])).flip(-1), vectors.flip(-1)


def _sketched(h: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The modes within a subspace of ``rank`` dimensions, doubled for channels that need more."""
    # Chirps stand in for random columns, which would have to be copied to the device.
    count = torch.arange(1, h.shape[-1] + 1, dtype=torch.float64, device=h.device)
    basis = torch.exp(1j * count.square()[:, None] * count[:rank].sqrt())
    for operator in (h, adjoint(h)):
        basis = orthonormal(orthonormal(operator @ basis)[0])[0]
    reduced = h @ basis
    snr, vectors = _eigen(adjoint(reduced) @ reduced)
    vectors = basis @ vectors
    outside = squared_magnitude(h).sum((-2, -1)) * (1 - 2 * rank * _SHIFT) - snr.sum(-1)
    water_level = water_fill(snr)[..., 0] + 1 / snr[..., 0].clamp_min(1e-300)
    missed = (outside * water_level > NEGLIGIBLE_NATS).nonzero(as_tuple=True)
    if len(missed[0]) == 0:
        return snr, vectors
    wider = modes(h[missed], 2 * rank)
    snr, vectors = (
        pad(narrow, (0, wide.shape[-1] - rank)).index_put(missed, wide)
        for narrow, wide in zip((snr, vectors), wider, strict=True)
    )
    return snr, vectors
