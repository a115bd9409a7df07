"""Draw frames.png, the picture of a panel's frame and its cap."""

import math
from pathlib import Path

import numpy as np

from ratorch.plotting.style import BLUE, ORANGE, figure

TILT = math.radians(-28)
ROTATION = np.array([[math.cos(TILT), -math.sin(TILT)], [math.sin(TILT), math.cos(TILT)]])
# An oblique view of three axes on the page.
AXES = np.array([[1.0, 0.0], [0.5, 0.42], [0.0, 1.0]])
ORIGIN = np.array([3.6, 1.9])


def local(*point):
    """Project a point of the panel's frame onto the page."""
    return ORIGIN + np.array(point) @ AXES @ ROTATION.T


def draw_arrow(axes, start, end, text="", color="black"):
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": color, "shrinkA": 0})
    axes.text(*(end + np.array([0.04, 0.03])), text, color=color)


with figure(Path(__file__).with_suffix(".png"), size=(6.4, 4.0)) as canvas:
    axes = canvas.subplots()
    axes.set(xlim=(-0.2, 7.6), ylim=(-0.3, 4.9), aspect="equal")
    axes.axis("off")
    for name, axis in zip("xyz", AXES, strict=True):
        draw_arrow(axes, np.zeros(2), axis, name)
        draw_arrow(
            axes,
            ORIGIN,
            ORIGIN + 2.2 * axis @ ROTATION.T,
            "local z, the normal" if name == "z" else f"local {name}",
        )
    axes.text(0, -0.28, "global frame")
    axes.plot(*np.stack([np.zeros(2), ORIGIN], 1), color="0.5", linestyle=":", marker="")
    axes.text(1.5, 0.62, "position", color="0.4", rotation=27)

    corners = [local(1.6 * x, 0.95 * y, 0) for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))]
    axes.fill(*np.transpose(corners), color="0.9", zorder=0)
    for index, (x, y) in enumerate((x, y) for x in (-1.2, 0, 1.2) for y in (-0.6, 0.6)):
        axes.scatter(*local(x, y, 0), color="black", s=12)
        axes.text(*(local(x, y, 0) + np.array([-0.17, -0.15])), str(index), fontsize=8)

    element, angles = (-1.2, 0.6), np.linspace(0, 2 * math.pi, 60)
    rim = [
        local(element[0] + 0.8 * math.cos(a), element[1] + 0.8 * math.sin(a), 1.4) for a in angles
    ]
    for point in rim:
        axes.plot(
            *np.stack([local(*element, 0), point], 1), color=BLUE, alpha=0.1, marker="", ls="-"
        )
    axes.plot(*np.transpose(rim), color=BLUE, marker="", linestyle="-", linewidth=0.8)
    axes.text(4.0, 4.2, "cap: up to max_zenith off the normal", color=BLUE)
    draw_arrow(axes, local(*element, 0), local(-1.65, 0.6, 2.0), "boresight f", BLUE)
    draw_arrow(
        axes,
        local(*element, 0),
        np.array([0.5, 3.7]),
        "ray u, with gain g(f \N{MIDDLE DOT} u)",
        ORANGE,
    )
