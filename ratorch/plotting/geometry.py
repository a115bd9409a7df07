"""The view of a link or a cell in space: the panels, their boresights and the paths.

A real panel is too small to see beside the distance that it spans, so panels are drawn enlarged.
A cell is given as its downlink, so the base station is always ``tx`` here.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ratorch.model.link import RX, TX
from ratorch.model.panel import Panel
from ratorch.model.propagation import Scatterers
from ratorch.model.scenes import Scenes
from ratorch.plotting.panel_view import MAX_PATHS, StrongestPaths
from ratorch.plotting.style import BLUE

# The half-width of a drawn panel and the length of a boresight, as fractions of the view's size.
_PANEL_RADIUS, _ARROW_LENGTH = 0.11, 0.16
_THIN_LINE = {"marker": "", "linestyle": "-", "linewidth": 0.6}


def draw_geometry(
    axes: Any,
    scenes: Scenes,
    orientations: Sequence[Tensor],
    paths: StrongestPaths,
    colours: Sequence[Any],
) -> None:
    """Draw one link, or the scenes of one cell, on 3D axes in the global frame.

    Args:
        orientations: ``[B, A, 4]`` for each end.
        colours: One for each user. Traced paths have no positions, so they show the first station.
    """
    # By default a 3D plot sorts by depth, and the paths would cover the antennas.
    axes.computed_zorder = False
    if isinstance(scenes.paths, Scatterers):
        _draw_positions(axes, scenes, scenes.paths, orientations, colours)
    else:
        name = "station 0" if len(scenes) > len(colours) else "station"
        _draw_directions(axes, scenes[: len(colours)], orientations, paths, colours, name)
    _fit_box(axes)


def _fit_box(axes: Any) -> None:
    """Give the three axes one scale, in a box that is tight around the data but never flat."""
    limits = np.array([axes.get_xlim(), axes.get_ylim(), axes.get_zlim()])
    centres, extents = limits.mean(1), np.ptp(limits, axis=1)
    extents = np.maximum(extents, 0.4 * extents.max())
    x, y, z = np.stack([centres - extents / 2, centres + extents / 2], 1)
    axes.set(xlim=x, ylim=y, zlim=z)
    axes.set_box_aspect(extents, zoom=0.92)
    axes.view_init(elev=18, azim=-62)
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=7, pad=0)


def _draw_positions(
    axes: Any,
    scenes: Scenes,
    scatterers: Scatterers,
    orientations: Sequence[Tensor],
    colours: Sequence[Any],
) -> None:
    """Draw the panels and the scatterers where they are."""
    users = len(colours)
    stations = scenes.tx.position.detach().double().expand(len(scenes), 3)[::users]
    receivers = scenes.rx.position.detach().double().expand(len(scenes), 3)[:users]
    points = scatterers.positions[scatterers.valid].detach().double()
    everything = torch.cat([stations, receivers, points])
    size = float((everything.amax(0) - everything.amin(0)).max())

    if scatterers.direct:
        for tx, (rx, colour) in product(stations, zip(receivers, colours, strict=True)):
            axes.plot(*torch.stack([tx, rx]).T, color=colour, **_THIN_LINE)
    is_link = len(scenes) == 1
    if is_link:
        for point in points[:MAX_PATHS]:
            route = torch.stack([stations[0], point, receivers[0]])
            axes.plot(*route.T, color=colours[0], alpha=0.45, **_THIN_LINE)
    if len(points):
        axes.scatter(
            *points.unique(dim=0).T, color="0.35", marker="D", depthshade=False, label="scatterers"
        )

    for station, tx in enumerate(stations):
        name = "tx" if is_link else "station" if len(stations) == 1 else f"station {station}"
        row = station * users
        _draw_panel(axes, scenes[row].tx, tx, orientations[TX][row], size, name)
    if is_link:
        _draw_panel(axes, scenes.rx, receivers[0], orientations[RX][0], size, "rx")
    else:
        axes.scatter(*receivers.T, color=colours, marker="o", depthshade=False)
        for user, rx in enumerate(receivers):
            axes.text(*rx.tolist(), f"  {user}")
            if scenes.rx.max_zenith > 0:
                _draw_panel(axes, scenes[user].rx, rx, orientations[RX][user], size / 2, "")
    axes.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)", title="In space (panels enlarged)")


def _draw_directions(
    axes: Any,
    scenes: Scenes,
    orientations: Sequence[Tensor],
    paths: StrongestPaths,
    colours: Sequence[Any],
    station_name: str,
) -> None:
    """Draw ray-traced paths, which have directions but no positions, as rays from the panels."""

    def draw_end(end: int, panel: Panel, centre: Tensor, name: str) -> None:
        directions = paths.directions[end] @ panel.rotation.double().reshape(3, 3).T
        # A path that is 40 dB below the strongest is drawn faintest.
        strengths = (1 + paths.relative_db / 40).clamp_min(0).tolist()
        for direction, scene, strength in zip(directions, paths.scene, strengths, strict=True):
            ray = torch.stack([centre, centre + 0.42 * direction])
            width = {"linewidth": 0.4 + 1.2 * strength, "alpha": 0.3 + 0.6 * strength}
            axes.plot(*ray.T, color=colours[scene], **_THIN_LINE | width)
        _draw_panel(axes, panel, centre, orientations[end][0], 1.0, name)

    origin = torch.zeros(3, dtype=torch.float64, device="cpu")
    if len(scenes) > 1:
        draw_end(TX, scenes[0].tx, origin, station_name)
    else:
        # The receiver is put where the strongest path leads, or else in front of the transmitter.
        strongest = torch.cat([paths.directions[TX], origin.new_tensor([[0, 0, 1]])])[0]
        draw_end(TX, scenes.tx, origin, "tx")
        draw_end(RX, scenes.rx, scenes.tx.rotation.double().reshape(3, 3) @ strongest, "rx")
    axes.set(xticklabels=[], yticklabels=[], zticklabels=[])
    axes.set_title("In space (directions only, no distances)")
    axes.set_xlabel("x", labelpad=-10)
    axes.set_ylabel("y", labelpad=-10)
    axes.set_zlabel("z", labelpad=-10)


def _draw_panel(
    axes: Any, panel: Panel, centre: Tensor, orientations: Tensor, view_size: float, name: str
) -> None:
    """Draw a panel's outline around ``centre``, and an arrow along each antenna's boresight."""
    rotation = panel.rotation.detach().double().reshape(3, 3)
    elements = panel.elements.detach().double().reshape(-1, 3)
    elements = elements - elements.mean(0)
    radius = _PANEL_RADIUS * view_size
    elements = radius * elements / elements.abs().max().clamp_min(1e-12)

    corners = elements.new_tensor([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0], [-1, -1, 0]])
    outline = centre + corners * (elements.abs().amax(0) + 0.2 * radius) @ rotation.T
    axes.plot(*outline.T, color="black", zorder=3, **_THIN_LINE)

    tails = centre + elements @ rotation.T
    arrows = _ARROW_LENGTH * view_size * orientations[:, :3] @ rotation.T
    axes.quiver(*tails.T, *arrows.T, color=BLUE, linewidth=0.8, arrow_length_ratio=0.2, zorder=4)
    behind = centre - 1.3 * radius * rotation[:, 2]
    axes.text(*behind.tolist(), name, ha="center", va="center", zorder=5)
