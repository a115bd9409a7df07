"""The view from a panel: a polar plot of the directions of its paths and boresights.

The angle of the plot is the azimuth, and the radius is the zenith angle off the panel's normal.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from scipy.cluster.hierarchy import fclusterdata
from torch import Tensor

from ratorch.model import cap
from ratorch.model.link import RX, TX
from ratorch.model.mount import frames
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.model.waves import Waves
from ratorch.plotting.style import BLUE, DEGREE, GREEN

# The most paths that are drawn for all users together, and the fewest for each user.
MAX_PATHS, _MIN_PATHS_PER_USER = 60, 3
_PORT_STYLES = ((BLUE, "field of the port"), (GREEN, "field of the second port"))
# These two are fractions of the plot's radius: half the length of the line that shows a field, and
# the distance within which markers cover each other.
_FIELD_HALF_LENGTH, _MARKER_DIAMETER = 0.075, 0.08


class StrongestPaths(NamedTuple):
    """The ``P`` paths that are drawn for a link, or for all users of a cell.

    Attributes:
        scene: ``[P]`` the index of each path's scene. Paths are in order of scene, then of power.
        path: ``[P]`` its index in that scene, with the direct ray first.
        directions: ``[P, 3]`` for each end, in the frame of that end's panel.
        relative_db: ``[P]`` its power over that of the strongest path of its scene [dB].
        total: How many paths there are, drawn or not.
    """

    scene: Tensor
    path: Tensor
    directions: tuple[Tensor, Tensor]
    relative_db: Tensor
    total: int


def select_paths(scenes: Scenes) -> StrongestPaths:
    """Select the strongest paths of each scene, as seen from the centres of the panels."""
    tx_directions, rx_directions, power = scenes.waves().centre_paths(scenes.tx, scenes.rx)
    sorted_power, order = power.sort(descending=True)
    per_scene = max(MAX_PATHS // len(scenes), _MIN_PATHS_PER_USER)
    scene, rank = (sorted_power[:, :per_scene] > 0).nonzero().unbind(1)
    index = order[scene, rank]
    strongest = sorted_power[scene, torch.zeros_like(rank)]
    return StrongestPaths(
        scene,
        index,
        (tx_directions[scene, index], rx_directions[scene, index]),
        10 * torch.log10(power[scene, index] / strongest),
        int((power > 0).sum()),
    )


def radial_limit(paths: StrongestPaths, ends: Sequence[int]) -> int:
    """Return the zenith angle [degrees], 90 or a larger multiple of 30, that holds all paths."""
    zeniths = torch.cat([cap.to_angles(paths.directions[end])[0] for end in ends])
    return 30 * math.ceil(max([90, *zeniths.rad2deg().tolist()]) / 30)


def draw_panel_view(
    axes: Any,
    scenes: Scenes,
    end: int,
    orientations: Tensor,
    paths: StrongestPaths,
    colours: Sequence[Any],
    radius: int,
) -> None:
    """Draw the view from a panel that all of ``scenes`` share.

    Args:
        axes: Polar axes.
        end: ``TX`` or ``RX``.
        orientations: ``[A, 4]`` the boresight and the roll of each antenna.
        colours: One for the paths of each scene.
        radius: The largest zenith angle to show [degrees].
    """
    panel = scenes[0].tx if end == TX else scenes[0].rx
    _draw_grid(axes, panel, radius)
    _draw_paths(axes, paths, end, colours)
    _draw_boresights(axes, panel, orientations[:, :3])
    _draw_ports_and_lobes(axes, panel, frames(orientations, panel.mount))
    if panel.polarisation:
        fields = _best_fields(scenes.waves(), end)[paths.scene, paths.path]
        local_fields = fields @ panel.rotation.double().reshape(3, 3)
        colour = colours[0] if len(scenes) == 1 else "0.4"
        _draw_fields(axes, paths.directions[end], local_fields, colour, "best field for a path")


def _draw_grid(axes: Any, panel: Panel, radius: int) -> None:
    circle = np.linspace(0, 2 * math.pi, 181)
    rim = np.full_like(circle, math.degrees(panel.max_zenith))
    axes.fill(circle, rim, color="0.9", zorder=0, label="rotation range (cap)")
    zeniths = range(30, radius + 1, 30)
    axes.set_rgrids(zeniths, [f"{zenith}{DEGREE}" for zenith in zeniths], fontsize=7)
    axes.set_rlim(0, radius + 5)
    # Polarised and directional antennas have an up, which is -x, and it is drawn at the top.
    has_up = not panel.element.plain
    axes.set_thetagrids([0, 90, 180, 270], ["+x", "+y", "-x, up" if has_up else "-x", "-y"])
    axes.set_theta_zero_location("S" if has_up else "E")


def _draw_paths(axes: Any, paths: StrongestPaths, end: int, colours: Sequence[Any]) -> None:
    shown = len(paths.scene)
    name = "paths" if shown == paths.total else f"{shown} strongest of {paths.total} paths"
    zenith, azimuth = cap.to_angles(paths.directions[end])
    axes.scatter(
        azimuth,
        zenith.rad2deg(),
        (160 + 3.5 * paths.relative_db).clamp_min(12),
        facecolors="none",
        edgecolors=[colours[scene] for scene in paths.scene],
        label=f"{name} (larger is stronger)",
    )


def _draw_boresights(axes: Any, panel: Panel, boresights: Tensor) -> None:
    """Mark each boresight, and write the number of antennas beside markers that overlap."""
    points = _on_page(boresights).numpy()
    size, marker = (8, "o") if panel.polarisation else (30, "+")
    label = "boresights (a number counts antennas)"
    axes.scatter(np.angle(points), abs(points), size, BLUE, marker=marker, label=label)
    if len(points) == 1:
        return
    xy = np.stack([points.real, points.imag], 1)
    clusters = fclusterdata(xy, _MARKER_DIAMETER * axes.get_rmax(), "distance", method="complete")
    for cluster in np.unique(clusters):
        members = points[clusters == cluster]
        if len(members) > 1:
            centre = members.mean()
            axes.annotate(
                str(len(members)),
                (np.angle(centre), abs(centre)),
                xytext=(6, 5),
                textcoords="offset points",
                color=BLUE,
                fontsize=8,
                fontweight="bold",
                path_effects=[withStroke(linewidth=2.5, foreground="white")],
            )


def _draw_ports_and_lobes(axes: Any, panel: Panel, antenna_frames: Tensor) -> None:
    """Draw each port's field at its boresight, and mark main lobes that point elsewhere."""
    element = panel.element
    down, left, ahead = antenna_frames.unbind(-2)
    for slant, (colour, label) in zip(element.slants, _PORT_STYLES, strict=False):
        _draw_fields(axes, ahead, math.cos(slant) * down + math.sin(slant) * left, colour, label)

    pattern_indices = element.pattern_indices(panel.count)
    peaks = antenna_frames.new_tensor([lobe.peak for lobe in element.lobes])[list(pattern_indices)]
    if (peaks[:, 2] < 1).any():
        zenith, azimuth = cap.to_angles((peaks[:, None] @ antenna_frames)[:, 0])
        axes.scatter(azimuth, zenith.rad2deg(), 16, "black", marker="x", label="main lobes")


