"""The checked arguments of :func:`ratorch.solve`, and the problem that they define."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from ratorch.backends.selection import BACKENDS, backend
from ratorch.backends.torch.nonlinear_problem import TorchNonlinearProblem
from ratorch.errors import InputError, real_number, unknown_name, whole_number
from ratorch.model.link import RX, TX
from ratorch.model.panel import Panel
from ratorch.model.pattern import IsotropicPattern
from ratorch.model.scenes import Scenes
from ratorch.problem.problem import Problem
from ratorch.solvers.codebook import codebook_pair
from ratorch.solvers.methods import METHODS
from ratorch.solvers.policy import THOROUGH_FACTOR
from ratorch.tasks.objectives import controls_power, make_objective
from ratorch.tasks.programs import make_program, needs_program
from ratorch.tasks.task import Task, task_from

# For each value of ``effort``, the factor on the method's default tolerance.
EFFORTS = {"normal": 1.0, "thorough": 0.01}
# For each value of ``rotate``, whether the transmit and the receive antennas turn.
ROTATIONS = {"both": (True, True), "tx": (True, False), "rx": (False, True), "none": (False, False)}


@dataclass
class Options:
    """The settings of a search. :func:`ratorch.solve` describes each field."""

    method: str = "auto"
    effort: str = "normal"
    rotate: str = "both"
    max_iterations: int = 100
    tolerance: Any = None
    seed: int = 0
    codebook: Any = None
    backend: str = "auto"
    task: Task = field(default_factory=Task)

    def __post_init__(self) -> None:
        _check_choice("method", self.method, METHODS)
        _check_choice("effort", self.effort, EFFORTS)
        _check_choice("rotate", self.rotate, ROTATIONS)
        _check_choice("backend", self.backend, BACKENDS)
        self.max_iterations = whole_number("max_iterations", self.max_iterations)
        self.seed = whole_number("seed", self.seed)
        if self.tolerance is None:
            self.tolerance = self._default_tolerance
        self.tolerance = real_number("tolerance", self.tolerance)
        if self.codebook is not None:
            self.codebook = codebook_pair(self.codebook)
        if METHODS[self.method].single_stream and not self.task.is_link:
            raise InputError(
                f"method: {self.method} is for the capacity of one link; use auto or ao"
            )

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Build the options from arguments of :func:`ratorch.solve`, ignoring the others."""
        names = [entry.name for entry in fields(cls)]
        given = {name: arguments[name] for name in names if name in arguments}
        given["task"] = task_from(arguments)
        return cls(**given)

    @property
    def rotates(self) -> tuple[bool, bool]:
        """Whether the transmit and the receive antennas may turn."""
        return ROTATIONS[self.rotate]

    @property
    def iteration_limit(self) -> int:
        """``max_iterations``, or 0 if nothing may change the channels."""
        return self.max_iterations if any(self.rotates) or self.task.place else 0

    @property
    def usual_tolerance(self) -> float:
        """The tolerance that the same call would have at normal effort [bit/s/Hz]."""
        if self.tolerance == self._default_tolerance:
            return METHODS[self.method].tolerance
        return self.tolerance

    @property
    def thorough(self) -> bool:
        """Whether the search goes on after its first run."""
        return self.effort == "thorough" and self.iteration_limit > 0

    def moving_ends(self, scenes: Scenes) -> list[int]:
        """List the ends whose pose or positions are optimised."""
        return [end for end in (TX, RX) if self.rotates[end] and scenes.panels[end].moves]

    def is_nonlinear(self, scenes: Scenes) -> bool:
        """Tell whether the problem has constraints, or other variables than the orientations."""
        return needs_program(self.task) or bool(self.moving_ends(scenes))

    def simpler_task(self, scenes: Scenes) -> Task | None:
        """Return a built-in task whose optimum is a good start for this one, if it needs any.

        The search with variables or constraints is slow, and a built-in one is far faster. Most
        such tasks want a good channel for every user, as the min rate does.
        """
        task = self.task
        is_searched = self.method == "auto" and self.iteration_limit and len(scenes)
        if not (is_searched and needs_program(task)) or task.place or self.moving_ends(scenes):
            return None
        if not task.is_custom:
            return task.replace(variables=None, constraints=None, data=None)
        ports = scenes.panels[task.layout.user_end].by_port().count
        objective = "min-rate" if task.stations == 1 and ports == 1 else None
        return Task(task.users, objective, task.direction, stations=task.stations, group=task.group)

    def obstacle(self, scenes: Scenes) -> str:
        """Name the part of the request that has no compiled kernels, or return ``""``."""
        task, user_end = self.task, self.task.layout.user_end
        if task.is_custom:
            return "a custom objective"
        if self.is_nonlinear(scenes):
            return "variables or constraints" if needs_program(task) else "panels that tilt or move"
        if task.is_link:
            return ""
        if task.stations > 1:
            return "several base stations"
        if controls_power(task):
            return "power control"
        if scenes.panels[user_end].by_port().count > 1 or self._ends_to_optimise(scenes)[user_end]:
            return "users who turn, or have several antennas"
        return "" if make_objective(task, scenes).has_kernels else f"the {task.objective}"

    def problem(self, scenes: Scenes, nonlinear: bool = False) -> Problem:
        """Build the optimisation problem for ``scenes``, on the backend that was selected.

        Args:
            nonlinear: Give it the operations of a nonlinear problem, even if it needs none.
        """
        single_stream, layout = METHODS[self.method].single_stream, self.task.layout
        if self.task.objective == "min-power" and not needs_program(self.task):
            # The scenes' power is no limit, so only a user's function could depend on it.
            scenes = scenes.replace(power=1.0)
        is_nonlinear = nonlinear or self.is_nonlinear(scenes)
        # A link has faster code with no objective. On torch, that cannot link antennas.
        is_plain = not (is_nonlinear or (self.backend == "torch" and _has_linked_antennas(scenes)))
        if self.task.is_link and is_plain:
            return backend(self.backend).of(
                scenes, layout.group, rotates=self.rotates, single_stream=single_stream
            )
        settings: dict[str, Any] = {
            "rotates": self._ends_to_optimise(scenes),
            "panel_counts": layout.panel_counts,
            "station_end": layout.station_end,
            "objective": make_objective(self.task, scenes, single_stream),
        }
        if not is_nonlinear:
            return backend(self.backend, general=True).of(scenes, layout.group, **settings)
        effort = THOROUGH_FACTOR if self.effort == "thorough" else 1
        program = make_program(self.task, scenes, self.moving_ends(scenes), self.tolerance, effort)
        return TorchNonlinearProblem.of(scenes, layout.group, **settings, program=program)

    def to_dict(self) -> dict[str, Any]:
        """Return the options other than the task, as values that JSON can hold."""
        values = vars(self) | {"group": self.task.group}
        del values["task"]
        if self.codebook is not None:
            values["codebook"] = [repr(codebook) for codebook in self.codebook]
        return values

    @property
    def _default_tolerance(self) -> float:
        return METHODS[self.method].tolerance * EFFORTS[self.effort]

    def _ends_to_optimise(self, scenes: Scenes) -> tuple[bool, bool]:
        """Return :attr:`rotates` without an end whose rotation cannot change the channel.

        If that would leave no end, both stay, so that the search runs and reports as usual,
        unless it has a geometry to change.
        """
        tx = self.rotates[TX] and rotation_matters(scenes.tx)
        rx = self.rotates[RX] and rotation_matters(scenes.rx)
        return (tx, rx) if tx or rx or self.task.place or self.moving_ends(scenes) else self.rotates


def _check_choice(name: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise unknown_name(name, value, known)


def _has_linked_antennas(scenes: Scenes) -> bool:
    return any(panel.antenna_groups.is_linked for panel in scenes.panels)


def rotation_matters(panel: Panel) -> bool:
    """Tell whether the panel's antennas can turn in a way that changes their gains."""
    is_isotropic = panel.element.plain and type(panel.pattern) is IsotropicPattern
    return panel.element.rolls or (panel.max_zenith > 0 and not is_isotropic)
