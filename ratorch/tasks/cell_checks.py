"""Checks that a batch of scenes consists of the cells that a task describes."""

import torch

from ratorch.errors import InputError, warn
from ratorch.model.layout import Layout
from ratorch.model.link import TX
from ratorch.model.scenes import Scenes, has_path
from ratorch.tasks.task import Task

# Values of one cell that differ by less than this share are equal up to rounding.
_RELATIVE_TOLERANCE = 1e-6


def check_cells(task: Task, scenes: Scenes) -> None:
    """Raise an error unless ``scenes`` are whole groups of the task's cells."""
    layout, count, links = task.layout, len(scenes), task.links
    if count % links:
        name = "users" if task.stations == 1 else "stations * users"
        raise InputError(f"{name} is {links}, which does not divide the {count} scenes")
    if count % layout.size:
        cells = f"{count // links} {layout.noun}s of {layout.members}"
        what = f"{count} scenes" if links == 1 else cells
        raise InputError(f"group is {task.group}, which does not divide the {what}")
    user_ports = scenes.panels[layout.user_end].by_port().count
    if links > 1 and task.objective == "min-rate" and user_ports > 1:
        raise InputError(
            f"objective: min-rate is for users with one antenna of one port, but those of this "
            f"{task.direction} have {user_ports}; use sum-rate with weights"
        )
    if task.objective == "min-power" and user_ports > 1:
        raise InputError(
            f"objective: min-power is for users with one antenna of one port, but those of this "
            f"{task.direction} have {user_ports}; state their targets as constraints"
        )
    if count and links > 1:
        _check_shared_panels(task, scenes, layout.station_end)
        _check_shared_panels(task, scenes, layout.user_end)
        _warn_if_ends_are_swapped(task, scenes)
    if count and layout.size > 1 and scenes.layout.size > 1:
        _warn_if_rows_are_mixed(layout, scenes.layout, count)


def users_with_path(task: Task, scenes: Scenes) -> torch.Tensor:
    """Tell for each user ``[cells, K]`` whether it has a path to any base station."""
    return task.layout.by_link(has_path(scenes)).any(1)


def _warn_if_rows_are_mixed(wanted: Layout, known: Layout, count: int) -> None:
    """Warn if the cells and groups that are ``wanted`` cut across those that the scenes remember.

    Some of a cell's users or stations, in any order, are a cell too.
    """
    problem, member, station, user = map(wanted.view, known.unravel(known.row_numbers(count)))

    def varies(index: torch.Tensor, *axes: int) -> bool:
        return not index.amin(axes).equal(index.amax(axes))

    cause = ""
    if varies(problem, 2, 3) or varies(member, 2, 3):
        what = f"different {known.noun}s" if varies(problem, 2, 3) else "different realisations"
        cause = f"a {wanted.noun} of {wanted.members} would have scenes of {what}"
    elif varies(station, 3):
        cause = "a station would have scenes of different stations"
    elif varies(user, 2):
        cause = "a user would have scenes of different users"
    elif known.group > 1 and any(varies(index, 1) for index in (problem, station, user)):
        cause = f"a group of {wanted.group} would have realisations of different scenes"
    if cause:
        made_as = f"{known.noun}s of {known.members}" if known.links > 1 else "single links"
        made_as += f", each in {known.group} realisations" if known.group > 1 else ""
        warn(
            f"{cause}: these scenes were made as {made_as}. Select whole ones, and give "
            "realisations the same users; or if this is meant, give "
            "scenes.replace(layout=task.layout)"
        )


def _check_shared_panels(task: Task, scenes: Scenes, end: int) -> None:
    """Raise an error if scenes that share a panel at ``end`` differ in what belongs to it."""
    panel, budget = ("tx", "power") if end == TX else ("rx", "noise")
    for name, value, batched in scenes.tensors():
        belongs_to_panel = name in (budget, "wavelength") or name.startswith(f"{panel}.")
        if not (batched and belongs_to_panel):
            continue
        by_panel = task.layout.by_panel(value.detach().reshape(len(value), -1), end)
        spread = (by_panel - by_panel[:, :, :1]).abs().amax((2, 3))
        differs = spread > _RELATIVE_TOLERANCE * by_panel.abs().amax((2, 3))
        if differs.any():
            cell, index = differs.nonzero()[0].tolist()
            raise InputError(
                f"{_describe_sharing(task.layout, cell, end, index)}, but differ in {name}. On the "
                f"{task.direction} they share {panel}, {budget} and wavelength; check their "
                "order, and the direction. An uplink needs scenes.reversed() of a scenario's scenes"
            )


def _describe_sharing(layout: Layout, cell: int, end: int, panel: int) -> str:
    """Say which scenes of a ``cell`` share one ``panel`` at ``end``."""
    first = cell * layout.links
    if layout.stations == 1:
        return f"users: scenes {first} to {first + layout.users - 1} are one cell"
    indices = torch.arange(first, first + layout.links, device="cpu")
    scenes = layout.by_panel(indices, end)[0, panel].tolist()
    owner = "station" if end == layout.station_end else "user"
    return (
        f"stations: scene j * {layout.users} + k of a network joins station j and user k, so "
        f"scenes {scenes} are those of {owner} {panel}"
    )


def _warn_if_ends_are_swapped(task: Task, scenes: Scenes) -> None:
    layout = task.layout
    user_antennas = scenes.panels[layout.user_end].count
    if task.stations * scenes.panels[layout.station_end].count == 1 < user_antennas:
        symptom = f"the base station has one antenna, and each user {user_antennas}"
    elif scenes.origin and scenes.layout.station_end != layout.station_end:
        symptom = "the panel of the scenario's users is taken for the base station"
    else:
        return
    warn(
        f"users: on this {task.direction} {symptom}. An uplink needs both direction='uplink' "
        "and scenes whose rx is the base station, as from scenes.reversed()"
    )
