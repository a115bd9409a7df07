"""A picture of one scene and its boresights."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ratorch.figures import figure
from ratorch.model import cap
from ratorch.model.dominant_paths import strongest
from ratorch.model.panel import Panel
from ratorch.model.propagation import Scatterers
from ratorch.model.scenes import Scenes
from ratorch.solvers.solution import Solution
from ratorch.storage import PathLike

_PATH, _BORESIGHT = "#D55E00", "#0072B2"
_SHOWN_PATHS = 60


def draw_scene(path: PathLike, scene: Scenes, solution: Solution) -> None:
    """Save the view from each panel, and for scatterers their layout, for a batch of one."""
    scene = scene.to("cpu", torch.float64)
    boresights = [solution.tx[0].cpu().double(), solution.rx[0].cpu().double()]
    dominant = strongest(scene.link(), _SHOWN_PATHS)
    present = dominant.power[0] > 0
    below_db = 10 * torch.log10(dominant.power[0] / dominant.power.max())[present]
    sizes = (160 + 3.5 * below_db).clamp_min(12)
    columns = 3 if isinstance(scene.paths, Scatterers) else 2

    with figure(path, size=(3.7 * columns, 4.7)) as canvas:
        if isinstance(scene.paths, Scatterers):
            _layout(canvas.add_subplot(1, 3, 1, projection="3d"), scene, scene.paths, boresights)
        for end, (name, panel) in enumerate((("Transmit", scene.tx), ("Receive", scene.rx))):
            axes = canvas.add_subplot(1, columns, columns - 1 + end, projection="polar")
            _view(axes, panel, dominant.directions[end][0, present], sizes, boresights[end])
            axes.set_title(f"{name} panel, seen along its normal")
        canvas.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        canvas.suptitle(f"Capacity {solution.capacity[0]:.2f} bit/s/Hz")


def _view(axes: Any, panel: Panel, paths: Tensor, sizes: Tensor, boresights: Tensor) -> None:
    """Azimuth around, and zenith angle outward."""
    turn = np.linspace(0, 2 * math.pi, 181)
    rim = np.full_like(turn, math.degrees(panel.max_zenith))
    axes.fill(turn, rim, color="0.9", zorder=0, label="cap")
    zenith, azimuth = cap.to_angles(paths)
    label = "paths (larger is stronger)"
    axes.scatter(azimuth, zenith.rad2deg(), sizes, facecolors="none", edgecolors=_PATH, label=label)
    farthest = max([90, *zenith.rad2deg().tolist()])
    zenith, azimuth = cap.to_angles(boresights)
    axes.scatter(azimuth, zenith.rad2deg(), 30, _BORESIGHT, marker="+", label="boresights")
    rings = list(range(30, math.ceil(farthest) + 30, 30))
    axes.set_rgrids(rings, [f"{ring}\N{DEGREE SIGN}" for ring in rings], fontsize=7)
    axes.set_rlim(0, rings[-1] + 5)
    axes.set_thetagrids([0, 90, 180, 270], ["+x", "+y", "-x", "-y"])


def _layout(axes: Any, scene: Scenes, scatterers: Scatterers, boresights: list[Tensor]) -> None:
    points = scatterers.positions[0, scatterers.valid[0]].detach()
    ends = torch.stack([scene.tx.position.reshape(3), scene.rx.position.reshape(3)]).detach()
    length = 0.22 * float((ends[1] - ends[0]).norm())
    routes = [torch.stack([ends[0], point, ends[1]]) for point in points[:_SHOWN_PATHS]]
    for route in routes + [ends] * scatterers.direct:
        axes.plot(*route.T, color="0.75", marker="", linestyle="-", linewidth=0.6)
    axes.scatter(*points.T, color=_PATH, marker="o", depthshade=False)
    for name, panel, end, local in zip(
        ("tx", "rx"), (scene.tx, scene.rx), ends, boresights, strict=True
    ):
        arrows = length * panel.to_global(local).reshape(-1, 3).detach()
        axes.quiver(*end.expand_as(arrows).T, *arrows.T, color=_BORESIGHT, linewidth=0.7)
        axes.text(*end.tolist(), f"  {name}")
    axes.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)", title="Layout")
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_box_aspect(None, zoom=0.85)
