"""A link's strongest paths as the panels' centres see them: what starts and searches aim at."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.link import Link, Side
from ratorch.model.pattern import amplitude
from ratorch.model.seeds import generator


@dataclass(frozen=True)
class DominantPaths:
    """``P`` paths, the direct ray among them, strongest first. Path phases play no part.

    Attributes:
        strength: ``[..., P]`` power gain from one antenna to another when both aim at the path as
            well as their caps allow. It is zero for padding and for paths out of reach.
        power: ``[..., P]`` power gain between isotropic antennas.
        directions: For tx and for rx, ``[..., P, 3]`` in the panel's frame.
        steering: For tx and for rx, ``[..., A, P]`` array response, with a mean square of one and
            zero phase at the first element.
    """

    strength: Tensor
    power: Tensor
    directions: tuple[Tensor, Tensor]
    steering: tuple[Tensor, Tensor]


def dominant_paths(link: Link, limit: int) -> DominantPaths:
    """At most ``limit`` dominant paths of ``link``, and at least one, which may be empty."""
    sides = (link.tx, link.rx)
    directions = [_directions(side) for side in sides]
    array_response = [side.array_response for side in sides]
    if link.direct is not None:
        corner = link.direct[..., :1, :1]
        first = (link.direct[..., :1, :].mT / corner.abs().clamp_min(1e-30), link.direct[..., :1])
        array_response = [torch.cat(pair, -1) for pair in zip(first, array_response, strict=True)]
    if array_response[0].shape[-1] == 0:
        array_response = [leg.new_zeros(*leg.shape[:-1], 1) for leg in array_response]
        directions = [leg.real.new_ones(*leg.shape[:-2], 1, 3) / 3**0.5 for leg in array_response]

    powers = [(leg.real.square() + leg.imag.square()).mean(-2) for leg in array_response]
    power = powers[0] * powers[1]
    strength, tie_break = power, torch.ones_like(power, dtype=torch.float64)
    for side, direction, tilt in zip(sides, directions, (1e-6, 3.7e-7), strict=True):
        reach = cap.dot(cap.project(direction, side.max_zenith), direction)[..., 0]
        strength = strength * amplitude(side.pattern, reach).square()
        # Equal paths are ranked by direction, so that their order in the input never matters.
        x, y, z = direction.unbind(-1)
        tie_break = tie_break + tilt * (x + 0.61 * y + 0.29 * z).double()
    order = (strength * tie_break).topk(min(limit, power.shape[-1])).indices

    steering = []
    for leg, mean in zip(array_response, powers, strict=True):
        chosen = (leg * mean.clamp_min(1e-36).rsqrt()[..., None, :]).take_along_dim(
            order[..., None, :], -1
        )
        steering.append(chosen * chosen[..., :1, :].sgn().conj())
    tx, rx = (direction.take_along_dim(order[..., None], -2) for direction in directions)
    return DominantPaths(
        strength.gather(-1, order), power.gather(-1, order), (tx, rx), (steering[0], steering[1])
    )


def shuffled_quantiles(count: int, seed: int) -> Tensor:
    """``count`` evenly spaced places in ``(0, 1)``, in random order."""
    # Just below the midpoints, where equal shares would end exactly.
    return (torch.randperm(count, generator=generator(seed), device="cpu").double() + 0.49) / count


def assign_paths(directions: Tensor, share: Tensor, places: Tensor, max_zenith: float) -> Tensor:
    """Aim each antenna at the path whose ``share`` ``[B, P]`` of ``(0, 1)`` holds its place.

    A scene whose shares are all zero has no path in reach, and stays upright.
    """
    path = (share.cumsum(-1)[:, None, :-1] < places[..., None]).sum(-1, keepdim=True)
    aims = cap.project(directions, max_zenith).take_along_dim(path, 1)
    return aims.where(share[:, :1, None] > 0, cap.normal(aims.device).to(aims.dtype))


def _directions(side: Side) -> Tensor:
    rays = side.rays.mean(-2).mT
    if far := side.direct_rays:
        rays = torch.cat([rays[..., :far, :].mean(-2, keepdim=True), rays[..., far:, :]], -2)
    return cap.unit(rays)
