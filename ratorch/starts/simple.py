"""The starts that need no learning. For a group, they look at its first scene."""

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.dominant_paths import strongest
from ratorch.model.seeds import generator
from ratorch.problem.problem import Problem


def upright(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Every boresight along its panel's normal."""
    normal = problem.link.tx.rays.new_tensor([0, 0, 1])
    return normal, normal


def random(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Boresights uniform over the caps."""
    source, sides = generator(seed), (problem.link.tx, problem.link.rx)
    tx, rx = (cap.sample((side.count,), side.max_zenith, source).to(side.rays) for side in sides)
    return tx, rx


def line_of_sight(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Every antenna at the far panel, or at the strongest path in reach if there is no direct term.

    With no scatterers and one antenna at the far end, this is the optimum once it is on the cap.
    """
    link = problem.link[:, 0]
    if link.direct is None:
        return strongest(link, 1).directions
    tx, rx = (side.rays[..., : side.direct_rays].sum(-1).mT for side in (link.tx, link.rx))
    return tx, rx


def spread(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Antennas dealt out in random order over the paths, in proportion to each path's rate."""
    link = problem.link[:, 0]
    dominant = strongest(link, min(link.tx.count, link.rx.count))
    rate = torch.log1p(link.tx.count * link.rx.count * dominant.strength)
    share = rate / rate.sum(-1, keepdim=True).clamp_min(1e-30)
    tx, rx = (
        deal(directions, share, shuffled(side.count, 2 * seed + end).to(share), side.max_zenith)
        for end, (side, directions) in enumerate(
            zip((link.tx, link.rx), dominant.directions, strict=True)
        )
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
    path = (share.cumsum(-1)[:, None, :-1] < places[:, None]).sum(-1, keepdim=True)
    aims = cap.project(directions, max_zenith).take_along_dim(path, 1)
    return aims.where(share[:, :1, None] > 0, aims.new_tensor([0, 0, 1]))
