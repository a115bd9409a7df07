"""Antenna patterns that need not be symmetric about the boresight.

Such a pattern is a function of a direction in the element's frame, where the boresight is +z, up
is -x and left is +y. As in 3GPP TR 38.901, the zenith angle is measured from up, and the azimuth
from the boresight towards the left.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, warn
from ratorch.model.batched import as_tensor, require
from ratorch.model.pattern import amplitude, call_pattern

# A direction this near to up or down is moved towards the boresight, so that it has an azimuth.
POLE_OFFSET = 1e-9
# A table may radiate a little more than it is fed without a warning, because makers round their
# figures, and a sphere that is interpolated from two cuts is approximate.
_MAX_EFFICIENCY = 1.1


class DirectionalPattern(nn.Module):
    """The base class of patterns that depend on both angles. Subclass it for a custom pattern.

    ``forward`` maps unit vectors ``[..., 3]`` to real amplitude gains ``[...]``. The vectors are
    in the element's frame: the boresight is +z, up is -x and left is +y.

    Example:
        >>> class Fan(DirectionalPattern):
        ...     def forward(self, direction):
        ...         zenith, azimuth = self.angles(direction)
        ...         return 4 * torch.exp(-8 * (zenith - math.pi / 2) ** 2 - azimuth**2)
        >>> Fan()(torch.tensor([0.0, 0.0, 1.0]))
        tensor(4.)
    """

    @staticmethod
    def angles(direction: Tensor) -> tuple[Tensor, Tensor]:
        """Return the zenith angle from up, and the azimuth from boresight to the left [rad]."""
        ahead, left, up = ahead_left_up(direction)
        return torch.atan2(torch.hypot(ahead, left), up), torch.atan2(left, ahead)


def ahead_left_up(direction: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Split ``direction`` ``[..., 3]`` into these three components, moving it off the poles."""
    down, left, ahead = direction.unbind(-1)
    at_pole = ahead.abs() + left.abs() < POLE_OFFSET / 2
    return ahead + POLE_OFFSET * at_pole, left, -down


class Tr38901Pattern(DirectionalPattern):
    """The element of TR 38.901, table 7.3-1: 8 dBi, 65 degrees wide, and at most 30 dB down."""

    PEAK_DB = 8.0
    FLOOR_DB = 30.0
    WIDTH = math.radians(65)

    def forward(self, direction: Tensor) -> Tensor:
        zenith, azimuth = self.angles(direction)
        loss_db = 12 * ((zenith - math.pi / 2).square() + azimuth.square()) / self.WIDTH**2
        gain_db = self.PEAK_DB - loss_db.clamp_max(self.FLOOR_DB)
        return (gain_db * (math.log(10) / 20)).exp()


class DipolePattern(DirectionalPattern):
    """A half-wave dipole along up: ``sqrt(1.643) cos(pi / 2 cos(zenith)) / sin(zenith)``."""

    PEAK = math.sqrt(1.643)

    def forward(self, direction: Tensor) -> Tensor:
        ahead, left, up = ahead_left_up(direction)
        sin_zenith = torch.hypot(ahead, left)
        # This equals cos(pi / 2 cos(zenith)), and avoids cancellation along the wire.
        numerator = (math.pi / 2 * sin_zenith.square() / (1 + up.abs())).sin()
        return self.PEAK * numerator / sin_zenith


class TablePattern(DirectionalPattern):
    """A table of gains on a regular grid of both angles. Amplitudes are interpolated bilinearly.

    Args:
        gains_dbi: ``[Z, A]`` power gains [dBi]. Rows run from up (zenith 0) to down (pi). Columns
            run once round from the boresight towards the left, in steps of ``2 pi / A``.

    Example:
        >>> TablePattern([[-20.0], [0.0], [-20.0]])(torch.tensor([0.0, 0.0, 1.0]))
        tensor(1.)
    """

    amplitudes: Tensor

    def __init__(self, gains_dbi: Any) -> None:
        super().__init__()
        gains = as_tensor("gains_dbi", gains_dbi).double()
        if gains.ndim != 2 or len(gains) < 2 or gains.shape[1] == 0:
            raise InputError(f"gains_dbi must have shape [Z >= 2, A], not {[*gains.shape]}")
        require(gains < 200, "gains_dbi holds NaN, or a gain past 200 dBi")
        self.register_buffer("amplitudes", 10 ** (gains / 20))
        mean_gain = efficiency(self)
        if mean_gain > _MAX_EFFICIENCY:
            warn(
                f"the pattern radiates {mean_gain:.2f} times the power that it is fed, which no "
                "antenna does: check its peak gain and its unit (dBi or dBd)"
            )

    def forward(self, direction: Tensor) -> Tensor:
        table = self.amplitudes.to(direction)
        rows, columns = table.shape
        zenith, azimuth = self.angles(direction)
        row = zenith.nan_to_num(0) * ((rows - 1) / math.pi)
        column = azimuth.nan_to_num(0) * (columns / (2 * math.pi))
        row_floor, column_floor = row.floor().clamp_max(rows - 2), column.floor()

        i, j = row_floor.long(), column_floor.long() % columns
        next_j = (j + 1) % columns
        upper = table[i, j].lerp(table[i, next_j], column - column_floor)
        lower = table[i + 1, j].lerp(table[i + 1, next_j], column - column_floor)
        return upper.lerp(lower, row - row_floor)

    def extra_repr(self) -> str:
        return "{} x {}".format(*self.amplitudes.shape)


class MixedPattern(nn.Module):
    """The patterns of a panel whose elements do not all have the same one.

    Attributes:
        kinds: The distinct patterns.
        choice: For each element, the index of its pattern in ``kinds``.
    """

    def __init__(self, patterns: Sequence[nn.Module]) -> None:
        super().__init__()
        indices = {pattern: index for index, pattern in enumerate(dict.fromkeys(patterns))}
        self.kinds = nn.ModuleList(indices)
        self.choice = tuple(indices[pattern] for pattern in patterns)

    def __repr__(self) -> str:
        return f"{len(self.kinds)} patterns"


def along(pattern: nn.Module, direction: Tensor) -> Tensor:
    """Return the amplitude gains ``[...]`` of any pattern along ``direction`` ``[..., 3]``."""
    if isinstance(pattern, DirectionalPattern):
        return call_pattern(pattern, direction, direction.shape[:-1], "direction")
    return amplitude(pattern, direction[..., 2])


def sphere(count: int, device: Any = "cpu") -> Tensor:
    """Return a Fibonacci lattice ``[count, 3]`` on the sphere, from the boresight to the back."""
    index = torch.arange(count, dtype=torch.float64, device=device)
    z = 1 - (2 * index + 1) / count
    azimuth = index * (math.pi * (math.sqrt(5) - 1))
    radius = (1 - z.square()).sqrt()
    return torch.stack([radius * azimuth.cos(), radius * azimuth.sin(), z], -1)


@torch.no_grad()
def efficiency(pattern: nn.Module) -> float:
    """Return the mean power gain over the sphere, which is at most one for a passive antenna."""
    return float(along(pattern, sphere(100_000)).square().mean())
