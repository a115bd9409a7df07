"""A picture of one scene and its boresights."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.collections import LineCollection
from torch import Tensor

from ratorch.figures import figure
from ratorch.model import cap
from ratorch.model.mount import frames, with_roll
from ratorch.model.panel import Panel
from ratorch.model.propagation import Scatterers
from ratorch.model.scenes import Scenes
from ratorch.model.waves import Waves
from ratorch.solvers.solution import Solution
from ratorch.storage import PathLike

_PATH, _BORESIGHT = "#D55E00", "#0072B2"
_PORTS = ((_BORESIGHT, "field of the port"), ("#009E73", "field of the second port"))
_SHOWN_PATHS = 60
# Half the length of a polarisation's stroke, against the radius of the view.
_STROKE = 0.075


@torch.no_grad()
def draw_scene(path: PathLike, scene: Scenes, solution: Solution) -> None:
    """Save the view from each panel, and for scatterers their layout, for a batch of one."""
    scene = scene.to("cpu", torch.float64)
    boresights = [solution.tx[0].cpu().double(), solution.rx[0].cpu().double()]
    rolls = [solution.tx_roll[0].cpu().double(), solution.rx_roll[0].cpu().double()]
    waves = scene.waves()
    *directions, power = (value[0] for value in waves.central(scene.tx, scene.rx))
    shown = power.argsort(descending=True)[: min(int((power > 0).sum()), _SHOWN_PATHS)]
    sizes = (160 + 35 * torch.log10(power[shown] / power[shown[:1]])).clamp_min(12)
    columns = 3 if isinstance(scene.paths, Scatterers) else 2

    with figure(path, size=(3.7 * columns, 4.7 if scene.plain else 5.2)) as canvas:
        if isinstance(scene.paths, Scatterers):
            _layout(canvas.add_subplot(1, 3, 1, projection="3d"), scene, scene.paths, boresights)
        for end, (name, panel) in enumerate((("Transmit", scene.tx), ("Receive", scene.rx))):
            axes = canvas.add_subplot(1, columns, columns - 1 + end, projection="polar")
            paths = directions[end][shown]
            _view(axes, panel, paths, sizes, boresights[end])
            _elements(axes, panel, frames(with_roll(boresights[end], rolls[end]), panel.mount))
            if panel.polarisation:
                fields = _favoured(waves, end)[shown] @ panel.rotation.double().reshape(3, 3)
                _strokes(axes, paths, fields, _PATH, "field that a path favours")
            axes.set_title(f"{name} panel, seen along its normal")
        entries = {
            label: handle
            for axes in canvas.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        canvas.legend(entries.values(), entries, loc="outside lower center", ncols=3)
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
    size, marker = (8, "o") if panel.polarisation else (30, "+")
    axes.scatter(azimuth, zenith.rad2deg(), size, _BORESIGHT, marker=marker, label="boresights")
    rings = list(range(30, math.ceil(farthest) + 30, 30))
    axes.set_rgrids(rings, [f"{ring}\N{DEGREE SIGN}" for ring in rings], fontsize=7)
    axes.set_rlim(0, rings[-1] + 5)
    plain = panel.element.plain
    axes.set_thetagrids([0, 90, 180, 270], ["+x", "+y", "-x" if plain else "-x, up", "-y"])
    axes.set_theta_zero_location("E" if plain else "S")


def _elements(axes: Any, panel: Panel, frame: Tensor) -> None:
    """Each port's field along its boresight, and main lobes that point elsewhere."""
    element, (down, left, ahead) = panel.element, frame.unbind(-2)
    for slant, (colour, label) in zip(element.slants, _PORTS, strict=False):
        _strokes(axes, ahead, math.cos(slant) * down + math.sin(slant) * left, colour, label)
    choice = getattr(element.pattern, "choice", (0,) * panel.count)
    peaks = frame.new_tensor([lobe.peak for lobe in element.lobes])[list(choice)]
    if (peaks[:, 2] < 1).any():
        zenith, azimuth = cap.to_angles((peaks[:, None] @ frame)[:, 0])
        axes.scatter(azimuth, zenith.rad2deg(), 16, "black", marker="x", label="main lobes")


def _favoured(waves: Waves, end: int) -> Tensor:
    """``[P, 3]`` the global field that each path carries best at one end, the direct ray first.

    Its length is the degree of linear polarisation: zero for a path that carries all alike.
    """
    assert waves.axes is not None
    matrices = waves.weights[0].reshape(-1, 2, 2)
    gram = (matrices @ matrices.mH if end else matrices.mH @ matrices).real
    powers, fields = torch.linalg.eigh(gram)
    degree = powers.diff() / powers.sum(-1, keepdim=True).clamp_min(1e-300)
    theta_phi = waves.axes[end][0].reshape(-1, 4, 3)[:, [0, 3]]
    best = degree * (fields[:, None, :, 1] @ theta_phi)[:, 0]
    return torch.cat([best.new_zeros(int(waves.direct is not None), 3), best])


def _strokes(axes: Any, directions: Tensor, fields: Tensor, colour: str, label: str) -> None:
    """A line through each of ``directions``, along its field and as long as that is strong."""

    def on_page(vectors: Tensor) -> Tensor:
        zenith, azimuth = cap.to_angles(cap.unit(vectors))
        return torch.polar(zenith.rad2deg(), azimuth)

    centres = on_page(directions)
    along = (on_page(directions + 1e-4 * fields) - centres).sgn()
    half = _STROKE * axes.get_rmax() * fields.norm(dim=-1) * along
    ends = torch.stack([centres - half, centres + half], 1)
    lines = list(torch.stack([ends.angle(), ends.abs()], -1).numpy())
    axes.add_collection(LineCollection(lines, colors=colour, label=label), autolim=False)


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
