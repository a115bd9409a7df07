"""The starts that need no search and no learning. For a group, they look at its first scene."""

import torch
from torch import Tensor

from ratorch.kernels.problem import Problem
from ratorch.model import cap
from ratorch.model.scenes import has_direct_ray
from ratorch.model.seeds import generator
from ratorch.starts.aims import Aims


def upright(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Every boresight along its panel's normal."""
    normal = cap.normal(problem.scenes.device)
    return normal, normal


def random(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Boresights uniform over the caps, and any rolls over the circle."""
    source, device = generator(seed), problem.scenes.device
    pair = list(map(cap.sample, [(p.count,) for p in problem.panels], problem.caps, [source] * 2))
    turns = (torch.rand(len(own), generator=source, dtype=own.dtype, device="cpu") for own in pair)
    tx, rx = map(problem.oriented, pair, (0, 1), (2 * torch.pi * own for own in turns))
    return tx.to(device), rx.to(device)


def line_of_sight(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Every antenna at the far panel, or at the strongest path in reach if there is no direct term.

    With no scatterers and one antenna at the far end, this is the optimum once it is on the cap.
    """
    scenes = problem.scenes
    if not has_direct_ray(scenes):
        tx, rx = _aims(problem).directions
        return aimed(problem, tx[:, :1], rx[:, :1])
    here, there = (panel.positions() for panel in problem.panels)
    tx, rx = (
        (far.mean(-2, keepdim=True) - own) @ panel.rotation.double()
        for panel, own, far in ((scenes.tx, here, there), (scenes.rx, there, here))
    )
    return aimed(problem, *(own if own.ndim == 2 else own[problem.firsts] for own in (tx, rx)))


def spread(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Antennas dealt out in random order over the paths, in proportion to each path's rate."""
    aims, streams = _aims(problem), min(panel.count for panel in problem.panels)
    rates = aims.rates[:, :streams]
    share = rates / rates.sum(-1, keepdim=True).clamp_min(1e-30)
    tx, rx = (
        deal(aims.directions[end], share, shuffled(panel.count, 2 * seed + end).to(share), limit)
        for end, (panel, limit) in enumerate(zip(problem.panels, problem.caps, strict=True))
    )
    return aimed(problem, tx, rx)


def aimed(problem: Problem, *directions: Tensor) -> tuple[Tensor, Tensor]:
    """Orientations that point the main lobes of the two panels' antennas along ``directions``."""
    tx, rx = (
        problem.aimed(own.expand(*own.shape[:-2], panel.count, 3), end)
        for end, (own, panel) in enumerate(zip(directions, problem.panels, strict=True))
    )
    return tx, rx


def shuffled(count: int, seed: int) -> Tensor:
    """``count`` evenly spaced places in ``(0, 1)``, in random order."""
    # Just below the midpoints, where equal shares would end exactly.
    return (torch.randperm(count, generator=generator(seed), device="cpu").double() + 0.49) / count


def deal(directions: Tensor, share: Tensor, places: Tensor, max_zenith: float) -> Tensor:
    """Aim each antenna at the path whose ``share`` ``[B, P]`` of ``(0, 1)`` holds its place.

    A scene whose shares are all zero has no path in reach, and stays upright.
    """
    path = (share.cumsum(-1)[:, None, :-1] < places[..., None]).sum(-1, keepdim=True)
    aims = cap.project(directions, max_zenith).take_along_dim(path, 1)
    return aims.where(share[:, :1, None] > 0, cap.normal(aims.device).to(aims.dtype))


def _aims(problem: Problem) -> Aims:
    return Aims.of(problem, problem.placed(*upright(problem, 0)))
