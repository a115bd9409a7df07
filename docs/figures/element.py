"""Draw element.png, the picture of an element's frame, its two mounts and its roll."""

import math
from pathlib import Path

import numpy as np
import torch

from ratorch.model.mount import frames, with_roll
from ratorch.plotting.style import BLUE, GREEN, ORANGE, figure

# An oblique view of the element's ahead, left and up.
AXES = np.array([[-0.95, -0.4], [1.0, -0.2], [0.0, 1.0]])


def draw_line(axes, points, color, linestyle="-", **style):
    axes.plot(*np.transpose(points), color=color, marker="", linestyle=linestyle, **style)


def draw_arrow(axes, start, end, text, color="black", **style):
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": color, "shrinkA": 0})
    axes.annotate(text, end, (0, 3), textcoords="offset points", color=color, **style)


def on_page(zenith, azimuth):
    """Project the direction with these angles onto the page."""
    across = np.sin(zenith)
    components = np.broadcast_arrays(
        across * np.cos(azimuth), across * np.sin(azimuth), np.cos(zenith)
    )
    return np.stack(components, -1) @ AXES


def draw_rest_frame(axes):
    zenith, azimuth, fraction = 0.95, 1.25, np.linspace(0, 1, 30)
    draw_arrow(axes, (0, 0), AXES[0], "")
    draw_arrow(axes, (0, 0), AXES[1], "")
    axes.text(0.8, -0.45, "left, +y")
    draw_arrow(axes, (0, 0), 1.05 * AXES[2], "up, -x", ha="center")
    axes.text(-1.15, -0.58, "boresight, +z")
    ray = 1.3 * on_page(zenith, azimuth)
    foot = 1.3 * math.sin(zenith) * on_page(math.pi / 2, azimuth)
    draw_arrow(axes, (0, 0), ray, "ray", ORANGE)
    draw_line(axes, [(0, 0), foot, ray], "0.6", ":")
    draw_line(axes, 0.55 * on_page(zenith * fraction, azimuth), ORANGE)
    draw_line(axes, 0.5 * on_page(math.pi / 2, azimuth * fraction), ORANGE)
    axes.text(0.04, 0.58, "zenith", color=ORANGE)
    axes.text(-0.35, -0.4, "azimuth", color=ORANGE)
    axes.set_title("An element at rest")


def draw_mount(axes, mount, roll, title):
    """Draw the element's up and left at some boresights, seen from in front of the panel."""
    circle = np.linspace(0, 2 * math.pi, 90)
    draw_line(axes, math.sin(math.pi / 3) * np.stack([np.cos(circle), np.sin(circle)], -1), "0.8")
    for zenith, azimuth in [(0, 0), *((math.pi / 3, step * math.pi / 4) for step in range(8))]:
        across = math.sin(zenith)
        boresight = [across * math.cos(azimuth), across * math.sin(azimuth), math.cos(zenith)]
        frame = frames(with_roll(torch.tensor(boresight), torch.tensor(roll)), mount).numpy()
        down, left, place = frame[:, [1, 0]] * [1, -1]
        draw_arrow(axes, place, place - 0.3 * down, "" if zenith else "up", BLUE, ha="center")
        draw_arrow(axes, place, place + 0.3 * left, "" if zenith else "left", GREEN)
    axes.set_title(title)


with figure(Path(__file__).with_suffix(".png"), size=(8.4, 2.5)) as canvas:
    all_axes = canvas.subplots(1, 4)
    for axes in all_axes:
        axes.set(xlim=(-1.2, 1.2), ylim=(-1.05, 1.25), aspect="equal")
        axes.axis("off")
    draw_rest_frame(all_axes[0])
    draw_mount(all_axes[1], "arc", 0.0, "arc")
    draw_mount(all_axes[2], "pan-tilt", 0.0, "pan-tilt: left stays level")
    draw_mount(all_axes[3], "pan-tilt", math.pi / 6, "and a roll of 30\N{DEGREE SIGN}")
    canvas.supxlabel(
        "Boresights on the normal and 60\N{DEGREE SIGN} off it, seen from in front",
        x=0.63,
        fontsize=9,
    )
