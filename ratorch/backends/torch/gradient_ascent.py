"""Joint steps: every antenna climbs its own gradient at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.model import cap
from ratorch.model.element import FINITE_DIFFERENCE_STEP
from ratorch.model.link import ForwardCache, Link, Side
from ratorch.model.pattern import slope
from ratorch.problem.constants import MAX_IMPROVEMENT_RATIO, MAX_STEP_LENGTH, STEP_GROWTH
from ratorch.problem.point import Point

Probe = Callable[[Point], tuple[Point, Tensor]]
"""Scores a point, and gives ``[B, N + M, W]`` the gradient there, transmit antennas first."""


def gradient(link: Link, cache: ForwardCache, grad_channel: Tensor) -> Tensor:
    """``[..., N + M, W]`` gradient of ``Re sum(pull * H)`` in all orientations, transmit first."""
    m, n = link.tx.direct_rays, link.rx.direct_rays
    tx_gains, rx_gains = cache.gains
    tx = (
        link.tx.array_response * (grad_channel.mT @ (link.rx.array_response * rx_gains[..., n:]))
    ).real
    rx = (
        link.rx.array_response * (grad_channel @ (link.tx.array_response * tx_gains[..., m:]))
    ).real
    if link.direct is not None:
        direct = (grad_channel * link.direct).real
        heard, sent = rx_gains[..., :n].split(link.tx.count, -1), link.direct_tx_gains(tx_gains)
        tx = torch.cat([*((direct * own).mT for own in heard), tx], -1)
        rx = torch.cat([*(direct * own for own in sent), rx], -1)
    return torch.cat(list(map(_pulled, link.sides, cache.orientations, cache.gains, (tx, rx))), -2)


def _pulled(side: Side, orientations: Tensor, gains: Tensor, by_gain: Tensor) -> Tensor:
    """The gradient in a side's orientations, given ``by_gain`` the derivative in each gain.

    Its part along the boresight stands for the curvature, as it does for a cosine pattern.
    """
    element = side.element
    if orientations.shape[-1] == 3:
        return side.sum_rays(by_gain * slope(side.pattern, side.cosines(orientations)))

    def total(own: Tensor) -> Tensor:
        return (by_gain * own).sum(-1).unflatten(-1, (element.ports, -1)).sum(-2)[..., None]

    probes, steps = element.perturb(orientations)
    here, outward = total(gains), pad(orientations[..., :3], (0, 1))
    slopes = (total(side.gains(probes)) - here) / FINITE_DIFFERENCE_STEP
    return (slopes * steps).sum(0) + outward * here / element.width(here)


class CapManifold:
    """Turns orientations ``[..., N + M, W]``, transmit antennas first, on their caps."""

    def __init__(self, link: Link, panel_counts: tuple[int, int] = (1, 1)) -> None:
        pairs = zip(link.sides, panel_counts, strict=True)
        self.counts = [panels * side.count // side.element.ports for side, panels in pairs]
        self._caps = [side.max_zenith for side in link.sides]
        widths = (side.element.width(side.rays) for side in link.sides)
        self._widths = torch.cat(list(map(Tensor.expand, widths, self.counts)))[:, None]

    def ascent(self, orientations: Tensor, uphill: Tensor) -> Tensor:
        """For each antenna, the turn that would aim it at a lone ray with the gradient ``uphill``.

        Dividing by each antenna's own gradient lets weak and strong antennas share one step length.
        """
        turn = cap.tangent(orientations, cap.unit(self._stretched(uphill)))
        return self._stretched(turn * self._widths)

    def move(self, orientations: Tensor, turn: Tensor | float) -> Tensor:
        """``orientations`` plus ``turn``, back on their caps."""
        if self._caps[0] == self._caps[1]:
            return cap.project(orientations + turn, self._caps[0])
        parts = (orientations + turn).split(self.counts, -2)
        return torch.cat(list(map(cap.project, parts, self._caps)), -2)

    def _stretched(self, vectors: Tensor) -> Tensor:
        """A roll takes a radian to matter, however narrow the beam is."""
        if vectors.shape[-1] == 3:
            return vectors
        return torch.cat([vectors[..., :3], vectors[..., 3:] * self._widths.rsqrt()], -1)


class _Slope(NamedTuple):
    boresights: Tensor
    uphill: Tensor
    turn: Tensor


def gradient_ascent(
    probe: Probe, manifold: CapManifold, point: Point, steps: int, tolerance: float
) -> tuple[Point, Tensor]:
    """Steps of Barzilai-Borwein length, each kept only where the value rises.

    A problem that is done is masked, so no step waits for the device.
    """

    def slope_at(boresights: Tensor, near: Point) -> tuple[Point, _Slope]:
        tx, rx = boresights.split(manifold.counts, -2)
        scored, uphill = probe(Point(tx, rx, warm_start=near.warm_start))
        return scored, _Slope(boresights, uphill, manifold.ascent(boresights, uphill))

    point, here = slope_at(manifold.move(torch.cat(point.boresights, -2), 0.0), point)
    length = torch.ones_like(point.value)[:, None, None]
    proposal, promise = _ahead(manifold, here, length, length)
    for _ in range(steps):
        going = promise > tolerance * point.magnitude.clamp_max(1)[:, None, None]
        if going.is_cpu and not going.any():
            break
        trial, there = slope_at(proposal, point)
        gain = (trial.value - point.value)[:, None, None]
        rose = (gain >= 0) & going
        length = _next_length(here, there, length, rose)
        point = trial.where(rose.flatten(), point)
        here = _Slope(*(new.where(rose, old) for new, old in zip(there, here, strict=True)))
        # After a good step, one that happens to be short must not pass for convergence.
        proposal, ahead = _ahead(manifold, here, length, length.clamp_min(rose))
        promise = ahead.minimum(MAX_IMPROVEMENT_RATIO * gain).where(
            rose, ahead.where(going, promise)
        )
    return point, promise.flatten()


def _next_length(here: _Slope, there: _Slope, length: Tensor, rose: Tensor) -> Tensor:
    """Barzilai and Borwein's length, within limits that shorten a step that failed."""
    shift = there.boresights - here.boresights
    weighted = shift * torch.linalg.vector_norm(here.uphill, dim=-1, keepdim=True)
    fitted = _total(weighted, shift) / _total(weighted, here.turn - there.turn).clamp_min(1e-300)
    longest = (STEP_GROWTH * length).where(rose, length / 2)
    shortest = length.where(rose, length / 2) / STEP_GROWTH
    return fitted.nan_to_num(0).clamp(shortest, longest).clamp_max(MAX_STEP_LENGTH)


def _ahead(
    manifold: CapManifold, here: _Slope, length: Tensor, reach: Tensor
) -> tuple[Tensor, Tensor]:
    """The boresights after a step of ``length``, and what one of ``reach`` gains to first order."""
    proposal, far = manifold.move(here.boresights, torch.stack([length, reach]) * here.turn)
    return proposal, _total(cap.tangent(here.boresights, here.uphill), far - here.boresights)


def _total(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)
