"""Draw overview.png: one link with fixed antennas, and with the boresights that ratorch finds.

Both arrays and all scatterers lie in one plane, so the picture is a true view from above. Only the
arrays are enlarged.
"""

import math
from pathlib import Path

import numpy as np
import torch

import ratorch
from ratorch.plotting.style import BLUE, GREEN, ORANGE, figure

ANTENNAS, DIRECTIVITY, WAVELENGTH = 6, 8, 0.0857
TX_CENTRE, RX_CENTRE = np.array([0.0, 0.0]), np.array([30.0, 0.0])
SCATTERERS = np.array([[10.0, 10.0], [21.0, 8.0], [15.0, -10.5]])
# The direct path has the first colour, and the scatterers have the others.
COLOURS = (BLUE, ORANGE, GREEN, "#B8558C")
DRAWN_SPACING, LOBE_LENGTH = 3.2, 3.9  # [m]


def make_panel(centre, normal):
    """Make a line of antennas along the global y axis that faces ``normal``."""
    return ratorch.Panel(
        ratorch.planar_array((1, ANTENNAS), WAVELENGTH / 2),
        position=[*centre, 0],
        rotation=ratorch.facing(normal),
        pattern=ratorch.CosinePattern(DIRECTIVITY),
        max_zenith=math.radians(60),
    )


def draw_array(axes, panel, boresights, centre, targets, name):
    """Draw each antenna's lobe, in the colour of the path that it points nearest to."""
    directions = panel.to_global(boresights)[0, :, :2].numpy()
    offsets = (panel.positions() - panel.position)[:, :2].numpy()
    positions = centre + offsets * DRAWN_SPACING / (WAVELENGTH / 2)
    to_targets = targets - centre
    to_targets /= np.linalg.norm(to_targets, axis=1, keepdims=True)
    off_boresight = np.linspace(-math.pi / 2, math.pi / 2, 181)
    radius = LOBE_LENGTH * np.cos(off_boresight) ** (2 * DIRECTIVITY)
    for (x, y), direction in zip(positions, directions, strict=True):
        angle = math.atan2(direction[1], direction[0]) + off_boresight
        colour = COLOURS[np.argmax(to_targets @ direction)]
        outline = x + radius * np.cos(angle), y + radius * np.sin(angle)
        axes.fill(*outline, color=colour, alpha=0.85, lw=0, zorder=3)
    axes.plot(*positions.T, color="0.15", linestyle="-", lw=2.5, marker="o", mfc="0.15", zorder=4)
    axes.text(centre[0], positions[:, 1].min() - 2.4, name, ha="center", va="top")


def draw_link(axes, scenes, solution, title):
    line = {"marker": "", "linestyle": (0, (4, 2)), "linewidth": 1}
    axes.plot(*np.stack([TX_CENTRE, RX_CENTRE], 1), color=COLOURS[0], **line)
    axes.text(15, 0.5, "direct path", color=COLOURS[0], ha="center")
    for point, colour in zip(SCATTERERS, COLOURS[1:], strict=True):
        axes.plot(*np.stack([TX_CENTRE, point, RX_CENTRE], 1), color=colour, **line)
        axes.scatter(*point, s=110, marker="D", color=colour, zorder=3)
        label_y = point[1] + math.copysign(1.8, point[1])
        axes.text(point[0], label_y, "scatterer", color=colour, ha="center", va="center")
    tx_targets, rx_targets = np.vstack([RX_CENTRE, SCATTERERS]), np.vstack([TX_CENTRE, SCATTERERS])
    draw_array(axes, scenes.tx, solution.tx, TX_CENTRE, tx_targets, "transmitter")
    draw_array(axes, scenes.rx, solution.rx, RX_CENTRE, rx_targets, "receiver")
    axes.set(xlim=(-4, 34), ylim=(-13.2, 13), aspect="equal")
    axes.set_title(f"{title}: {solution.capacity.item():.1f} bit/s/Hz", fontsize=12)
    axes.axis("off")


points = torch.tensor([[[x, y, 0] for x, y in SCATTERERS]], dtype=torch.float64)
scenes = ratorch.Scenes(
    make_panel(TX_CENTRE, [1, 0, 0]),
    make_panel(RX_CENTRE, [-1, 0, 0]),
    ratorch.Scatterers(points, rcs=20),
    wavelength=WAVELENGTH,
    power=1e-2,
    noise=1e-11,
)
with figure(Path(__file__).with_suffix(".png"), size=(9, 3.6)) as canvas:
    left, right = canvas.subplots(1, 2)
    draw_link(left, scenes, ratorch.solve(scenes, rotate="none"), "Fixed antennas")
    draw_link(right, scenes, ratorch.solve(scenes, effort="thorough"), "Rotatable antennas")
