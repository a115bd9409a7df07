"""The arguments of :func:`ratorch.solve`, checked."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ratorch.errors import InputError, unknown, whole_number
from ratorch.solvers import METHODS
from ratorch.solvers.codebook import Codebook

# For each effort, the number of starts and the factor on the method's tolerance.
EFFORTS = {"normal": (1, 1.0), "thorough": (24, 0.02)}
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

    def __post_init__(self) -> None:
        for name, known in (("method", METHODS), ("effort", EFFORTS), ("rotate", ROTATIONS)):
            if not isinstance(value := getattr(self, name), str) or value not in known:
                raise unknown(name, value, known)
        self.max_iterations = whole_number("max_iterations", self.max_iterations)
        self.seed = whole_number("seed", self.seed)
        self.group = whole_number("group", self.group, least=1)
        if self.tolerance is None:
            self.tolerance = METHODS[self.method].tolerance * EFFORTS[self.effort][1]
        if not isinstance(self.tolerance, Real) or not 0 <= float(self.tolerance) < math.inf:
            raise InputError(f"tolerance must be a number, 0 or more, not {self.tolerance!r}")
        self.tolerance = float(self.tolerance)
        if self.codebook is not None:
            pair = isinstance(self.codebook, tuple | list) and len(self.codebook) == 2
            if not (pair and all(isinstance(book, Codebook) for book in self.codebook)):
                book = (
                    self.codebook
                    if isinstance(self.codebook, Codebook)
                    else Codebook(self.codebook)
                )
                self.codebook = (book, book)

    @property
    def turns(self) -> tuple[bool, bool]:
        """Whether the transmit and the receive antennas turn."""
        return ROTATIONS[self.rotate]

    @property
    def iteration_limit(self) -> int:
        """``max_iterations``, or 0 if nothing turns."""
        return self.max_iterations if any(self.turns) else 0

    @property
    def runs(self) -> int:
        """From how many starts each problem is searched."""
        return EFFORTS[self.effort][0] if self.iteration_limit else 1

    def plain(self) -> dict[str, Any]:
        """The options as values that JSON can hold."""
        return vars(self) | {"codebook": self.codebook and [repr(book) for book in self.codebook]}
