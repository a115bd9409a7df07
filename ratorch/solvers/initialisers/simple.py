"""The initialisers that need no search and no learning. In a group, they use its first scene."""

import math

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.dominant_paths import assign_paths, shuffled_quantiles
from ratorch.model.interleaving import assign_by_azimuth, interleaved_quantiles
from ratorch.model.link import RX, TX
from ratorch.model.scenes import has_direct_ray
from ratorch.model.seeds import generator
from ratorch.problem.problem import Problem
from ratorch.solvers.path_directions import PathDirections


def upright(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Point every boresight along its panel's normal."""
    normal = cap.normal(problem.scenes.device)
    return normal, normal


def random(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Draw boresights uniformly over the caps, and rolls uniformly over the circle."""
    source = generator(seed)
    boresights = [
        cap.sample((problem.panels[end].count,), problem.max_zeniths[end], source)
        for end in (TX, RX)
    ]

    def with_random_roll(end: int) -> Tensor:
        turns = torch.rand(
            len(boresights[end]), generator=source, dtype=torch.float64, device="cpu"
        )
        orientations = problem.to_orientations(boresights[end], end, 2 * math.pi * turns)
        return orientations.to(problem.scenes.device)

    return with_random_roll(TX), with_random_roll(RX)


def line_of_sight(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Aim every antenna at the far panel, or without a direct ray at the strongest path in reach.

    With no scatterers and one antenna at the far end, this is the paper's closed-form optimum.
    """
    if not has_direct_ray(problem.scenes):
        departure, arrival = _paths(problem).directions
        return steer(problem, departure[:, :1], arrival[:, :1])
    positions = [panel.positions() for panel in problem.panels]

    def towards(far_end: int, end: int) -> Tensor:
        offsets = positions[far_end].mean(-2, keepdim=True) - positions[end]
        directions = offsets @ problem.panels[end].rotation.double()
        is_shared = directions.ndim == 2
        return directions if is_shared else directions[problem.first_scenes]

    return steer(problem, towards(RX, TX), towards(TX, RX))


def spread(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """Assign the antennas to the paths in random order, in proportion to each path's rate.

    A base station's antennas are first assigned to its users, in equal numbers and interleaved.
    """
    paths = _paths(problem)
    max_streams = min(panel.count for panel in problem.panels)
    rates = paths.rates[:, :max_streams]
    shares = rates / rates.sum(-1, keepdim=True).clamp_min(1e-30)

    def assign(end: int) -> Tensor:
        quantiles = shuffled_quantiles(problem.panels[end].count, 2 * seed + end).to(shares)
        aims = assign_paths(paths.directions[end], shares, quantiles, problem.max_zeniths[end])
        if problem.users == 1 or end != problem.station_end:
            return aims
        return _interleave_users(problem, paths, aims, 2 * seed + end)

    return steer(problem, assign(TX), assign(RX))


def steer(problem: Problem, tx: Tensor, rx: Tensor) -> tuple[Tensor, Tensor]:
    """Return orientations that point the main lobes along the directions ``[..., A or 1, 3]``."""

    def steer_panel(directions: Tensor, end: int) -> Tensor:
        shape = (*directions.shape[:-2], problem.panels[end].count, 3)
        return problem.steer(directions.expand(shape), end)

    return steer_panel(tx, TX), steer_panel(rx, RX)


def _interleave_users(problem: Problem, paths: PathDirections, aims: Tensor, seed: int) -> Tensor:
    """Give each antenna of a station the aim ``[B K, N, 3]`` that one of its users has for it."""
    end, users = problem.station_end, problem.users
    elements = problem.panels[end].elements
    if elements.ndim == 3:
        elements = elements[problem.first_scenes[::users]]
    directions = paths.directions[end][:, 0].unflatten(0, (-1, users))
    in_reach = (paths.rates[:, 0] > 0).to(directions).unflatten(0, (-1, users))
    chosen = assign_by_azimuth(directions, in_reach, interleaved_quantiles(elements, seed))
    by_station = aims.unflatten(0, (-1, users)).take_along_dim(chosen[:, None, :, None], 1)
    return by_station.expand(-1, users, -1, -1).flatten(0, 1)


def _paths(problem: Problem) -> PathDirections:
    return PathDirections.of(problem, problem.project_start(*upright(problem, 0)))
