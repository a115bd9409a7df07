"""Patterns that are not symmetric about the boresight.

Such a pattern is a function of a direction in the element's rest frame, where the boresight is +z,
up is -x and left is +y. As in 3GPP TR 38.901, the zenith angle counts from up, and the azimuth from
the boresight towards the left.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, warn
from ratorch.model.batched import as_tensor, require
from ratorch.model.pattern import amplitude, evaluated

# A direction this near to up or down is moved towards the boresight, so that it has an azimuth.
POLE_OFFSET = 1e-9
# Makers' figures are rounded, and two cuts only suggest a sphere.
_MOST_EFFICIENT = 1.1


class DirectionalPattern(nn.Module):
    """Base of the patterns of a direction. Subclass it for one of your own.

    ``forward`` maps unit vectors ``[..., 3]`` to real amplitude gains ``[...]``. They are in the
    element's rest frame: the boresight is +z, up is -x and left is +y.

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
        """The zenith angle from up, and the azimuth from the boresight towards the left [rad]."""
        ahead, left, up = components(direction)
        return torch.atan2(torch.hypot(ahead, left), up), torch.atan2(left, ahead)


def components(direction: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """How far ``direction`` ``[..., 3]`` points ahead, left and up; never exactly at a pole."""
    down, left, ahead = direction.unbind(-1)
    return ahead + POLE_OFFSET * (ahead.abs() + left.abs() < POLE_OFFSET / 2), left, -down


class Tr38901Pattern(DirectionalPattern):
    """The element of TR 38.901, table 7.3-1: 8 dBi, 65 degrees wide, and at most 30 dB down."""

    PEAK_DB, FLOOR_DB, WIDTH = 8.0, 30.0, math.radians(65)

    def forward(self, direction: Tensor) -> Tensor:
        zenith, azimuth = self.angles(direction)
        loss = 12 * ((zenith - math.pi / 2).square() + azimuth.square()) / self.WIDTH**2
        return ((self.PEAK_DB - loss.clamp_max(self.FLOOR_DB)) * (math.log(10) / 20)).exp()


class DipolePattern(DirectionalPattern):
    """A half-wave dipole along up: ``sqrt(1.643) cos(pi / 2 cos(zenith)) / sin(zenith)``."""

    PEAK = math.sqrt(1.643)

    def forward(self, direction: Tensor) -> Tensor:
        ahead, left, up = components(direction)
        across = torch.hypot(ahead, left)
        # The same cosine, in a form that keeps its digits along the wire.
        return self.PEAK * (math.pi / 2 * across.square() / (1 + up.abs())).sin() / across


class TablePattern(DirectionalPattern):
    """Gains on a regular grid of the two angles. Amplitudes are interpolated linearly.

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
        if (fed := efficiency(self)) > _MOST_EFFICIENT:
            warn(
                f"the pattern radiates {fed:.2f} times the power that it is fed, which no antenna "
                "does: check its peak gain and its unit (dBi or dBd)"
            )

    def forward(self, direction: Tensor) -> Tensor:
        table, (rows, columns) = self.amplitudes.to(direction), self.amplitudes.shape
        zenith, azimuth = (angle.nan_to_num(0) for angle in self.angles(direction))
        down, around = zenith * ((rows - 1) / math.pi), azimuth * (columns / (2 * math.pi))
        row, column = down.floor().clamp_max(rows - 2), around.floor()
        i, left, right = row.long(), column.long() % columns, (column.long() + 1) % columns
        upper, lower = (table[k, left].lerp(table[k, right], around - column) for k in (i, i + 1))
        return upper.lerp(lower, down - row)

    def extra_repr(self) -> str:
        return "{} x {}".format(*self.amplitudes.shape)


class MixedPattern(nn.Module):
    """One pattern for each element of a panel.

    Attributes:
        kinds: The distinct ones.
        choice: Which of them each element has.
    """

    def __init__(self, patterns: Sequence[nn.Module]) -> None:
        super().__init__()
        places = {pattern: place for place, pattern in enumerate(dict.fromkeys(patterns))}
        self.kinds = nn.ModuleList(places)
        self.choice = tuple(places[pattern] for pattern in patterns)

    def __repr__(self) -> str:
        return f"{len(self.kinds)} patterns"


def along(pattern: nn.Module, direction: Tensor) -> Tensor:
    """``[...]`` amplitudes of a pattern of either kind along ``direction`` ``[..., 3]``."""
    if isinstance(pattern, DirectionalPattern):
        return evaluated(pattern, direction, direction.shape[:-1], "direction")
    return amplitude(pattern, direction[..., 2])


def sphere(count: int, device: Any = "cpu") -> Tensor:
    """``[count, 3]`` directions with equal areas around them, from the boresight backwards."""
    index = torch.arange(count, dtype=torch.float64, device=device)
    ahead, around = 1 - (2 * index + 1) / count, index * (math.pi * (math.sqrt(5) - 1))
    across = (1 - ahead.square()).sqrt()
    return torch.stack([across * around.cos(), across * around.sin(), ahead], -1)


@torch.no_grad()
def efficiency(pattern: nn.Module) -> float:
    """The mean power gain over the sphere, which is at most one for a passive antenna."""
    return float(along(pattern, sphere(100_000)).square().mean())
