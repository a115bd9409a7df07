"""A picture of one cell: where its users are, where the base station looks, and the rates."""

from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

from ratorch.io.scenarios.users import UserSection
from ratorch.model.propagation import Scatterers
from ratorch.model.scenes import Scenes
from ratorch.plotting import scene as scene_figure
from ratorch.plotting.style import figure
from ratorch.solvers.solution import Solution
from ratorch.storage import PathLike
from ratorch.studies.scoring import with_fixed_antennas
from ratorch.studies.statistics import objective_values

# Told apart by the colour-blind, and none is the blue of the boresights.
_COLOURS = ("#D55E00", "#009E73", "#B8558C", "#E69F00", "#4B2E9E", "#7F4F24")


@torch.no_grad()
def draw_cell(path: PathLike, cell: Scenes, solution: Solution, users: UserSection) -> None:
    """Save the base station's view and each user's rate, for the scenes of one cell as solved."""
    cell, count = cell.to("cpu", torch.float64), len(cell)
    fixed = with_fixed_antennas(cell, solution.settings["backend"], **users.options)
    downlink, ends = users.directed(cell), scene_figure.orientations(solution)
    ends = ends if users.downlink else ends[::-1]
    spread = colormaps["turbo"].resampled(count)
    colours: Any = _COLOURS[:count] if count <= len(_COLOURS) else [*map(spread, range(count))]
    columns = 3 if isinstance(cell.paths, Scatterers) else 2

    with figure(path, size=(3.9 * columns, 4.7 if cell.plain else 5.2)) as canvas:
        if isinstance(downlink.paths, Scatterers):
            axes = canvas.add_subplot(1, 3, 1, projection="3d")
            scene_figure.draw_layout(axes, downlink, ends, colours)
        axes = canvas.add_subplot(1, columns, columns - 1, projection="polar")
        scene_figure.draw_view(axes, downlink, 0, ends[0][0], colours)
        axes.set_title("Base station, seen along its normal")
        _rates(canvas.add_subplot(1, columns, columns), solution, fixed, colours)
        scene_figure.add_legend(canvas)
        canvas.suptitle(
            f"{users.direction.capitalize()} {users.title.lower()} "
            f"{objective_values(solution)[0]:.2f} bit/s/Hz; "
            f"{objective_values(fixed)[0]:.2f} with fixed antennas"
        )


def _rates(axes: Any, solution: Solution, fixed: Solution, colours: list[Any]) -> None:
    places = np.arange(len(solution))
    axes.bar(places - 0.2, fixed.capacity.tolist(), 0.36, color="0.75", label="fixed antennas")
    axes.bar(places + 0.2, solution.capacity.tolist(), 0.36, color=colours)
    axes.set(xlabel="User", ylabel="Rate (bit/s/Hz)", title="Each user, in the colour of its paths")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(False, axis="x")
    axes.set_axisbelow(True)
