"""The arguments of :func:`ratorch.solve`, checked."""

from dataclasses import dataclass
from typing import Any

from ratorch.errors import real_number, unknown, whole_number
from ratorch.solvers.codebook import Codebook
from ratorch.solvers.methods import METHODS
from ratorch.solvers.restarts import Restarts

# For each effort, the further runs and the factor on the method's tolerance.
EFFORTS = {"normal": (Restarts(0, 0), 1.0), "thorough": (Restarts(4, 6), 0.01)}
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
        self.tolerance = real_number("tolerance", self.tolerance)
        if self.codebook is not None:
            books = self.codebook
            if not (
                isinstance(books, tuple | list) and len(books) == 2 and all(map(_is_book, books))
            ):
                books = (books, books)
            self.codebook = tuple(b if isinstance(b, Codebook) else Codebook(b) for b in books)

    @property
    def turns(self) -> tuple[bool, bool]:
        """Whether the transmit and the receive antennas turn."""
        return ROTATIONS[self.rotate]

    @property
    def iteration_limit(self) -> int:
        """``max_iterations``, or 0 if nothing turns."""
        return self.max_iterations if any(self.turns) else 0

    def restarts(self) -> Restarts:
        """The further runs of the method."""
        return EFFORTS[self.effort][0] if self.iteration_limit else Restarts(0, 0)

    def codebook_restarts(self, antennas: int) -> Restarts:
        """The further runs in a codebook. Small arrays need more of them, and can afford more."""
        rounds = 4 + self.restarts().rounds if self.codebook and self.iteration_limit else 0
        return Restarts(rounds, min(max(4096 // antennas**2, 4), 96) if rounds else 0)

    def plain(self) -> dict[str, Any]:
        """The options as values that JSON can hold."""
        return vars(self) | {"codebook": self.codebook and [repr(book) for book in self.codebook]}


def _is_book(value: Any) -> bool:
    return isinstance(value, Codebook) or getattr(value, "ndim", 0) == 2
