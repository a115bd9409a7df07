"""Joint steps of fixed length that autograd can pass through."""

from dataclasses import replace

import torch
from torch import Tensor

from ratorch.backends.torch.gradient_ascent import CapManifold, gradient
from ratorch.model.capacity import decompose_in_batches, water_fill
from ratorch.model.link import Link
from ratorch.model.linking import AntennaGroups
from ratorch.problem.constants import MAX_CHANNEL_NORM


def unroll(
    link: Link, tx: Tensor, rx: Tensor, lengths: Tensor, ties: AntennaGroups
) -> tuple[Tensor, Tensor]:
    """Take one step for each of ``lengths`` on a link ``[B]`` in units of SNR.

    A scene whose channel overflows would fail the eigensolver for all. It stays where it is.
    """
    manifold, here = CapManifold(link), ties.tie(torch.cat([tx, rx], -2))
    with torch.no_grad():
        sizes = [
            torch.view_as_real(t).flatten(1).norm(dim=1)
            for t in (link.rx.array_response, link.channel(tx, rx))
        ]
        sound = (sizes[0] + sizes[1] < MAX_CHANNEL_NORM**0.5)[:, None, None]
    array_response = link.rx.array_response.where(sound, 0)
    direct = None if link.direct is None else link.direct.where(sound, 0)
    link = Link(link.tx, replace(link.rx, array_response=array_response), direct)
    for length in lengths:
        cache = link.forward(*here.split(manifold.counts, -2))
        grad_channel = (cache.h @ _mode_weights(cache.h.mH @ cache.h)).conj()
        uphill = ties.average(gradient(link, cache, grad_channel))
        here = ties.tie(manifold.move(here, length * manifold.ascent(here, uphill)))
    tx, rx = here.split(manifold.counts, -2)
    return tx, rx


def _mode_weights(gram: Tensor) -> Tensor:
    """``(Q^-1 + gram)^-1`` for the water-filled ``Q``: the capacity's gradient in ``gram``.

    It has the eigenvectors of ``gram``, whose own derivative is infinite at repeated eigenvalues.
    The matrix's first derivative needs only divided differences of the eigenvalues' function
    (Daleckii and Krein), so the result is written as that expansion around the present value.
    """
    vectors = decompose_in_batches(torch.linalg.eigh, gram.detach())[1].flip(-1)
    rotated = vectors.mH @ gram @ vectors
    snr = rotated.diagonal(dim1=-2, dim2=-1).real
    share = water_fill(snr)
    weights = share / (1 + share * snr)
    with torch.no_grad():
        used = share > 0
        floor = 1 / snr.clamp_min(1e-70)
        level = (share + floor)[..., :1, None]
        row, column = floor[..., :, None], floor[..., None, :]
        both_used = row * column * ((row + column) / level - 1)
        gaps = snr[..., :, None] - snr[..., None, :]
        quotients = (weights[..., :, None] - weights[..., None, :]) / gaps.where(gaps != 0, 1)
        differences = both_used.where(used[..., :, None] & used[..., None, :], quotients)
        differences.diagonal(dim1=-2, dim2=-1).zero_()
    change = rotated - rotated.detach()
    return vectors @ (weights.diag_embed() + differences * change) @ vectors.mH
