"""Warnings for a call that leaves out what the scenes' scenario says about their cells.

:func:`ratorch.solve` does not apply a scenario's section ``users``, so such a call would silently
answer another question.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ratorch.errors import DEFAULT_ONE, OmittedName, is_omitted, warn
from ratorch.model.link import TX
from ratorch.model.scenes import Scenes
from ratorch.tasks.task import Task, task_from

DEFAULT_DIRECTION: str = OmittedName("downlink")

# What a call is for when it leaves out an argument. In this order they join into one phrase.
_MEANINGS_OF_DEFAULTS = {
    "stations": "single-station",
    "users": "single-user",
    "serving": "joint",
    "power_control": "full-power",
    "direction": "downlink",
    "weights": "unweighted",
    "objective": "sum rate",
}


def resolve_task(scenes: Scenes, arguments: Mapping[str, Any]) -> tuple[Task, Scenes]:
    """Return the task that a function's ``arguments`` state, and the scenes to apply it to.

    An uplink's ``task`` reverses a scenario's scenes, unless the caller has done so.
    """
    task = task_from(arguments)
    if arguments.get("task") is None:
        _warn_of_omitted_arguments(scenes, arguments)
    elif scenes.origin and not task.downlink and scenes.layout.station_end == TX:
        scenes = scenes.reversed()
    return task, scenes


def remembered_task(scenes: Scenes) -> Task:
    """Return the task of the cells that ``scenes`` remember, or that of single links.

    It has their scenario's objective, if that is for such cells.
    """
    layout = replace(scenes.layout, group=1)
    if layout.links == 1 or not layout.is_whole(len(scenes), layout.links):
        return Task()
    if scenes.origin and scenes.origin.layout == layout:
        return scenes.origin
    direction = "downlink" if layout.station_end == TX else "uplink"
    return Task(layout.users, direction=direction, stations=layout.stations)


def _warn_of_omitted_arguments(scenes: Scenes, arguments: Mapping[str, Any]) -> None:
    """Warn if an omitted argument has another value in the scenario that made ``scenes``.

    Args:
        arguments: Those fields of a task that the calling function has, as it received them.
            ``users`` must be among them.
    """
    scenario = scenes.origin
    if scenario is None or scenario.links == 1:
        return
    users, stations = arguments["users"], arguments.get("stations", DEFAULT_ONE)
    cells = scenario.layout
    source = f"these scenes come from a scenario with {cells.noun}s of {cells.members}"
    if is_omitted(users) and is_omitted(stations):
        wanted = f"stations={scenario.stations}, " if scenario.stations > 1 else ""
        warn(
            f"{source}, but users is not given, so each scene is taken as a separate link. Call "
            f"scenario.solve(), or give {wanted}users={scenario.users} or task=scenario.task; if "
            "separate links are meant, give users=1"
        )
        return
    if users * stations == 1:
        return

    omitted = _find_omitted_arguments(scenario, {**arguments, "stations": stations})
    if omitted:
        stated = " and ".join(f"{name}={getattr(scenario, name)!r}" for name in omitted)
        used = " ".join(_MEANINGS_OF_DEFAULTS[name] for name in omitted)
        used += "" if {"direction", "objective"} & set(omitted) else " case"
        warn(
            f"these scenes come from a scenario with {stated}, but this call does not say so, and "
            f"is for the {used}. Call scenario.solve(), or give {' and '.join(omitted)} explicitly"
        )


def _find_omitted_arguments(scenario: Task, arguments: dict[str, Any]) -> list[str]:
    """List the ``arguments`` that have their defaults, although ``scenario`` has other values."""

    def lacks(name: str) -> bool:
        return name in arguments and is_omitted(arguments[name])

    is_built_in = not callable(arguments.get("objective"))
    is_downlink = arguments.get("direction", "downlink") == "downlink"
    matters = {
        "direction": not scenario.downlink,
        "stations": scenario.stations > 1,
        "users": scenario.users > 1,
        "serving": scenario.serving and is_built_in and is_downlink and arguments["stations"] > 1,
        "power_control": scenario.power_control and is_built_in and not is_downlink,
        "objective": scenario.objective != "sum-rate",
        "weights": scenario.weights and lacks("objective"),
    }
    return [name for name in _MEANINGS_OF_DEFAULTS if matters[name] and lacks(name)]
