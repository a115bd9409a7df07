"""The directions worth aiming at: a scene's strongest paths, as the panels' centres see them."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ratorch.model.scenes import has_direct_ray
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem, scene_waves

_MOST_PATHS = 64
# Beside its main mode, a spherical direct wave has one for each axis of the panels.
EXTRA_DIRECT_MODES = 2


class PathDirections(NamedTuple):
    """``P`` paths for each scene of :attr:`Problem.first_scenes`, strongest first.

    Attributes:
        directions: For tx and for rx, ``[B, P, 3]`` in the panel's frame.
        rates: ``[B, P]`` what each would carry if it had all antennas [nat]; zero out of reach.
        claims: ``[B, P]`` their claims on the antennas: the same, with the direct wave's modes.
    """

    directions: tuple[Tensor, Tensor]
    rates: Tensor
    claims: Tensor

    @classmethod
    def of(cls, problem: Problem, held: Point) -> Self:
        """The aims when a panel that does not turn is as in ``held``."""
        *directions, snr, weaker = (
            each[problem.first_scenes] for each in problem.cached(_central_paths)
        )
        for end, (panel, own) in enumerate(zip(problem.panels, directions, strict=True)):
            element = problem.elements[end]
            if problem.rotates[end]:
                snr = snr * panel.count * element.best_power_gain(own, panel.max_zenith)
            else:
                port_attributes = element.port_attributes(panel.count, own.device)[: panel.count]
                fixed = problem.by_scene(held.boresights[end], end).flatten(0, 1)
                gains = element.gains(fixed, own.mT[:, None], None, port_attributes)
                snr = snr * gains.square().sum(1)
        rates, order = snr.log1p().nan_to_num(0, 0).sort(descending=True, stable=True)
        tx, rx = (own.take_along_dim(order[:, :_MOST_PATHS, None], 1) for own in directions)
        claims = rates + EXTRA_DIRECT_MODES * (snr * weaker).log1p().nan_to_num(0, 0).gather(
            1, order
        )
        return cls((tx, rx), rates[:, :_MOST_PATHS], claims[:, :_MOST_PATHS])

    @classmethod
    def at_ends(cls, problem: Problem, held: Point) -> "tuple[PathDirections, PathDirections]":
        """Those of each panel at tx and at rx. A base station has the paths of all its users."""
        aims = cls.of(problem, held)
        if problem.users == 1:
            return aims, aims
        pooled = aims._pooled(problem.users)
        return (pooled, aims) if problem.panel_counts[0] == 1 else (aims, pooled)

    def _pooled(self, users: int) -> "PathDirections":
        """Each user's strongest path, then each one's second, and so on. All users claim alike."""
        claims = self.rates.expm1().sqrt()
        claims = claims / claims.sum(1, keepdim=True).clamp_min(1e-300)
        tx, rx, rates, claims = (
            each.unflatten(0, (-1, users)).transpose(1, 2).flatten(1, 2)
            for each in (*self.directions, self.rates, claims)
        )
        order = (rates == 0).byte().argsort(dim=1, stable=True)
        tx, rx = (own.take_along_dim(order[..., None], 1) for own in (tx, rx))
        return PathDirections((tx, rx), rates.gather(1, order), claims.gather(1, order))

    @property
    def reachable_count(self) -> Tensor:
        """``[B, 1]`` how many are in reach."""
        return (self.rates > 0).sum(1, keepdim=True)

    def pick(self, end: int, places: Tensor) -> Tensor:
        """``[B, *S, 3]`` the directions of the :meth:`holders` of ``places`` ``[*S]``."""
        return self.take(end, self.holders(places)).unflatten(1, places.shape)

    def holders(self, places: Tensor) -> Tensor:
        """``[B, S]`` the paths that hold ``S`` places if they share ``(0, 1)`` by their claims."""
        ends = self.claims.cumsum(1)
        return torch.searchsorted(ends, ends[:, -1:] * places.flatten())

    def take(self, end: int, paths: Tensor) -> Tensor:
        """``[B, S, 3]`` the directions of ``paths`` ``[B, S]`` at tx (0) or at rx (1)."""
        return self.directions[end].gather(1, paths[..., None].expand(-1, -1, 3))


def _central_paths(problem: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For one path at least: directions at both ends, and SNRs between isotropic antennas.

    Last comes how much weaker a path's next mode is. For the direct wave between panels of the
    mean square radii ``a`` and ``b``, that is ``(pi / wavelength / distance)^2 a b``.
    """
    scenes, waves = problem.scenes, problem.cached(scene_waves)
    wavelength = scenes.wavelength.double().reshape(-1, 1)
    departure, arrival, power = waves.centre_paths(scenes.tx, scenes.rx)
    if power.shape[1] == 0:
        departure = arrival = power.new_zeros(len(power), 1, 3)
        power = departure[..., 0]
    weaker = torch.zeros_like(power)
    if has_direct_ray(scenes):
        a, b = (
            p.elements.double().var(-2, correction=0).sum(-1, True) for p in (scenes.tx, scenes.rx)
        )
        weaker[:, :1] = (power[:, :1] * a * b * (2 * torch.pi / wavelength) ** 4).clamp_max(1)
    return departure, arrival, power * scenes.snr().reshape(-1, 1), weaker
