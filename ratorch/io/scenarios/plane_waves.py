"""The section ``paths``: random plane waves with Rician fading and a path-loss exponent."""

import math
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.scenarios.schema import Schema
from ratorch.io.scenarios.sections import Decibels
from ratorch.model import cap
from ratorch.model.panel import Panel
from ratorch.model.propagation import Paths
from ratorch.model.scenes import Scenes
from ratorch.model.seeds import Stream, indexed_uniform
from ratorch.model.waves import phasor

Spread = Annotated[float, Field(ge=0, le=180)]


class PathSection(Schema):
    """Scattered paths of equal mean power, and a direct ray if there is a Rician factor.

    Between isotropic antennas at the distance ``d``, the mean power of all paths together is
    ``beta_0 d^-alpha``. The direct ray has the share ``K / (K + 1)`` of it.

    Attributes:
        count: The number of scattered paths. Their gains are circular Gaussian.
        rician_factor_db: ``K``.
        angular_spread_deg: The standard deviation of a path's angle from the line of sight, along
            each of the two axes across it: one for both ends, or ``[tx, rx]``. Without one, the
            directions are uniform over the half space in front of the panel.
        path_loss_exponent: ``alpha``.
        reference_gain_db: ``beta_0``, the gain at one metre. The default is that of free space.
    """

    count: int = Field(ge=1, le=limits.PATHS)
    rician_factor_db: Decibels | None = None
    angular_spread_deg: Spread | tuple[Spread | None, Spread | None] | None = None
    path_loss_exponent: float = Field(2.0, ge=0, le=10)
    reference_gain_db: Decibels | None = None

    def draw(self, scenes: Scenes, seed: int) -> Paths:
        """Draw independent paths between the panels of each of ``scenes``.

        A path's random numbers depend only on the seed, and on its cell, station, user and index.
        """
        offset = (scenes.rx.position - scenes.tx.position).expand(len(scenes), 3)[:, None]
        distance = offset.norm(dim=-1)
        if distance.eq(0).any():
            raise InputError("paths: tx and rx stand in one place; give rx.position_m")
        line_of_sight = offset / distance[..., None]

        # Each path has two numbers for its gain, and three for each end.
        rows, columns, entries = (
            torch.arange(size, device=scenes.device) for size in (len(scenes), self.count, 8)
        )
        links = scenes.layout.unravel(rows[:, None, None])
        uniform = indexed_uniform(seed, Stream.PLANE_WAVES, *links, columns[:, None], entries)
        spreads = self.angular_spread_deg
        at_tx, at_rx = spreads if isinstance(spreads, tuple) else (spreads, spreads)
        departure = _directions(scenes.tx, line_of_sight, at_tx, uniform[..., 2:5])
        arrival = _directions(scenes.rx, -line_of_sight, at_rx, uniform[..., 5:])

        reference = (scenes.wavelength / (4 * math.pi)) ** 2
        if self.reference_gain_db is not None:
            reference = reference.new_tensor(10 ** (self.reference_gain_db / 10))
        factor = 0.0 if self.rician_factor_db is None else 10 ** (self.rician_factor_db / 10)
        scattered = reference * distance**-self.path_loss_exponent / (factor + 1)
        # A circular Gaussian number has an exponential power and a uniform phase.
        powers = -uniform[..., 0].log() * scattered / self.count
        gains = phasor(2 * math.pi * uniform[..., 1], powers.sqrt())
        if not factor:
            return Paths(gains, departure, arrival)
        direct = phasor(-2 * math.pi * distance / scenes.wavelength, (factor * scattered).sqrt())
        pairs = (direct, gains), (line_of_sight, departure), (-line_of_sight, arrival)
        return Paths(*(torch.cat(pair, 1) for pair in pairs))


def _directions(
    panel: Panel, line_of_sight: Tensor, spread_deg: float | None, uniform: Tensor
) -> Tensor:
    """Turn ``uniform`` numbers ``[B, L, 3]`` into global directions that leave ``panel``."""
    if spread_deg is None:
        return panel.to_global(cap.from_square(uniform[..., :2], math.pi / 2))
    return cap.turn(line_of_sight, math.radians(spread_deg) * torch.special.ndtri(uniform))
