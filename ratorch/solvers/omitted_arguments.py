"""Warnings for a call that leaves out what the scenes' scenario says about their cells.

:func:`ratorch.solve` does not apply a scenario's section ``users``, so such a call would silently
answer another question.
"""

from dataclasses import dataclass, replace
from typing import Any

from ratorch.errors import warn
from ratorch.model.link import RX, TX
from ratorch.model.scenes import Scenes
from ratorch.solvers.multi_user import MultiUserConfig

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


class _DefaultNumber(int):
    """The type of a default such as that of ``users``, which tells it from the caller's own 1."""


class _DefaultDirection(str):
    """The type of the default of ``direction``, for the same purpose."""


DEFAULT_USERS: int = _DefaultNumber(1)
DEFAULT_STATIONS: int = _DefaultNumber(1)
DEFAULT_DIRECTION: str = _DefaultDirection("downlink")


@dataclass(frozen=True)
class SceneOrigin:
    """What the scenes of a scenario with several users remember, as ``Scenes.origin``.

    It serves warnings alone, and never changes a result.

    Attributes:
        config: The scenario's section ``users``.
        station_end: The end at which the base station is in these scenes.
    """

    config: MultiUserConfig
    station_end: int = TX

    def reversed(self) -> "SceneOrigin":
        """Return the origin of the same scenes with their ends exchanged."""
        return replace(self, station_end=RX if self.station_end == TX else TX)


def warn_if_cells(scenes: Scenes, job: str) -> None:
    """Warn if a ``job`` that knows only single links is given the cells of a scenario."""
    if origin := scenes.origin:
        warn(
            f"{job} takes each scene as a separate link, but these scenes come from a scenario "
            f"with {origin.config.noun}s of {origin.config.members}"
        )


def warn_of_omitted_arguments(scenes: Scenes, **arguments: Any) -> None:
    """Warn if an omitted argument has another value in the scenario that made ``scenes``.

    Args:
        arguments: Those fields of :class:`MultiUserConfig` that the calling function has, as it
            received them. ``users`` must be among them.
    """
    origin = scenes.origin
    if origin is None:
        return
    scenario, users = origin.config, arguments["users"]
    stations = arguments.get("stations", DEFAULT_STATIONS)
    source = f"these scenes come from a scenario with {scenario.noun}s of {scenario.members}"
    if isinstance(users, _DefaultNumber) and isinstance(stations, _DefaultNumber):
        wanted = f"stations={scenario.stations}, " if scenario.stations > 1 else ""
        warn(
            f"{source}, but users is not given, so each scene is taken as a separate link. Call "
            f"scenario.solve(), or give {wanted}users={scenario.users}; if separate links are "
            "meant, give users=1"
        )
        return
    if users * stations == 1:
        return

    omitted = _find_omitted_arguments(scenario, arguments | {"stations": stations})
    if omitted:
        stated = " and ".join(f"{name}={getattr(scenario, name)!r}" for name in omitted)
        used = " ".join(_MEANINGS_OF_DEFAULTS[name] for name in omitted)
        used += "" if {"direction", "objective"} & set(omitted) else " case"
        warn(
            f"these scenes come from a scenario with {stated}, but this call does not say so, and "
            f"is for the {used}. Call scenario.solve(), or give {' and '.join(omitted)} explicitly"
        )


def _find_omitted_arguments(scenario: MultiUserConfig, arguments: dict[str, Any]) -> list[str]:
    """List the ``arguments`` that have their defaults, although ``scenario`` has other values."""

    def is_omitted(name: str) -> bool:
        is_marked = isinstance(arguments.get(name), _DefaultNumber | _DefaultDirection)
        return is_marked or (name in arguments and arguments[name] is None)

    is_built_in = not callable(arguments.get("objective"))
    is_downlink = arguments.get("direction", "downlink") == "downlink"
    matters = {
        "direction": not scenario.downlink,
        "stations": scenario.stations > 1,
        "users": scenario.users > 1,
        "serving": scenario.serving and is_built_in and is_downlink and arguments["stations"] > 1,
        "power_control": scenario.power_control and is_built_in and not is_downlink,
        "objective": scenario.objective != "sum-rate",
        "weights": scenario.weights and is_omitted("objective"),
    }
    return [name for name in _MEANINGS_OF_DEFAULTS if matters[name] and is_omitted(name)]
