"""The outcome of a comparison of starts: its figures of merit, verdict, tables and plots."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ratorch.figures import figure
from ratorch.files.decoding.table import write_table
from ratorch.storage import PathLike, check_outputs
from ratorch.studies.statistics import mean_and_margin
from ratorch.version import __version__

VERSION = 2
_VIEWS = ("iterations", "time", "distribution")
_TARGETS = {"99": 0.99, "99.9": 0.999}
# The stages of a run that are reported, and their columns in its history.
_STAGES = {"start": 0, "one_iteration": 1, "converged": -1}


class Trace(NamedTuple):
    """One start's run on all scenes."""

    history: NDArray[np.float64]  # [B, T + 1] capacity after each iteration
    seconds: NDArray[np.float64]  # [T + 1] time for all scenes up to there

    def stage(self, name: str) -> NDArray[np.float64]:
        """``[B]`` capacities at one of the reported stages."""
        return self.history[:, min(_STAGES[name], len(self.seconds) - 1)]

    def iterations_to(self, target: NDArray[np.float64]) -> NDArray[np.float64]:
        """``[B]`` first iteration at or above ``target``; NaN if there is none."""
        reached = self.history >= target[:, None]
        return np.where(reached.any(1), reached.argmax(1), math.nan)

    def then(self, other: "Trace") -> "Trace":
        """This run and then ``other``, keeping each scene's best so far."""
        history = np.maximum(other.history, self.history[:, -1:])
        seconds = np.concatenate([self.seconds, self.seconds[-1] + other.seconds])
        return Trace(np.hstack([self.history, history]), seconds)

    def until(self, seconds: float) -> "Trace":
        """The run up to the end of the iteration in which ``seconds`` pass."""
        length = int(np.searchsorted(self.seconds, seconds)) + 1
        return Trace(self.history[:, :length], self.seconds[:length])


def report_files(folder: Path) -> list[Path]:
    """The files that :meth:`Comparison.save` writes."""
    tables = (f"{name}.csv" for name in ("summary", "scenes", "curves"))
    figures = (f"{view}.{suffix}" for view in _VIEWS for suffix in ("pdf", "png"))
    return [folder / name for name in (*tables, *figures)]


