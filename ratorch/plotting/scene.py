"""The figure of one solved link or cell."""

from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ratorch.errors import InputError, expect, warn, whole_number
from ratorch.model.link import RX, TX
from ratorch.model.mount import with_roll
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes, expect_scenes
from ratorch.plotting.elements import draw_elements
from ratorch.plotting.geometry import draw_geometry
from ratorch.plotting.panel_view import draw_panel_view, radial_limit, select_paths
from ratorch.plotting.style import GREEN, ORANGE, figure, picture_format
from ratorch.solvers.evaluation import rates_at_full_power
from ratorch.solvers.solution import Solution, objective_values
from ratorch.solvers.solve import solve_fixed_antennas
from ratorch.storage import PathLike
from ratorch.tasks.omitted_arguments import resolve_task
from ratorch.tasks.settings import objective_name, objective_unit

# None of these is the blue of the boresights.
_USER_COLOURS = (ORANGE, GREEN, "#B8558C", "#E69F00", "#4B2E9E", "#7F4F24")
# The relative error that a stored capacity may have, as after float32.
_CAPACITY_TOLERANCE = 1e-3
_MAX_STATION_VIEWS = 4
# The width of the views of moved elements [in].
_ELEMENTS_WIDTH = 3.5


@torch.no_grad()
def plot_scene(
    scenes: Scenes, solution: Solution, index: int = 0, *, path: PathLike | None = None
) -> Figure:
    """Draw one link or one cell of a solved batch, to show where its antennas point.

    The figure has the geometry in space, and the directions of the paths and the boresights as a
    panel sees them. For a link it shows both panels on one scale. For a cell it shows the base
    stations, up to four, and each user's rate beside the rate with fixed antennas. Where the
    elements have moved, it shows those of the first panel at that end too.

    Args:
        scenes: The scenes as :func:`solve` got them. For an uplink, ``rx`` is the base station.
        solution: Their solution.
        index: Which scene to draw. If the solution is for several users, which cell.
        path: A ``.png``, ``.pdf`` or ``.svg`` file to save the figure to.

    Returns:
        The matplotlib figure, which a notebook shows inline.

    Example:
        >>> import ratorch
        >>> scenes = ratorch.Scenario.load("paper").sample(2)
        >>> ratorch.plot_scene(scenes, ratorch.solve(scenes), index=1).get_suptitle()[:30]
        'Scene 1 (of 0 to 1): capacity '
    """
    expect_scenes(scenes)
    expect("solution", solution, Solution, "solve")
    _, scenes = resolve_task(scenes, {"task": solution.task})
    _check_match(scenes, solution)
    if path is not None:
        picture_format(path)
    links, stations = solution.layout.links, solution.layout.stations
    name = "Scene" if links == 1 else "Cell" if stations == 1 else "Network"
    count = len(scenes) // links
    if whole_number("index", index) >= count:
        raise InputError(f"index is {index}, but there are only {count} {name.lower()}s")

    rows = slice(index * links, (index + 1) * links)
    selected, solved = solution[rows].apply(scenes[rows]), solution[rows].to("cpu")
    selected = selected.to("cpu", torch.float64)
    _warn_if_other_scene(selected, solved)
    width = 12 + 3 * (min(stations, _MAX_STATION_VIEWS) - 1)
    given = scenes[rows].to("cpu").panels
    moved_ends = [end for end in (TX, RX) if _has_moved(given[end], selected.panels[end])]
    with figure(path, size=(width + _ELEMENTS_WIDTH * bool(moved_ends), 5)) as canvas:
        main: Any = canvas
        if moved_ends:
            main, side = main.subfigures(1, 2, width_ratios=[width, _ELEMENTS_WIDTH])
            for axes, end in zip(
                side.subplots(len(moved_ends), squeeze=False)[:, 0], moved_ends, strict=True
            ):
                draw_elements(axes, given[end], selected.panels[end], ("Transmit", "Receive")[end])
        result = (_draw_link if links == 1 else _draw_cell)(main, selected, solved)
        canvas.suptitle(f"{name} {index} (of 0 to {count - 1}): {result}", fontweight="bold")
        _add_legend(canvas)
    return canvas


def _has_moved(given: Panel, solved: Panel) -> bool:
    return bool((given.elements - solved.elements).abs().max() > 1e-9)


def _check_match(scenes: Scenes, solution: Solution) -> None:
    given = (len(scenes), scenes.tx.count, scenes.rx.count)
    solved = (len(solution), solution.tx.shape[1], solution.rx.shape[1])
    if given != solved:
        uplink = not solution.task.downlink
        advice = "; an uplink is solved on scenes.reversed()" if uplink else ""
        raise InputError(
            "solution is for {} scenes with {} transmit and {} receive antennas, ".format(*solved)
            + "but scenes has {} with {} and {}".format(*given)
            + advice
        )
    if not solution.layout.is_whole(len(solution), solution.layout.links):
        members = solution.layout.members
        raise InputError(f"solution is for cells of {members}: give all scenes of a cell")


def _add_axes(canvas: Figure, *projections: str) -> list[Any]:
    widths = [1.25] + [1] * (len(projections) - 1)
    grid = canvas.add_gridspec(1, len(widths), width_ratios=widths, wspace=0.1)
    return [
        canvas.add_subplot(grid[column], projection=projection)
        for column, projection in enumerate(projections)
    ]


