"""The figure of an antenna pattern: its gain over the sphere, and two cuts through its peak."""

import math
import os
from collections.abc import Mapping
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from ratorch.errors import InputError, warn
from ratorch.io.patterns.load import load_pattern
from ratorch.model.directional import MixedPattern, along, efficiency
from ratorch.model.panel import PATTERNS
from ratorch.plotting.style import DEGREE, figure, picture_format
from ratorch.storage import PathLike

PatternSource = nn.Module | PathLike
_RANGE_DB = 40
_MAX_ROWS = 8
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


@torch.no_grad()
def plot_pattern(
    path: PatternSource | Mapping[str, PatternSource] | None = None,
    pattern: PatternSource | Mapping[str, PatternSource] | None = None,
) -> Figure:
    """Draw a pattern's gain over the sphere, and along two cuts through its peak.

    Call it as ``plot_pattern(pattern)`` to get the figure, which a notebook shows, or as
    ``plot_pattern(path, pattern)`` to save it as well.

    Args:
        path: A ``.png``, ``.pdf`` or ``.svg`` file to save the figure to.
        pattern: A module, such as a panel's ``pattern``, a built-in name or a pattern file; or a
            dictionary of these by their titles. Each distinct pattern gets a row, up to eight.

    Returns:
        The matplotlib figure.
    """
    file, sources = _sort_arguments(path, pattern)
    rows = [row for title, source in sources.items() for row in _load_rows(title, source)]
    if not rows:
        raise InputError("pattern must hold at least one pattern")
    if len(rows) > _MAX_ROWS:
        warn(f"only the first {_MAX_ROWS} of the {len(rows)} patterns are drawn")
        rows = rows[:_MAX_ROWS]
    with figure(file, size=(10.5, 3.3 * len(rows))) as canvas:
        subfigures = canvas.subfigures(len(rows), squeeze=False)[:, 0]
        for subfigure, (title, module) in zip(subfigures, rows, strict=True):
            _draw_row(subfigure, title, module)
    return canvas


def _sort_arguments(path: Any, pattern: Any) -> tuple[PathLike | None, Mapping[str, Any]]:
    """Return the file to save to, if any, and the patterns by their titles."""
    if pattern is None:
        path, pattern = None, path
    if pattern is None or (path is None and _names_picture(pattern)):
        raise InputError("plot_pattern needs a pattern: a module, a built-in name or its file")
    if _names_picture(pattern) or not isinstance(path, str | os.PathLike | None):
        raise InputError("plot_pattern takes the picture's path first, and the pattern second")
    if path is not None:
        picture_format(path)
    return path, pattern if isinstance(pattern, Mapping) else {"": pattern}


def _names_picture(value: object) -> bool:
    return isinstance(value, str | os.PathLike) and str(value).lower().endswith(_PICTURE_SUFFIXES)


def _load_rows(title: str, source: PatternSource) -> list[tuple[str, nn.Module]]:
    """Return a title and a module for each distinct pattern in ``source``."""
    if isinstance(source, MixedPattern):
        return [
            (f"{title} element {source.choice.index(index)} and its like".strip(), module)
            for index, module in enumerate(source.kinds)
        ]
    if isinstance(source, nn.Module):
        return [(title or type(source).__name__, source)]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"pattern must be a module, a name or a file, not {source!r}")
    module = PATTERNS[str(source)]() if source in PATTERNS else load_pattern(source)
    return [(title or str(source), module)]


def _gain_dbi(pattern: nn.Module, elevation_deg: Tensor, azimuth_deg: Tensor) -> Tensor:
    """Evaluate the power gain [dBi] at angles from the boresight, upward and to the left."""
    up, left = torch.broadcast_tensors(elevation_deg.deg2rad(), azimuth_deg.deg2rad())
    directions = torch.stack([-up.sin(), up.cos() * left.sin(), up.cos() * left.cos()], -1)
    return 20 * along(pattern, directions).abs().clamp_min(1e-15).log10()


def _draw_row(subfigure: Any, title: str, pattern: nn.Module) -> None:
    circle = torch.linspace(-180, 180, 721, dtype=torch.float64, device="cpu")
    elevations = circle[circle.abs() <= 90]
    gains = _gain_dbi(pattern, elevations[:, None], circle)
    # Among equal peaks, as all round a dipole, take the one nearest to the boresight.
    off_boresight = elevations[:, None].abs() + circle.abs()
    row, column = divmod(int((gains - 1e-6 * off_boresight).argmax()), len(circle))
    peak_elevation, peak_azimuth = elevations[row], circle[column]
    top = 5 * math.ceil(gains.max() / 5 + 0.01)
    bottom = top - _RANGE_DB

    grid = subfigure.add_gridspec(1, 3, width_ratios=[2, 1, 1])
    axes = subfigure.add_subplot(grid[0])
    image = axes.imshow(
        gains.numpy(), origin="lower", extent=(-180, 180, -90, 90), vmin=bottom, vmax=top
    )
    axes.set(xlabel=f"Azimuth, to the left ({DEGREE})", ylabel=f"Elevation ({DEGREE})")
    axes.set(xlim=(180, -180), xticks=range(-180, 181, 90), yticks=range(-90, 91, 45))
    subfigure.colorbar(image, ax=axes, label="Gain (dBi)", shrink=0.7)

    def draw_cut(column: int, name: str, cut: Tensor, directions: list[str]) -> None:
        axes = subfigure.add_subplot(grid[column], projection="polar")
        axes.plot(circle.deg2rad(), cut.clamp_min(bottom), marker="")
        axes.set(title=name, rlim=(bottom, top))
        axes.set_rgrids(range(bottom + 10, top + 1, 10), fontsize=7)
        axes.set_thetagrids([0, 90, 180, 270], directions)

    draw_cut(
        1,
        f"From above, at elevation {peak_elevation:g}{DEGREE}",
        _gain_dbi(pattern, peak_elevation, circle),
        ["ahead", "left", "behind", "right"],
    )
    draw_cut(
        2,
        f"From the side, at azimuth {peak_azimuth:g}{DEGREE}",
        _gain_dbi(pattern, circle, peak_azimuth),
        ["ahead", "up", "behind", "down"],
    )
    subfigure.suptitle(
        f"{title}: {gains.max():.1f} dBi at its peak; it radiates {efficiency(pattern):.0%} "
        "of the power fed"
    )
