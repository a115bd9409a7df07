"""The spherical cap ``|f| = 1, f_z >= cos(max_zenith)`` of the boresights an antenna can reach.

Vectors are in the panel's frame and lie along the last axis. A fourth entry there is a roll, which
is free.
"""

import math

import torch
from torch import Tensor


def normal(device: torch.device) -> Tensor:
    """``[3]`` the panel's normal, in float64. Made on the device, it needs no copy."""
    return torch.eye(3, dtype=torch.float64, device=device)[2]


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Inner products ``[..., 1]``."""
    return (a * b).sum(-1, keepdim=True)


def unit(vectors: Tensor) -> Tensor:
    """``vectors`` scaled to length one. A zero vector stays zero, with a finite gradient."""
    tiny = torch.finfo(vectors.dtype).tiny ** 0.6
    return vectors * dot(vectors, vectors).clamp_min(tiny).rsqrt()


def normalised(orientations: Tensor) -> Tensor:
    """``orientations`` with unit boresights."""
    if orientations.shape[-1] == 3:
        return unit(orientations)
    return torch.cat([unit(orientations[..., :3]), orientations[..., 3:]], -1)


def tangent(boresights: Tensor, vectors: Tensor) -> Tensor:
    """The part of ``vectors`` that turns ``boresights`` without stretching them."""
    if boresights.shape[-1] == 4:
        boresights = torch.nn.functional.pad(boresights[..., :3], (0, 1))
    return torch.addcmul(vectors, boresights, dot(boresights, vectors), value=-1)


def project(vectors: Tensor, max_zenith: float) -> Tensor:
    """The boresights on the cap that are nearest to ``vectors`` in angle.

    They maximise ``f . v``, so this is also the linear oracle of Frank-Wolfe. A zero vector gives
    the normal. Straight down, where the whole rim ties, gives the rim's point on the x axis.

    Args:
        vectors: ``[..., 3]``, of any length.
        max_zenith: Half-angle of the cap [rad].

    Example:
        >>> project(torch.tensor([5.0, 0.0, 0.0]), math.radians(30))
        tensor([0.5000, 0.0000, 0.8660])
    """
    x, y, z, *roll = vectors.unbind(-1)
    if max_zenith < 1e-9:
        return torch.stack([0 * x, 0 * y, 0 * z + 1, *roll], -1)
    # Nudges far below rounding settle both ties, and keep every root away from zero.
    nudge = torch.finfo(vectors.dtype).tiny ** 0.3
    x = torch.add(x, z.detach().clamp_max(0).sign(), alpha=-nudge)
    z = z + nudge**0.75
    across = torch.addcmul(x * x, y, y).clamp_min(nudge**2)
    # Outside the cap, raising z to the rim's cone keeps the azimuth.
    z = torch.maximum(z, across.sqrt() / math.tan(max_zenith))
    scale = torch.addcmul(across, z, z).rsqrt()
    return torch.stack([x * scale, y * scale, z * scale, *roll], -1)


def nearest_cosine(directions: Tensor, max_zenith: float) -> Tensor:
    """``[...]`` cosine between unit ``directions`` and the nearest boresight on the cap."""
    return (directions[..., 2].clamp(-1, 1).acos() - max_zenith).relu().cos()


def from_angles(zenith: Tensor, azimuth: Tensor) -> Tensor:
    """Unit vectors ``[..., 3]`` from zenith and azimuth [rad]."""
    radius = zenith.sin()
    return torch.stack([radius * azimuth.cos(), radius * azimuth.sin(), zenith.cos()], -1)


def to_angles(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Zenith in ``[0, pi]`` and azimuth in ``[-pi, pi]`` [rad]."""
    x, y, z = vectors.unbind(-1)
    return torch.atan2(torch.hypot(x, y), z), torch.atan2(y, x)


def from_square(points: Tensor, max_zenith: float) -> Tensor:
    """Map points ``[..., 2]`` of the unit square to the cap, preserving area."""
    zenith = 2 * torch.asin(points[..., 0].sqrt() * math.sin(max_zenith / 2))
    return from_angles(zenith, 2 * math.pi * points[..., 1])


def sample(shape: tuple[int, ...], max_zenith: float, generator: torch.Generator) -> Tensor:
    """Boresights ``[*shape, 3]``, uniform over the cap, in float64 on the generator's device."""
    points = torch.rand(
        *shape, 2, generator=generator, dtype=torch.float64, device=generator.device
    )
    return from_square(points, max_zenith)


def fibonacci(count: int, max_zenith: float) -> Tensor:
    """``count`` boresights spread evenly from the normal to the rim, in float64 on the CPU."""
    index = torch.arange(count, dtype=torch.float64, device="cpu")
    golden = (math.sqrt(5) - 1) / 2
    return from_square(torch.stack([index / max(count - 1, 1), index * golden], -1), max_zenith)