def _draw_link(canvas: Figure, scene: Scenes, solution: Solution) -> str:
    """Draw the geometry and the views from both panels, and return the result for the title."""
    orientations, paths = _orientations(solution), select_paths(scene)
    space, tx_view, rx_view = _add_axes(canvas, "3d", "polar", "polar")
    draw_geometry(space, scene, orientations, paths, [ORANGE])
    radius = radial_limit(paths, (TX, RX))
    for axes, end, name in ((tx_view, TX, "Transmit"), (rx_view, RX, "Receive")):
        draw_panel_view(axes, scene, end, orientations[end][0], paths, [ORANGE], radius)
        axes.set_title(f"{name} panel, seen from the front")

    capacity = f"capacity {solution.capacity[0]:.2f} bit/s/Hz"
    if solution.task.is_custom:
        return f"{_describe_custom_objective(solution)}; {capacity}"
    return capacity


def _warn_if_other_scene(cell: Scenes, solution: Solution) -> None:
    """Warn if the rates that the figure states are not those of the scenes which it draws."""
    stated, found = solution.capacity.double(), rates_at_full_power(cell, solution)
    if ((found - stated).abs() > _CAPACITY_TOLERANCE * stated.clamp_min(1)).any():
        worst = (found - stated).abs().nan_to_num(0).argmax()
        warn(
            f"solution was made for other scenes: it states {stated[worst]:.2f} bit/s/Hz, but its "
            f"boresights give {found[worst]:.2f} on this scene"
        )


def _draw_cell(canvas: Figure, cell: Scenes, solution: Solution) -> str:
    """Draw the geometry, the base station's view and the rates, and return the result."""
    task, orientations, downlink = solution.task.replace(group=1), _orientations(solution), cell
    if not task.downlink:
        downlink, orientations = cell.reversed(), (orientations[RX], orientations[TX])
    stations, users = task.stations, task.users
    colours, views = _user_colours(users), min(stations, _MAX_STATION_VIEWS)
    space, *station_views, bars = _add_axes(canvas, "3d", *["polar"] * views, "rectilinear")
    by_station = [downlink[station * users : (station + 1) * users] for station in range(views)]
    paths = [select_paths(scenes) for scenes in by_station]
    draw_geometry(space, downlink, orientations, paths[0], colours)
    radius = max(radial_limit(of_station, [TX]) for of_station in paths)
    for station, axes in enumerate(station_views):
        boresights = orientations[TX][station * users]
        draw_panel_view(axes, by_station[station], TX, boresights, paths[station], colours, radius)
        name = "Base station" if stations == 1 else f"Station {station}"
        axes.set_title(f"{name}, seen from the front")

    if solution.task.is_custom:
        # ratorch knows no precoder for such an objective, and so no rates within the cell.
        _draw_rates(bars, solution.capacity.view(stations, users).amax(0), None, colours)
        source = "" if stations == 1 else ",\nwith its best station"
        bars.set_ylabel(f"Capacity of the user alone{source} (bit/s/Hz)")
        return _describe_custom_objective(solution)

    result = f"{task.direction} {objective_name(task)} {_format_objective(solution)}"
    if task.constraints or task.place or solution.tx_elements is not None:
        # A stored solution lacks these functions, and a figure should not take a long solve.
        _draw_rates(bars, task.layout.by_user(solution.capacity)[0], None, colours)
        return f"{result} {objective_unit(task)}"
    fixed = solve_fixed_antennas(cell, solution.settings["backend"], task=task)
    rates, fixed_rates = (task.layout.by_user(each.capacity)[0] for each in (solution, fixed))
    _draw_rates(bars, rates, fixed_rates, colours)
    return f"{result} {objective_unit(task)}, and {_format_objective(fixed)} with fixed antennas"


def _format_objective(solution: Solution) -> str:
    return format(float(objective_values(solution)[0]), ".3g" if solution.task.minimises else ".2f")


def _draw_rates(axes: Any, rates: Tensor, fixed_rates: Tensor | None, colours: list[Any]) -> None:
    users = np.arange(len(rates))
    if fixed_rates is None:
        axes.bar(users, rates.tolist(), 0.6, color=colours)
    else:
        axes.bar(users - 0.2, fixed_rates.tolist(), 0.36, color="0.75", label="fixed antennas")
        axes.bar(users + 0.2, rates.tolist(), 0.36, color=colours)
    axes.set(xlabel="User", ylabel="Rate (bit/s/Hz)", title="Each user, in the colour of its paths")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(False, axis="x")
    axes.set_axisbelow(True)


def _describe_custom_objective(solution: Solution) -> str:
    return f"the {objective_name(solution.task)} is {objective_values(solution)[0]:.4g}"


def _orientations(solution: Solution) -> tuple[Tensor, Tensor]:
    """Return the boresights and rolls ``[B, A, 4]`` of both ends, on the CPU."""
    tx = with_roll(solution.tx, solution.tx_roll)
    rx = with_roll(solution.rx, solution.rx_roll)
    return tx.cpu().double(), rx.cpu().double()


def _user_colours(count: int) -> list[Any]:
    if count <= len(_USER_COLOURS):
        return list(_USER_COLOURS[:count])
    colour_map = colormaps["turbo"].resampled(count)
    return [colour_map(user) for user in range(count)]


def _add_legend(canvas: Figure) -> None:
    """Add one legend for all axes, with each label once."""
    handles = {}
    for axes in canvas.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles[label] = handle
    columns = len(handles) if len(handles) <= 5 else 4
    canvas.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=columns)
