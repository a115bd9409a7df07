"""The checks of a task's fields, which need no scenes."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ratorch.errors import InputError, real_number, unknown_name, whole_number
from ratorch.model.batched import as_tensor, require_finite
from ratorch.variables import Variable

DIRECTIONS = ("downlink", "uplink")
OBJECTIVES = ("sum-rate", "min-rate", "sum-capacity", "min-power")
# Beyond this, a target is no SINR in decibels.
_MAX_SINR_DB = 150

Fields = dict[str, Any]


def parse_fields(fields: Fields) -> None:
    """Check the ``fields`` of a task in turn, and replace each by its standard form."""
    for name in ("users", "stations", "group"):
        fields[name] = whole_number(name, fields[name], least=1)
    for name, parse in _PARSERS.items():
        fields[name] = parse(fields[name], fields)
    _check_functions(fields)


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Tell whether ``function`` may take ``count`` positional arguments."""
    if isinstance(function, torch.nn.Module):
        function = function.forward
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Some built-in callables have no signature.
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _parse_direction(direction: Any, fields: Fields) -> str:
    if not isinstance(direction, str) or direction not in DIRECTIONS:
        raise unknown_name("direction", direction, DIRECTIONS)
    return str(direction)


def _parse_objective(objective: Any, fields: Fields) -> Any:
    if objective is None:
        is_cell = fields["users"] * fields["stations"] > 1 or fields["weights"] is not None
        return "sum-rate" if is_cell else None
    if callable(objective):
        return objective
    if not isinstance(objective, str):
        found = type(objective).__name__
        raise InputError(f"objective must be a name or a function of channels, not {found}")
    if objective not in OBJECTIVES:
        raise unknown_name("objective", objective, OBJECTIVES)
    if fields["direction"] == "downlink" and fields["stations"] > 1 and objective != "sum-rate":
        raise InputError(
            f"objective: the downlink of several stations has no {objective}; use "
            "sum-rate with weights, the uplink, or a custom objective"
        )
    return objective


def _for_each_user(given: Any, users: int, wanted: str, parse: Callable[[Any], Any]) -> list[Any]:
    """Check a list with an entry for each user, or rows of such lists, and parse each entry."""
    given = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(given, list | tuple):
        raise InputError(wanted)
    is_table = bool(given) and all(
        isinstance(row, list | tuple) or getattr(row, "ndim", 0) == 1 for row in given
    )
    rows = (
        [row.tolist() if hasattr(row, "tolist") else row for row in given] if is_table else [given]
    )
    for row in rows:
        if len(row) != users:
            raise InputError(f"{wanted}: found {len(row)} values for {users} users")
    parsed = [[parse(entry) for entry in row] for row in rows]
    return parsed if is_table else parsed[0]


def _parse_weights(weights: Any, fields: Fields) -> list[Any] | None:
    if weights is None:
        return None
    objective, users = fields["objective"], fields["users"]
    if objective != "sum-rate":
        name = "the function" if callable(objective) else f"the {objective}"
        raise InputError(f"weights are for the sum-rate alone, not for {name}")
    wanted = f"weights must be {users} numbers, one for each user of a cell"
    parsed = _for_each_user(weights, users, wanted, lambda weight: real_number("weights", weight))
    if not all(any(row) for row in (parsed if isinstance(parsed[0], list) else [parsed])):
        raise InputError("weights must not all be zero")
    return parsed


def _parse_serving(serving: Any, fields: Fields) -> list[Any] | str | None:
    if serving is None or (isinstance(serving, str) and serving == "joint"):
        return None
    if callable(fields["objective"]):
        raise InputError("serving is for the sum-rate; a custom objective gets all channels")
    if fields["direction"] != "downlink":
        raise InputError("serving is for the downlink; on the uplink, stations receive jointly")
    if isinstance(serving, str) and serving == "strongest":
        return serving

    def parse_station(given: Any) -> int:
        station = whole_number("serving", given)
        if station >= fields["stations"]:
            raise InputError(
                f"serving names station {station}, but stations is {fields['stations']}, and they "
                "are numbered from 0"
            )
        return station

    users = fields["users"]
    wanted = f"serving must be 'joint', 'strongest', or list {users} stations, one for each user"
    return _for_each_user(serving, users, wanted, parse_station)


def _parse_power_control(power_control: Any, fields: Fields) -> bool:
    if not isinstance(power_control, bool | None):
        raise InputError(f"power_control must be True or False, not {power_control!r}")
    if power_control and callable(fields["objective"]):
        raise InputError(
            "power_control is for the built-in objectives; give a custom objective the powers "
            "as its variables"
        )
    if power_control and fields["direction"] == "downlink":
        raise InputError(
            "power_control is for the uplink; on the downlink, the powers are always optimised"
        )
    return bool(power_control)


def _parse_sinr_db(sinr_db: Any, fields: Fields) -> float | list[Any] | None:
    if (sinr_db is None) == (fields["objective"] == "min-power"):
        raise InputError(
            "objective: min-power needs the users' targets, as the sinr_db of a task"
            if sinr_db is None
            else "sinr_db is for the objective min-power; for another, state it as a constraint"
        )
    if sinr_db is None:
        return None

    def parse_target(given: Any) -> float:
        is_number = isinstance(given, int | float) and not isinstance(given, bool)
        if not (is_number and math.isfinite(given) and abs(given) <= _MAX_SINR_DB):
            limits = f"from -{_MAX_SINR_DB} to {_MAX_SINR_DB}"
            raise InputError(f"sinr_db must hold numbers {limits}, not {given!r}")
        return float(given)

    given, users = sinr_db.tolist() if hasattr(sinr_db, "tolist") else sinr_db, fields["users"]
    if not isinstance(given, list | tuple):
        return parse_target(given)
    wanted = f"sinr_db must be one number, or {users} numbers, one for each user of a cell"
    return _for_each_user(given, users, wanted, parse_target)