@dataclass(frozen=True)
class Comparison:
    """What :func:`ratorch.compare` returns.

    Attributes:
        traces: For each start, ``history`` ``[B, T + 1]`` and ``seconds`` ``[T + 1]``.
        settings: The solver's options.
        has_path: ``[B]`` which scenes have a path. Only those enter the means, the verdict and
            the figures. By default they are the ones in which some start found a signal.
    """

    traces: dict[str, Trace]
    settings: dict[str, Any]
    has_path: NDArray[np.bool_] | None = None

    @property
    def best(self) -> NDArray[np.float64]:
        """``[B]`` the best capacity that any start led to."""
        return np.max([trace.stage("converged") for trace in self.traces.values()], axis=0)

    @property
    def _counted(self) -> NDArray[np.bool_]:
        if self.has_path is not None:
            return self.has_path
        signal = self.best != 0
        return signal if signal.any() else ~signal

    def _scored(self) -> "Comparison":
        """The comparison on the scenes that count. Times stay those of all scenes."""
        rows = self._counted
        traces = {name: Trace(t.history[rows], t.seconds) for name, t in self.traces.items()}
        return Comparison(traces, self.settings)

    def summary(self) -> dict[str, dict[str, float]]:
        """For each start, the columns of ``summary.csv``.

        ``*_vs_learned`` is the mean of this start's capacity less the learned one's on the same
        scene, and ``*_ci95`` half the width of its interval. ``iterations_to_*`` is a mean over the
        scenes that get there, and ``never_*`` the share of those that do not. ``scenes`` is
        the number in the means, and ``scenes_without_path`` the number left out.
        """
        table, scored = {}, self._scored()
        counts = {"scenes": len(scored.best), "scenes_without_path": int((~self._counted).sum())}
        for name, trace in scored.traces.items():
            row = {stage: float(trace.stage(stage).mean()) for stage in _STAGES}
            for label, share in _TARGETS.items():
                needed = trace.iterations_to(share * scored.best)
                never = np.isnan(needed)
                row[f"iterations_to_{label}"] = (
                    math.nan if never.all() else float(needed[~never].mean())
                )
                row[f"never_{label}"] = float(never.mean())
            row["start_seconds"], row["seconds"] = trace.seconds[[0, -1]].tolist()
            for stage in _STAGES:
                lead = trace.stage(stage) - scored.traces["learned"].stage(stage)
                row[f"{stage}_vs_learned"], row[f"{stage}_ci95"] = mean_and_margin(lead)
            table[name] = row | counts
        return table

    def verdict(self) -> str:
        """In plain words, whether the learned start or a simple one wins."""
        rivals = self.summary()
        ours = rivals.pop("learned")
        name = max(rivals, key=lambda rival: rivals[rival]["converged"])
        lead, margin = rivals[name]["converged_vs_learned"], rivals[name]["converged_ci95"]
        amount = f"{abs(lead):.3f} +- {margin:.3f} bit/s/Hz"
        # A smaller difference only shows where each run happened to stop.
        level = max(10 * self.settings["tolerance"], 1e-4 * ours["converged"])
        tied = [
            rival
            for rival, row in rivals.items()
            if abs(row["converged_vs_learned"]) + row["converged_ci95"] <= level
        ]
        if name in tied:
            fastest = min(tied, key=lambda rival: rivals[rival]["seconds"])
            if rivals[fastest]["seconds"] < ours["seconds"]:
                return (
                    f"A simple start wins on time: {fastest} ends level with learned, and sooner."
                )
            return f"The learned start wins on time only: {fastest} ends level with it, but later."
        if lead > margin:
            return f"A simple start wins: {name} ends {amount} above the learned start."
        if -lead > margin:
            return f"The learned start wins: it ends {amount} above the next best, {name}."
        side = "above" if lead > 0 else "below"
        return f"These scenes cannot tell: {name} ends {amount} {side} the learned start."

    def save(self, out: PathLike) -> None:
        """Write ``summary.csv``, ``scenes.csv``, ``curves.csv`` and three figures to a folder."""
        folder, table, best = Path(out), self.summary(), self.best
        check_outputs(report_files(folder))
        stamp = (VERSION, __version__, json.dumps(self.settings))
        write_table(
            folder / "summary.csv",
            ("init", *table["learned"], "format_version", "ratorch_version", "settings"),
            ((name, *row.values(), *stamp) for name, row in table.items()),
        )
        scenes, curves = [], []
        for name, trace in self.traces.items():
            columns = [trace.stage(stage) for stage in _STAGES]
            columns += [best, *(trace.iterations_to(share * best) for share in _TARGETS.values())]
            scenes += [
                (name, index, *row) for index, row in enumerate(np.stack(columns, 1).tolist())
            ]
            means = trace.history[self._counted].mean(0)
            points = zip(trace.seconds.tolist(), means.tolist(), strict=True)
            curves += [(name, index, *point) for index, point in enumerate(points)]
        reach = (f"iterations_to_{label}" for label in _TARGETS)
        write_table(
            folder / "scenes.csv", ("init", "scene", *_STAGES, "best_found", *reach), scenes
        )
        write_table(
            folder / "curves.csv", ("init", "iteration", "seconds", "capacity_mean"), curves
        )
        for view in _VIEWS:
            self._draw(view, folder)

    def _draw(self, view: str, folder: Path) -> None:
        scored = self._scored()
        best = scored.best
        with figure(folder / f"{view}.pdf", folder / f"{view}.png") as canvas:
            axes = canvas.subplots()
            for name, trace in scored.traces.items():
                x: Any = np.arange(len(trace.seconds))
                y = trace.history.mean(0)
                if view == "time":
                    x = 1e3 * trace.seconds / len(self.best)
                elif view == "distribution":
                    shares = np.divide(
                        trace.stage("converged"), best, np.ones_like(best), where=best > 0
                    )
                    x, y = 100 * np.sort(shares), np.arange(1, len(best) + 1) / len(best)
                axes.plot(x, y, label=name, markevery=0.12)
            if view == "distribution":
                axes.set(
                    xlabel="Converged capacity (% of the best found)",
                    ylabel="Share of scenes below",
                )
            else:
                xlabel = "Iteration" if view == "iterations" else "Time for a scene (ms)"
                axes.set(xlabel=xlabel, ylabel="Mean capacity (bit/s/Hz)")
                # Poor starts would squeeze the part of interest into a sliver.
                low = min(trace.stage("one_iteration").mean() for trace in scored.traces.values())
                axes.set_ylim(bottom=low - 0.3 * (best.mean() - low) - 1e-3)
            canvas.legend(loc="outside upper center", ncols=3)
