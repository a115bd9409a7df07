"""The configuration of a cell: its users and stations, its direction, and what is maximised.

:func:`ratorch.solve` builds a :class:`MultiUserConfig` from its arguments, and a scenario builds
one from its section ``users``. A single link is a cell of one user, and a network is a cell of
several base stations.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor

from ratorch.errors import InputError, real_number, unknown_name, whole_number
from ratorch.model.link import RX, TX
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes, has_path
from ratorch.problem.objectives.base import Objective
from ratorch.problem.objectives.cell import NAMES, CellObjective
from ratorch.problem.objectives.custom import CustomObjective
from ratorch.problem.objectives.joint_reception import JointReception
from ratorch.problem.objectives.link import LinkCapacity
from ratorch.problem.objectives.network import NetworkSumRate
from ratorch.problem.objectives.variables import ObjectiveWithVariables, parse_variables

DIRECTIONS = ("downlink", "uplink")
# Stored settings name a custom objective by this prefix and the function's name.
_FUNCTION_PREFIX = "the function "
# These are left out at their defaults, so that settings and the keywords which a user's algorithm
# receives match those of earlier releases.
_OPTIONAL = {"stations": 1, "serving": None, "power_control": False, "variables": None}


@dataclass(frozen=True)
class MultiUserConfig:
    """How scenes form cells, and what is maximised. :func:`ratorch.solve` describes each field."""

    users: int = 1
    objective: str | Callable[..., Tensor] | None = None
    direction: str = "downlink"
    weights: Any = None
    stations: int = 1
    serving: Any = None
    power_control: Any = None
    variables: Any = None

    def __post_init__(self) -> None:
        # The class is frozen, so each checked value is written to its dictionary.
        values = vars(self)
        values["users"] = whole_number("users", self.users, least=1)
        values["stations"] = whole_number("stations", self.stations, least=1)
        values["direction"] = self._parse_direction()
        values["objective"] = self._parse_objective()
        values["weights"] = self._parse_weights()
        values["serving"] = self._parse_serving()
        values["power_control"] = self._parse_power_control()
        values["variables"] = parse_variables(self.variables, self.objective)

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Build the configuration from arguments of :func:`ratorch.solve`, ignoring the others."""
        names = [field.name for field in fields(cls)]
        return cls(**{name: arguments[name] for name in names if name in arguments})

    @property
    def links(self) -> int:
        """The number of scenes in a cell: one for each pair of a base station and a user."""
        return self.stations * self.users

    @property
    def is_custom(self) -> bool:
        """Whether the objective is a function that the user wrote."""
        return callable(self.objective)

    @property
    def is_link(self) -> bool:
        """Whether the search maximises the capacity of single links.

        With one user, every built-in objective is the capacity or a multiple of it.
        """
        return self.links == 1 and not self.is_custom

    @property
    def is_cell(self) -> bool:
        """Whether results are reported by cell: it has several scenes, or a weight."""
        return self.links > 1 or self.weights is not None

    @property
    def downlink(self) -> bool:
        """Whether the base station transmits."""
        return self.direction == "downlink"

    @property
    def controls_power(self) -> bool:
        """Whether the users' powers are optimised. The sum capacity is highest at full power."""
        return self.power_control and self.objective != "sum-capacity"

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
        return (self.stations, self.users) if self.downlink else (self.users, self.stations)

    @property
    def noun(self) -> str:
        """What a message calls one cell."""
        return "cell" if self.stations == 1 else "network"

    @property
    def members(self) -> str:
        """What one cell consists of, such as ``"3 stations and 4 users"``."""
        return describe_members(self.arguments)

    @property
    def title(self) -> str:
        """The name of the objective, for a heading or the label of an axis."""
        name = objective_name(self.to_dict())
        return name[0].upper() + name[1:]

    @property
    def arguments(self) -> dict[str, Any]:
        """The fields that are in use, by the names that :func:`ratorch.solve` gives them."""
        unused = [name for name, default in _OPTIONAL.items() if getattr(self, name) == default]
        return {name: value for name, value in vars(self).items() if name not in unused}

    @property
    def solve_arguments(self) -> dict[str, Any]:
        """The arguments for :func:`ratorch.solve`. All are explicit, so it warns of no omission."""
        if not (self.is_cell or self.is_custom):
            return {"users": 1}
        return vars(self) | {"serving": self.serving or "joint"}

    def bound_arguments(self) -> dict[str, Any]:
        """Return the arguments of :func:`ratorch.upper_bound`, if it bounds this objective."""
        self.require_one_station("the upper bound")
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
        function = getattr(self.objective, "func", self.objective)  # Looks inside a partial.
        name = getattr(function, "__name__", type(function).__name__)
        return self.arguments | {"objective": _FUNCTION_PREFIX + name}

    def require_one_station(self, job: str) -> None:
        """Raise an error if there are several base stations, for a ``job`` that knows only one."""
        if self.stations > 1:
            raise InputError(f"{job} is for one base station, but stations is {self.stations}")

    def orient(self, scenes: Scenes) -> Scenes:
        """Turn a scenario's scenes, whose ``tx`` is the base station, into this direction."""
        return scenes if self.downlink else scenes.reversed()

    def user_rates(self, rates: Tensor) -> Tensor:
        """Turn ``[B, ...]`` with a row for each scene into ``[cells, ..., K]``."""
        return self.by_panel(rates, self.station_end)[:, 0].movedim(1, -1)

    def panel_indices(self, count: int, end: int, device: torch.device) -> Tensor:
        """Return ``[count]`` which of its cell's panels each scene has at ``end``."""
        scenes = torch.arange(count, device=device) % self.links
        return scenes // self.users if end == self.station_end else scenes % self.users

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

        def to_tensor(values: list[float]) -> Tensor:
            return torch.tensor(values, dtype=torch.float64, device=scenes.device)

        if callable(self.objective):
            if self.variables is None:
                return CustomObjective(self.objective, self.stations)
            return ObjectiveWithVariables(self.objective, self.stations, to_tensor(self.variables))
        if self.links == 1:
            return LinkCapacity(single_stream) if has_linked_antennas(scenes) else None
        weights = torch.ones(self.users, dtype=torch.float64, device=scenes.device)
        if self.weights is not None:
            weights = to_tensor(self.weights)
        if self.downlink and self.stations > 1:
            return NetworkSumRate.of(weights, self.stations, self.serving)
        cell = CellObjective(str(self.objective), self.downlink, weights, self.controls_power)
        return cell if self.stations == 1 else JointReception(cell, self.stations)

    def user_panel(self, scenes: Scenes) -> Panel:
        """Return the panel at the users' end of ``scenes``."""
        return scenes.rx if self.downlink else scenes.tx

    def station_panel(self, scenes: Scenes) -> Panel:
        """Return the panel at the base station's end of ``scenes``."""
        return scenes.tx if self.downlink else scenes.rx

    def by_panel(self, values: Tensor, end: int) -> Tensor:
        """Group ``[B, ...]`` as ``[cells, panels at that end, scenes of one panel, ...]``."""
        by_station = values.unflatten(0, (len(values) // self.links, self.stations, self.users))
        return by_station if end == self.station_end else by_station.transpose(1, 2)

    def users_with_path(self, scenes: Scenes) -> Tensor:
        """Tell for each user ``[cells, K]`` whether it has a path to any base station."""
        return self.by_panel(has_path(scenes), self.user_end).any(2)

    def shares_panel(self, orientations: Tensor, end: int, tolerance: float = 1e-6) -> bool:
        """Tell whether the scenes that share a panel at ``end`` give it the same orientations."""
        by_panel = self.by_panel(orientations, end)
        return bool(((by_panel - by_panel[:, :, :1]).abs() <= tolerance).all())

    def _parse_direction(self) -> str:
        if not isinstance(self.direction, str) or self.direction not in DIRECTIONS:
            raise unknown_name("direction", self.direction, DIRECTIONS)
        return str(self.direction)

    def _parse_objective(self) -> str | Callable[..., Tensor] | None:
        if self.objective is None:
            return "sum-rate" if self.is_cell else None
        if self.is_custom:
            return self.objective
        if not isinstance(self.objective, str):
            found = type(self.objective).__name__
            raise InputError(f"objective must be a name or a function of channels, not {found}")
        if self.objective not in NAMES:
            raise unknown_name("objective", self.objective, NAMES)
        if self.downlink and self.stations > 1 and self.objective != "sum-rate":
            raise InputError(
                f"objective: the downlink of several stations has no {self.objective}; use "
                "sum-rate with weights, the uplink, or a custom objective"
            )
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

    def _parse_serving(self) -> list[int] | None:
        if self.serving is None or (isinstance(self.serving, str) and self.serving == "joint"):
            return None
        if self.is_custom:
            raise InputError("serving is for the sum-rate; a custom objective gets all channels")
        if not self.downlink:
            raise InputError("serving is for the downlink; on the uplink, stations receive jointly")
        given = self.serving.tolist() if hasattr(self.serving, "tolist") else self.serving
        if not isinstance(given, list | tuple) or len(given) != self.users:
            raise InputError(
                f"serving must be 'joint', or list {self.users} stations, one for each user"
            )
        serving = [whole_number("serving", station) for station in given]
        if max(serving) >= self.stations:
            raise InputError(
                f"serving names station {max(serving)}, but stations is {self.stations}, and they "
                "are numbered from 0"
            )
        return serving

    def _parse_power_control(self) -> bool:
        if not isinstance(self.power_control, bool | None):
            raise InputError(f"power_control must be True or False, not {self.power_control!r}")
        if self.power_control and self.is_custom:
            raise InputError(
                "power_control is for the built-in objectives; give a custom objective the powers "
                "as its variables"
            )
        if self.power_control and self.downlink:
            raise InputError(
                "power_control is for the uplink; on the downlink, the powers are always optimised"
            )
        return bool(self.power_control)


def has_linked_antennas(scenes: Scenes) -> bool:
    """Tell whether either panel has antennas that turn together."""
    return scenes.tx.antenna_groups.is_linked or scenes.rx.antenna_groups.is_linked


def is_custom_objective(settings: Mapping[str, Any]) -> bool:
    """Tell whether a solution with these ``settings`` maximised a function of the user's."""
    return str(settings.get("objective")).startswith(_FUNCTION_PREFIX)


def count_links(settings: Mapping[str, Any]) -> int:
    """Count the scenes in one cell of a solution with these ``settings``."""
    return settings.get("stations", 1) * settings.get("users", 1)


def describe_members(settings: Mapping[str, Any]) -> str:
    """Say what one cell of a solution consists of, such as ``"3 stations and 4 users"``."""
    stations, users = settings.get("stations", 1), settings.get("users", 1)
    text = "1 user" if users == 1 else f"{users} users"
    return text if stations == 1 else f"{stations} stations and {text}"


def objective_name(settings: Mapping[str, Any]) -> str:
    """Name the objective in a solution's ``settings``, such as ``"weighted sum rate"``."""
    objective = str(settings.get("objective"))
    if is_custom_objective(settings):
        return f"value of {objective}"
    if settings.get("weights"):
        return "weighted sum rate"
    if count_links(settings) == 1:
        return "capacity"
    return objective.replace("-", " ")