def _best_fields(waves: Waves, end: int) -> Tensor:
    """Find the linear polarisation at one end that each path carries with the least loss.

    Returns:
        ``[B, P, 3]`` fields in the global frame, with the direct ray first. The length of each is
        the degree of linear polarisation, so it is zero for a path that carries all fields alike.
    """
    assert waves.axes is not None
    matrices = waves.weights.unflatten(1, (-1, 2, 2))
    gram = (matrices @ matrices.mH if end == RX else matrices.mH @ matrices).real
    powers, eigenvectors = torch.linalg.eigh(gram)
    degree = powers.diff() / powers.sum(-1, keepdim=True).clamp_min(1e-300)
    # Each path has four terms. The first is theta to theta, and the last is phi to phi.
    theta_and_phi = waves.axes[end].unflatten(1, (-1, 4))[:, :, [0, 3]]
    fields = degree * (eigenvectors[..., None, :, 1] @ theta_and_phi)[..., 0, :]
    if waves.direct is None:
        return fields
    return torch.cat([fields.new_zeros(len(fields), 1, 3), fields], 1)


def _draw_fields(axes: Any, directions: Tensor, fields: Tensor, colour: str, label: str) -> None:
    """Draw a short line through each direction, along its field and in proportion to it."""
    centres = _on_page(directions)
    along_field = (_on_page(directions + 1e-4 * fields) - centres).sgn()
    half_line = _FIELD_HALF_LENGTH * axes.get_rmax() * fields.norm(dim=-1) * along_field
    tips = torch.stack([centres - half_line, centres + half_line], 1)
    lines = list(torch.stack([tips.angle(), tips.abs()], -1).numpy())
    axes.add_collection(LineCollection(lines, colors=colour, label=label), autolim=False)


def _on_page(directions: Tensor) -> Tensor:
    """Map directions ``[..., 3]`` to points of the polar plot, as complex numbers [degrees]."""
    zenith, azimuth = cap.to_angles(cap.unit(directions))
    return torch.polar(zenith.rad2deg(), azimuth)
