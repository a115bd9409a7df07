"""Joint steps: every antenna climbs its own gradient at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.kernels.problem import LONGEST_STEP, MOST_GAINS_AHEAD, STEP_GROWTH, Point
from ratorch.model import cap
from ratorch.model.link import Link, Sight
from ratorch.model.pattern import beam_width, slope

Probe = Callable[[Point], tuple[Point, Tensor]]
"""Scores a point, and gives ``[B, N + M, 3]`` the gradient there, transmit antennas first."""


def gradient(link: Link, sight: Sight, pull: Tensor) -> Tensor:
    """``[..., N + M, 3]`` gradient of ``Re sum(pull * H)`` in all boresights, transmit first."""
    m, n = link.tx.direct_rays, link.rx.direct_rays
    tx_gains, rx_gains = sight.gains
    tx = (link.tx.legs * (pull.mT @ (link.rx.legs * rx_gains[..., n:]))).real
    rx = (link.rx.legs * (pull @ (link.tx.legs * tx_gains[..., m:]))).real
    if link.direct is not None:
        direct = (pull * link.direct).real
        tx = torch.cat([(direct * rx_gains[..., :n]).mT, tx], -1)
        rx = torch.cat([direct * tx_gains[..., :m].mT, rx], -1)
    parts = [
        side.combine(weights * slope(side.pattern, side.cosines(own)))
        for side, weights, own in zip(link.sides, (tx, rx), sight.orientations, strict=True)
    ]
    return torch.cat(parts, -2)


class Mover:
    """Turns boresights ``[..., N + M, 3]``, transmit antennas first, on their caps."""

    def __init__(self, link: Link) -> None:
        self.counts = [side.count for side in link.sides]
        self._caps = [side.max_zenith for side in link.sides]
        self._widths = torch.cat(
            [beam_width(side.pattern, side.rays).expand(side.count) for side in link.sides]
        )

    def ascent(self, boresights: Tensor, uphill: Tensor) -> Tensor:
        """For each antenna, the turn that would aim it at a lone ray with the gradient ``uphill``.

        Dividing by each antenna's own gradient lets weak and strong antennas share one step length.
        """
        return cap.tangent(boresights, cap.unit(uphill)) * self._widths[:, None]

    def move(self, boresights: Tensor, turn: Tensor) -> Tensor:
        """``boresights`` plus ``turn``, back on their caps."""
        if self._caps[0] == self._caps[1]:
            return cap.project(boresights + turn, self._caps[0])
        parts = (boresights + turn).split(self.counts, -2)
        return torch.cat(list(map(cap.project, parts, self._caps)), -2)


class _Slope(NamedTuple):
    boresights: Tensor
    uphill: Tensor
    turn: Tensor


def climb(
    probe: Probe, mover: Mover, point: Point, steps: int, tolerance: float
) -> tuple[Point, Tensor]:
    """Steps of Barzilai-Borwein length, each kept only where the value rises.

    A problem that is done is masked, so no step waits for the device.
    """

    def slope_at(boresights: Tensor, near: Point) -> tuple[Point, _Slope]:
        tx, rx = boresights.split(mover.counts, -2)
        scored, uphill = probe(Point(tx, rx, hints=near.hints))
        return scored, _Slope(boresights, uphill, mover.ascent(boresights, uphill))

    point, here = slope_at(torch.cat(point.boresights, -2), point)
    length = torch.ones_like(point.value)[:, None, None]
    proposal, promise = _ahead(mover, here, length, length)
    for _ in range(steps):
        going = promise > tolerance * point.value.clamp_max(1)[:, None, None]
        if going.is_cpu and not going.any():
            break
        trial, there = slope_at(proposal, point)
        gain = (trial.value - point.value)[:, None, None]
        rose = (gain >= 0) & going
        length = _next_length(here, there, length, rose)
        point = trial.where(rose.flatten(), point)
        here = _Slope(*(new.where(rose, old) for new, old in zip(there, here, strict=True)))
        # After a good step, one that happens to be short must not pass for convergence.
        proposal, ahead = _ahead(mover, here, length, length.clamp_min(rose))
        promise = ahead.minimum(MOST_GAINS_AHEAD * gain).where(rose, ahead.where(going, promise))
    return point, promise.flatten()


def _next_length(here: _Slope, there: _Slope, length: Tensor, rose: Tensor) -> Tensor:
    """Barzilai and Borwein's length, within limits that shorten a step that failed."""
    shift = there.boresights - here.boresights
    weighted = shift * torch.linalg.vector_norm(here.uphill, dim=-1, keepdim=True)
    fitted = _total(weighted, shift) / _total(weighted, here.turn - there.turn).clamp_min(1e-300)
    longest = (STEP_GROWTH * length).where(rose, length / 2)
    shortest = length.where(rose, length / 2) / STEP_GROWTH
    return fitted.nan_to_num(0).clamp(shortest, longest).clamp_max(LONGEST_STEP)


def _ahead(mover: Mover, here: _Slope, length: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """The boresights after a step of ``length``, and what one of ``reach`` gains to first order."""
    proposal, far = mover.move(here.boresights, torch.stack([length, reach]) * here.turn)
    return proposal, _total(cap.tangent(here.boresights, here.uphill), far - here.boresights)


def _total(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)
