"""The arguments of :func:`ratorch.solve`, checked."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from ratorch.errors import real_number, unknown, whole_number
from ratorch.kernels.backends import BACKENDS, backend
from ratorch.kernels.problem import Problem
from ratorch.model.scenes import Scenes
from ratorch.solvers.codebook import codebook_pair
from ratorch.solvers.methods import METHODS

# For each effort, the factor on the method's tolerance.
EFFORTS = {"normal": 1.0, "thorough": 0.01}
ROTATIONS = {"both": (True, True), "tx": (True, False), "rx": (False, True), "none": (False, False)}


@dataclass
class Options:
    """How to search; :func:`ratorch.solve` describes each field."""

    method: str
    effort: str
    rotate: str
    max_iterations: int
    tolerance: Any
    seed: int
    group: int
    codebook: Any
    backend: str

    def __post_init__(self) -> None:
        choices: dict[str, Collection[str]] = {
            "method": METHODS,
            "effort": EFFORTS,
            "rotate": ROTATIONS,
            "backend": BACKENDS,
        }
        for name, known in choices.items():
            if not isinstance(value := getattr(self, name), str) or value not in known:
                raise unknown(name, value, known)
        self.max_iterations = whole_number("max_iterations", self.max_iterations)
        self.seed = whole_number("seed", self.seed)
        self.group = whole_number("group", self.group, least=1)
        if self.tolerance is None:
            self.tolerance = METHODS[self.method].tolerance * EFFORTS[self.effort]
        self.tolerance = real_number("tolerance", self.tolerance)
        if self.codebook is not None:
            self.codebook = codebook_pair(self.codebook)

    @property
    def turns(self) -> tuple[bool, bool]:
        """Whether the transmit and the receive antennas turn."""
        return ROTATIONS[self.rotate]

    @property
    def iteration_limit(self) -> int:
        """``max_iterations``, or 0 if nothing turns."""
        return self.max_iterations if any(self.turns) else 0

    @property
    def thorough(self) -> bool:
        """Whether further runs are wanted."""
        return self.effort == "thorough" and self.iteration_limit > 0

    def problem(self, scenes: Scenes) -> Problem:
        """``scenes`` as the search sees them."""
        single = METHODS[self.method].single_stream
        return backend(self.backend).of(scenes, self.group, turns=self.turns, single_stream=single)

    def plain(self) -> dict[str, Any]:
        """The options as values that JSON can hold."""
        return vars(self) | {"codebook": self.codebook and [repr(book) for book in self.codebook]}
