"""The eigenmodes of channels in units of SNR, at no more cost than their rank demands."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.model.capacity import water_fill
from ratorch.model.link import Link
from ratorch.model.seeds import generator

# The direct term of panels many diameters apart has 1, 2, 3, ... modes of each order, and each
# order is tens of decibels below the last. This covers five orders.
_DIRECT_MODES = 15


def expected_rank(link: Link) -> int:
    """A guess at how many modes matter. It sets the cost of :func:`modes`, never its result."""
    return max(link.tx.legs.shape[-1] + (0 if link.direct is None else _DIRECT_MODES), 1)


def energy(values: Tensor) -> Tensor:
    """Squared magnitudes of complex ``values``, without the root that ``abs`` takes."""
    real, imaginary = torch.view_as_real(values.resolve_conj()).unbind(-1)
    return torch.addcmul(real * real, imaginary, imaginary)


def adjoint(matrices: Tensor) -> Tensor:
    """Conjugate transposes, laid out so that a product with them takes the fast batched path."""
    return matrices.mH.contiguous().resolve_conj()


def modes(h: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Squared singular values ``[..., K]``, largest first, and right vectors ``[..., N, K]``.

    Modes that water-filling could never use may be left out. ``h`` ``[..., M, N]`` must be finite.
    """
    m, n = h.shape[-2:]
    if 2 * rank <= min(m, n):
        return _sketched(h, rank)
    if m < n:
        # One receive antenna makes this maximum-ratio transmission.
        snr, left = _eigen(h @ adjoint(h))
        right = adjoint(h) @ left
        return snr, right * energy(right).sum(-2, keepdim=True).clamp_min(1e-300).rsqrt()
    return _eigen(adjoint(h) @ h)


def _eigen(gram: Tensor) -> tuple[Tensor, Tensor]:
    if gram.shape[-1] == 1:
        return gram.real[..., 0], torch.ones_like(gram)
    values, vectors = torch.linalg.eigh(gram)
    # What lies 148 dB below the strongest mode is rounding.
    return (values * (values > 1.5e-15 * values[..., -1:])).flip(-1), vectors.flip(-1)


def _sketched(h: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The modes within a subspace of ``rank`` dimensions, doubled for channels that need more."""
    probe = torch.randn(h.shape[-1], rank, generator=generator(0), dtype=h.dtype, device="cpu")
    left = torch.linalg.qr(h @ probe.to(h.device)).Q
    basis = torch.linalg.qr(adjoint(adjoint(left) @ h)).Q
    reduced = h @ basis
    snr, vectors = _eigen(adjoint(reduced) @ reduced)
    vectors = basis @ vectors
    # The energy outside the subspace, times the water level, bounds the capacity lost in nats. The
    # loss itself is near the square of that bound.
    total = torch.view_as_real(h.resolve_conj()).square().sum((-3, -2, -1))
    outside = total * (1 - 1e-14) - snr.sum(-1)
    water_level = water_fill(snr)[..., 0] + 1 / snr[..., 0].clamp_min(1e-300)
    missed = (outside * water_level > 1e-4).nonzero(as_tuple=True)
    if len(missed[0]) == 0:
        return snr, vectors
    wider = modes(h[missed], 2 * rank)
    snr, vectors = (
        pad(narrow, (0, wide.shape[-1] - rank)).index_put(missed, wide)
        for narrow, wide in zip((snr, vectors), wider, strict=True)
    )
    return snr, vectors
