"""The record of one start's run in a comparison, and the names of the built-in starts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

LEARNED_STARTS = ("learned-fast", "learned")
# The shipped start "learned" has this name where the user's network has taken its own.
DISPLACED_NETWORK = "learned-large"
# The starts that AO can have without a network or a search. The paper's is upright.
SIMPLE_STARTS = ("upright", "random", "line-of-sight", "spread")
# These are whole solves by the default method, and no starts.
SEARCHES = ("default-search", "robust-search")
# The order decides each start's line style.
BUILT_IN_STARTS = (
    *LEARNED_STARTS,
    "annealed",
    *SIMPLE_STARTS,
    "nearest-neighbour",
    "random-restarts",
)
BUILT_IN_NAMES = (*BUILT_IN_STARTS, DISPLACED_NETWORK, *SEARCHES)
# The stages of a run that are reported, and the column of each in the history.
STAGES = {"start": 0, "one_iteration": 1, "converged": -1}


class Trace(NamedTuple):
    """The solver's run from one start, at ``T + 1`` stages, on ``B`` links, cells or groups.

    Attributes:
        history: ``[B, T + 1]`` the objective at the start and at each later stage. It is NaN where
            a constraint does not hold.
        seconds: ``[T + 1]`` the time that all problems together took up to each of those.
        limits: ``[T + 1]`` the number of iterations at each stage, unless that is its index.
        sign: -1 if a lower objective is better.
    """

    history: Array
    seconds: Array
    limits: Array | None = None
    sign: int = 1

    @property
    def iterations(self) -> Array:
        """``[T + 1]`` the number of iterations at each stage."""
        return np.arange(len(self.seconds)) if self.limits is None else self.limits  # type: ignore[return-value]

    @property
    def best_stage(self) -> int:
        """The first stage with the best mean. On wrongly known scenes, later ones can be worse."""
        return int(np.nan_to_num(self.sign * self.history.mean(0), nan=-math.inf).argmax())

    def stage(self, name: str) -> Array:
        """Return the values ``[B]`` at one of the ``STAGES``."""
        return self.history[:, min(STAGES[name], len(self.seconds) - 1)]

    def within(self, seconds: float) -> Array:
        """Return the values ``[B]`` with the best mean that the run can give in ``seconds``.

        Between two stages they are interpolated, as if only some scenes got the next iteration. A
        run that has not found its start by then is given that start.
        """
        done = max(int(np.searchsorted(self.seconds, seconds, side="right")), 1)
        history = self.history[:, :done]
        if done < len(self.seconds) and seconds > self.seconds[0]:
            share = np.interp(seconds, self.seconds[done - 1 : done + 1], [0, 1])
            between = self.history[:, done - 1 : done + 1] @ np.array([1 - share, share])
            history = np.column_stack([history, between])
        return history[:, self._replace(history=history).best_stage]

    def seconds_to_match(self, other: "Trace", tolerance: float) -> float:
        """Return the time until the mean is within ``tolerance`` of the final mean of ``other``."""
        gaps = self.sign * (self.history.mean(0) - other.history.mean(0)[-1])
        (reached,) = np.nonzero(gaps >= -tolerance)
        return float(self.seconds[reached[0]]) if len(reached) else math.nan

    def then(self, other: "Trace") -> "Trace":
        """Append the run ``other`` as a restart, which keeps each scene's best value so far."""
        history = self.sign * np.fmax(self.sign * other.history, self.sign * self.history[:, -1:])
        seconds = np.concatenate([self.seconds, self.seconds[-1] + other.seconds])
        limits = np.concatenate([self.iterations, self.iterations[-1] + 1 + other.iterations])
        return Trace(np.hstack([self.history, history]), seconds, limits, self.sign)

    def until(self, seconds: float) -> "Trace":
        """Cut the run at the end of the stage during which ``seconds`` have passed."""
        end = int(np.searchsorted(self.seconds, seconds)) + 1
        return Trace(self.history[:, :end], self.seconds[:end], self.iterations[:end], self.sign)


def best_simple_start(traces: dict[str, Trace], seconds: float) -> tuple[str, Array]:
    """Return the simple start that does best within ``seconds``, and its values then."""
    names = [name for name in (*SIMPLE_STARTS, "random-restarts") if name in traces]
    values = {name: traces[name].within(seconds) for name in names}
    merits = [traces[name].sign * values[name].mean() for name in names]
    best = names[np.nan_to_num(merits, nan=-math.inf).argmax()]
    return best, values[best]
