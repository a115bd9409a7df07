"""The verdict of a comparison: in plain words, whether the learned start is worth its time."""

import math
from dataclasses import dataclass

from ratorch.studies.statistics import mean_and_margin
from ratorch.studies.traces import (
    BUILT_IN_NAMES,
    DISPLACED_NETWORK,
    SEARCHES,
    Array,
    Trace,
    best_simple_start,
)


@dataclass(frozen=True)
class Verdict:
    """Writes the verdict on the traces of a comparison.

    It judges the user's network, or else the small shipped one. Each rival gets the same time.

    Attributes:
        traces: For each start, its run on the problems that count.
        problem_count: The number of problems that were timed, whether they count or not.
        method: The solver that ran from each start.
        tolerance: The solver's stopping tolerance.
        stored: The starts that were read from files, whose cost is unknown.
        unit: That of the objective, if it is known.
    """

    traces: dict[str, Trace]
    problem_count: int
    method: str
    tolerance: float
    stored: tuple[str, ...]
    unit: str

    def __str__(self) -> str:
        return "\n".join(filter(None, [self.headline(), self._on_starts(), self._on_searches()]))

    def headline(self) -> str:
        """Answer the user's question in one line."""
        subject = "the learned start" + ("" if self._name == "learned" else f" ({self._name})")
        rivals = "AO's own starts" if self.method == "ao" else "the simple starts"
        return f"Does {subject} beat {rivals}? {self._answer()}"

    @property
    def _name(self) -> str:
        is_users = DISPLACED_NETWORK in self.traces or "learned-fast" not in self.traces
        return "learned" if is_users else "learned-fast"

    @property
    def _network(self) -> Trace:
        return self.traces[self._name]

    @property
    def _stages(self) -> list[int]:
        """Those at which the network is judged: alone, after one iteration, and at its best."""
        best = self._network.best_stage
        return sorted({0, min(1, best), best})

    def _race(self, stage: int) -> tuple[Array, str, Array]:
        """Return the network's values at a stage, and the name and the values of its best rival."""
        rival = best_simple_start(self.traces, self._network.seconds[stage])
        return self._network.history[:, stage], *rival

    def _answer(self) -> str:
        races = [self._race(stage) for stage in self._stages]
        *earlier, last = (self._sign(ours, theirs) for ours, _, theirs in races)
        ours, rival, theirs = races[-1]
        if math.isnan(ours.mean() + theirs.mean()):
            return "It cannot be told, since too many of the problems are infeasible."
        if last > 0:
            return "Yes, when each gets the same time."
        if 1 in earlier:
            return "Only when time is short."
        if last < 0:
            return f"No: in the same time, {rival} does better."
        return f"These scenes cannot tell it from {rival}, when both get the same time."

    def _on_starts(self) -> str:
        clauses = []
        for stage in self._stages:
            ours, rival, theirs = self._race(stage)
            when = {0: "alone", 1: "after one iteration"}.get(stage, "at its best")
            time = self._ms(self._network.seconds[stage])
            clauses.append(f"{when} ({time}) it is {self._compare(ours, theirs)} {rival}")
        return f"Against the best simple start at equal times, {_join(clauses)}."

    def _on_searches(self) -> str:
        """Set the searches, and the best of the user's starts, against the network at its best."""
        stage, names = self._network.best_stage, [n for n in SEARCHES if n in self.traces]
        if others := [name for name in self.traces if name not in BUILT_IN_NAMES]:
            names.append(max(others, key=self._final_merit))
        clauses = []
        for name in names:
            trace = self.traces[name]
            cost = f"in {self._ms(trace.seconds[-1])}"
            if name in self.stored:
                cost = "but was read from a file, so its time is unknown"
            difference = self._compare(trace.stage("converged"), self._network.history[:, stage])
            subject = name if name in SEARCHES else f"your start {name}"
            clauses.append(f"{subject} ends {difference} that best {cost}")
        return f"For comparison, {_join(clauses)}." if clauses else ""

    def _final_merit(self, name: str) -> float:
        merit = self._network.sign * self.traces[name].stage("converged").mean()
        return -math.inf if math.isnan(merit) else merit

    def _sign(self, values: Array, others: Array) -> int:
        """Return 1 or -1 if ``values`` are significantly better or worse, and otherwise 0."""
        mean, margin = mean_and_margin(self._network.sign * (values - others))
        # A smaller difference only shows where each run happened to stop.
        size = abs(values.mean())
        negligible = max(10 * self.tolerance * min(size, 1), 1e-4 * size)
        return int(math.copysign(1, mean)) if abs(mean) > margin and abs(mean) > negligible else 0

    def _compare(self, values: Array, others: Array) -> str:
        """Write a difference with its 95% confidence interval, to go before the other's name."""
        mean, margin = mean_and_margin(values - others)
        if math.isnan(mean):
            return "not comparable, for infeasible problems, with"
        digits = ".2f" if self.unit else ".3g"
        interval = "" if math.isnan(margin) else f" +- {margin:{digits}}"
        unit = "dB" if self.unit == "dBm" else self.unit
        words = f"{abs(mean):{digits}}{interval} {unit}".rstrip()
        if self._network.sign > 0:
            return f"{words} {'above' if mean >= 0 else 'below'}"
        return f"{words} {'worse' if mean > 0 else 'better'} than"

    def _ms(self, seconds: float) -> str:
        """Write the time of all problems as milliseconds for one."""
        return f"{1e3 * seconds / self.problem_count:.2f} ms"


def _join(clauses: list[str]) -> str:
    return ", and ".join(filter(None, [", ".join(clauses[:-1]), clauses[-1]]))
