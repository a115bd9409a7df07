"""An antenna panel: its elements, its pose, their pattern and how far they turn."""

import math
from collections.abc import Sized
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, real_number, whole_number
from ratorch.model import cap
from ratorch.model.batched import Batched, as_tensor, require, require_finite
from ratorch.model.pattern import CosinePattern


def planar_array(shape: tuple[int, int], spacing: float | tuple[float, float]) -> Tensor:
    """Positions ``[nx * ny, 3]`` of a centred grid in the x-y plane; element ``ix * ny + iy``.

    Args:
        shape: Elements along x and along y.
        spacing: Distance between neighbours [m], one for both axes or one for each.

    Example:
        >>> planar_array((1, 2), 0.5).tolist()
        [[0.0, -0.25, 0.0], [0.0, 0.25, 0.0]]
    """
    steps = as_tensor("spacing", spacing).to(torch.float64)
    if not isinstance(shape, Sized) or len(shape) != 2 or steps.shape not in ((), (2,)):
        raise InputError("shape must be two counts, and spacing one length or two")
    require((steps > 0) & steps.isfinite(), "spacing must be positive and finite")
    counts = [whole_number("shape", count, least=1) for count in shape]
    x, y = (
        step * (torch.arange(count, dtype=step.dtype, device=step.device) - (count - 1) / 2)
        for count, step in zip(counts, steps.expand(2), strict=True)
    )
    return torch.cartesian_prod(x, y, x.new_zeros(1))


def facing(normal: Any) -> Tensor:
    """Rotations ``[..., 3, 3]`` that turn a panel's +z to ``normal`` by the shortest arc.

    Straight down, where all arcs tie, is a half turn about x. Elsewhere the result is
    differentiable in ``normal``, which has shape ``[..., 3]`` and any length but zero.

    Example:
        >>> facing([0, 0, -1]).diagonal().tolist()
        [1.0, -1.0, -1.0]
    """
    vectors = as_tensor("normal", normal)
    if vectors.shape[-1:] != (3,):
        raise InputError(f"normal must have shape [..., 3], not {[*vectors.shape]}")
    require_finite("normal", vectors)
    require(vectors.ne(0).any(-1), "normal must not be zero")
    direction = cap.unit(vectors / vectors.detach().abs().amax(-1, keepdim=True))
    # Mirroring in the panel's plane and then across the bisector of z and the normal is that arc.
    x, y, z = direction.unbind(-1)
    # Below the horizon, 1 + z would cancel.
    rise = torch.where(z < 0, (x * x + y * y) / (1 + z.abs()), 1 + z)
    down = (x.abs() + y.abs() < 1e-9) & (z < 0)
    bisector = cap.unit(torch.stack([x, y + down, rise], -1))
    eye = torch.eye(3, dtype=vectors.dtype, device=vectors.device)
    mirror = eye - 2 * bisector[..., :, None] * bisector[..., None, :]
    return mirror * vectors.new_tensor([1, 1, -1])


class Panel(Batched):
    """One end of a link. The panel looks along its local +z.

    Each tensor is shared by all scenes, or has a leading axis ``B``.

    Args:
        elements: ``[A, 3]`` element positions in the panel's frame [m].
        position: ``[3]`` origin of that frame in the global one [m].
        rotation: ``[3, 3]`` from the panel's frame to the global one; see :func:`facing`.
        pattern: Module from the cosine off boresight to the amplitude gain.
            The default is ``CosinePattern(1)``.
        max_zenith: How far a boresight turns from the normal, 0 to pi / 2 [rad].
    """

    SHAPES: ClassVar = {"elements": ("A", 3), "position": (3,), "rotation": (3, 3)}

    def __init__(
        self,
        elements: Any,
        position: Any = (0, 0, 0),
        rotation: Any = ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
        pattern: nn.Module | None = None,
        max_zenith: float = math.pi / 6,
    ) -> None:
        self.elements = self._field("elements", elements)
        self.position = self._field("position", position)
        self.rotation = self._field("rotation", rotation)
        self.pattern = CosinePattern() if pattern is None else pattern
        for name, value, _ in self.tensors():
            require_finite(name, value)
        if self.count == 0:
            raise InputError("elements must hold at least one position")
        if not isinstance(self.pattern, nn.Module):
            raise InputError("pattern must be a torch.nn.Module, such as CosinePattern(2)")
        # The slack admits a right angle that was rounded to float32.
        angle = real_number("max_zenith", max_zenith, math.pi / 2 + 1e-6, "0 to pi / 2 radians")
        self.max_zenith = min(angle, math.pi / 2)
        _require_rotation(self.rotation.detach().double())

    @property
    def count(self) -> int:
        """Number of antennas."""
        return self.elements.shape[-2]

    def to_global(self, vectors: Tensor) -> Tensor:
        """Directions ``[B, A, 3]``, such as boresights, from the panel's frame to the global."""
        return vectors @ self.rotation.to(vectors).mT

    def positions(self) -> Tensor:
        """Element positions ``[A, 3]`` or ``[B, A, 3]`` in the global frame [m], in float64."""
        offsets = self.to_global(self.elements.double())
        return self.position.to(offsets)[..., None, :] + offsets

    def __repr__(self) -> str:
        return f"Panel({self.count} antennas, {self.pattern}, max_zenith={self.max_zenith:.4g})"


def _require_rotation(matrix: Tensor) -> None:
    error = matrix.mT @ matrix - torch.eye(3, dtype=matrix.dtype, device=matrix.device)
    require(
        error.abs().amax((-2, -1)) < 1e-4,
        "rotation is not a rotation matrix: its columns must be orthonormal to 1e-4",
    )
    require(torch.linalg.det(matrix) > 0, "rotation is a reflection: its determinant must be +1")
