"""The strongest paths of each scene, as seen from the centres of its panels."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ratorch.model.link import RX, TX
from ratorch.model.scenes import has_direct_ray
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem, scene_waves

_MAX_PATHS = 64
# Beside its main mode, a spherical direct wave has a weaker one for each axis of the panels.
_EXTRA_DIRECT_MODES = 2


class PathDirections(NamedTuple):
    """``P`` paths for each scene of :attr:`Problem.first_scenes`, strongest first.

    Attributes:
        directions: For tx and for rx, ``[B, P, 3]`` in the panel's frame.
        rates: ``[B, P]`` the rate of each path if all antennas served it [nat/s/Hz]. It is zero
            for padding, and for a path that is out of reach.
        weights: ``[B, P]`` how likely the search is to aim an antenna at each path. They are the
            rates, with those of the direct wave's extra modes added.
    """

    directions: tuple[Tensor, Tensor]
    rates: Tensor
    weights: Tensor

    @classmethod
    def of(cls, problem: Problem, held: Point) -> Self:
        """Rank the paths of each scene. A panel that does not rotate is as in ``held``."""
        problem = problem.seen_from(held)
        departure, arrival, snr, extra_mode_ratio = (
            tensor[problem.first_scenes] for tensor in problem.cached(_centre_paths)
        )
        snr = snr * _array_gain(problem, held, TX, departure)
        snr = snr * _array_gain(problem, held, RX, arrival)
        rates = snr.log1p().nan_to_num(0, 0)
        weights = rates + _EXTRA_DIRECT_MODES * (snr * extra_mode_ratio).log1p().nan_to_num(0, 0)
        order = rates.argsort(dim=1, descending=True, stable=True)
        return cls((departure, arrival), rates, weights)._reorder(order[:, :_MAX_PATHS])

    def pool(self, problem: Problem, end: int) -> Self:
        """Return the paths of panels that have several scenes, as a base station has.

        The strongest path of each scene comes first, then its second, and so on. Every scene gets
        the same total weight, which its paths share by their amplitudes.
        """

        def interleave(tensor: Tensor) -> Tensor:
            by_panel = problem.by_panel(tensor.unflatten(0, (-1, problem.links)), end)
            return by_panel.flatten(0, 1).transpose(1, 2).flatten(1, 2)

        amplitudes = self.rates.expm1().sqrt()
        weights = amplitudes / amplitudes.sum(1, keepdim=True).clamp_min(1e-300)
        directions = interleave(self.directions[TX]), interleave(self.directions[RX])
        pooled = type(self)(directions, interleave(self.rates), interleave(weights))
        reachable_first = (pooled.rates == 0).byte().argsort(dim=1, stable=True)
        return pooled._reorder(reachable_first)

    def at_quantiles(self, quantiles: Tensor, limit: int | None = None) -> Tensor:
        """Return ``[B, S]`` the paths at ``S`` quantiles of the distribution of the weights.

        Args:
            limit: Use only this many of the first paths.
        """
        cumulative = self.weights[:, :limit].cumsum(1)
        return torch.searchsorted(cumulative, cumulative[:, -1:] * quantiles.flatten())

    def take(self, end: int, paths: Tensor) -> Tensor:
        """Return the directions ``[B, S, 3]`` of the ``paths`` ``[B, S]`` at one end."""
        return self.directions[end].gather(1, paths[..., None].expand(-1, -1, 3))

    def _reorder(self, order: Tensor) -> Self:
        directions = self.take(TX, order), self.take(RX, order)
        return type(self)(directions, self.rates.gather(1, order), self.weights.gather(1, order))


def _array_gain(problem: Problem, held: Point, end: int, directions: Tensor) -> Tensor:
    """Return ``[B, P]`` the sum of a panel's power gains, when it is aimed as well as it can be."""
    panel, element = problem.panels[end], problem.elements[end]
    if problem.rotates[end]:
        return panel.count * element.best_power_gain(directions, panel.max_zenith)
    first_ports = element.port_attributes(panel.count, directions.device)[: panel.count]
    orientations = problem.by_scene(held.boresights[end], end).flatten(0, 1)
    return element.gains(orientations, directions.mT[:, None], None, first_ports).square().sum(1)


def _centre_paths(problem: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Describe the paths between the centres of the panels. A scene has one entry at least.

    Returns:
        The directions of departure and of arrival, the SNRs between isotropic antennas, and the
        power of each path's second mode over that of its first. Only the direct wave has one. For
        panels with the mean square radii ``a`` and ``b``, the ratio is
        ``(pi / wavelength / distance)^2 a b``.
    """
    scenes = problem.scenes
    departure, arrival, power = problem.cached(scene_waves).centre_paths(scenes.tx, scenes.rx)
    if power.shape[1] == 0:
        departure = arrival = power.new_zeros(len(power), 1, 3)
        power = departure[..., 0]
    extra_mode_ratio = torch.zeros_like(power)
    if has_direct_ray(scenes):
        a, b = (p.elements.double().var(-2, correction=0).sum(-1, True) for p in problem.panels)
        wavenumber = 2 * math.pi / scenes.wavelength.double().reshape(-1, 1)
        extra_mode_ratio[:, :1] = (power[:, :1] * a * b * wavenumber**4).clamp_max(1)
    return departure, arrival, power * scenes.snr().reshape(-1, 1), extra_mode_ratio
