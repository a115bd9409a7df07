"""The strongest paths of a link, at which the initialisers and the network aim the antennas."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.link import RX, TX, Link, Side
from ratorch.model.pattern import amplitude
from ratorch.model.seeds import generator


@dataclass(frozen=True)
class DominantPaths:
    """``P`` paths, strongest first. The direct ray is one of them. Path phases are left out.

    Attributes:
        strength: ``[..., P]`` power gain between two antennas that both aim at the path as well as
            their caps allow. It is zero for padding and for paths that they cannot reach.
        power: ``[..., P]`` power gain between isotropic antennas.
        directions: For ``(tx, rx)``, ``[..., P, 3]`` in the panel's frame.
        steering: For ``(tx, rx)``, ``[..., A, P]`` steering vectors, with a mean square of one and
            zero phase at the first element.
        index: ``[..., P]`` each path's place among the link's paths, where the direct ray is first.
    """

    strength: Tensor
    power: Tensor
    directions: tuple[Tensor, Tensor]
    steering: tuple[Tensor, Tensor]
    index: Tensor


def dominant_paths(link: Link, limit: int) -> DominantPaths:
    """Return up to ``limit`` strongest paths. A link without paths gets one of zero power."""
    directions = [_mean_directions(side) for side in link.sides]
    responses = _array_responses(link)
    if responses[TX].shape[-1] == 0:
        responses = [response.new_zeros(*response.shape[:-1], 1) for response in responses]
        directions = [
            response.real.new_ones(*response.shape[:-2], 1, 3) / 3**0.5 for response in responses
        ]

    mean_squares = [(r.real.square() + r.imag.square()).mean(-2) for r in responses]
    power = mean_squares[TX] * mean_squares[RX]
    strength = power
    tie_break = torch.ones_like(power, dtype=torch.float64)
    for side, direction, tie_weight in zip(link.sides, directions, (1e-6, 3.7e-7), strict=True):
        best_cosine = cap.dot(cap.project(direction, side.max_zenith), direction)[..., 0]
        strength = strength * amplitude(side.pattern, best_cosine).square()
        # Equal paths are ranked by direction, so that their order in the input never matters.
        x, y, z = direction.unbind(-1)
        tie_break = tie_break + tie_weight * (x + 0.61 * y + 0.29 * z).double()
    order = (strength * tie_break).topk(min(limit, power.shape[-1])).indices

    def steering_vectors(end: int) -> Tensor:
        normalised = responses[end] * mean_squares[end].clamp_min(1e-36).rsqrt()[..., None, :]
        strongest = normalised.take_along_dim(order[..., None, :], -1)
        return strongest * strongest[..., :1, :].sgn().conj()

    departure = directions[TX].take_along_dim(order[..., None], -2)
    arrival = directions[RX].take_along_dim(order[..., None], -2)
    return DominantPaths(
        strength=strength.gather(-1, order),
        power=power.gather(-1, order),
        directions=(departure, arrival),
        steering=(steering_vectors(TX), steering_vectors(RX)),
        index=order,
    )


def shuffled_quantiles(count: int, seed: int) -> Tensor:
    """Return ``count`` evenly spaced numbers in ``(0, 1)``, in random order."""
    ranks = torch.randperm(count, generator=generator(seed), device="cpu").double()
    # An offset of 0.5 would put some numbers exactly on the boundary between two equal shares.
    return (ranks + 0.49) / count


def assign_paths(directions: Tensor, share: Tensor, places: Tensor, max_zenith: float) -> Tensor:
    """Aim each antenna at one path, chosen by inverse transform sampling.

    Args:
        directions: ``[B, P, 3]`` directions of the paths in the panel's frame.
        share: ``[B, P]`` probability of each path, strongest first. A scene whose shares are all
            zero has no path in reach, and its antennas point along the normal.
        places: ``[A]`` or ``[B, A]`` a number in ``(0, 1)`` for each antenna.

    Returns:
        ``[B, A, 3]`` boresights on the cap.
    """
    path_index = (share.cumsum(-1)[:, None, :-1] < places[..., None]).sum(-1, keepdim=True)
    boresights = cap.project(directions, max_zenith).take_along_dim(path_index, 1)
    normal = cap.normal(boresights.device).to(boresights.dtype)
    return boresights.where(share[:, :1, None] > 0, normal)


def _array_responses(link: Link) -> list[Tensor]:
    """Return ``[..., A, P]`` for ``(tx, rx)``, with the direct ray first as a rank-one term."""
    if link.direct is None:
        return [link.tx.array_response, link.rx.array_response]
    magnitude = link.direct[..., :1, :1].abs().clamp_min(1e-30)
    first_row, first_column = link.direct[..., :1, :], link.direct[..., :1]
    return [
        torch.cat([first_row.mT / magnitude, link.tx.array_response], -1),
        torch.cat([first_column, link.rx.array_response], -1),
    ]


def _mean_directions(side: Side) -> Tensor:
    """Return ``[..., P, 3]`` the rays averaged over the antennas, with all direct rays as one."""
    rays = side.rays.mean(-2).mT
    if side.direct_rays:
        direct = rays[..., : side.direct_rays, :].mean(-2, keepdim=True)
        rays = torch.cat([direct, rays[..., side.direct_rays :, :]], -2)
    return cap.unit(rays)
