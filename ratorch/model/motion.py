"""Panels whose geometry changes: subarrays that turn as one body, and elements that move.

A *pose* is a subarray's normal, followed by its spin about that normal ``[..., 4]``, in the frame
of the panel as it was given. The normal is reached along the shortest arc. The subarray turns
about the centre of its given elements. Elements move in the panel's plane, before it turns.
"""

import math
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ratorch.errors import InputError, real_number
from ratorch.model import linking, packing
from ratorch.model.link import Link, Side
from ratorch.model.mount import frames, with_roll

# The values of a panel's arguments with which its geometry stays as it is.
NO_POSE: dict[str, Any] = {"max_tilt": 0.0, "max_spin": 0.0, "subarrays": None}
NO_REGION: dict[str, Any] = {"region": None, "min_spacing": 0.0}


def parse_pose_limits(max_tilt: Any, max_spin: Any, subarrays: Any, count: int) -> dict[str, Any]:
    """Check those arguments of a panel of ``count`` elements."""
    # The tolerance admits an angle that was rounded to float32.
    tilt = real_number("max_tilt", max_tilt, math.pi / 2 + 1e-6, "0 to pi / 2 radians")
    spin = real_number("max_spin", max_spin, math.pi + 1e-6, "0 to pi radians")
    groups = linking.parse_linked(subarrays, count, "subarrays")
    if isinstance(groups, tuple):
        missing = sorted(set(range(count)) - set(chain(*groups)))
        if missing or not all(groups):
            fault = f"element {missing[0]} is in none" if missing else "one is empty"
            raise InputError(f"subarrays must be a partition of the elements, but {fault}")
    return {"max_tilt": min(tilt, math.pi / 2), "max_spin": min(spin, math.pi), "subarrays": groups}


def parse_region(region: Any, min_spacing: Any, elements: Tensor) -> dict[str, Any]:
    """Check those arguments of a panel, and that its antennas can keep to them."""
    spacing = real_number("min_spacing", min_spacing)
    if region is None:
        if spacing:
            raise InputError("min_spacing is for elements that move: give a region too")
        return NO_REGION
    sides = region.tolist() if hasattr(region, "tolist") else region
    if not isinstance(sides, list | tuple) or len(sides) != 2:
        raise InputError(f"region must be its two widths, along x and y [m], not {region!r}")
    widths = real_number("region", sides[0]), real_number("region", sides[1])
    if not any(widths):
        raise InputError("region must not be a point: give a width along x or y")
    if not elements.is_meta:
        first_positions(elements, widths, spacing)
    return {"region": widths, "min_spacing": spacing}


def first_positions(elements: Tensor, region: tuple[float, float], min_spacing: float) -> Tensor:
    """Return ``[..., A, 2]`` the given positions where they keep to the limits, else a lattice."""
    given = elements.detach().double()[..., :2]
    is_valid = packing.fits(given, region, min_spacing)
    if is_valid.all():
        return given
    lattice = packing.widest_lattice(given.shape[-2], region, min_spacing)
    return given.where(is_valid[..., None, None], lattice.to(given))


def rotations_of(poses: Tensor) -> Tensor:
    """Return the rotations ``[..., 3, 3]`` from the frames of subarrays to that of their panel."""
    return frames(poses, "arc").mT


def centres_of_subarrays(elements: Tensor, subarrays: Tensor) -> Tensor:
    """Return ``[..., A, 3]`` the centre of each element's subarray, whose number is in ``[A]``."""
    is_same = (subarrays[:, None] == subarrays).to(elements)
    return is_same / is_same.sum(1, keepdim=True) @ elements


def turn_about(points: Tensor, centres: Tensor, rotations: Tensor) -> Tensor:
    """Turn ``points`` ``[..., 3]`` about their ``centres`` by ``rotations`` ``[..., 3, 3]``."""
    return centres + (rotations * (points - centres)[..., None, :]).sum(-1)


def turn_orientations(orientations: Tensor, rotations: Tensor, mount: str) -> Tensor:
    """Return the orientations ``[..., W]`` of elements that are carried through ``rotations``."""
    if orientations.shape[-1] == 3:
        return (rotations * orientations[..., None, :]).sum(-1)
    down, _, boresights = (frames(orientations, mount) @ rotations.mT).unbind(-2)
    cosine, sine, _ = (frames(boresights, mount) * down[..., None, :]).sum(-1).unbind(-1)
    return with_roll(boresights, torch.atan2(sine, cosine))


def link_in_subarray_frames(link: Link, rotations: dict[int, Tensor]) -> Link:
    """Express each antenna's rays in its subarray's frame, given ``[B, A or 1, 3, 3]`` by end.

    The antennas then have the usual caps, and the usual code can turn them.
    """
    tx, rx = (_turn_side(side, rotations.get(end)) for end, side in enumerate(link.sides))
    return Link(tx, rx, link.direct)


def _turn_side(side: Side, rotations: Tensor | None) -> Side:
    if rotations is None:
        return side
    if rotations.shape[1] > 1:
        rotations = rotations.repeat(1, side.element.ports, 1, 1)

    def turn(vectors: Tensor) -> Tensor:
        return (rotations.mT @ vectors.transpose(1, 2)).transpose(1, 2)

    return replace(side, rays=turn(side.rays), axes=None if side.axes is None else turn(side.axes))
