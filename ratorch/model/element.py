"""What an antenna at some orientation receives along a ray.

In the scalar model that is the pattern's amplitude. With polarisation, each ray comes with an
*axis*, and the gain is the component along it of the port's field

    amplitude * (cos(slant) theta + sin(slant) phi),

where theta and phi are the element's own spherical unit vectors (TR 38.901's model 2).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ratorch.model import cap
from ratorch.model.directional import DirectionalPattern, MixedPattern, along, components, sphere
from ratorch.model.mount import frames
from ratorch.model.pattern import CosinePattern, IsotropicPattern, amplitude, beam_width

# The slant of each port [rad].
PORTS = {
    "V": (0.0,),
    "H": (math.pi / 2,),
    "VH": (0.0, math.pi / 2),
    "cross": (-math.pi / 4, math.pi / 4),
}
# The step of the finite differences that stand in for the slopes of an element that is not plain.
FINITE_DIFFERENCE_STEP = 1e-5
# Directions in which a pattern's main lobe is sought: about one for each square degree.
_SEARCHED = 40_000


class Lobe(NamedTuple):
    """Where a main lobe points in the rest frame, and the cosine lobe most like it."""

    peak: tuple[float, float, float]
    directivity: float


_LOBES: WeakKeyDictionary[nn.Module, tuple[list[int], Lobe]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Element:
    """The antennas of one panel, apart from where they are.

    Attributes:
        slants: One for each port; none in the scalar model.
        rolls: Whether the search also turns them about their boresights.
    """

    pattern: nn.Module
    slants: tuple[float, ...] = ()
    mount: str = "arc"
    rolls: bool = False

    @property
    def ports(self) -> int:
        """How many rows of the channel one antenna has."""
        return max(len(self.slants), 1)

    @property
    def symmetric(self) -> bool:
        """Whether all antennas have one pattern, which depends on the cosine alone."""
        return not isinstance(self.pattern, DirectionalPattern | MixedPattern)

    @property
    def plain(self) -> bool:
        """Whether the gain is one function of the cosine, as in the paper."""
        return self.symmetric and not self.slants

    @property
    def custom(self) -> bool:
        """Whether the pattern is a module of the cosine that is known by its values alone."""
        return self.symmetric and type(self.pattern) not in (CosinePattern, IsotropicPattern)

    @property
    def kinds(self) -> list[nn.Module]:
        """The distinct patterns."""
        return (
            list(self.pattern.kinds) if isinstance(self.pattern, MixedPattern) else [self.pattern]
        )

    def port_attributes(self, count: int, device: torch.device) -> Tensor:
        """``[ports * count, 3]`` for each row: its slant's cosine and sine, and its pattern."""
        like: dict[str, Any] = {"dtype": torch.float64, "device": device}
        # Filled in on the device, a panel of one pattern has no copy to wait for.
        slants = torch.cat([torch.full((count,), slant, **like) for slant in self.slants or (0.0,)])
        kinds = torch.zeros_like(slants)
        if isinstance(self.pattern, MixedPattern):
            kinds = torch.tensor(self.pattern.choice * self.ports, **like)
        return torch.stack([slants.cos(), slants.sin(), kinds], -1)

    def gains(
        self, orientations: Tensor, rays: Tensor, axes: Tensor | None, port_attributes: Tensor
    ) -> Tensor:
        """``[..., R]`` real gains. The leading axes of all arguments broadcast.

        Args:
            orientations: ``[..., 3 or 4]``.
            rays: ``[..., 3, R]`` in the panel's frame.
            axes: ``[..., 3, R]`` likewise, with polarisation.
            traits: ``[..., 3]`` from :meth:`port_attributes`.
        """
        to_rest = frames(orientations, self.mount)
        directions = (to_rest @ rays).mT
        gains = along(self.kinds[0], directions)
        for place, pattern in enumerate(self.kinds[1:], 1):
            gains = along(pattern, directions).where(port_attributes[..., 2:] == place, gains)
        if axes is None:
            return gains
        ahead, left, up = components(directions)
        axis_down, axis_left, axis_ahead = (to_rest @ axes).unbind(-2)
        across = torch.hypot(ahead, left)
        theta = up * (ahead * axis_ahead + left * axis_left) + across.square() * axis_down
        phi = ahead * axis_left - left * axis_ahead
        return gains * (port_attributes[..., :1] * theta + port_attributes[..., 1:2] * phi) / across

    def perturb(self, orientations: Tensor) -> tuple[Tensor, Tensor]:
        """Small steps for finite differences: two that turn the boresight, and one if it rolls.

        Returns:
            ``[S, ..., 4]`` the ``orientations`` ``[..., 4]`` after each, and the steps' directions.
        """
        steps = pad(frames(orientations[..., :3], "arc")[..., :2, :].movedim(-2, 0), (0, 1))
        if self.rolls:
            steps = torch.cat([steps, pad(torch.ones_like(steps[:1, ..., :1]), (3, 0))])
        return cap.normalised(orientations + FINITE_DIFFERENCE_STEP * steps), steps

    @property
    def lobes(self) -> list[Lobe]:
        """The main lobe of each distinct pattern."""
        return [_known_lobe(pattern) for pattern in self.kinds]

    def width(self, like: Tensor) -> Tensor:
        """``[1]`` squared width of the main lobe [rad^2]: ``1 / p`` for a cosine; at most one."""
        if self.symmetric:
            return beam_width(self.pattern, like)
        return like.new_full((1,), 1 / max(1, *(lobe.directivity for lobe in self.lobes)))

    def steer(self, orientations: Tensor) -> Tensor:
        """Orientations ``[..., C, W]`` that point the main lobe where those given point +z.

        With several patterns, the ``C`` are for each in turn.
        """
        if type(self.pattern) in (CosinePattern, IsotropicPattern):
            return orientations
        if all(lobe.peak[2] == 1 for lobe in self.lobes):
            return orientations
        choice = getattr(self.pattern, "choice", (0,))
        if len(choice) != orientations.shape[-2]:
            choice = [place % len(self.lobes) for place in range(orientations.shape[-2])]
        peaks = orientations.new_tensor([self.lobes[kind].peak for kind in choice])[:, None]
        steered = orientations = cap.normalised(orientations)
        # The mount twists the element as it turns, so each round corrects the last.
        for _ in range(3):
            frame = frames(steered, self.mount)
            lobe, boresights = (peaks @ frame)[..., 0, :], steered[..., :3]
            middle = cap.unit(lobe + orientations[..., :3])
            boresights = _mirrored(_mirrored(boresights, lobe), middle)
            steered = torch.cat([boresights, orientations[..., 3:]], -1)
        return steered

    def best_power_gain(self, directions: Tensor, max_zenith: float) -> Tensor:
        """``[...]`` the pattern's power gain when aimed at ``directions`` as the cap allows."""
        if self.symmetric and self.steer(directions) is directions:
            return amplitude(self.pattern, cap.nearest_cosine(directions, max_zenith)).square()
        alike = directions[..., None, :].expand(*directions.shape[:-1], len(self.kinds), 3)
        rest = frames(cap.project(self.steer(alike), max_zenith), self.mount) @ alike[..., None]
        gains = [along(kind, rest[..., place, :, 0]) for place, kind in enumerate(self.kinds)]
        return torch.stack(gains).square().amax(0)

    def equivalent_cosine(self) -> nn.Module:
        """A pattern of the cosine with a like main lobe, for what knows no others."""
        return self.pattern if self.symmetric else CosinePattern(self.lobes[0].directivity)


