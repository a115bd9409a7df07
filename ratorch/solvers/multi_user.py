"""The configuration of a cell: its users, its direction, and what is maximised.

:func:`ratorch.solve` builds a :class:`MultiUserConfig` from its arguments, and a scenario builds
one from its section ``users``. A single link is a cell of one user.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from ratorch.errors import InputError, real_number, unknown_name, warn, whole_number
from ratorch.model.link import RX, TX
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.problem.objectives.base import Objective
from ratorch.problem.objectives.cell import NAMES, CellObjective
from ratorch.problem.objectives.custom import CustomObjective
from ratorch.problem.objectives.link import LinkCapacity

DIRECTIONS = ("downlink", "uplink")
# Values of one cell that differ by less than this share are equal up to rounding.
_RELATIVE_TOLERANCE = 1e-6
# Stored settings name a custom objective by this prefix and the function's name.
_FUNCTION_PREFIX = "the function "


class _DefaultUsers(int):
    """The type of the default of ``users``, which tells it from a 1 that the caller wrote."""


class _DefaultDirection(str):
    """The type of the default of ``direction``, for the same purpose."""


DEFAULT_USERS: int = _DefaultUsers(1)
DEFAULT_DIRECTION: str = _DefaultDirection("downlink")


@dataclass(frozen=True)
class MultiUserConfig:
    """How scenes form cells, and what is maximised. :func:`ratorch.solve` describes each field."""

    users: int = 1
    objective: str | Callable[[Tensor], Tensor] | None = None
    direction: str = "downlink"
    weights: Any = None

    def __post_init__(self) -> None:
        # The class is frozen, so each checked value is written to its dictionary.
        values = vars(self)
        values["users"] = whole_number("users", self.users, least=1)
        values["direction"] = self._parse_direction()
        values["objective"] = self._parse_objective()
        values["weights"] = self._parse_weights()

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Build the configuration from arguments of :func:`ratorch.solve`, ignoring the others."""
        names = [field.name for field in fields(cls)]
        return cls(**{name: arguments[name] for name in names if name in arguments})

    @property
    def is_custom(self) -> bool:
        """Whether the objective is a function that the user wrote."""
        return callable(self.objective)

    @property
    def is_link(self) -> bool:
        """Whether the search maximises the capacity of single links.

        With one user, every built-in objective is the capacity or a multiple of it.
        """
        return self.users == 1 and not self.is_custom

    @property
    def is_cell(self) -> bool:
        """Whether results are reported by cell: there are several users, or a weight."""
        return self.users > 1 or self.weights is not None

    @property
    def downlink(self) -> bool:
        """Whether the base station transmits."""
        return self.direction == "downlink"

    @property
    def station_end(self) -> int:
        """The end of each link at which the base station is: ``TX`` or ``RX``."""
        return TX if self.downlink else RX

    @property
    def user_end(self) -> int:
        """The end of each link at which the user is."""
        return RX if self.downlink else TX

    @property
    def panel_counts(self) -> tuple[int, int]:
        """The number of transmit panels and of receive panels in one cell."""
        return (1, self.users) if self.downlink else (self.users, 1)

    @property
    def title(self) -> str:
        """The name of the objective, for a heading or the label of an axis."""
        name = objective_name(self.to_dict())
        return name[0].upper() + name[1:]

    @property
    def arguments(self) -> dict[str, Any]:
        """All fields, by the names that :func:`ratorch.solve` gives them."""
        return dict(vars(self))

    @property
    def solve_arguments(self) -> dict[str, Any]:
        """The arguments to pass to :func:`ratorch.solve`. A plain link needs only ``users=1``."""
        return self.arguments if self.is_cell or self.is_custom else {"users": 1}

    def bound_arguments(self) -> dict[str, Any]:
        """Return the arguments of :func:`ratorch.upper_bound`, if it bounds this objective."""
        is_min_rate = self.objective == "min-rate" and self.users > 1
        if self.weights or is_min_rate or self.is_custom:
            name = objective_name(self.to_dict())
            raise InputError(f"no bound is proven for the {name}, only for plain sums")
        return {"users": self.users, "direction": self.direction}

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as values that JSON can hold, or nothing for a plain link."""
        if self.objective is None:
            return {}
        if not self.is_custom:
            return self.arguments
        name = getattr(self.objective, "__name__", type(self.objective).__name__)
        return self.arguments | {"objective": _FUNCTION_PREFIX + name}

    def orient(self, scenes: Scenes) -> Scenes:
        """Turn a scenario's scenes, whose ``tx`` is the base station, into this direction."""
        return scenes if self.downlink else scenes.reversed()

    def combine_rates(self, rates: Tensor) -> Tensor:
        """Compute a built-in objective ``[...]`` from the users' rates ``[..., K]``."""
        if self.objective == "min-rate":
            return rates.amin(-1)
        if self.weights is None:
            return rates.sum(-1)
        return (rates * rates.new_tensor(self.weights)).sum(-1)

    def make_objective(self, scenes: Scenes, single_stream: bool = False) -> Objective | None:
        """Build the objective for the search.

        One link of antennas that turn independently needs none: it has separate, faster code.
        """
        if callable(self.objective):
            return CustomObjective(self.objective)
        if self.users == 1:
            return LinkCapacity(single_stream) if has_linked_antennas(scenes) else None
        if self.weights is None:
            weights = torch.ones(1, dtype=torch.float64, device=scenes.device)
        else:
            weights = torch.tensor(self.weights, dtype=torch.float64, device=scenes.device)
        return CellObjective(str(self.objective), self.downlink, weights)

    def user_panel(self, scenes: Scenes) -> Panel:
        """Return the panel at the users' end of ``scenes``."""
        return scenes.rx if self.downlink else scenes.tx

    def station_panel(self, scenes: Scenes) -> Panel:
        """Return the panel at the base station's end of ``scenes``."""
        return scenes.tx if self.downlink else scenes.rx

    def shares_station(self, orientations: tuple[Tensor, Tensor], tolerance: float = 1e-6) -> bool:
        """Tell whether the scenes of each cell give its base station the same orientations."""
        station = orientations[self.station_end]
        by_cell = station.unflatten(0, (len(station) // self.users, self.users))
        return bool(((by_cell - by_cell[:, :1]).abs() <= tolerance).all())

    def check(self, scenes: Scenes, group: int = 1) -> None:
        """Raise an error unless ``scenes`` are whole groups of ``group`` such cells."""
        count, users = len(scenes), self.users
        if count % users:
            raise InputError(f"users is {users}, which does not divide the {count} scenes")
        if count // users % group:
            what = f"{count} scenes" if users == 1 else f"{count // users} cells of {users} users"
            raise InputError(f"group is {group}, which does not divide the {what}")
        if users == 1:
            return
        user_ports = self.user_panel(scenes).by_port().count
        if self.objective == "min-rate" and user_ports > 1:
            raise InputError(
                f"objective: min-rate is for users with one antenna of one port, but those of this "
                f"{self.direction} have {user_ports}; use sum-rate with weights"
            )
        self._check_common_station(scenes)
        if count:
            self._warn_if_ends_are_swapped(scenes)

    def _check_common_station(self, scenes: Scenes) -> None:
        """Raise an error if the scenes of one cell differ in what belongs to its base station."""
        end, budget = ("tx", "power") if self.downlink else ("rx", "noise")
        for name, value, batched in scenes.tensors():
            belongs_to_station = name in (budget, "wavelength") or name.startswith(f"{end}.")
            if not (batched and belongs_to_station):
                continue
            by_cell = value.detach().reshape(-1, self.users, value.shape[1:].numel())
            spread = (by_cell - by_cell[:, :1]).abs().amax((1, 2))
            differs = spread > _RELATIVE_TOLERANCE * by_cell.abs().amax((1, 2))
            if differs.any():
                first = int(differs.nonzero()[0]) * self.users
                raise InputError(
                    f"users: scenes {first} to {first + self.users - 1} are one cell, but differ "
                    f"in {name}. On the {self.direction} they share {end}, {budget} and "
                    "wavelength; check their order, and the direction"
                )

    def _warn_if_ends_are_swapped(self, scenes: Scenes) -> None:
        user_antennas = self.user_panel(scenes).count
        origin = scenes.origin
        if self.station_panel(scenes).count == 1 < user_antennas:
            symptom = f"the base station has one antenna, and each user {user_antennas}"
        elif origin is not None and origin.station_end != self.station_end:
            symptom = "the panel of the scenario's users is taken for the base station"
        else:
            return
        warn(
            f"users: on this {self.direction} {symptom}. An uplink needs both direction='uplink' "
            "and scenes whose rx is the base station, as from scenes.reversed()"
        )

    def _parse_direction(self) -> str:
        if not isinstance(self.direction, str) or self.direction not in DIRECTIONS:
            raise unknown_name("direction", self.direction, DIRECTIONS)
        return str(self.direction)

    def _parse_objective(self) -> str | Callable[[Tensor], Tensor] | None:
        if self.objective is None:
            return "sum-rate" if self.is_cell else None
        if self.is_custom:
            return self.objective
        if not isinstance(self.objective, str):
            found = type(self.objective).__name__
            raise InputError(f"objective must be a name or a function of channels, not {found}")
        if self.objective not in NAMES:
            raise unknown_name("objective", self.objective, NAMES)
        return self.objective

    def _parse_weights(self) -> list[float] | None:
        if self.weights is None:
            return None
        if self.objective != "sum-rate":
            name = _FUNCTION_PREFIX.strip() if self.is_custom else f"the {self.objective}"
            raise InputError(f"weights are for the sum-rate alone, not for {name}")
        given = self.weights.tolist() if hasattr(self.weights, "tolist") else self.weights
        if not isinstance(given, list | tuple) or len(given) != self.users:
            problem = f"weights must be {self.users} numbers, one for each user of a cell"
            if isinstance(given, list | tuple):
                problem += f": found {len(given)} values for {self.users} users"
            raise InputError(problem)
        weights = [real_number("weights", weight) for weight in given]
        if not any(weights):
            raise InputError("weights must not all be zero")
        return weights


def has_linked_antennas(scenes: Scenes) -> bool:
    """Tell whether either panel has antennas that turn together."""
    return scenes.tx.antenna_groups.is_linked or scenes.rx.antenna_groups.is_linked


def is_custom_objective(settings: Mapping[str, Any]) -> bool:
    """Tell whether a solution with these ``settings`` maximised a function of the user's."""
    return str(settings.get("objective")).startswith(_FUNCTION_PREFIX)


def objective_name(settings: Mapping[str, Any]) -> str:
    """Name the objective in a solution's ``settings``, such as ``"weighted sum rate"``."""
    objective = str(settings.get("objective"))
    if is_custom_objective(settings):
        return f"value of {objective}"
    if settings.get("weights"):
        return "weighted sum rate"
    if settings.get("users", 1) == 1:
        return "capacity"
    return objective.replace("-", " ")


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
            f"with cells of {origin.config.users} users"
        )


def warn_of_omitted_arguments(scenes: Scenes, **arguments: Any) -> None:
    """Warn if an omitted argument has another value in the scenario that made ``scenes``.

    Args:
        arguments: Those of ``users``, ``objective``, ``direction`` and ``weights`` that the
            calling function has, as it received them. ``users`` must be among them.
    """
    origin = scenes.origin
    if origin is None:
        return
    scenario, users = origin.config, arguments["users"]
    if isinstance(users, _DefaultUsers):
        warn(
            f"these scenes come from a scenario with cells of {scenario.users} users, but users is "
            "not given, so each scene is taken as a separate link. Call scenario.solve(), or give "
            f"users={scenario.users}; if separate links are meant, give users=1"
        )
        return
    if users == 1:
        return

    omitted = []
    if isinstance(arguments.get("direction"), _DefaultDirection) and not scenario.downlink:
        omitted.append("direction")
    if "objective" in arguments and arguments["objective"] is None:
        if scenario.objective != "sum-rate":
            omitted.append("objective")
        elif scenario.weights is not None and arguments.get("weights") is None:
            omitted.append("weights")
    if omitted:
        stated = " and ".join(f"{name}={getattr(scenario, name)!r}" for name in omitted)
        defaults = {"direction": "downlink", "objective": "sum rate", "weights": "plain sum rate"}
        used = " ".join(defaults[name] for name in omitted)
        warn(
            f"these scenes come from a scenario with {stated}, but this call does not say so, and "
            f"is for the {used}. Call scenario.solve(), or give {' and '.join(omitted)} explicitly"
        )
