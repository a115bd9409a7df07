"""The spherical cap of boresights that an antenna can reach: equations (4) and (36) of the paper.

    cap = {f : |f| = 1, f_z >= cos(max_zenith)}

Vectors are in the panel's frame, and lie along the last axis. If that axis has a fourth entry, it
is the roll angle, which has no constraint.
"""

import math

import torch
from torch import Tensor


def normal(device: torch.device) -> Tensor:
    """Return the panel's normal ``(0, 0, 1)`` in float64, built on ``device`` without a copy."""
    return torch.eye(3, dtype=torch.float64, device=device)[2]


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner products ``[..., 1]`` along the last axis."""
    return (a * b).sum(-1, keepdim=True)


def unit(vectors: Tensor) -> Tensor:
    """Scale ``vectors`` to length one. A zero vector stays zero, and has a finite gradient."""
    min_squared_length = torch.finfo(vectors.dtype).tiny ** 0.6
    return vectors * dot(vectors, vectors).clamp_min(min_squared_length).rsqrt()


def normalised(orientations: Tensor) -> Tensor:
    """Scale the boresights of ``orientations`` ``[..., 3 or 4]`` to length one, keeping any roll.

    After a step, this is the retraction of equation (47).
    """
    if orientations.shape[-1] == 3:
        return unit(orientations)
    return torch.cat([unit(orientations[..., :3]), orientations[..., 3:]], -1)


def tangent(boresights: Tensor, vectors: Tensor) -> Tensor:
    """Project ``vectors`` on the sphere's tangent plane at ``boresights``: ``(I - f f^T) v``.

    Applied to a Euclidean gradient, this gives the Riemannian gradient of equation (42).
    """
    if boresights.shape[-1] == 4:
        boresights = torch.nn.functional.pad(boresights[..., :3], (0, 1))
    return torch.addcmul(vectors, boresights, dot(boresights, vectors), value=-1)


def turn(directions: Tensor, steps: Tensor) -> Tensor:
    """Move unit ``directions`` along great circles, by the parts of ``steps`` across them [rad]."""
    steps = tangent(directions, steps)
    angle = steps.norm(dim=-1, keepdim=True)
    return directions * angle.cos() + steps * torch.sinc(angle / math.pi)


def project(vectors: Tensor, max_zenith: float) -> Tensor:
    """Return the boresights on the cap that are nearest to ``vectors`` in angle.

    They maximise ``f . v`` over the cap, so this is also the linear oracle of Frank-Wolfe,
    equations (43) and (45). A zero vector gives the normal. For a vector along -z, every point of
    the rim is equally near, and the result is the one on the x axis.

    Args:
        vectors: ``[..., 3 or 4]``, of any length.
        max_zenith: Half-angle of the cap, the paper's ``theta_max`` [rad].

    Example:
        >>> project(torch.tensor([5.0, 0.0, 0.0]), math.radians(30))
        tensor([0.5000, 0.0000, 0.8660])
    """
    x, y, z, *roll = vectors.unbind(-1)
    if max_zenith < 1e-9:
        return torch.stack([0 * x, 0 * y, 0 * z + 1, *roll], -1)
    # Offsets far below the rounding error decide those two cases without a branch. They also keep
    # the square roots away from zero, where the gradient is infinite.
    epsilon = torch.finfo(vectors.dtype).tiny ** 0.3
    x = torch.add(x, z.detach().clamp_max(0).sign(), alpha=-epsilon)
    z = z + epsilon**0.75
    radius_squared = torch.addcmul(x * x, y, y).clamp_min(epsilon**2)
    # A vector outside the cap is raised to the cone through the rim, which keeps its azimuth.
    z = torch.maximum(z, radius_squared.sqrt() / math.tan(max_zenith))
    scale = torch.addcmul(radius_squared, z, z).rsqrt()
    return torch.stack([x * scale, y * scale, z * scale, *roll], -1)


def nearest_cosine(directions: Tensor, max_zenith: float) -> Tensor:
    """Return the cosine ``[...]`` between unit ``directions`` and their projections on the cap."""
    zenith = directions[..., 2].clamp(-1, 1).acos()
    return (zenith - max_zenith).relu().cos()


def from_angles(zenith: Tensor, azimuth: Tensor) -> Tensor:
    """Return the unit vectors ``[..., 3]`` with these zenith and azimuth angles [rad]."""
    radius = zenith.sin()
    return torch.stack([radius * azimuth.cos(), radius * azimuth.sin(), zenith.cos()], -1)


def to_angles(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Return the zenith in ``[0, pi]`` and the azimuth in ``[-pi, pi]`` of ``vectors`` [rad]."""
    x, y, z = vectors.unbind(-1)
    return torch.atan2(torch.hypot(x, y), z), torch.atan2(y, x)


def from_square(points: Tensor, max_zenith: float) -> Tensor:
    """Map points ``[..., 2]`` of the unit square to the cap, so that equal areas stay equal."""
    zenith = 2 * torch.asin(points[..., 0].sqrt() * math.sin(max_zenith / 2))
    return from_angles(zenith, 2 * math.pi * points[..., 1])


def sample(shape: tuple[int, ...], max_zenith: float, generator: torch.Generator) -> Tensor:
    """Draw boresights ``[*shape, 3]`` uniformly on the cap, as float64 on generator.device."""
    points = torch.rand(
        *shape, 2, generator=generator, dtype=torch.float64, device=generator.device
    )
    return from_square(points, max_zenith)


def fibonacci(count: int, max_zenith: float) -> Tensor:
    """Return a Fibonacci lattice ``[count, 3]`` from normal to rim, in float64 on the CPU."""
    index = torch.arange(count, dtype=torch.float64, device="cpu")
    golden_ratio = (math.sqrt(5) - 1) / 2
    points = torch.stack([index / max(count - 1, 1), index * golden_ratio], -1)
    return from_square(points, max_zenith)