def _by_name(field: str, given: Any, example: str) -> dict[str, Any]:
    """Check that a ``field`` is a dict with names as keys, and return a copy."""
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise InputError(f"{field} must be a dict by name, such as {example}")
    return dict(given)


def _parse_variables(variables: Any, fields: Fields) -> dict[str, Variable] | list[float] | None:
    if variables is None:
        return None
    if not isinstance(variables, Mapping | Variable):
        return _parse_start_of_real_variables(variables)
    named = _by_name("variables", variables, '{"w": Precoder(8, 4)}')
    for name, variable in named.items():
        if not isinstance(variable, Variable):
            raise InputError(
                f"variables: {name!r} must be a set from ratorch.variables, such as "
                f"Real(3, init=...), not {type(variable).__name__}"
            )
    return named or None


def _parse_start_of_real_variables(given: Any) -> list[float]:
    if isinstance(given, Tensor) and given.is_complex():
        raise InputError(
            "variables must be real in a list; name complex ones, as {'w': Complex(8, 4)}"
        )
    values = as_tensor("variables", given).detach().cpu()
    if values.ndim != 1 or len(values) == 0:
        raise InputError(
            f"variables must have the shape [V], not {[*values.shape]}; to start each scene from "
            "its own values, give a solution as init, or name them, as {'x': Real(3, init=...)}"
        )
    require_finite("variables", values)
    return values.tolist()


def _parse_constraints(constraints: Any, fields: Fields) -> dict[str, Any] | None:
    if constraints is None:
        return None
    named = _by_name("constraints", constraints, '{"sinr": function}')
    for name, function in named.items():
        if not (callable(function) and (accepts(function, 2) or accepts(function, 1))):
            raise InputError(f"constraints: {name!r} must be a function f(h, x)")
    if "sinr" in named and fields["objective"] == "min-power":
        raise InputError("constraints: min-power has the name 'sinr' for its targets; use another")
    return named or None


def _parse_data(data: Any, fields: Fields) -> dict[str, Any] | None:
    if data is None:
        return None
    named = _by_name("data", data, '{"target_db": 10}')
    if named and isinstance(fields["variables"], list):
        raise InputError("data needs variables that have names, such as {'x': Real(3)}")
    for name, value in named.items():
        if name in (fields["variables"] or ()):
            raise InputError(f"{name!r} is both a variable and data: rename one of them")
        if not (callable(value) or isinstance(value, int | float | complex)):
            named[name] = parse_data(name, value)
        elif not callable(value):
            parse_data(name, value)
    return named or None


def parse_data(name: str, value: Any) -> Tensor:
    """Convert one entry of ``data`` to a tensor. Arrays of integers or booleans stay so."""
    if not isinstance(value, Tensor):
        kind = getattr(getattr(value, "dtype", None), "kind", "")
        dtype = {"b": torch.bool, "i": torch.long, "u": torch.long}.get(kind, torch.float64)
        try:
            value = as_tensor(f"data: {name!r}", value, dtype)
        except InputError:
            value = as_tensor(f"data: {name!r}", value, torch.complex128)
    if not value.is_meta and value.isnan().any():
        raise InputError(f"data: {name!r} holds NaN")
    return value


def _parse_place(place: Any, fields: Fields) -> Any:
    if place is not None and not (callable(place) and accepts(place, 2)):
        raise InputError("place must be a function place(scenes, x) that returns scenes")
    if place is not None and isinstance(fields["variables"], list):
        raise InputError("place needs variables that have names, such as {'x': Real(3)}")
    return place


def _parse_minimise(minimise: Any, fields: Fields) -> bool:
    if not isinstance(minimise, bool):
        raise InputError(f"minimise must be True or False, not {minimise!r}")
    if minimise and not (callable(fields["objective"]) or fields["objective"] == "min-power"):
        raise InputError("minimise is for an objective that is a function; rates are maximised")
    return minimise


def _check_functions(fields: Fields) -> None:
    """Check that the objective takes the arguments that it will get, and that all are used."""
    objective, variables = fields["objective"], fields["variables"]
    has_other_function = fields["constraints"] or fields["place"]
    if not callable(objective):
        for name in ("variables", "data"):
            if fields[name] and not has_other_function:
                verb = "is" if name == "data" else "are"
                raise InputError(f"{name} {verb} for an objective that is a function f(h, x)")
        return
    if accepts(objective, 2):
        if not (variables or fields["data"] or has_other_function or accepts(objective, 1)):
            raise InputError("objective has a second argument: give its initial value as variables")
    elif (variables or fields["data"]) and not has_other_function:
        name = "variables" if variables else "data"
        raise InputError(f"with {name}, objective must take two arguments, as in f(h, x)")


# Each parser may read the fields before it in their checked form.
_PARSERS: dict[str, Callable[[Any, Fields], Any]] = {
    "direction": _parse_direction,
    "objective": _parse_objective,
    "weights": _parse_weights,
    "serving": _parse_serving,
    "power_control": _parse_power_control,
    "sinr_db": _parse_sinr_db,
    "variables": _parse_variables,
    "constraints": _parse_constraints,
    "data": _parse_data,
    "place": _parse_place,
    "minimise": _parse_minimise,
}
