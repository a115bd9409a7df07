"""A picture of one scene and its boresights."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from ratorch.model import cap
from ratorch.model.mount import frames, with_roll
from ratorch.model.panel import Panel
from ratorch.model.propagation import Scatterers
from ratorch.model.scenes import Scenes
from ratorch.model.waves import Waves
from ratorch.plotting.style import figure
from ratorch.solvers.solution import Solution
from ratorch.storage import PathLike

_PATH, _BORESIGHT = "#D55E00", "#0072B2"
_PORTS = ((_BORESIGHT, "field of the port"), ("#009E73", "field of the second port"))
# Of all users together, and of each however many they are.
_SHOWN_PATHS, _FEWEST_PATHS = 60, 3
# Half the length of a polarisation's stroke, against the radius of the view.
_STROKE = 0.075


@torch.no_grad()
def draw_scene(path: PathLike, scene: Scenes, solution: Solution) -> None:
    """Save the view from each panel, and for scatterers their layout, for a batch of one."""
    scene, ends = scene.to("cpu", torch.float64), orientations(solution)
    columns = 3 if isinstance(scene.paths, Scatterers) else 2
    with figure(path, size=(3.7 * columns, 4.7 if scene.plain else 5.2)) as canvas:
        if isinstance(scene.paths, Scatterers):
            draw_layout(canvas.add_subplot(1, 3, 1, projection="3d"), scene, ends)
        for end, name in enumerate(("Transmit", "Receive")):
            axes = canvas.add_subplot(1, columns, columns - 1 + end, projection="polar")
            draw_view(axes, scene, end, ends[end][0], [_PATH])
            axes.set_title(f"{name} panel, seen along its normal")
        add_legend(canvas)
        canvas.suptitle(f"Capacity {solution.capacity[0]:.2f} bit/s/Hz")


def orientations(solution: Solution) -> list[Tensor]:
    """``[B, A, 4]`` for the transmitter and the receiver, on the CPU."""
    ends = ((solution.tx, solution.tx_roll), (solution.rx, solution.rx_roll))
    return [with_roll(*end).cpu().double() for end in ends]


def add_legend(canvas: Figure) -> None:
    """One legend for all axes, with each label once."""
    entries = {
        label: handle
        for axes in canvas.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    canvas.legend(entries.values(), entries, loc="outside lower center", ncols=3)


def draw_view(axes: Any, scenes: Scenes, end: int, turned: Tensor, colours: Sequence[Any]) -> None:
    """The paths of ``scenes``, each in its colour, at a panel that they share.

    Args:
        end: Whether that transmits (0) or receives (1).
        turned: ``[A, 4]`` the orientations of its antennas.
    """
    waves, panel = scenes.waves(), (scenes[0].tx, scenes[0].rx)[end]
    *directions, power = waves.centre_paths(scenes.tx, scenes.rx)
    strongest, order = power.sort(descending=True)
    most = max(_SHOWN_PATHS // len(scenes), _FEWEST_PATHS)
    scene, rank = (strongest[:, :most] > 0).nonzero().unbind(1)
    shown = scene, order[scene, rank]
    sizes = (160 + 35 * torch.log10(power[shown] / strongest[scene, rank * 0])).clamp_min(12)
    paths = directions[end][shown]
    _view(axes, panel, paths, sizes, [colours[own] for own in scene], turned[:, :3])
    _elements(axes, panel, frames(turned, panel.mount))
    if panel.polarisation:
        fields = _favoured(waves, end)[shown] @ panel.rotation.double().reshape(3, 3)
        colour = colours[0] if len(scenes) == 1 else "0.4"
        _strokes(axes, paths, fields, colour, "field that a path favours")


def _view(
    axes: Any, panel: Panel, paths: Tensor, sizes: Tensor, colours: list[Any], boresights: Tensor
) -> None:
    """Azimuth around, and zenith angle outward."""
    turn = np.linspace(0, 2 * math.pi, 181)
    rim = np.full_like(turn, math.degrees(panel.max_zenith))
    axes.fill(turn, rim, color="0.9", zorder=0, label="cap")
    zenith, azimuth = cap.to_angles(paths)
    rings = {"facecolors": "none", "edgecolors": colours, "label": "paths (larger is stronger)"}
    axes.scatter(azimuth, zenith.rad2deg(), sizes, **rings)
    farthest = max([90, *zenith.rad2deg().tolist()])
    zenith, azimuth = cap.to_angles(boresights)
    size, marker = (8, "o") if panel.polarisation else (30, "+")
    axes.scatter(azimuth, zenith.rad2deg(), size, _BORESIGHT, marker=marker, label="boresights")
    radii = list(range(30, math.ceil(farthest) + 30, 30))
    axes.set_rgrids(radii, [f"{radius}\N{DEGREE SIGN}" for radius in radii], fontsize=7)
    axes.set_rlim(0, radii[-1] + 5)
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
    """``[B, P, 3]`` the global field that each path carries best at one end, the direct ray first.

    Its length is the degree of linear polarisation: zero for a path that carries all alike.
    """
    assert waves.axes is not None
    matrices = waves.weights.unflatten(1, (-1, 2, 2))
    gram = (matrices @ matrices.mH if end else matrices.mH @ matrices).real
    powers, fields = torch.linalg.eigh(gram)
    degree = powers.diff() / powers.sum(-1, keepdim=True).clamp_min(1e-300)
    theta_phi = waves.axes[end].unflatten(1, (-1, 4))[:, :, [0, 3]]
    best = degree * (fields[..., None, :, 1] @ theta_phi)[..., 0, :]
    return torch.cat([best.new_zeros(len(best), int(waves.direct is not None), 3), best], 1)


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


def draw_layout(
    axes: Any, scenes: Scenes, ends: list[Tensor], colours: Sequence[Any] | None = None
) -> None:
    """The panels and the scatterers of one link, or of a downlink cell with its users' colours."""
    paths = scenes.paths
    assert isinstance(paths, Scatterers)
    tx, rx = (panel.position.detach().expand(len(scenes), 3) for panel in (scenes.tx, scenes.rx))
    points = paths.positions[paths.valid].detach()
    thin = {"marker": "", "linestyle": "-", "linewidth": 0.6}
    if colours is None:
        routes = [torch.stack([tx[0], point, rx[0]]) for point in points[:_SHOWN_PATHS]]
        for route in routes + [torch.cat([tx, rx])] * paths.direct:
            axes.plot(*route.T, color="0.75", **thin)
        axes.scatter(*points.T, color=_PATH, marker="o", depthshade=False)
    else:
        for user, colour in enumerate(colours if paths.direct else ()):
            axes.plot(*torch.stack([tx[0], rx[user]]).T, color=colour, **thin)
        axes.scatter(*points.unique(dim=0).T, color="0.5", marker="x", label="scatterers")
        axes.scatter(*rx.T, color=colours, marker="o", depthshade=False)
        axes.scatter(*tx[:1].T, color="black", marker="^", label="base station")
        axes.locator_params(nbins=4)
    length = 0.22 * float((rx - tx).norm(dim=-1).mean())
    for panel, places, own in ((scenes.tx, tx[:1], ends[0]), (scenes.rx, rx, ends[1])):
        arrows = length * panel.to_global(own[..., :3])[: len(places)].detach()
        tails = places[:, None].expand_as(arrows)
        if colours is None or panel.max_zenith or panel is scenes.tx:
            flat = (*tails.reshape(-1, 3).T, *arrows.reshape(-1, 3).T)
            axes.quiver(*flat, color=_BORESIGHT, linewidth=0.7)
    names = ["tx", "rx"] if colours is None else ["", *range(len(rx))]
    for name, place in zip(names, [tx[0], *rx], strict=True):
        axes.text(*place.tolist(), f"  {name}")
    axes.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)", title="Layout")
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_box_aspect(None, zoom=0.85)
