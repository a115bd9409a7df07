"""Positions of antennas in a rectangle, at least a given distance apart."""

import math

import torch
from torch import Tensor

from ratorch.errors import InputError

# A limit may be passed by this share, which is rounding.
ROUNDING = 1e-9
# Antennas that are too near push each other apart this many times, to this share beyond the limit.
_PUSHES, _OVERSHOOT = 12, 1e-4


def distances(positions: Tensor) -> Tensor:
    """Compute ``[..., A (A - 1) / 2]`` the distance of each pair of ``[..., A, 2]``."""
    count = positions.shape[-2]
    first, second = torch.triu_indices(count, count, 1, device=positions.device)
    offsets = positions[..., first, :] - positions[..., second, :]
    return (offsets.square().sum(-1) + 1e-200).sqrt()


def fits(positions: Tensor, region: tuple[float, float], min_spacing: float) -> Tensor:
    """Tell ``[...]`` whether ``positions`` ``[..., A, 2]`` keep to both limits."""
    x, y = positions.abs().amax(-2).unbind(-1)
    allowance = ROUNDING * max(region)
    is_inside = (x <= region[0] / 2 + allowance) & (y <= region[1] / 2 + allowance)
    return is_inside & (distances(positions) >= min_spacing * (1 - ROUNDING)).all(-1)


def push_apart(positions: Tensor, region: tuple[float, float], min_spacing: float) -> Tensor:
    """Move antennas ``[..., A, 2]`` that are slightly too near apart, within the region."""
    own = torch.eye(positions.shape[-2], dtype=torch.bool, device=positions.device)[..., None]
    for _ in range(_PUSHES):
        offsets = positions[..., None, :] - positions[..., None, :, :]
        gaps = offsets.norm(dim=-1, keepdim=True).clamp_min(1e-200)
        is_near = (gaps < min_spacing * (1 - ROUNDING)) & ~own
        if positions.is_cpu and not is_near.any():
            break
        # Each moves by more than half of the overlap, since the other may be against an edge.
        pushes = (0.8 * (min_spacing * (1 + _OVERSHOOT) / gaps - 1)).where(is_near, 0)
        x, y = (positions + (pushes * offsets).sum(-2)).unbind(-1)
        positions = torch.stack([_clamp(x, region[0]), _clamp(y, region[1])], -1)
    return positions


def widest_lattice(count: int, region: tuple[float, float], min_spacing: float) -> Tensor:
    """Return ``[count, 2]`` the rectangular or staggered lattice with the widest spacing."""
    best_spacing, best = -1.0, (1, 1, False, False)
    for is_turned, (width, height) in enumerate((region, region[::-1])):
        for rows in range(1, count + 1):
            for is_staggered in (False, True):
                # A staggered lattice is every second point of one with twice as many columns.
                columns = math.ceil(count / rows)
                columns = math.ceil((2 * count - 1) / rows) if is_staggered else columns
                across = width / (columns - 1) if columns > 1 else math.inf
                down = height / (rows - 1) if rows > 1 else math.inf
                spacing = min(across, down)
                if is_staggered:
                    spacing = min(2 * across, 2 * down, math.hypot(across, down))
                if spacing > best_spacing:
                    best_spacing, best = spacing, (rows, columns, is_staggered, bool(is_turned))
    if best_spacing < min_spacing * (1 - ROUNDING):
        raise InputError(
            f"region: {region[0]:g} by {region[1]:g} m is too small for {count} antennas that are "
            f"min_spacing = {min_spacing:g} m apart; a lattice there has {best_spacing:.3g} m. "
            "Enlarge it, or give elements that fit"
        )
    rows, columns, is_staggered, is_turned = best
    points = [
        (_share(column, columns), _share(row, rows))[:: -1 if is_turned else 1]
        for row in range(rows)
        for column in range(columns)
        if not (is_staggered and (row + column) % 2)
    ]
    shares = torch.tensor(points[:count], dtype=torch.float64, device="cpu")
    return shares * shares.new_tensor(region)


def _share(index: int, count: int) -> float:
    return index / (count - 1) - 0.5 if count > 1 else 0.0


def _clamp(values: Tensor, width: float) -> Tensor:
    return values.clamp(-width / 2, width / 2)
