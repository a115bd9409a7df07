"""A picture of element patterns."""

import math
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ratorch.errors import InputError
from ratorch.io.patterns.load import load_pattern
from ratorch.model.directional import MixedPattern, along, efficiency
from ratorch.model.panel import PATTERNS
from ratorch.plotting.style import figure, picture_format
from ratorch.storage import PathLike

Pattern = nn.Module | PathLike
_RANGE_DB = 40
_MOST_ROWS = 8
_PICTURES = (".png", ".pdf", ".svg")
_DEGREE = "\N{DEGREE SIGN}"


@torch.no_grad()
def plot_pattern(path: PathLike, pattern: Pattern | Mapping[str, Pattern]) -> None:
    """Save a picture of a pattern's gain: over the sphere, and along two cuts through its peak.

    Args:
        path: A ``.png``, ``.pdf`` or ``.svg`` file.
        pattern: A module, such as a panel's ``pattern``, a built-in name or a pattern file; or
            several by their titles. Each distinct one gets a row, up to eight.
    """
    picture = isinstance(pattern, str | os.PathLike) and str(pattern).lower().endswith(_PICTURES)
    if picture or not isinstance(path, str | os.PathLike):
        raise InputError("plot_pattern takes the picture's path first, and the pattern second")
    picture_format(path)
    given = pattern if isinstance(pattern, Mapping) else {"": pattern}
    rows = [row for title, own in given.items() for row in _rows(title, own)][:_MOST_ROWS]
    if not rows:
        raise InputError("pattern must hold at least one pattern")
    with figure(path, size=(10.5, 3.3 * len(rows))) as canvas:
        parts = canvas.subfigures(len(rows), squeeze=False)[:, 0]
        for part, (title, module) in zip(parts, rows, strict=True):
            _draw(part, title, module)


def _rows(title: str, pattern: Pattern) -> list[tuple[str, nn.Module]]:
    if not isinstance(pattern, nn.Module | str | os.PathLike):
        raise InputError(f"pattern must be a module, a name or a file, not {pattern!r}")
    if not isinstance(pattern, nn.Module):
        module = PATTERNS[str(pattern)]() if pattern in PATTERNS else load_pattern(pattern)
        return [(title or str(pattern), module)]
    if not isinstance(pattern, MixedPattern):
        return [(title or type(pattern).__name__, pattern)]
    return [
        (f"{title} element {pattern.choice.index(place)} and its like".strip(), kind)
        for place, kind in enumerate(pattern.kinds)
    ]


def _gains(pattern: nn.Module, elevation: Tensor, azimuth: Tensor) -> Tensor:
    """[dBi], at angles in degrees."""
    up, left = torch.broadcast_tensors(elevation.deg2rad(), azimuth.deg2rad())
    directions = torch.stack([-up.sin(), up.cos() * left.sin(), up.cos() * left.cos()], -1)
    return 20 * along(pattern, directions).abs().clamp_min(1e-15).log10()


def _draw(part: Any, title: str, pattern: nn.Module) -> None:
    turn = torch.linspace(-180, 180, 721, dtype=torch.float64, device="cpu")
    rise = turn[180:541]
    gains = _gains(pattern, rise[:, None], turn)
    # Of directions that tie, as all round a dipole, the nearest to the boresight.
    peak = int((gains - 1e-6 * (rise[:, None].abs() + turn.abs())).argmax())
    elevation, azimuth = rise[peak // len(turn)], turn[peak % len(turn)]
    top = 5 * math.ceil(gains.max() / 5 + 0.01)
    floor = top - _RANGE_DB
    grid = part.add_gridspec(1, 3, width_ratios=[2, 1, 1])

    axes = part.add_subplot(grid[0])
    image = axes.imshow(
        gains.numpy(), origin="lower", extent=(-180, 180, -90, 90), vmin=floor, vmax=top
    )
    axes.set(xlabel=f"Azimuth, to the left ({_DEGREE})", ylabel=f"Elevation ({_DEGREE})")
    axes.set(xlim=(180, -180), xticks=range(-180, 181, 90), yticks=range(-90, 91, 45))
    part.colorbar(image, ax=axes, label="Gain (dBi)", shrink=0.7)

    cuts = (
        (f"From above, at elevation {elevation:g}", _gains(pattern, elevation, turn)),
        (f"From the side, at azimuth {azimuth:g}", _gains(pattern, turn, azimuth)),
    )
    sides = (["ahead", "left", "behind", "right"], ["ahead", "up", "behind", "down"])
    for column, ((name, cut), labels) in enumerate(zip(cuts, sides, strict=True), 1):
        axes = part.add_subplot(grid[column], projection="polar")
        axes.plot(turn.deg2rad(), cut.clamp_min(floor), marker="")
        axes.set(title=name + _DEGREE, rlim=(floor, top))
        axes.set_rgrids(range(floor + 10, top + 1, 10), fontsize=7)
        axes.set_thetagrids([0, 90, 180, 270], labels)
    part.suptitle(
        f"{title}: {gains.max():.1f} dBi at its peak; it radiates {efficiency(pattern):.0%} "
        "of the power fed"
    )
