"""An antenna array at one end of a link: its layout, its pose, and its rotatable elements."""

import copy
import math
from collections.abc import Callable, Sequence, Sized
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, real_number, unknown_name, whole_number
from ratorch.model import cap, linking, motion
from ratorch.model.batched import Batched, as_tensor, format_count, require, require_finite
from ratorch.model.directional import (
    DipolePattern,
    DirectionalPattern,
    MixedPattern,
    Tr38901Pattern,
)
from ratorch.model.element import PORT_SLANTS, Element
from ratorch.model.mount import MOUNTS
from ratorch.model.pattern import CosinePattern, IsotropicPattern

PATTERNS: dict[str, Callable[[], nn.Module]] = {
    "cosine": CosinePattern,
    "isotropic": IsotropicPattern,
    "tr38901": Tr38901Pattern,
    "dipole": DipolePattern,
}


def planar_array(shape: tuple[int, int], spacing: float | tuple[float, float]) -> Tensor:
    """Return the positions ``[nx * ny, 3]`` of a uniform planar array (UPA) in the x-y plane.

    The array is centred on the origin. The element at ``(ix, iy)`` has the index ``ix * ny + iy``.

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
    """Return the rotations ``[..., 3, 3]`` that make a panel face along ``normal``.

    They turn the panel's +z along the shortest arc. To -z all arcs are equally long, and the
    rotation is a half turn about x. Elsewhere the result is differentiable in ``normal``.

    Args:
        normal: ``[..., 3]`` in the global frame, of any length but zero.
        up: If given, the panel is also rolled so that its up, -x, is nearest to this direction.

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
        return _facing_with_up(direction, as_tensor("up", up).to(direction))
    # The rotation is two reflections: along z, and then along the bisector of z and the normal.
    x, y, z = direction.unbind(-1)
    # For negative z, this form of 1 + z avoids cancellation.
    one_plus_z = torch.where(z < 0, (x * x + y * y) / (1 + z.abs()), 1 + z)
    straight_down = (x.abs() + y.abs() < 1e-9) & (z < 0)
    bisector = cap.unit(torch.stack([x, y + straight_down, one_plus_z], -1))
    identity = torch.eye(3, dtype=vectors.dtype, device=vectors.device)
    reflection = identity - 2 * bisector[..., :, None] * bisector[..., None, :]
    return reflection * vectors.new_tensor([1, 1, -1])


def _facing_with_up(normal: Tensor, up: Tensor) -> Tensor:
    if up.shape[-1:] != (3,):
        raise InputError(f"up must have shape [..., 3], not {[*up.shape]}")
    require_finite("up", up)
    normal, up = torch.broadcast_tensors(normal, up / up.detach().abs().amax(-1, keepdim=True))
    left = torch.linalg.cross(up, normal)
    require(left.norm(dim=-1) > 1e-9, "up must not be zero, or along the normal")
    left = cap.unit(left)
    return torch.stack([torch.linalg.cross(left, normal), left, normal], -1)


