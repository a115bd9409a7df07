"""Projected gradient ascent on all orientations at once, with Barzilai-Borwein step lengths.

The paper does not have this method. It converges in far fewer operations than AO, once the
antennas are near an optimum.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.backends.torch.manifold import CapManifold, tangent
from ratorch.backends.torch.subproblem import group_mean
from ratorch.model.element import FINITE_DIFFERENCE_STEP
from ratorch.model.link import RX, TX, ForwardCache, Link, Side
from ratorch.model.pattern import slope
from ratorch.problem.constants import MAX_IMPROVEMENT_RATIO, MAX_STEP_LENGTH, STEP_GROWTH
from ratorch.problem.linalg import inner
from ratorch.problem.point import Point

ValueAndGradient = Callable[[Point], tuple[Point, Tensor]]
"""Evaluates a point, and returns its Euclidean gradient ``[B, N + M, W]``, transmit end first."""


def gradient(link: Link, cache: ForwardCache, grad_channel: Tensor) -> Tensor:
    """Backpropagate ``grad_channel`` ``[..., M, N]`` through the channel of equation (17).

    Returns:
        ``[..., N + M, W]`` the gradient of ``Re sum(grad_channel * H)`` in the orientations,
        transmit end first.
    """
    tx_gains, rx_gains = cache.gains
    tx_paths = link.tx.array_response * tx_gains[..., link.tx.direct_rays :]
    rx_paths = link.rx.array_response * rx_gains[..., link.rx.direct_rays :]
    grad_tx_gains = (link.tx.array_response * (grad_channel.mT @ rx_paths)).real
    grad_rx_gains = (link.rx.array_response * (grad_channel @ tx_paths)).real
    if link.direct is not None:
        # The direct term is a product of two gains; with polarisation, a sum of three products.
        grad_product = (grad_channel * link.direct).real
        rx_direct = rx_gains[..., : link.rx.direct_rays].split(link.tx.count, -1)
        grad_tx_direct = [(grad_product * gains).mT for gains in rx_direct]
        grad_rx_direct = [grad_product * gains for gains in link.direct_tx_gains(tx_gains)]
        grad_tx_gains = torch.cat([*grad_tx_direct, grad_tx_gains], -1)
        grad_rx_gains = torch.cat([*grad_rx_direct, grad_rx_gains], -1)
    grad_tx = _grad_orientations(link.tx, cache, TX, grad_tx_gains)
    grad_rx = _grad_orientations(link.rx, cache, RX, grad_rx_gains)
    return torch.cat([grad_tx, grad_rx], -2)


def _grad_orientations(side: Side, cache: ForwardCache, end: int, grad_gains: Tensor) -> Tensor:
    """Backpropagate ``grad_gains`` ``[..., ports, R]`` through the antenna pattern of one end."""
    orientations = cache.orientations[end]
    if orientations.shape[-1] == 3:
        cosines = cache.cosines[end]
        if cosines is None:
            cosines = side.cosines(orientations)
        return side.sum_rays(grad_gains * slope(side.pattern, cosines))

    def weighted_sum(gains: Tensor) -> Tensor:
        by_port = (grad_gains * gains).sum(-1)
        return by_port.unflatten(-1, (side.element.ports, -1)).sum(-2)[..., None]

    perturbed, directions = side.element.perturb(orientations)
    value = weighted_sum(cache.gains[end])
    slopes = (weighted_sum(side.gains(perturbed)) - value) / FINITE_DIFFERENCE_STEP
    # Finite differences give only the tangent part. The preconditioner also needs the radial part,
    # as a measure of curvature, so this adds the one that a cosine pattern of this width has.
    radial = pad(orientations[..., :3], (0, 1)) * value / side.element.width(value)
    return (slopes * directions).sum(0) + radial


class _AscentState(NamedTuple):
    """An evaluated point, with what a step from it needs."""

    orientations: Tensor  # [B, N + M, W], like the next two
    riemannian_gradient: Tensor
    direction: Tensor
    gradient_norm: Tensor  # [B, N + M, 1], of the Euclidean gradient
    values: Tensor  # [B, G]
    warm_start: tuple[Tensor, ...]

    @property
    def value(self) -> Tensor:
        """``[B, 1, 1]`` the mean of the values."""
        return group_mean(self.values)[..., None]

    def where(self, condition: Tensor, other: "_AscentState") -> "_AscentState":
        """Take this iterate for the problems where ``condition`` holds, and ``other`` elsewhere."""

        def select(first: Tensor, second: Tensor) -> Tensor:
            return torch.where(condition.view(-1, *[1] * (first.ndim - 1)), first, second)

        return _AscentState(
            select(self.orientations, other.orientations),
            select(self.riemannian_gradient, other.riemannian_gradient),
            select(self.direction, other.direction),
            select(self.gradient_norm, other.gradient_norm),
            select(self.values, other.values),
            tuple(select(*pair) for pair in zip(self.warm_start, other.warm_start, strict=True)),
        )


def gradient_ascent(
    value_and_gradient: ValueAndGradient,
    manifold: CapManifold,
    point: Point,
    steps: int,
    tolerance: float,
) -> tuple[Point, Tensor]:
    """Implement :meth:`ratorch.problem.problem.Problem.gradient_ascent`.

    A step that lowers the value is rejected, and the next one is shorter. A problem that has
    converged is masked, so that no step waits for a GPU. Numbers that belong to a whole problem
    have the shape ``[B, 1, 1]``.
    """

    def evaluate(orientations: Tensor, warm_start: tuple[Tensor, ...]) -> _AscentState:
        tx, rx = orientations.split(manifold.counts, -2)
        result, euclidean = value_and_gradient(Point(tx, rx, warm_start=warm_start))
        assert result.values is not None
        riemannian = tangent(orientations, euclidean)
        norm = torch.linalg.vector_norm(euclidean, dim=-1, keepdim=True)
        direction = manifold.precondition(riemannian, euclidean, norm)
        return _AscentState(
            orientations, riemannian, direction, norm, result.values, result.warm_start
        )

    current = evaluate(manifold.join(point.tx, point.rx), point.warm_start)
    length = torch.ones_like(current.value)
    proposal, predicted = _propose(manifold, current, length, length)
    for _ in range(steps):
        active = predicted > tolerance * current.value.abs().clamp_max(1)
        if active.is_cpu and not active.any():
            break
        trial = evaluate(proposal, current.warm_start)
        improvement = trial.value - current.value
        accepted = active & (improvement >= 0)
        length = _barzilai_borwein_length(current, trial, length, accepted)
        current = trial.where(accepted, current)

        # After an accepted step, a short next step must not look like convergence. So the
        # prediction is for a length of at least one, but is limited by the last improvement.
        prediction_length = length.clamp_min(accepted)  # at least 1 where accepted
        proposal, linear_prediction = _propose(manifold, current, length, prediction_length)
        limited_prediction = linear_prediction.minimum(MAX_IMPROVEMENT_RATIO * improvement)
        predicted = limited_prediction.where(accepted, linear_prediction.where(active, predicted))
    tx, rx = current.orientations.split(manifold.counts, -2)
    return Point(
        tx.contiguous(), rx.contiguous(), current.values, current.warm_start
    ), predicted.flatten()


def keep_fixed_ends(result: Point, start: Point, rotates: tuple[bool, bool]) -> Point:
    """Restore the panels that do not rotate, which the projections have changed by rounding."""
    tx = result.tx if rotates[TX] else start.tx
    rx = result.rx if rotates[RX] else start.rx
    return replace(result, tx=tx, rx=rx)


def _barzilai_borwein_length(
    current: _AscentState, trial: _AscentState, length: Tensor, accepted: Tensor
) -> Tensor:
    """Compute the next step length ``s.s / s.y``, in the metric of the preconditioner.

    It stays within a factor of the last ``length``, and at least halves after a rejected step.
    """
    step = trial.orientations - current.orientations
    weighted_step = step * current.gradient_norm
    curvature = _inner_over_antennas(weighted_step, current.direction - trial.direction)
    estimate = _inner_over_antennas(weighted_step, step) / curvature.clamp_min(1e-300)
    ratio = (estimate / length).nan_to_num(0)
    ratio = torch.where(
        accepted, ratio.clamp(1 / STEP_GROWTH, STEP_GROWTH), ratio.clamp(0.5 / STEP_GROWTH, 0.5)
    )
    return (ratio * length).clamp_max(MAX_STEP_LENGTH)


def _propose(
    manifold: CapManifold, current: _AscentState, length: Tensor, prediction_length: Tensor
) -> tuple[Tensor, Tensor]:
    """Take a step of ``length``, and linearly predict what ``prediction_length`` would add."""
    lengths = torch.stack([length, prediction_length])
    proposal, target = manifold.retract(
        torch.addcmul(current.orientations, lengths, current.direction)
    )
    return proposal, _inner_over_antennas(
        current.riemannian_gradient, target - current.orientations
    )


def _inner_over_antennas(a: Tensor, b: Tensor) -> Tensor:
    return inner(a.flatten(-2), b.flatten(-2))[..., None]
