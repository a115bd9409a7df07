"""A task as plain values, for a solution's settings and for files, and in words."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from ratorch.errors import InputError
from ratorch.tasks.task import Task, function_name

# Settings name a function by this prefix and the function's name.
_FUNCTION_PREFIX = "the function "
# Settings and a user's algorithm always get these fields, and the others only if they are in use.
_ALWAYS = ("users", "objective", "direction", "weights")
_PLAIN_FIELDS = ("users", "direction", "weights", "stations", "serving", "power_control", "sinr_db")


@dataclass(frozen=True)
class StoredFunction:
    """Stands for a function of which a file has kept only the name."""

    name: str

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, *arguments: Any) -> NoReturn:
        """Refuse to be called, and say what to do."""
        raise InputError(
            f"a stored solution has only the name of the function {self.name}: give its task= again"
        )


def fields_in_use(task: Task) -> dict[str, Any]:
    """Return the fields that describe the task's cells, as keywords for a user's algorithm."""
    defaults = vars(Task())
    return {
        name: value
        for name, value in vars(task).items()
        if name in _ALWAYS or (name != "group" and value != defaults[name])
    }


def to_settings(task: Task) -> dict[str, Any]:
    """Return the fields as values that JSON can hold. Functions and data have only their names."""
    if not (task.objective or task.variables or task.constraints or task.place):
        return {}
    settings = fields_in_use(task)
    for name in ("objective", "place"):
        if callable(settings.get(name)):
            settings[name] = _FUNCTION_PREFIX + function_name(settings[name])
    if isinstance(task.variables, dict):
        settings["variables"] = {name: repr(kind) for name, kind in task.variables.items()}
    if task.constraints:
        settings["constraints"] = {name: function_name(f) for name, f in task.constraints.items()}
    if task.data:
        settings["data"] = {
            name: value if isinstance(value, int | float) else None
            for name, value in task.data.items()
        }
    return settings


def from_settings(settings: Mapping[str, Any]) -> Task:
    """Rebuild a task from a solution's ``settings``, as far as they hold it."""
    fields = {name: settings[name] for name in (*_PLAIN_FIELDS, "minimise") if name in settings}
    for name in ("objective", "place"):
        stored = settings.get(name)
        is_function = isinstance(stored, str) and stored.startswith(_FUNCTION_PREFIX)
        fields[name] = StoredFunction(stored[len(_FUNCTION_PREFIX) :]) if is_function else stored  # type: ignore[index]
    if isinstance(settings.get("variables"), list):
        fields["variables"] = settings["variables"]
    constraints = settings.get("constraints", {})
    fields["constraints"] = {name: StoredFunction(stored) for name, stored in constraints.items()}
    # The command designs for a group of realisations, but stores the result for the scenes alone.
    group = 1 if "realisations" in settings else settings.get("group", 1)
    return Task(**fields, group=group)


def objective_name(task: Task) -> str:
    """Name the objective for the middle of a sentence, such as ``"weighted sum rate"``."""
    if task.is_custom:
        return f"value of {_FUNCTION_PREFIX}{function_name(task.objective)}"
    if task.objective == "min-power":
        return "total power"
    if task.weights:
        return "weighted sum rate"
    return "capacity" if task.is_link else str(task.objective).replace("-", " ")


def objective_title(task: Task) -> str:
    """Name the objective for a heading, or the label of an axis."""
    name = objective_name(task)
    return name[0].upper() + name[1:]


def objective_unit(task: Task) -> str:
    """Return the objective's unit. That of a function is not known, and is empty."""
    if task.is_custom:
        return ""
    return "W" if task.objective == "min-power" else "bit/s/Hz"