class Panel(Batched):
    """An array of rotatable antennas at one end of a link. It looks along its local +z.

    Each tensor is shared by all scenes, or has a leading axis ``B``.

    Args:
        elements: ``[A, 3]`` element positions in the panel's frame [m].
        position: ``[3]`` origin of that frame in the global one [m].
        rotation: ``[3, 3]`` from the panel's frame to the global one; see :func:`facing`.
        pattern: ``"isotropic"``, ``"tr38901"``, ``"dipole"``, a :class:`DirectionalPattern`, a
            module from the cosine off boresight to the amplitude gain, or a list with one of these
            for each element. The default, ``"cosine"``, is ``CosinePattern(1)``.
        max_zenith: How far a boresight may turn from the normal, from 0 to pi / 2 [rad]. This is
            ``theta_max`` in equation (3) of the paper.
        polarisation: The ports of each element: ``"V"``, ``"H"``, ``"VH"`` or ``"cross"``. The
            default is the scalar model. ``polarization`` is the same argument.
        mount: How an element turns to its boresight: by the shortest ``"arc"``, or ``"pan-tilt"``.
        roll: Whether the solvers also turn each element about its boresight.
        linked: Which elements the solvers turn as one: ``"all"``, ``"rows"`` (those of one local
            x), ``"columns"`` (of one y), or lists of their indices. The others turn alone.
        max_tilt: How far the panel, or each subarray, may tilt as one body about its centre, from
            0 to pi / 2 [rad]. ``max_zenith`` then limits each element within its tilted subarray.
        max_spin: How far it may turn about its normal, either way, from 0 to pi [rad].
        subarrays: The bodies that tilt and spin, given like ``linked``. Each element must be in
            one. The default is the whole panel.
        region: The widths along x and y of a rectangle around the panel's origin, in which the
            elements move [m]. One width is zero for a line. They start from ``elements``, or
            from a lattice if those do not keep to the limits.
        min_spacing: The least distance between moving elements, such as half a wavelength [m].
    """

    SHAPES: ClassVar = {"elements": ("A", 3), "position": (3,), "rotation": (3, 3)}
    # A panel that was pickled before these arguments existed gets these values.
    polarisation: str | None = None
    linked: linking.Linked = None
    mount: str = "arc"
    roll: bool = False
    max_tilt: float = 0.0
    max_spin: float = 0.0
    subarrays: linking.Linked = None
    region: tuple[float, float] | None = None
    min_spacing: float = 0.0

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
        max_tilt: float = 0.0,
        max_spin: float = 0.0,
        subarrays: str | Sequence[Sequence[int]] | None = None,
        region: Sequence[float] | None = None,
        min_spacing: float = 0.0,
    ) -> None:
        self.elements = self._parse_field("elements", elements)
        self.position = self._parse_field("position", position)
        self.rotation = self._parse_field("rotation", rotation)
        for name, value, _ in self.tensors():
            require_finite(name, value)
        if self.count == 0:
            raise InputError("elements must hold at least one position")
        self.pattern = _parse_patterns(pattern, self.count)
        if polarisation and polarization and polarisation != polarization:
            raise InputError("give only one of polarisation and polarization")
        self.polarisation = polarisation or polarization
        self.mount = mount
        self.roll = roll
        if self.polarisation is not None and str(self.polarisation) not in PORT_SLANTS:
            raise unknown_name("polarisation", self.polarisation, PORT_SLANTS)
        if mount not in MOUNTS:
            raise unknown_name("mount", mount, MOUNTS)
        if not isinstance(roll, bool):
            raise InputError(f"roll must be True or False, not {roll!r}")
        self.linked = linking.parse_linked(linked, self.count)
        # The tolerance admits a right angle that was rounded to float32.
        angle = real_number("max_zenith", max_zenith, math.pi / 2 + 1e-6, "0 to pi / 2 radians")
        self.max_zenith = min(angle, math.pi / 2)
        _require_rotation(self.rotation.detach().double())
        vars(self).update(motion.parse_pose_limits(max_tilt, max_spin, subarrays, self.count))
        vars(self).update(motion.parse_region(region, min_spacing, self.elements))

    @property
    def moves(self) -> bool:
        """Whether the solvers may change where the elements are, by a pose or in a region."""
        return bool(self.max_tilt or self.max_spin or self.region)

    @property
    def count(self) -> int:
        """The number of antennas."""
        return self.elements.shape[-2]

    @property
    def element(self) -> Element:
        """The pattern, ports and mount of the antennas. They roll only if a roll has an effect."""
        slants = PORT_SLANTS[self.polarisation] if self.polarisation else ()
        element = Element(self.pattern, slants, self.mount)
        is_directional = any(isinstance(pattern, DirectionalPattern) for pattern in element.kinds)
        return replace(element, rolls=self.roll and (bool(slants) or is_directional))

    @property
    def antenna_groups(self) -> linking.AntennaGroups:
        """The groups of elements that turn together. Without ``linked``, each is alone."""
        return linking.AntennaGroups(linking.group_index(self.linked, self.elements))

    def replace(self, **changes: Any) -> "Panel":
        """Return a checked copy with new values for some of the constructor's arguments."""
        arguments = dict(vars(self))
        if "polarization" in changes:
            arguments["polarisation"] = None
        arguments["max_zenith"] = 0
        changed = Panel(**arguments | changes)
        # A search widens the cap of a tilted panel that it holds, beyond what a user may give.
        changed.max_zenith = changed.max_zenith if "max_zenith" in changes else self.max_zenith
        return changed

    def by_port(self) -> "Panel":
        """Return the panel with one element for each port, in the channel's port-major order."""
        ports = self.element.ports
        if ports == 1:
            return self
        repeated = copy.copy(self)
        repeated.elements = torch.cat([self.elements] * ports, -2)
        return repeated

    def project(self, vectors: Any) -> Tensor:
        """Return the boresights on the cap that are nearest to ``vectors`` ``[..., 3]``.

        The result is differentiable in ``vectors``.

        Example:
            >>> Panel([[0, 0, 0]], max_zenith=math.pi / 6).project(torch.tensor([5.0, 0.0, 0.0]))
            tensor([0.5000, 0.0000, 0.8660])
        """
        given = as_tensor("vectors", vectors)
        if given.shape[-1:] != (3,):
            raise InputError(f"vectors must have shape [..., 3], not {[*given.shape]}")
        return cap.project(given, self.max_zenith)

    def to_global(self, vectors: Tensor) -> Tensor:
        """Rotate ``vectors`` ``[B, A, 3]`` from the panel's frame to the global, as in (5)."""
        return vectors @ self.rotation.to(vectors).mT

    def positions(self) -> Tensor:
        """Return the global positions of the elements [m], equation (1) of the paper.

        The result is ``[A, 3]`` or ``[B, A, 3]``, in float64.
        """
        offsets = self.to_global(self.elements.double())
        return self.position.to(offsets)[..., None, :] + offsets

    def __repr__(self) -> str:
        parts = [
            format_count(self.count, "antenna"),
            _describe_pattern(self.pattern),
            f"max zenith {math.degrees(self.max_zenith):.4g} deg",
        ]
        if self.polarisation:
            parts.append(f"polarisation {self.polarisation}")
        if self.mount != "arc":
            parts.append(f"{self.mount} mount")
        if self.roll:
            parts.append("rolling")
        if self.linked:
            name = self.linked if isinstance(self.linked, str) else "groups"
            parts.append(f"linked {name}")
        if self.max_tilt or self.max_spin:
            tilt, spin = math.degrees(self.max_tilt), math.degrees(self.max_spin)
            body = "subarrays" if self.subarrays not in (None, "all") else "panel"
            parts.append(f"{body} with max tilt {tilt:.4g} deg and max spin {spin:.4g} deg")
        if self.region:
            parts.append("moving in {:.4g} by {:.4g} m".format(*self.region))
        return f"Panel({', '.join(parts)})"