def _mirrored(vectors: Tensor, normal: Tensor) -> Tensor:
    return vectors - 2 * cap.dot(vectors, normal) * normal


def _known_lobe(pattern: nn.Module) -> Lobe:
    """Found anew only when the pattern's tensors have changed. It only guides the search."""
    tensors = (*pattern.parameters(), *pattern.buffers())
    state = [0 if tensor.is_inference() else tensor._version for tensor in tensors]
    if pattern not in _LOBES or _LOBES[pattern][0] != state:
        _LOBES[pattern] = state, _main_lobe(pattern)
    return _LOBES[pattern][1]


@torch.no_grad()
def _main_lobe(pattern: nn.Module) -> Lobe:
    directions = torch.cat([cap.normal(torch.device("cpu"))[None], sphere(_SEARCHED)])
    powers = along(pattern, directions).square().nan_to_num(0)
    # Of the directions that nearly tie, as all round a dipole, the nearest to the boresight.
    place = int((powers >= 0.99 * powers.max()).byte().argmax())
    top = max(float(powers[place]), 1e-300)
    # A cosine lobe has 2 (2 p + 1) times its mean power at its peak.
    directivity = max(top / max(float(powers.mean()), 1e-300) / 4 - 0.5, 0)
    x, y, z = directions[place].tolist()
    return Lobe((x, y, z), directivity)
