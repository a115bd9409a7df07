"""The arguments of :func:`ratorch.solve`, checked."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from ratorch.backends.selection import BACKENDS, backend
from ratorch.errors import InputError, real_number, unknown_name, whole_number
from ratorch.model.panel import Panel
from ratorch.model.pattern import IsotropicPattern
from ratorch.model.scenes import Scenes
from ratorch.problem.problem import Problem
from ratorch.solvers.codebook import codebook_pair
from ratorch.solvers.methods import METHODS
from ratorch.solvers.multi_user import MultiUserConfig

# For each effort, the factor on the method's tolerance.
EFFORTS = {"normal": 1.0, "thorough": 0.01}
ROTATIONS = {"both": (True, True), "tx": (True, False), "rx": (False, True), "none": (False, False)}


@dataclass
class Options:
    """How to search; :func:`ratorch.solve` describes each field."""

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
        choices: dict[str, Collection[str]] = {
            "method": METHODS,
            "effort": EFFORTS,
            "rotate": ROTATIONS,
            "backend": BACKENDS,
        }
        for name, known in choices.items():
            if not isinstance(value := getattr(self, name), str) or value not in known:
                raise unknown_name(name, value, known)
        self.max_iterations = whole_number("max_iterations", self.max_iterations)
        self.seed = whole_number("seed", self.seed)
        self.group = whole_number("group", self.group, least=1)
        if self.tolerance is None:
            self.tolerance = METHODS[self.method].tolerance * EFFORTS[self.effort]
        self.tolerance = real_number("tolerance", self.tolerance)
        if self.codebook is not None:
            self.codebook = codebook_pair(self.codebook)
        if METHODS[self.method].single_stream and not self.multi_user.is_link:
            raise InputError(
                f"method: {self.method} is for the capacity of one link; use auto or ao"
            )

    @property
    def rotates(self) -> tuple[bool, bool]:
        """Whether the transmit and the receive antennas turn."""
        return ROTATIONS[self.rotate]

    @property
    def iteration_limit(self) -> int:
        """``max_iterations``, or 0 if nothing turns."""
        return self.max_iterations if any(self.rotates) else 0

    @property
    def usual_tolerance(self) -> float:
        """What the tolerance would be at normal effort."""
        usual = METHODS[self.method].tolerance
        return usual if self.tolerance == usual * EFFORTS[self.effort] else self.tolerance

    @property
    def thorough(self) -> bool:
        """Whether further runs are wanted."""
        return self.effort == "thorough" and self.iteration_limit > 0

    def obstacle(self, scenes: Scenes) -> str:
        """What of the request has no compiled kernels, if anything."""
        multi_user = self.multi_user
        if multi_user.is_custom:
            return "an objective of your own"
        if multi_user.users == 1:
            return "linked antennas on one link" * bool(
                scenes.tx.antenna_groups.is_linked or scenes.rx.antenna_groups.is_linked
            )
        end = 1 - multi_user.station_end
        if (scenes.tx, scenes.rx)[end].by_port().count > 1 or self._turning(scenes)[end]:
            return "users who turn, or have several antennas"
        return ""

    def problem(self, scenes: Scenes) -> Problem:
        """``scenes`` as the search sees them."""
        single = METHODS[self.method].single_stream
        if (goal := self.multi_user.make_objective(scenes, single)) is None:
            return backend(self.backend).of(
                scenes, self.group, rotates=self.rotates, single_stream=single
            )
        settings = {
            "rotates": self._turning(scenes),
            "panel_counts": self.multi_user.panel_counts,
            "objective": goal,
        }
        return backend(self.backend, general=True).of(scenes, self.group, **settings)

    def to_dict(self) -> dict[str, Any]:
        """The options as values that JSON can hold."""
        values = vars(self) | {"codebook": self.codebook and [repr(book) for book in self.codebook]}
        return {k: v for k, v in values.items() if k != "multi_user"} | self.multi_user.to_dict()

    def _turning(self, scenes: Scenes) -> tuple[bool, bool]:
        """As :attr:`rotates`, less an end whose rotation changes nothing, unless both do not."""
        tx, rx = (
            rotates and (p.element.rolls or (p.max_zenith > 0 and not _all_round(p)))
            for p, rotates in zip((scenes.tx, scenes.rx), self.rotates, strict=True)
        )
        return (tx, rx) if tx or rx else self.rotates


def _all_round(panel: Panel) -> bool:
    return panel.element.plain and type(panel.pattern) is IsotropicPattern
