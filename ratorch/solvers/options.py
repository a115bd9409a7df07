"""The checked arguments of :func:`ratorch.solve`, and the problem that they define."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from ratorch.backends.selection import BACKENDS, backend
from ratorch.errors import InputError, real_number, unknown_name, whole_number
from ratorch.model.link import RX, TX
from ratorch.model.panel import Panel
from ratorch.model.pattern import IsotropicPattern
from ratorch.model.scenes import Scenes
from ratorch.problem.problem import Problem
from ratorch.solvers.codebook import codebook_pair
from ratorch.solvers.methods import METHODS
from ratorch.solvers.multi_user import MultiUserConfig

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
    group: int = 1
    codebook: Any = None
    backend: str = "auto"
    multi_user: MultiUserConfig = field(default_factory=MultiUserConfig)

    def __post_init__(self) -> None:
        _check_choice("method", self.method, METHODS)
        _check_choice("effort", self.effort, EFFORTS)
        _check_choice("rotate", self.rotate, ROTATIONS)
        _check_choice("backend", self.backend, BACKENDS)
        self.max_iterations = whole_number("max_iterations", self.max_iterations)
        self.seed = whole_number("seed", self.seed)
        self.group = whole_number("group", self.group, least=1)
        if self.tolerance is None:
            self.tolerance = self._default_tolerance
        self.tolerance = real_number("tolerance", self.tolerance)
        if self.codebook is not None:
            self.codebook = codebook_pair(self.codebook)
        if METHODS[self.method].single_stream and not self.multi_user.is_link:
            raise InputError(
                f"method: {self.method} is for the capacity of one link; use auto or ao"
            )

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Build the options from arguments of :func:`ratorch.solve`, ignoring the others."""
        names = [entry.name for entry in fields(cls)]
        given = {name: arguments[name] for name in names if name in arguments}
        return cls(**given, multi_user=MultiUserConfig.from_arguments(arguments))

    @property
    def rotates(self) -> tuple[bool, bool]:
        """Whether the transmit and the receive antennas may turn."""
        return ROTATIONS[self.rotate]

    @property
    def iteration_limit(self) -> int:
        """``max_iterations``, or 0 if no antenna may turn."""
        return self.max_iterations if any(self.rotates) else 0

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

    def obstacle(self, scenes: Scenes) -> str:
        """Name the part of the request that has no compiled kernels, or return ``""``."""
        config = self.multi_user
        if config.is_custom:
            return "a custom objective"
        if config.links == 1:
            return ""
        if config.stations > 1:
            return "several base stations"
        if config.controls_power:
            return "power control"
        users_have_several_ports = config.user_panel(scenes).by_port().count > 1
        if users_have_several_ports or self._ends_to_optimise(scenes)[config.user_end]:
            return "users who turn, or have several antennas"
        return ""

    def problem(self, scenes: Scenes) -> Problem:
        """Build the optimisation problem for ``scenes``, on the backend that was selected."""
        single_stream = METHODS[self.method].single_stream
        objective = self.multi_user.make_objective(scenes, single_stream)
        # The compiled kernels for one link also handle linked antennas, with no objective.
        is_compiled_link = self.backend != "torch" and self.multi_user.is_link
        if objective is None or is_compiled_link:
            return backend(self.backend).of(
                scenes, self.group, rotates=self.rotates, single_stream=single_stream
            )
        return backend(self.backend, general=True).of(
            scenes,
            self.group,
            rotates=self._ends_to_optimise(scenes),
            panel_counts=self.multi_user.panel_counts,
            station_end=self.multi_user.station_end,
            objective=objective,
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the options as values that JSON can hold."""
        values = dict(vars(self))
        del values["multi_user"]
        if self.codebook is not None:
            values["codebook"] = [repr(codebook) for codebook in self.codebook]
        return values | self.multi_user.to_dict()

    @property
    def _default_tolerance(self) -> float:
        return METHODS[self.method].tolerance * EFFORTS[self.effort]

    def _ends_to_optimise(self, scenes: Scenes) -> tuple[bool, bool]:
        """Return :attr:`rotates` without an end whose rotation cannot change the channel.

        If that would leave no end, both stay, so that the search runs and reports as usual.
        """
        tx = self.rotates[TX] and _rotation_matters(scenes.tx)
        rx = self.rotates[RX] and _rotation_matters(scenes.rx)
        return (tx, rx) if tx or rx else self.rotates


def _check_choice(name: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise unknown_name(name, value, known)


def _rotation_matters(panel: Panel) -> bool:
    """Tell whether the panel's antennas can turn in a way that changes their gains."""
    is_isotropic = panel.element.plain and type(panel.pattern) is IsotropicPattern
    return panel.element.rolls or (panel.max_zenith > 0 and not is_isotropic)
