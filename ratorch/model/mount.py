"""Turns a boresight and a roll into the full rotation of an element, for each kind of mount.

An *orientation* is a unit boresight ``[..., 3]`` in the panel's frame, or a boresight followed by
a roll ``[..., 4]``. The roll is a right-handed turn about the boresight [rad].
"""

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.directional import ahead_left_up

MOUNTS = ("arc", "pan-tilt")


def frames(orientations: Tensor, mount: str) -> Tensor:
    """Return the rotations ``[..., 3, 3]`` from the panel's frame to the element's frame.

    Their rows are the element's axes: down, left and the boresight. The mount ``"arc"`` turns +z to
    the boresight along the shortest arc. The mount ``"pan-tilt"`` pans about the panel's up and
    then tilts, so that the element's left axis stays horizontal.
    """
    boresights = orientations[..., :3]
    x, y, z = boresights.unbind(-1)
    if mount == "arc":
        ratio = y / (1 + z).clamp_min(1e-12)
        left = torch.stack([-x * ratio, 1 - y * ratio, -y], -1)
    else:
        ahead, _, _ = ahead_left_up(boresights)
        left = cap.unit(torch.stack([torch.zeros_like(x), ahead, -y], -1))
    down = torch.linalg.cross(left, boresights)
    if orientations.shape[-1] == 4:
        cosine, sine = orientations[..., 3:].cos(), orientations[..., 3:].sin()
        down, left = down * cosine + left * sine, left * cosine - down * sine
    return torch.stack([down, left, boresights], -2)


def pan_and_tilt(boresights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the angles of a pan-tilt mount: first to the left, and then upwards [rad]."""
    ahead, left, up = ahead_left_up(boresights)
    return torch.atan2(left, ahead), torch.atan2(up, torch.hypot(ahead, left))


def with_roll(boresights: Tensor, roll: Tensor | None) -> Tensor:
    """Append ``roll`` ``[...]``, if there is one, to ``boresights`` ``[..., 3]``."""
    if roll is None:
        return boresights
    return torch.cat([boresights, roll.expand(boresights.shape[:-1])[..., None]], -1)


def roll_of(orientations: Tensor) -> Tensor:
    """Return the rolls ``[...]`` in ``[-pi, pi]``, or zeros if the orientations have no roll."""
    if orientations.shape[-1] == 3:
        return orientations.new_zeros(orientations.shape[:-1])
    roll = orientations[..., 3]
    return roll - 2 * torch.pi * (roll / (2 * torch.pi)).round()
