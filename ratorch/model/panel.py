"""An antenna panel: its elements, its pose, their pattern and how far they turn."""

import copy
import math
from collections.abc import Callable, Sequence, Sized
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, real_number, unknown_name, whole_number
from ratorch.model import cap, linking
from ratorch.model.batched import Batched, as_tensor, require, require_finite
from ratorch.model.directional import (
    DipolePattern,
    DirectionalPattern,
    MixedPattern,
    Tr38901Pattern,
)
from ratorch.model.element import PORTS, Element
from ratorch.model.mount import MOUNTS
from ratorch.model.pattern import CosinePattern, IsotropicPattern

PATTERNS: dict[str, Callable[[], nn.Module]] = {
    "cosine": CosinePattern,
    "isotropic": IsotropicPattern,
    "tr38901": Tr38901Pattern,
    "dipole": DipolePattern,
}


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


def facing(normal: Any, up: Any = None) -> Tensor:
    """Rotations ``[..., 3, 3]`` that turn a panel's +z to ``normal`` by the shortest arc.

    Straight down, where all arcs tie, is a half turn about x. Elsewhere the result is
    differentiable in ``normal``, which has shape ``[..., 3]`` and any length but zero.

    With ``up``, the panel is instead rolled so that its own up, -x, is nearest to that direction.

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
    if up is not None:
        return _upright(direction, as_tensor("up", up).to(direction))
    # Mirroring in the panel's plane and then across the bisector of z and the normal is that arc.
    x, y, z = direction.unbind(-1)
    # Below the horizon, 1 + z would cancel.
    rise = torch.where(z < 0, (x * x + y * y) / (1 + z.abs()), 1 + z)
    down = (x.abs() + y.abs() < 1e-9) & (z < 0)
    bisector = cap.unit(torch.stack([x, y + down, rise], -1))
    eye = torch.eye(3, dtype=vectors.dtype, device=vectors.device)
    mirror = eye - 2 * bisector[..., :, None] * bisector[..., None, :]
    return mirror * vectors.new_tensor([1, 1, -1])


def _upright(normal: Tensor, up: Tensor) -> Tensor:
    if up.shape[-1:] != (3,):
        raise InputError(f"up must have shape [..., 3], not {[*up.shape]}")
    require_finite("up", up)
    normal, up = torch.broadcast_tensors(normal, up / up.detach().abs().amax(-1, keepdim=True))
    left = torch.linalg.cross(up, normal)
    require(left.norm(dim=-1) > 1e-9, "up must not be zero, or along the normal")
    left = cap.unit(left)
    return torch.stack([torch.linalg.cross(left, normal), left, normal], -1)


class Panel(Batched):
    """One end of a link. The panel looks along its local +z.

    Each tensor is shared by all scenes, or has a leading axis ``B``.

    Args:
        elements: ``[A, 3]`` element positions in the panel's frame [m].
        position: ``[3]`` origin of that frame in the global one [m].
        rotation: ``[3, 3]`` from the panel's frame to the global one; see :func:`facing`.
        pattern: ``"isotropic"``, ``"tr38901"``, ``"dipole"``, a :class:`DirectionalPattern`, a
            module from the cosine off boresight to the amplitude gain, or a list with one of these
            for each element. The default, ``"cosine"``, is ``CosinePattern(1)``.
        max_zenith: How far a boresight turns from the normal, 0 to pi / 2 [rad].
        polarisation: The ports of each element: ``"V"``, ``"H"``, ``"VH"`` or ``"cross"``. The
            default is the scalar model. ``polarization`` is the same argument.
        mount: How an element gets to its boresight: by the shortest ``"arc"``, or ``"pan-tilt"``.
        roll: Whether the solvers also turn each element about its boresight.
        linked: Which elements the solvers turn as one: ``"all"``, ``"rows"`` (those of one local
            x), ``"columns"`` (of one y), or lists of their indices. The others turn alone.
    """

    SHAPES: ClassVar = {"elements": ("A", 3), "position": (3,), "rotation": (3, 3)}
    # Also the values of panels that were pickled before these arguments existed.
    polarisation: str | None = None
    linked: linking.Linked = None
    mount, roll = "arc", False

    def __init__(
        self,
        elements: Any,
        position: Any = (0, 0, 0),
        rotation: Any = ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
        pattern: nn.Module | str | Sequence[nn.Module | str] | None = None,
        max_zenith: float = math.pi / 6,
        *,
        polarisation: str | None = None,
        mount: str = "arc",
        roll: bool = False,
        linked: str | Sequence[Sequence[int]] | None = None,
        polarization: str | None = None,
    ) -> None:
        self.elements = self._field("elements", elements)
        self.position = self._field("position", position)
        self.rotation = self._field("rotation", rotation)
        for name, value, _ in self.tensors():
            require_finite(name, value)
        if self.count == 0:
            raise InputError("elements must hold at least one position")
        self.pattern = _pattern(pattern, self.count)
        if polarisation and polarization and polarisation != polarization:
            raise InputError("give only one of polarisation and polarization")
        self.polarisation, self.mount, self.roll = polarisation or polarization, mount, roll
        if self.polarisation is not None and str(self.polarisation) not in PORTS:
            raise unknown_name("polarisation", self.polarisation, PORTS)
        if mount not in MOUNTS:
            raise unknown_name("mount", mount, MOUNTS)
        if not isinstance(roll, bool):
            raise InputError(f"roll must be True or False, not {roll!r}")
        self.linked = linking.checked(linked, self.count)
        # The slack admits a right angle that was rounded to float32.
        angle = real_number("max_zenith", max_zenith, math.pi / 2 + 1e-6, "0 to pi / 2 radians")
        self.max_zenith = min(angle, math.pi / 2)
        _require_rotation(self.rotation.detach().double())

    @property
    def count(self) -> int:
        """Number of antennas."""
        return self.elements.shape[-2]

    @property
    def element(self) -> Element:
        """The antennas apart from where they are. A roll that changes nothing is not searched."""
        slants = PORTS[self.polarisation] if self.polarisation else ()
        element = Element(self.pattern, slants, self.mount)
        matters = bool(slants) or any(isinstance(p, DirectionalPattern) for p in element.kinds)
        return replace(element, rolls=self.roll and matters)

    @property
    def antenna_groups(self) -> linking.AntennaGroups:
        """The groups of elements that turn together. Without ``linked``, each is alone."""
        return linking.AntennaGroups(linking.group_index(self.linked, self.elements))

    def replace(self, **changes: Any) -> "Panel":
        """A checked copy with other values for some of the constructor's arguments."""
        return Panel(**vars(self) | changes)

    def by_port(self) -> "Panel":
        """The panel with its elements repeated for each port, as the channel's rows are."""
        if (ports := self.element.ports) == 1:
            return self
        repeated = copy.copy(self)
        repeated.elements = torch.cat([self.elements] * ports, -2)
        return repeated

    def project(self, vectors: Any) -> Tensor:
        """The boresights on the cap that are nearest to ``vectors`` ``[..., 3]``; differentiable.

        Example:
            >>> Panel([[0, 0, 0]], max_zenith=math.pi / 6).project(torch.tensor([5.0, 0.0, 0.0]))
            tensor([0.5000, 0.0000, 0.8660])
        """
        given = as_tensor("vectors", vectors)
        if given.shape[-1:] != (3,):
            raise InputError(f"vectors must have shape [..., 3], not {[*given.shape]}")
        return cap.project(given, self.max_zenith)

    def to_global(self, vectors: Tensor) -> Tensor:
        """Directions ``[B, A, 3]``, such as boresights, from the panel's frame to the global."""
        return vectors @ self.rotation.to(vectors).mT

    def positions(self) -> Tensor:
        """Element positions ``[A, 3]`` or ``[B, A, 3]`` in the global frame [m], in float64."""
        offsets = self.to_global(self.elements.double())
        return self.position.to(offsets)[..., None, :] + offsets

    def __repr__(self) -> str:
        extras = f", {self.polarisation}" * bool(self.polarisation) + ", rolling" * self.roll
        extras += ", linked" * bool(self.linked)
        limit = f"max_zenith={self.max_zenith:.4g}"
        return f"Panel({self.count} antennas, {self.pattern}, {limit}{extras})"


