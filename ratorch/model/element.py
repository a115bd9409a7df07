"""The gain of one antenna element along a ray, for any pattern, polarisation and mount.

In the scalar model, which is the paper's, the gain is the pattern's amplitude. With polarisation,
a port of the element has the field

    amplitude * (cos(slant) theta + sin(slant) phi),

where theta and phi are the spherical unit vectors of the element's frame (model 2 of 3GPP
TR 38.901). Each ray then comes with a polarisation axis, and the gain is the component of the
field along that axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ratorch.model import cap
from ratorch.model.directional import DirectionalPattern, MixedPattern, ahead_left_up, along
from ratorch.model.main_lobe import MainLobe, find_main_lobe
from ratorch.model.mount import frames
from ratorch.model.pattern import CosinePattern, amplitude, beam_width, has_closed_form

# For each polarisation, the slant angle of each port [rad].
PORT_SLANTS = {
    "V": (0.0,),
    "H": (math.pi / 2,),
    "VH": (0.0, math.pi / 2),
    "cross": (-math.pi / 4, math.pi / 4),
}
# Outside the paper's model, gains are differentiated by finite differences with this step [rad].
FINITE_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class Element:
    """What the antennas of one panel have in common: pattern, ports and mount.

    An instance remembers its main lobes. Take a new one from :attr:`Panel.element` for each solve,
    because the user may change the pattern between solves.

    Attributes:
        slants: The slant angle of each port [rad]. It is empty in the scalar model.
        rolls: Whether the search also turns the antennas about their boresights.
    """

    pattern: nn.Module
    slants: tuple[float, ...] = ()
    mount: str = "arc"
    rolls: bool = False

    @property
    def ports(self) -> int:
        """The number of rows or columns of the channel that one antenna has."""
        return max(len(self.slants), 1)

    @property
    def symmetric(self) -> bool:
        """Whether all antennas have one pattern, which is symmetric about the boresight."""
        return not isinstance(self.pattern, DirectionalPattern | MixedPattern)

    @property
    def plain(self) -> bool:
        """Whether the paper's scalar model applies: one symmetric pattern, and no polarisation."""
        return self.symmetric and not self.slants

    @property
    def custom(self) -> bool:
        """Whether the pattern is a user's symmetric module, whose formula is unknown."""
        return self.symmetric and not has_closed_form(self.pattern)

    @property
    def cosine_exponent(self) -> float | None:
        """The exponent p if the pattern is exactly the built-in cosine pattern, or else None."""
        return self.pattern.directivity if type(self.pattern) is CosinePattern else None

    @property
    def kinds(self) -> list[nn.Module]:
        """The distinct patterns of the antennas."""
        if isinstance(self.pattern, MixedPattern):
            return list(self.pattern.kinds)
        return [self.pattern]

    @cached_property
    def lobes(self) -> list[MainLobe]:
        """The main lobe of each pattern in :attr:`kinds`."""
        return [find_main_lobe(pattern) for pattern in self.kinds]

    def pattern_indices(self, count: int) -> tuple[int, ...]:
        """Return the index in :attr:`kinds` of the pattern of each of ``count`` antennas."""
        return self.pattern.choice if isinstance(self.pattern, MixedPattern) else (0,) * count

    def port_attributes(self, count: int, device: torch.device) -> Tensor:
        """Describe each port of ``count`` antennas, in port-major order.

        Returns:
            ``[ports * count, 3]`` the cosine and the sine of its slant, and its pattern's index.
        """
        like: dict[str, Any] = {"dtype": torch.float64, "device": device}
        # These are filled in on the device, so that a GPU need not wait for a copy.
        slants = torch.cat([torch.full((count,), slant, **like) for slant in self.slants or (0.0,)])
        pattern_index = torch.zeros_like(slants)
        if isinstance(self.pattern, MixedPattern):
            pattern_index = torch.tensor(self.pattern.choice * self.ports, **like)
        return torch.stack([slants.cos(), slants.sin(), pattern_index], -1)

    def gains(
        self, orientations: Tensor, rays: Tensor, axes: Tensor | None, port_attributes: Tensor
    ) -> Tensor:
        """Return the real amplitude gains ``[..., R]``. All leading axes broadcast.

        Args:
            orientations: ``[..., 3 or 4]`` boresights, with or without a roll.
            rays: ``[..., 3, R]`` unit directions in the panel's frame.
            axes: ``[..., 3, R]`` polarisation axes in that frame, or None in the scalar model.
            port_attributes: ``[..., 3]`` from :meth:`port_attributes`.
        """
        to_element_frame = frames(orientations, self.mount)
        directions = (to_element_frame @ rays).mT
        gains = along(self.kinds[0], directions)
        for index, pattern in enumerate(self.kinds[1:], 1):
            gains = along(pattern, directions).where(port_attributes[..., 2:] == index, gains)
        if axes is None:
            return gains

        ahead, left, up = ahead_left_up(directions)
        axis_down, axis_left, axis_ahead = (to_element_frame @ axes).unbind(-2)
        sin_zenith = torch.hypot(ahead, left)
        # The components of the axis along theta and phi, each multiplied by sin(zenith).
        theta = up * (ahead * axis_ahead + left * axis_left) + sin_zenith.square() * axis_down
        phi = ahead * axis_left - left * axis_ahead
        cos_slant, sin_slant = port_attributes[..., :1], port_attributes[..., 1:2]
        return gains * (cos_slant * theta + sin_slant * phi) / sin_zenith

    def perturb(self, orientations: Tensor) -> tuple[Tensor, Tensor]:
        """Take the ``S`` small steps of a finite-difference gradient from ``orientations``.

        Two steps turn the boresight. If the element rolls, a third step changes the roll.

        Returns:
            The orientations ``[S, ..., 4]`` after each step, and the unit directions of the steps.
        """
        tangents = frames(orientations[..., :3], "arc")[..., :2, :].movedim(-2, 0)
        steps = pad(tangents, (0, 1))
        if self.rolls:
            roll_step = pad(torch.ones_like(steps[:1, ..., :1]), (3, 0))
            steps = torch.cat([steps, roll_step])
        return cap.normalised(orientations + FINITE_DIFFERENCE_STEP * steps), steps

    def width(self, like: Tensor) -> Tensor:
        """Return the squared width ``[1]`` of the narrowest main lobe [rad^2].

        It is ``1 / p`` for the cosine pattern, and at most one. The result has the dtype and device
        of ``like``.
        """
        if self.symmetric:
            return beam_width(self.pattern, like)
        return like.new_full((1,), 1 / max(1, *(lobe.directivity for lobe in self.lobes)))

    def steer(self, orientations: Tensor) -> Tensor:
        """Return orientations that point the main lobe where ``orientations`` point the boresight.

        The two differ for a pattern that peaks off its boresight, such as one with a downtilt. If
        no pattern does, the argument itself is returned.

        Args:
            orientations: ``[..., C, 3 or 4]``. If ``C`` is the number of antennas, each row is for
                that antenna's pattern. Otherwise the rows take the distinct patterns in turn.
        """
        if has_closed_form(self.pattern) or all(lobe.peak[2] == 1 for lobe in self.lobes):
            return orientations
        count = orientations.shape[-2]
        indices = self.pattern_indices(count)
        if len(indices) != count:
            indices = tuple(row % len(self.lobes) for row in range(count))
        peaks = orientations.new_tensor([self.lobes[index].peak for index in indices])[:, None]

        steered = orientations = cap.normalised(orientations)
        target, roll = orientations[..., :3], orientations[..., 3:]
        # The mount also twists the element as it turns, so the correction is iterated.
        for _ in range(3):
            lobe_direction = (peaks @ frames(steered, self.mount))[..., 0, :]
            bisector = cap.unit(lobe_direction + target)
            # These two reflections are the rotation that takes the lobe to the target.
            boresights = _reflect(_reflect(steered[..., :3], lobe_direction), bisector)
            steered = torch.cat([boresights, roll], -1)
        return steered

    def best_power_gain(self, directions: Tensor, max_zenith: float) -> Tensor:
        """Return the power gain ``[...]`` of an antenna aimed at ``directions`` within its cap."""
        if self.symmetric and self.steer(directions) is directions:
            return amplitude(self.pattern, cap.nearest_cosine(directions, max_zenith)).square()
        targets = directions[..., None, :].expand(*directions.shape[:-1], len(self.kinds), 3)
        boresights = cap.project(self.steer(targets), max_zenith)
        in_element_frame = (frames(boresights, self.mount) @ targets[..., None])[..., 0]
        gains = [
            along(pattern, in_element_frame[..., index, :])
            for index, pattern in enumerate(self.kinds)
        ]
        return torch.stack(gains).square().amax(0)

    def equivalent_cosine(self) -> nn.Module:
        """Return a symmetric pattern with a similar main lobe, for code that needs one."""
        return self.pattern if self.symmetric else CosinePattern(self.lobes[0].directivity)


def _reflect(vectors: Tensor, normal: Tensor) -> Tensor:
    """Reflect ``vectors`` in the plane that has this unit ``normal``."""
    return vectors - 2 * cap.dot(vectors, normal) * normal
