"""How a boresight and a roll make an element's whole orientation.

An *orientation* is a unit boresight in the panel's frame ``[..., 3]``, or that followed by a roll
``[..., 4]``: a right-handed turn about the boresight [rad].
"""

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.directional import components

MOUNTS = ("arc", "pan-tilt")


def frames(orientations: Tensor, mount: str) -> Tensor:
    """``[..., 3, 3]`` whose rows are the element's x, y and z axes in the panel's frame.

    ``"arc"`` turns +z to the boresight by the shortest arc. ``"pan-tilt"`` pans about the panel's
    up and then tilts, so that the element's y axis stays level.
    """
    boresights = orientations[..., :3]
    x, y, z = boresights.unbind(-1)
    if mount == "arc":
        lean = y / (1 + z).clamp_min(1e-12)
        left = torch.stack([-x * lean, 1 - y * lean, -y], -1)
    else:
        left = cap.unit(torch.stack([torch.zeros_like(x), components(boresights)[0], -y], -1))
    down = torch.linalg.cross(left, boresights)
    if orientations.shape[-1] == 4:
        cosine, sine = orientations[..., 3:].cos(), orientations[..., 3:].sin()
        down, left = down * cosine + left * sine, left * cosine - down * sine
    return torch.stack([down, left, boresights], -2)


def pan_and_tilt(boresights: Tensor) -> tuple[Tensor, Tensor]:
    """The angles of a pan-tilt mount's motors: to the left, and then upwards [rad]."""
    ahead, left, up = components(boresights)
    return torch.atan2(left, ahead), torch.atan2(up, torch.hypot(ahead, left))


def with_roll(boresights: Tensor, roll: Tensor | None) -> Tensor:
    """The orientations of ``boresights`` ``[..., 3]`` and, if given, a ``roll`` ``[...]``."""
    if roll is None:
        return boresights
    return torch.cat([boresights, roll.expand(boresights.shape[:-1])[..., None]], -1)


def roll_of(orientations: Tensor) -> Tensor:
    """``[...]`` the rolls, within half a turn of zero; zero where the orientations have none."""
    if orientations.shape[-1] == 3:
        return orientations.new_zeros(orientations.shape[:-1])
    roll = orientations[..., 3]
    return roll - 2 * torch.pi * (roll / (2 * torch.pi)).round()
