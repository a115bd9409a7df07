"""Gradient ascent on the capacity with steps of fixed length, which autograd can differentiate."""

from dataclasses import replace

import torch
from torch import Tensor

from ratorch.backends.torch.gradient_ascent import gradient
from ratorch.backends.torch.manifold import CapManifold
from ratorch.model.capacity import decompose_in_batches, water_fill
from ratorch.model.link import Link
from ratorch.model.linking import AntennaGroups
from ratorch.problem.constants import MAX_CHANNEL_NORM


def unroll_gradient_ascent(
    link: Link, tx: Tensor, rx: Tensor, lengths: Tensor, groups: AntennaGroups
) -> tuple[Tensor, Tensor]:
    """Take one Riemannian gradient step for each of ``lengths``.

    Args:
        link: ``[B]`` links, scaled so that the transmit power and the noise power are one.
        tx: ``[B, N, 3 or 4]`` the transmit orientations to start from.
        rx: ``[B, M, 3 or 4]`` the receive orientations.
        groups: The antennas that turn together, with the transmit antennas numbered first.
    """
    manifold = CapManifold(link)
    link = _silence_overflows(link, tx, rx)
    orientations = groups.tie(torch.cat([tx, rx], -2))
    for length in lengths:
        cache = link.forward(*orientations.split(manifold.counts, -2))
        grad_channel = (cache.h @ _capacity_gradient(cache.h.mH @ cache.h)).conj()
        grad_orientations = groups.average(gradient(link, cache, grad_channel))
        step = length * manifold.ascent(orientations, grad_orientations)
        orientations = groups.tie(manifold.move(orientations, step))
    tx, rx = orientations.split(manifold.counts, -2)
    return tx, rx


def _silence_overflows(link: Link, tx: Tensor, rx: Tensor) -> Link:
    """Set each channel that overflows to zero, so that its antennas stay where they are.

    Otherwise one such scene would make the eigensolver fail for the whole batch.
    """
    with torch.no_grad():
        response_norm = torch.view_as_real(link.rx.array_response).flatten(1).norm(dim=1)
        channel_norm = torch.view_as_real(link.channel(tx, rx)).flatten(1).norm(dim=1)
        is_finite = (response_norm + channel_norm < MAX_CHANNEL_NORM**0.5)[:, None, None]
    rx_side = replace(link.rx, array_response=link.rx.array_response.where(is_finite, 0))
    direct = None if link.direct is None else link.direct.where(is_finite, 0)
    return Link(link.tx, rx_side, direct)


def _capacity_gradient(gram: Tensor) -> Tensor:
    """Compute ``(Q^-1 + G)^-1``, the capacity's gradient in ``G = H^H H``, for water-filled ``Q``.

    The result has the eigenvectors of ``G``, and the eigenvalues ``w = q / (1 + q snr)``, where
    ``q`` is each mode's power. Autograd must not pass through the eigenvectors, whose derivative is
    infinite at repeated eigenvalues. The first derivative of the whole matrix needs only the
    divided differences of ``w`` (the Daleckii-Krein formula). So the result is written as that
    first-order expansion around the present value.
    """
    eigenvectors = decompose_in_batches(torch.linalg.eigh, gram.detach())[1].flip(-1)
    diagonalised = eigenvectors.mH @ gram @ eigenvectors
    snr = diagonalised.diagonal(dim1=-2, dim2=-1).real
    powers = water_fill(snr)
    weights = powers / (1 + powers * snr)
    differences = _divided_differences(snr, powers, weights)
    # This is zero in value, and carries the gradient.
    perturbation = diagonalised - diagonalised.detach()
    return eigenvectors @ (weights.diag_embed() + differences * perturbation) @ eigenvectors.mH


@torch.no_grad()
def _divided_differences(snr: Tensor, powers: Tensor, weights: Tensor) -> Tensor:
    """Compute ``(w_i - w_j) / (snr_i - snr_j)`` for each pair of modes, with a zero diagonal."""
    gaps = snr[..., :, None] - snr[..., None, :]
    quotients = (weights[..., :, None] - weights[..., None, :]) / gaps.where(gaps != 0, 1)
    # For two modes that have power, the quotient has a closed form, which holds at equal SNRs too.
    inverse_snr = 1 / snr.clamp_min(1e-70)
    water_level = (powers + inverse_snr)[..., :1, None]
    row, column = inverse_snr[..., :, None], inverse_snr[..., None, :]
    closed_form = row * column * ((row + column) / water_level - 1)
    is_used = powers > 0
    differences = closed_form.where(is_used[..., :, None] & is_used[..., None, :], quotients)
    differences.diagonal(dim1=-2, dim2=-1).zero_()
    return differences
