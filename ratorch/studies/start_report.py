"""The outcome of a comparison of starts: its figures of merit, verdict, tables and plots."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from numpy.typing import NDArray

from ratorch.errors import unknown_name
from ratorch.io.decoding.table import write_table
from ratorch.plotting.style import IEEE_COLUMN, figure, line_styles, separate_overlapping_lines
from ratorch.storage import PathLike, check_outputs
from ratorch.studies.statistics import mean_and_margin
from ratorch.version import __version__

VERSION = 3
OUR_STARTS = (
    *("learned", "annealed", "upright", "random", "line-of-sight", "spread"),
    *("nearest-neighbour", "random-restarts"),
)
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

    def seconds_to(self, mean: float) -> float:
        """The time at which the mean capacity first reaches ``mean``; NaN if it never does."""
        (reached,) = np.nonzero(self.history.mean(0) >= mean)
        return float(self.seconds[reached[0]]) if len(reached) else math.nan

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
        stored: The starts that were read from files. Their times are the solver's alone.
    """

    traces: dict[str, Trace]
    settings: dict[str, Any]
    has_path: NDArray[np.bool_] | None = None
    stored: tuple[str, ...] = ()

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
        scene, and ``*_ci95`` half the width of its interval. ``iterations_to_*`` is the median
        over all scenes, NaN unless half get there, and ``never_*`` the share of those that do not.
        ``seconds_to_upright`` is the time until the mean is within the tolerance of where upright's
        ends. ``scenes`` counts those in the means, and ``scenes_without_path`` those left out.
        """
        table, scored = {}, self._scored()
        counts = {"scenes": len(scored.best), "scenes_without_path": int((~self._counted).sum())}
        upright = scored.traces["upright"].history.mean(0)[-1] - self.settings.get("tolerance", 0)
        for name, trace in scored.traces.items():
            row = {stage: float(trace.stage(stage).mean()) for stage in _STAGES}
            for label, share in _TARGETS.items():
                needed = trace.iterations_to(share * scored.best)
                # A mean could only be over the scenes that get there. NaN sorts last.
                row[f"iterations_to_{label}"] = float(np.sort(needed)[(len(needed) - 1) // 2])
                row[f"never_{label}"] = float(np.isnan(needed).mean())
            row["start_seconds"], row["seconds"] = trace.seconds[[0, -1]].tolist()
            for stage in _STAGES:
                lead = trace.stage(stage) - scored.traces["learned"].stage(stage)
                row[f"{stage}_vs_learned"], row[f"{stage}_ci95"] = mean_and_margin(lead)
            table[name] = row | counts | {"seconds_to_upright": trace.seconds_to(upright)}
        return table

    def verdict(self) -> str:
        """In plain words, which start wins, and where the search's own beats the network."""
        return " ".join(filter(None, (self._winner(), self._against_annealed())))

    def _level(self, converged: float) -> float:
        """A smaller difference only shows where each run happened to stop."""
        return max(10 * self.settings["tolerance"], 1e-4 * converged)

    def _against_annealed(self) -> str:
        table = self.summary()
        if "annealed" not in table:
            return ""
        ours, theirs = table["learned"], table["annealed"]
        moments = {"start": "before the first iteration", "converged": "at the end"}
        wins = [
            f"{moment} (by {lead:.2f} bit/s/Hz)"
            for stage, moment in moments.items()
            if (lead := theirs[f"{stage}_vs_learned"]) > self._level(ours["converged"])
            and lead > theirs[f"{stage}_ci95"]
        ]
        times = [np.nan_to_num(row["seconds_to_upright"], nan=math.inf) for row in (theirs, ours)]
        if times[0] < times[1]:
            wins.append("in the time to upright's final capacity")
        if not wins:
            return "Annealing is not ahead of the network here."
        listed = " and ".join(filter(None, (", ".join(wins[:-1]), wins[-1])))
        return f"The annealed start, which the search makes itself, beats the network {listed}."

    def _winner(self) -> str:
        rivals = self.summary()
        ours = rivals.pop("learned")
        name = max(rivals, key=lambda rival: rivals[rival]["converged"])
        lead, margin = rivals[name]["converged_vs_learned"], rivals[name]["converged_ci95"]
        amount = f"{abs(lead):.3f} +- {margin:.3f} bit/s/Hz"
        level = self._level(ours["converged"])
        tied = [
            rival
            for rival, row in rivals.items()
            if abs(row["converged_vs_learned"]) + row["converged_ci95"] <= level
        ]
        if name in tied:
            timed = [rival for rival in tied if rival not in self.stored]
            if not timed:
                return f"These scenes cannot tell: {name} ends level with the learned start."
            fastest = min(timed, key=lambda rival: rivals[rival]["seconds"])
            if rivals[fastest]["seconds"] < ours["seconds"]:
                return (
                    f"{_kind(fastest)} wins on time: {fastest} ends level with learned, and sooner."
                )
            return f"The learned start wins on time only: {fastest} ends level with it, but later."
        if lead > margin:
            return f"{_kind(name)} wins: {name} ends {amount} above the learned start."
        if -lead > margin:
            return f"The learned start wins: it ends {amount} above the next best, {name}."
        side = "above" if lead > 0 else "below"
        return f"These scenes cannot tell: {name} ends {amount} {side} the learned start."

    def save(self, out: PathLike) -> None:
        """Write ``summary.csv``, ``scenes.csv``, ``curves.csv`` and three figures to a folder."""
        folder, table, best = Path(out), self.summary(), self.best
        check_outputs(report_files(folder))
        stamp = (VERSION, __version__, json.dumps(self.settings | {"stored": self.stored}))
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

    def figure(self, view: str = "time", ieee: bool = False) -> Figure:
        """The matplotlib figure ``"iterations"``, ``"time"`` or ``"distribution"``.

        Args:
            ieee: Fit one column of a journal.
        """
        if view not in _VIEWS:
            raise unknown_name("view", view, _VIEWS)
        return self._draw(view, None, ieee)

    def _draw(self, view: str, folder: Path | None, ieee: bool = False) -> Figure:
        scored, styles = self._scored(), line_styles(self.traces, OUR_STARTS)
        best = scored.best
        paths = [folder / f"{view}.{suffix}" for suffix in ("pdf", "png")] if folder else []
        with figure(*paths, size=(IEEE_COLUMN, 3.0) if ieee else (5.2, 4.0), ieee=ieee) as canvas:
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
                label = name + " (solver's time only)" * (view == "time" and name in self.stored)
                # A start that is done at once is too short a line for markers spaced along it.
                marks = np.unique(np.geomspace(1, len(x), 6).astype(int) - 1).tolist()
                if view == "distribution":
                    marks = list(range(len(axes.lines) % len(x), len(x), max(len(x) // 6, 1)))
                axes.plot(x, y, label=label, markevery=marks, **styles[name])
            if view == "distribution":
                axes.set(
                    xlabel="Converged capacity (% of the best found)",
                    ylabel="Share of scenes below",
                )
            else:
                xlabel = "Iteration" if view == "iterations" else "Time for a scene (ms)"
                axes.set(xlabel=xlabel, ylabel="Mean capacity (bit/s/Hz)")
                if view == "time":
                    _in_decades(axes)
                # Poor starts would squeeze the part of interest into a sliver.
                low = min(trace.stage("one_iteration").mean() for trace in scored.traces.values())
                axes.set_ylim(bottom=low - 0.3 * (best.mean() - low) - 1e-3)
            separate_overlapping_lines(axes)
            labels = [str(line.get_label()) for line in axes.lines]
            canvas.legend(axes.lines, labels, loc="outside upper center", ncols=2 if ieee else 3)
        return canvas


def _in_decades(axes: Axes) -> None:
    """A logarithmic x axis with plain numbers, since the figures' style does not parse maths."""
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(LogFormatter())


def _kind(start: str) -> str:
    if start == "annealed":
        return "The search's own start"
    return "A simple start" if start in OUR_STARTS else "Your start"
