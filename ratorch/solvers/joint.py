"""The joint step: every antenna climbs its own gradient at once."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.link import Link, Side, Sight
from ratorch.model.pattern import amplitude, slope
from ratorch.problem.problem import Point, Problem, group_mean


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
        side.combine(weights * slope(side.pattern, cosines))
        for side, weights, cosines in zip((link.tx, link.rx), (tx, rx), sight.cosines, strict=True)
    ]
    return torch.cat(parts, -2)


def ascent(link: Link, boresights: Tensor, uphill: Tensor) -> Tensor:
    """For each antenna, the turn that would aim it at a lone ray with the gradient ``uphill``.

    Dividing by each antenna's own gradient lets weak and strong antennas share one step length.
    """
    scale = torch.cat([_beam_width(side).expand(side.count) for side in (link.tx, link.rx)])
    return cap.tangent(boresights, cap.unit(uphill)) * scale[:, None]


def move(link: Link, boresights: Tensor, turn: Tensor) -> Tensor:
    """``[..., N + M, 3]`` ``boresights`` plus ``turn``, back on their caps."""
    if link.tx.max_zenith == link.rx.max_zenith:
        return cap.project(boresights + turn, link.tx.max_zenith)
    tx, rx = (boresights + turn).split([link.tx.count, link.rx.count], -2)
    return torch.cat([cap.project(tx, link.tx.max_zenith), cap.project(rx, link.rx.max_zenith)], -2)


def prepared(problem: Problem, point: Point) -> Point:
    """``point`` with the memory that :func:`step` needs."""
    here = torch.cat([point.tx, point.rx], -2)
    uphill, turn = _slopes(problem, point, here)
    memory = {"length": torch.ones_like(here[..., :1, :1]), "uphill": uphill, "turn": turn}
    return replace(point, memory=point.memory | memory, sight=None)


def step(problem: Problem, point: Point) -> tuple[Point, Tensor]:
    """One step of Barzilai-Borwein length, kept only where the capacity rises.

    Returns:
        The new point, and ``[B]`` what the next step promises [bit/s/Hz].
    """
    link, counts = problem.link, [problem.link.tx.count, problem.link.rx.count]
    here = torch.cat([point.tx, point.rx], -2)
    length, uphill, turn = (point.memory[name] for name in ("length", "uphill", "turn"))

    there = move(link, here, length * turn)
    trial = problem.at(*there.split(counts, -2))
    new_uphill, new_turn = _slopes(problem, trial, there)

    shift = there - here
    weight = cap.dot(uphill, uphill).sqrt()
    curvature = _total(weight * shift, turn - new_turn).clamp_min(1e-300)
    fitted = _total(weight * shift, shift) / curvature
    gain = (trial.value - point.value)[:, None, None, None]
    rose = gain >= 0
    length = torch.where(
        rose, fitted.clamp(length / 8, 8 * length), fitted.clamp(length / 16, length / 2)
    )
    length = length.nan_to_num(0).clamp_max(1e3)
    here, uphill, turn = (
        new.where(rose, old) for new, old in ((there, here), (new_uphill, uphill), (new_turn, turn))
    )
    memory = point.memory | {"length": length, "uphill": uphill, "turn": turn}

    # What the next step promises to first order. After a good step, one that happens to be short
    # must not pass for convergence.
    reach = torch.where(rose, length.clamp_min(1), length)
    promise = _total(cap.tangent(here, uphill), move(link, here, reach * turn) - here)
    promise = torch.where(rose, torch.minimum(promise, 30 * gain), promise)
    return point.better_of(replace(trial, memory=memory, sight=None)), promise.flatten()


def _slopes(problem: Problem, point: Point, here: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of the rate [bit/s/Hz], with the covariance held fixed, and its ascent."""
    sight = point.sight or problem.link.look(point.tx, point.rx)
    filters = (sight.h @ point.root) * (2 / math.log(2) / (1 + point.load[..., None, :]))
    pull = filters.conj().resolve_conj() @ point.root.mT
    uphill = group_mean(gradient(problem.link, sight, pull))
    sides = uphill.tensor_split([problem.link.tx.count], -2)
    for turns, rows in zip(problem.turns, sides, strict=True):
        if not turns:
            rows.zero_()
    return uphill, ascent(problem.link, here, uphill)


def _beam_width(side: Side) -> Tensor:
    """Squared width of the main lobe, which is ``1 / p`` for a cosine pattern; at most one."""
    near = side.rays.new_full((1,), 1 - 1e-6)
    width = amplitude(side.pattern, near) / slope(side.pattern, near)
    return width.abs().nan_to_num(1).clamp(1e-4, 1)


def _total(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)
