"""Gradient ascent with steps of fixed length, which autograd can differentiate."""

from dataclasses import replace

import torch
from torch import Tensor

from ratorch.backends.torch.gradient_ascent import gradient
from ratorch.backends.torch.manifold import CapManifold
from ratorch.model.capacity import decompose_in_batches, water_fill
from ratorch.model.layout import Layout
from ratorch.model.link import RX, TX, Link
from ratorch.model.linking import AntennaGroups
from ratorch.problem.constants import MAX_CHANNEL_NORM
from ratorch.problem.rates import Rates
from ratorch.tasks.objectives import combine_rates, custom_objective
from ratorch.tasks.task import Task

# The exponent of the soft minimum that stands for the least of the rates.
_SHARPNESS = 8.0


def unroll_gradient_ascent(
    link: Link, tx: Tensor, rx: Tensor, lengths: Tensor, groups: AntennaGroups, task: Task
) -> tuple[Tensor, Tensor]:
    """Take one Riemannian gradient step for each of ``lengths``.

    Args:
        link: ``[B]`` links, scaled so that the transmit power and the noise power are one.
        tx: ``[B, N, 3 or 4]`` the transmit orientations to start from.
        rx: ``[B, M, 3 or 4]`` the receive orientations.
        groups: The antennas that turn together, with the transmit antennas numbered first.
        task: What the steps raise. It is bound to the scenes.
    """
    manifold, layout = CapManifold(link), task.layout
    link = _silence_overflows(link, tx, rx)
    orientations = torch.cat([take_turns(tx, layout, TX), take_turns(rx, layout, RX)], -2)
    orientations = groups.tie(orientations)
    for length in lengths:
        cache = link.forward(*orientations.split(manifold.counts, -2))
        by_scene = gradient(link, cache, _grad_channel(cache.h, task)).split(manifold.counts, -2)
        shared = [_average_over_panel(by_scene[end], layout, end) for end in (TX, RX)]
        grad_orientations = groups.average(torch.cat(shared, -2))
        step = length * manifold.ascent(orientations, grad_orientations)
        orientations = groups.tie(manifold.move(orientations, step))
    tx, rx = orientations.split(manifold.counts, -2)
    return tx, rx


def take_turns(orientations: Tensor, layout: Layout, end: int) -> Tensor:
    """Give the scenes that share a panel one set of orientations, as the start of a solve does."""
    if layout.size == 1:
        return orientations
    by_link = layout.view(orientations)
    axis = 3 if end == layout.station_end else 2
    antennas = torch.arange(by_link.shape[4], device=by_link.device)
    turns = (antennas % by_link.shape[axis]).view(1, 1, 1, 1, -1, 1)
    return by_link[:, :1].take_along_dim(turns, axis).expand_as(by_link).flatten(0, 3)


def _average_over_panel(values: Tensor, layout: Layout, end: int) -> Tensor:
    if layout.size == 1:
        return values
    by_link = layout.view(values)
    mean = by_link.mean((1, 3 if end == layout.station_end else 2), keepdim=True)
    return mean.expand_as(by_link).flatten(0, 3)


def _grad_channel(h: Tensor, task: Task) -> Tensor:
    """Compute the gradient ``D`` in the channels ``[B, M, N]``, differentiably."""
    if task.is_link:
        return (h @ _capacity_gradient(h.mH @ h)).conj()
    needs_graph = h.requires_grad
    with torch.inference_mode(False), torch.enable_grad():
        h = h if needs_graph else h.clone().requires_grad_()
        values = _smooth_objective(task.layout.by_link(h), task)
        return torch.autograd.grad(values.sum(), h, create_graph=needs_graph)[0].conj()


def _smooth_objective(h: Tensor, task: Task) -> Tensor:
    """Compute ``[cells]`` a closed form of the objective of ``[cells, J, K, M, N]``.

    Optimised precoders have no closed form. So the users get equal powers, on the uplink that has
    the same rates as a downlink with MMSE precoding.
    """
    if task.is_custom:
        by_problem = h.flatten(1, 2).unflatten(0, (-1, task.group))
        return custom_objective(task, h.device).for_autograd(by_problem, ()).values
    uplink = h.mT if task.downlink else h
    ports = uplink.shape[-1]
    power = task.stations / task.users if task.downlink else 1
    identity = torch.eye(ports, dtype=h.dtype, device=h.device)
    precoder = (power / ports) ** 0.5 * identity.expand(task.users, -1, -1)
    rates = Rates("uplink", successive=task.objective == "sum-capacity")
    if task.serving:
        serving = torch.tensor(task.serving, device=h.device).view(-1, 1, task.users)
        by_user = rates(uplink, precoder).take_along_dim(serving, 1)[:, 0]
    else:
        by_user = rates(uplink.transpose(1, 2).flatten(2, 3), precoder)
    if task.objective in ("min-rate", "min-power"):
        return -(-_SHARPNESS * (by_user + 1e-30).log()).logsumexp(-1)
    return combine_rates(task, by_user)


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
