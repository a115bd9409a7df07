"""The verdict of a comparison: in plain words, whether the learned start is worth its time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ratorch.studies.statistics import mean_and_margin
from ratorch.studies.traces import BUILT_IN_STARTS, LEARNED_STARTS, SIMPLE_STARTS, Trace


class CapacityDifference(NamedTuple):
    """How much higher one start ends than another, on the same scenes [bit/s/Hz].

    Attributes:
        margin: Half the width of the 95% confidence interval of ``mean``.
        sign: 1 or -1 if the difference is significant, and otherwise 0.
    """

    mean: float
    margin: float
    sign: int

    def __str__(self) -> str:
        interval = "" if math.isnan(self.margin) else f" +- {self.margin:.2f}"
        return f"{abs(self.mean):.2f}{interval} bit/s/Hz {'above' if self.mean >= 0 else 'below'}"


@dataclass(frozen=True)
class Verdict:
    """Writes the verdict on the traces of a comparison.

    Attributes:
        traces: For each start, its run on the scenes that have a path.
        scene_count: The number of scenes that were timed, with or without a path.
        method: The solver that ran from each start.
        tolerance: The solver's stopping tolerance [bit/s/Hz].
        stored: The starts that were read from files, whose cost is unknown.
    """

    traces: dict[str, Trace]
    scene_count: int
    method: str
    tolerance: float
    stored: tuple[str, ...]

    def __str__(self) -> str:
        first, *other_networks = self._networks
        paragraphs = [[self.headline(), *self._evidence(first)]]
        for network in other_networks:
            answer = f"Does {network} beat them? {self._answer(network)}"
            paragraphs.append([answer, *self._evidence(network)])
        paragraphs += [self._on_annealing(), self._on_other_starts()]
        return "\n".join(line for paragraph in paragraphs for line in paragraph)

    def headline(self) -> str:
        """Answer the user's question in one line, for the first network."""
        network = self._networks[0]
        subject = "the learned start" if network == "learned" else f"the learned start ({network})"
        rivals = "AO's own starts" if self.method == "ao" else "the simple starts"
        return f"Does {subject} beat {rivals}? {self._answer(network)}"

    @property
    def _networks(self) -> list[str]:
        return [name for name in LEARNED_STARTS if name in self.traces]

    @property
    def _best_simple_start(self) -> str:
        present = [name for name in SIMPLE_STARTS if name in self.traces]
        return max(present, key=lambda name: self.traces[name].stage("converged").mean())

    @property
    def _rivals(self) -> list[str]:
        """The paper's start, and the best simple start if that is another one."""
        return list(dict.fromkeys(["upright", self._best_simple_start]))

    def _answer(self, network: str) -> str:
        best = self._best_simple_start
        sign = self._difference(network, best).sign
        # A capacity that is never reached takes NaN seconds, and this comparison is then false.
        is_faster = all(
            self._time_to_match(network, rival) < self._time_to_match(rival, rival)
            for rival in self._rivals
        )
        if sign > 0:
            return "Yes, in capacity and in time." if is_faster else "In capacity, but not in time."
        if sign < 0:
            return f"No: {best} ends higher."
        if is_faster:
            return f"In time only: these scenes cannot tell its capacity from that of {best}."
        return (
            f"No: it saves no time, and these scenes cannot tell its capacity from that of {best}."
        )

    def _evidence(self, network: str) -> list[str]:
        """Give the capacity and the time of ``network`` against each rival, one to a line."""
        lines = []
        for rival in self._rivals:
            name = rival if rival == "upright" else f"{rival}, the best simple start"
            difference = self._difference(network, rival)
            lines.append(f"  It ends {difference} {name}, and {self._race(network, rival)}.")
        network_total = self._ms(self.traces[network].seconds[-1])
        upright_total = self._ms(self.traces["upright"].seconds[-1])
        lines.append(f"  Its whole run takes {network_total}, and upright's {upright_total}.")

        # A simple start may pass upright's capacity early, and only then fall behind.
        simple = [name for name in SIMPLE_STARTS if name in self.traces and name != "upright"]
        network_time = self._time_to_match(network, "upright")
        upright_time = self._time_to_match("upright", "upright")
        times = {name: self._time_to_match(name, "upright") for name in simple}
        sooner = [name for name in simple if times[name] < network_time < upright_time]
        if sooner:
            name = min(sooner, key=times.__getitem__)
            time = self._ms(times[name])
            lines.append(f"  From {name}, upright's capacity is reached sooner still, in {time}.")
        if "random-restarts" in self.traces:
            restarts = self.traces["random-restarts"].until(self.traces[network].seconds[-1])
            difference = self._compare(self.traces[network], restarts)
            lines.append(f"  It ends {difference} random restarts that get the same time.")
        return lines

    def _race(self, network: str, rival: str) -> str:
        """Say how soon ``network`` reaches the capacity at which ``rival`` ends."""
        ours, theirs = self._time_to_match(network, rival), self._time_to_match(rival, rival)
        if math.isnan(ours):
            return "never reaches that capacity"
        if ours < theirs:
            ratio = f"{theirs / ours:.1f} times as fast"
        else:
            ratio = f"{ours / theirs:.1f} times as long"
        return f"reaches that capacity in {self._ms(ours)} against {self._ms(theirs)} ({ratio})"

    def _on_annealing(self) -> list[str]:
        """Say where the annealed start, which needs no network, is better than each network."""
        if "annealed" not in self.traces:
            return []
        lines = ["Is annealing, which needs no network, better?"]
        annealed_time = self.traces["annealed"].seconds[-1]
        for network in self._networks:
            difference = self._difference("annealed", network)
            network_time = self.traces[network].seconds[-1]
            if annealed_time < network_time:
                answer = "in capacity and in time" if difference.sign > 0 else "in time only"
            else:
                answer = "in capacity only" if difference.sign > 0 else "no"
            lines.append(
                f"  Against {network}: {answer}. It ends {difference} it, and its whole run takes "
                f"{self._ms(annealed_time)} against {self._ms(network_time)}."
            )
        return lines

    def _on_other_starts(self) -> list[str]:
        """Set the user's starts, and the nearest neighbour, against the first network."""
        network = self._networks[0]
        network_time = self._ms(self.traces[network].seconds[-1])
        lines = []
        for name, trace in self.traces.items():
            if name in BUILT_IN_STARTS and name != "nearest-neighbour":
                continue
            subject = "The start" if name in BUILT_IN_STARTS else "Your start"
            if name in self.stored:
                cost = "it was read from a file, so its time is unknown"
            else:
                cost = f"its whole run takes {self._ms(trace.seconds[-1])} against {network_time}"
            difference = self._difference(name, network)
            lines.append(f"{subject} {name} ends {difference} {network}; {cost}.")
        return lines

    def _difference(self, name: str, other: str) -> CapacityDifference:
        return self._compare(self.traces[name], self.traces[other])

    def _compare(self, trace: Trace, other: Trace) -> CapacityDifference:
        final, other_final = trace.stage("converged"), other.stage("converged")
        mean, margin = mean_and_margin(final - other_final)
        # A smaller difference only shows where each run happened to stop.
        negligible = max(10 * self.tolerance, 1e-4 * final.mean())
        is_significant = abs(mean) > margin and abs(mean) > negligible
        sign = int(math.copysign(1, mean)) if is_significant else 0
        return CapacityDifference(mean, margin, sign)

    def _time_to_match(self, name: str, rival: str) -> float:
        return self.traces[name].seconds_to_match(self.traces[rival], self.tolerance)

    def _ms(self, seconds: float) -> str:
        """Write the time of all scenes as milliseconds for one."""
        return f"{1e3 * seconds / self.scene_count:.2f} ms"
