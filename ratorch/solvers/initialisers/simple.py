"""The starts that need no search and no learning. For a group, they look at its first scene."""

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.dominant_paths import assign_paths, shuffled_quantiles
from ratorch.model.scenes import has_direct_ray
from ratorch.model.seeds import generator
from ratorch.problem.problem import Problem
from ratorch.solvers.path_directions import PathDirections


def upright(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Every boresight along its panel's normal."""
    normal = cap.normal(problem.scenes.device)
    return normal, normal


def random(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Boresights uniform over the caps, and any rolls over the circle."""
    source, device = generator(seed), problem.scenes.device
    pair = list(
        map(cap.sample, [(p.count,) for p in problem.panels], problem.max_zeniths, [source] * 2)
    )
    rotates = (
        torch.rand(len(own), generator=source, dtype=own.dtype, device="cpu") for own in pair
    )
    tx, rx = map(problem.to_orientations, pair, (0, 1), (2 * torch.pi * own for own in rotates))
    return tx.to(device), rx.to(device)


def line_of_sight(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Every antenna at the far panel, or at the strongest path in reach if there is no direct term.

    With no scatterers and one antenna at the far end, this is the optimum once it is on the cap.
    """
    scenes = problem.scenes
    if not has_direct_ray(scenes):
        tx, rx = _aims(problem).directions
        return steer(problem, tx[:, :1], rx[:, :1])
    here, there = (panel.positions() for panel in problem.panels)
    tx, rx = (
        (far.mean(-2, keepdim=True) - own) @ panel.rotation.double()
        for panel, own, far in ((scenes.tx, here, there), (scenes.rx, there, here))
    )
    return steer(
        problem, *(own if own.ndim == 2 else own[problem.first_scenes] for own in (tx, rx))
    )


def spread(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Antennas dealt out in random order over the paths, in proportion to each path's rate."""
    aims, streams = _aims(problem), min(panel.count for panel in problem.panels)
    rates = aims.rates[:, :streams]
    share = rates / rates.sum(-1, keepdim=True).clamp_min(1e-30)
    tx, rx = (
        assign_paths(
            aims.directions[end],
            share,
            shuffled_quantiles(panel.count, 2 * seed + end).to(share),
            limit,
        )
        for end, (panel, limit) in enumerate(zip(problem.panels, problem.max_zeniths, strict=True))
    )
    return steer(problem, tx, rx)


def steer(problem: Problem, *directions: Tensor) -> tuple[Tensor, Tensor]:
    """Orientations that point the main lobes of the two panels' antennas along ``directions``."""
    tx, rx = (
        problem.steer(own.expand(*own.shape[:-2], panel.count, 3), end)
        for end, (own, panel) in enumerate(zip(directions, problem.panels, strict=True))
    )
    return tx, rx


def _aims(problem: Problem) -> PathDirections:
    return PathDirections.of(problem, problem.project_start(*upright(problem, 0)))