def _pattern(given: Any, count: int | None) -> nn.Module:
    """One module for what the user gave; with a ``count`` of elements, also for a list."""
    if given is None or isinstance(given, str):
        if (given or "cosine") not in PATTERNS:
            raise unknown_name("pattern", given, PATTERNS)
        return PATTERNS[given or "cosine"]()
    if count and isinstance(given, list | tuple | nn.ModuleList):
        made = {own: _pattern(own, None) for own in given if isinstance(own, str)}
        given = MixedPattern([made[p] if isinstance(p, str) else _pattern(p, None) for p in given])
    if not isinstance(given, nn.Module):
        raise InputError("pattern must be a torch.nn.Module, such as CosinePattern(2), or a name")
    if isinstance(given, MixedPattern) and len(given.choice) != count:
        raise InputError(f"pattern lists {len(given.choice)} patterns for {count} elements")
    return given.kinds[0] if isinstance(given, MixedPattern) and len(given.kinds) == 1 else given


def _require_rotation(matrix: Tensor) -> None:
    error = matrix.mT @ matrix - torch.eye(3, dtype=matrix.dtype, device=matrix.device)
    require(
        error.abs().amax((-2, -1)) < 1e-4,
        "rotation is not a rotation matrix: its columns must be orthonormal to 1e-4",
    )
    require(torch.linalg.det(matrix) > 0, "rotation is a reflection: its determinant must be +1")
