"""Ascent on the orientations and the variables of a custom objective together.

The two are tightly coupled: a precoder that nulls a receiver must follow each turn of an antenna.
Plain gradient steps crawl along such a valley, so this uses L-BFGS. That needs unconstrained
numbers, which :class:`CapChart` gives the boresights.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ratorch.backends.torch.gradient_ascent import ValueAndGradient
from ratorch.model.link import RX, TX
from ratorch.problem import lbfgs
from ratorch.problem.linalg import inner
from ratorch.problem.objectives.variables import ObjectiveWithVariables
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem

# On the rim, the gradient in the radius vanishes. A start is moved this far inside [radius of u].
_MAX_START_RADIUS = 1.5
# L-BFGS can pause for some steps before it rises again, so it runs to this share of the tolerance.
_TOLERANCE_FACTOR = 0.1


class CapChart:
    """Unconstrained coordinates ``u`` ``[..., 2]`` for boresights on caps; a roll stays as it is.

    A boresight has the azimuth of ``u``, and the zenith angle ``max_zenith * sin |u|``.

    Args:
        max_zeniths: ``[A, 1]`` the half-angle of each antenna's cap [rad].
    """

    def __init__(self, max_zeniths: Tensor) -> None:
        self._max_zeniths = max_zeniths

    def coordinates(self, orientations: Tensor) -> Tensor:
        """Map ``[B, A, W]`` to ``[B, A, W - 1]``. A boresight on the rim moves slightly inwards."""
        sine, azimuth = _polar(orientations[..., :2])
        share = torch.atan2(sine, orientations[..., 2:3]) / self._max_zeniths
        radius = share.clamp_max(1).asin().clamp_max(_MAX_START_RADIUS)
        return torch.cat([radius * azimuth, orientations[..., 3:]], -1)

    def orientations(self, coordinates: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Map ``[B, A, W - 1]`` to ``[B, A, W]``, and return the backward pass of that map too."""
        radius, azimuth = _polar(coordinates[..., :2])
        zenith = self._max_zeniths * radius.sin()
        sine, cosine = zenith.sin(), zenith.cos()

        def backward(gradient: Tensor) -> Tensor:
            outward = inner(gradient[..., :2], azimuth)
            grad_zenith = outward * cosine - gradient[..., 2:3] * sine
            radial = azimuth * grad_zenith * self._max_zeniths * radius.cos()
            sideways = (gradient[..., :2] - outward * azimuth) * (sine / radius)
            return torch.cat([radial + sideways, gradient[..., 3:]], -1)

        return torch.cat([sine * azimuth, cosine, coordinates[..., 2:]], -1), backward


def _polar(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Split ``[..., 2]`` into a length above zero, and a unit vector or zero."""
    length = vector_norm(vectors, dim=-1, keepdim=True).clamp_min(1e-100)
    return length, vectors / length


def joint_ascent(
    gradient_of_rows: Callable[[Tensor], ValueAndGradient],
    problem: Problem,
    point: Point,
    steps: int,
    tolerance: float,
) -> tuple[Point, Tensor]:
    """Implement :meth:`Problem.gradient_ascent` for an objective with variables.

    Args:
        gradient_of_rows: Returns the function that differentiates the problems with given indices.
        point: Its warm start holds the first variables.
    """
    assert isinstance(problem.objective, ObjectiveWithVariables)
    held, variables = torch.cat(point.boresights, 1), point.warm_start[0]
    antennas, chart, antenna_scale = _rotating_antennas(problem, point)
    coordinates = chart.coordinates(held[:, antennas])
    sizes = [coordinates[0].numel(), variables[0].numel()]

    def differentiate(x: Tensor, held: Tensor, function: ValueAndGradient) -> tuple[Point, Tensor]:
        """Evaluate the point whose coordinates and variables are the rows of ``x``."""
        flat_coordinates, flat_variables = x.split(sizes, 1)
        orientations = held.clone()
        orientations[:, antennas], backward = chart.orientations(
            flat_coordinates.view(len(x), *coordinates.shape[1:])
        )
        tx, rx = orientations.split([point.tx.shape[1], point.rx.shape[1]], 1)
        warm_start = (flat_variables.unflatten(1, (problem.group, -1)),)
        result, grad_orientations = function(Point(tx, rx, warm_start=warm_start))
        gradients = backward(grad_orientations[:, antennas]), result.warm_start[1] / problem.group
        gradient = torch.cat([part.flatten(1) for part in gradients], 1)
        return replace(result, warm_start=warm_start), gradient

    def function_of_rows(rows: Tensor) -> lbfgs.ValueAndGradient:
        held_part, function = held[rows], gradient_of_rows(rows)

        def value_and_gradient(x: Tensor) -> tuple[Tensor, Tensor]:
            result, gradient = differentiate(x, held_part, function)
            return result.value, gradient

        return value_and_gradient

    start = torch.cat([coordinates.flatten(1), variables.flatten(1)], 1)
    scale = torch.cat([antenna_scale.flatten(), problem.objective.scale.repeat(problem.group)])
    ascent = lbfgs.maximise(function_of_rows, start, scale, steps, _TOLERANCE_FACTOR * tolerance)
    all_rows = torch.arange(len(start), device=start.device)
    result, _ = differentiate(ascent.x, held, gradient_of_rows(all_rows))
    return result if point.values is None else point.better_of(result), ascent.predicted_improvement


def _rotating_antennas(problem: Problem, point: Point) -> tuple[slice, CapChart, Tensor]:
    """Find the antennas that rotate, their chart, and the beam widths ``[A, W - 1]`` in it."""
    max_zeniths, scales = [], []
    for end in (TX, RX):
        _, count, width = point.boresights[end].shape
        count *= problem.rotates[end]
        max_zenith = max(problem.max_zeniths[end], 1e-100)
        max_zeniths.append(point.tx.new_full((count, 1), max_zenith))
        scale = point.tx.new_ones(count, width - 1)
        scale[:, :2] = (problem.elements[end].width(point.tx).sqrt() / max_zenith).clamp_max(1)
        scales.append(scale)
    first = 0 if problem.rotates[TX] else point.tx.shape[1]
    scale = torch.cat(scales)
    return slice(first, first + len(scale)), CapChart(torch.cat(max_zeniths)), scale
