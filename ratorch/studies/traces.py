"""The record of one start's run in a comparison, and the names of the built-in starts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

LEARNED_STARTS = ("learned-fast", "learned")
# The starts that AO can have without a network or a search. The paper's is upright.
SIMPLE_STARTS = ("upright", "random", "line-of-sight", "spread")
# The order decides each start's line style.
BUILT_IN_STARTS = (
    *LEARNED_STARTS,
    "annealed",
    *SIMPLE_STARTS,
    "nearest-neighbour",
    "random-restarts",
)
# The stages of a run that are reported, and the column of each in the history.
STAGES = {"start": 0, "one_iteration": 1, "converged": -1}


class Trace(NamedTuple):
    """The solver's run from one start, for ``T`` iterations on ``B`` scenes.

    Attributes:
        history: ``[B, T + 1]`` capacity at the start and after each iteration [bit/s/Hz].
        seconds: ``[T + 1]`` the time that all scenes together took up to each of those.
    """

    history: NDArray[np.float64]
    seconds: NDArray[np.float64]

    def stage(self, name: str) -> NDArray[np.float64]:
        """Return the capacities ``[B]`` at one of the ``STAGES``."""
        return self.history[:, min(STAGES[name], len(self.seconds) - 1)]

    def iterations_to(self, target: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return each scene's first iteration at or above ``target`` ``[B]``, or NaN if none is."""
        reached = self.history >= target[:, None]
        return np.where(reached.any(1), reached.argmax(1), math.nan)

    def seconds_to(self, mean: float) -> float:
        """Return the time at which the mean capacity first reaches ``mean``, or NaN if never."""
        (reached,) = np.nonzero(self.history.mean(0) >= mean)
        return float(self.seconds[reached[0]]) if len(reached) else math.nan

    def seconds_to_match(self, other: "Trace", tolerance: float) -> float:
        """Return the time until the mean is within ``tolerance`` of the final mean of ``other``."""
        return self.seconds_to(other.history.mean(0)[-1] - tolerance)

    def then(self, other: "Trace") -> "Trace":
        """Append the run ``other`` as a restart, which keeps each scene's best capacity so far."""
        history = np.maximum(other.history, self.history[:, -1:])
        seconds = np.concatenate([self.seconds, self.seconds[-1] + other.seconds])
        return Trace(np.hstack([self.history, history]), seconds)

    def until(self, seconds: float) -> "Trace":
        """Cut the run at the end of the iteration during which ``seconds`` have passed."""
        length = int(np.searchsorted(self.seconds, seconds)) + 1
        return Trace(self.history[:, :length], self.seconds[:length])