def subarray_indices(panel: Panel) -> list[int]:
    """Return the number of each element's subarray: as they were listed, or else as they occur."""
    first = linking.group_index(panel.subarrays or "all", panel.elements, "subarrays")
    is_listed = isinstance(panel.subarrays, tuple)
    order = [min(group) for group in panel.subarrays] if is_listed else sorted(set(first))  # type: ignore[union-attr]
    numbers = {element: number for number, element in enumerate(order)}
    return [numbers[element] for element in first]


def with_elements(panel: Panel, elements: Tensor) -> Panel:
    """Return an unchecked copy of ``panel`` whose geometry stays fixed, at these ``elements``."""
    moved = copy.copy(panel)
    if panel.linked in ("rows", "columns"):
        moved.linked = tuple(map(tuple, panel.antenna_groups.members))
    vars(moved).update(motion.NO_POSE | motion.NO_REGION, elements=elements)
    return moved


def _describe_pattern(pattern: nn.Module) -> str:
    """Describe a pattern in one line. A module with submodules would print many."""
    text = repr(pattern)
    return type(pattern).__name__ if "\n" in text else text


def _parse_patterns(given: Any, count: int) -> nn.Module:
    """Turn the argument ``pattern`` of a panel of ``count`` elements into one module."""
    if isinstance(given, list | tuple | nn.ModuleList):
        # Elements that give the same name share one module.
        by_name = {name: _parse_pattern(name) for name in given if isinstance(name, str)}
        patterns = [by_name[p] if isinstance(p, str) else _parse_pattern(p) for p in given]
        given = MixedPattern(patterns)
    if not isinstance(given, MixedPattern):
        return _parse_pattern(given)
    if len(given.choice) != count:
        raise InputError(f"pattern lists {len(given.choice)} patterns for {count} elements")
    return given.kinds[0] if len(given.kinds) == 1 else given


def _parse_pattern(given: Any) -> nn.Module:
    """Turn one pattern, or the name of a built-in one, into a module."""
    if given is None or isinstance(given, str):
        name = given or "cosine"
        if name not in PATTERNS:
            raise unknown_name("pattern", name, PATTERNS)
        return PATTERNS[name]()
    if not isinstance(given, nn.Module) or isinstance(given, MixedPattern):
        raise InputError("pattern must be a torch.nn.Module, such as CosinePattern(2), or a name")
    return given


def _require_rotation(matrix: Tensor) -> None:
    error = matrix.mT @ matrix - torch.eye(3, dtype=matrix.dtype, device=matrix.device)
    require(
        error.abs().amax((-2, -1)) < 1e-4,
        "rotation is not a rotation matrix: its columns must be orthonormal to 1e-4",
    )
    require(torch.linalg.det(matrix) > 0, "rotation is a reflection: its determinant must be +1")
