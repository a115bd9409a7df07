"""The class that states a problem. :mod:`.parsing` checks its fields."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from ratorch.errors import InputError, expect, is_omitted, unknown_name
from ratorch.model.layout import Layout
from ratorch.model.link import RX, TX
from ratorch.model.scenes import Scenes
from ratorch.tasks.parsing import parse_fields


@dataclass(frozen=True, repr=False)
class Task:
    """What is optimised: how scenes form cells, the objective, the variables and the constraints.

    :func:`solve`, the layers, studies and training all take a task, and a solution carries the one
    that it solves. The default is the capacity of single links.

    A function ``f(h, x)`` gets the channels of ``B`` cells, scaled so that the transmit power and
    the noise power are one. They are ``[B, M, N]``, with several users ``[B, K, M, N]``, and with
    several stations ``[B, J, K, M, N]``. The dict ``x`` holds the variables and the data by name,
    each with ``B`` rows, except that a number has no axes. The function must be differentiable,
    and treat each row by itself.

    Args:
        users: This many consecutive scenes are one cell, whose users share a base station.
        objective: ``"sum-rate"``, the default for a cell, or ``"min-rate"``, both with linear
            precoding or combining; ``"sum-capacity"``; ``"min-power"``, the least total power [W]
            that meets ``sinr_db``; or a function ``f(h)`` or ``f(h, x)`` that returns ``[B]``.
        direction: The base station is ``tx`` on the ``"downlink"``, where ``power`` is its total,
            and ``rx`` on the ``"uplink"``, where each user sends with ``power``.
        weights: The weight of each user in the sum rate: ``[K]``, or a row for each cell.
        stations: The number ``J`` of base stations. Each ``J * K`` consecutive scenes are then one
            network, whose scene ``j * K + k`` joins station ``j`` and user ``k``. The stations
            transmit jointly, each within its own ``power``, or they receive jointly.
        serving: On the downlink, the one station that serves each user, while the others
            interfere: ``[K]``, or a row for each network. ``"strongest"`` is the station from
            which the user receives the most with upright antennas. The default is ``"joint"``.
        power_control: If true, the users of an uplink may send with less than ``power``. By
            default they send with all of it, which overstates the gain over fixed antennas.
        variables: The sets of :mod:`ratorch.variables`, by name. Each cell optimises its own
            together with the boresights, and also if no antenna turns. A list of ``V`` numbers is
            the start of as many real ones, and ``x`` is then the tensor ``[B, V]``.
        group: This many consecutive cells share their boresights, which maximise the mean
            objective. Each keeps its own precoders and variables. See :func:`realisations`.
        sinr_db: The targets of ``"min-power"``: one number, ``[K]``, or a row for each cell.
        constraints: Functions ``f(h, x)`` by name. Each returns ``[B]`` or ``[B, C]``, which must
            all be at least zero.
        data: Values for the functions, by name. Each is a number, a tensor with a row for each
            problem, or a function from the scenes to either. Rows for each scene arrive with the
            axes of the stations and users, as ``h`` has them.
        place: A function ``place(scenes, x)`` that returns the scenes as the variables change
            them. Here ``x`` has a row for each scene. A group shares the variables that it reads.
        minimise: Whether a function that is the objective is minimised.

    Example:
        >>> import ratorch
        >>> task = Task(users=4, objective="min-rate")
        >>> ratorch.solve(ratorch.Scenario.load("cells").sample(2), task=task).task
        Task(users=4, objective='min-rate')
    """

    users: int = 1
    objective: str | Callable[..., Tensor] | None = None
    direction: str = "downlink"
    weights: Any = None
    stations: int = 1
    serving: Any = None
    power_control: Any = False
    variables: Any = None
    group: int = 1
    sinr_db: Any = None
    constraints: Any = None
    data: Any = None
    place: Callable[..., Scenes] | None = None
    minimise: bool = False

    def __post_init__(self) -> None:
        # The class is frozen, so the checked values are written to its dictionary.
        parse_fields(vars(self))

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with new values for some of the fields."""
        for name in changes.keys() - vars(self).keys():
            raise unknown_name("field of Task", name, vars(self))
        return dataclasses.replace(self, **changes)

    @property
    def layout(self) -> Layout:
        """How the rows of the scenes form this task's cells and groups."""
        return Layout(self.users, self.stations, self.group, TX if self.downlink else RX)

    @property
    def links(self) -> int:
        """The number of scenes in a cell: one for each pair of a base station and a user."""
        return self.stations * self.users

    @property
    def downlink(self) -> bool:
        """Whether the base station transmits."""
        return self.direction == "downlink"

    @property
    def is_custom(self) -> bool:
        """Whether the objective is a function that the user wrote."""
        return callable(self.objective)

    @property
    def is_link(self) -> bool:
        """Whether the objective is the capacity of single links, or a multiple of it."""
        return self.links == 1 and not (self.is_custom or self.minimises)

    @property
    def is_cell(self) -> bool:
        """Whether results are reported by cell: it has several scenes, or a weight."""
        return self.links > 1 or self.weights is not None

    @property
    def minimises(self) -> bool:
        """Whether a lower objective is better."""
        return self.minimise or self.objective == "min-power"

    def orient(self, scenes: Scenes) -> Scenes:
        """Turn a scenario's scenes, whose ``tx`` is the base station, into this direction."""
        return scenes if self.downlink else scenes.reversed()

    def __repr__(self) -> str:
        defaults = vars(Task())
        given = {name: value for name, value in vars(self).items() if value != defaults[name]}
        return f"Task({', '.join(f'{name}={_describe(value)}' for name, value in given.items())})"


def function_name(function: Any) -> str:
    """Return the name of a function, of the one inside a partial, or of a module's class."""
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def _describe(value: Any) -> str:
    """Write a field briefly: a function by its name, and a table by its shape."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {_describe(v)}" for name, v in value.items()) + "}"
    if isinstance(value, Tensor):
        return f"tensor of shape {[*value.shape]}" if value.ndim else f"{value.item():g}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return f"{len(value)} rows"
    return function_name(value) if callable(value) else repr(value)


def task_from(arguments: Mapping[str, Any]) -> Task:
    """Return the task that a function's ``arguments`` state, as ``task`` or as its fields.

    Other arguments are ignored. Beside ``task``, a field may only repeat it, or add a ``group``.
    """
    names = [field.name for field in dataclasses.fields(Task)]
    given = {name: arguments[name] for name in names if not is_omitted(arguments.get(name))}
    task = arguments.get("task")
    if task is None:
        return Task(**given)
    expect("task", task, Task, "ratorch.Task(...) or scenario.task")
    if task.group == 1 and "group" in given:
        task = task.replace(group=given.pop("group"))
    for name, value in given.items():
        try:
            repeats_task = getattr(task.replace(**{name: value}), name) == getattr(task, name)
        except InputError:
            repeats_task = False
        if not repeats_task:
            raise InputError(
                f"{name} is given beside task: state it there, as task.replace({name}=)"
            )
    return task
