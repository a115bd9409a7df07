"""The result of a comparison of starts: its statistics, tables and figures."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ratorch.errors import unknown_name
from ratorch.io.decoding.table import write_table
from ratorch.plotting.comparison import VIEWS, Quantity, StartCurve, plot_comparison
from ratorch.plotting.style import line_styles
from ratorch.storage import PathLike, check_outputs
from ratorch.studies.statistics import mean_and_margin
from ratorch.studies.traces import BUILT_IN_STARTS, STAGES, Array, Trace, best_simple_start
from ratorch.studies.verdict import Verdict
from ratorch.tasks.settings import objective_name
from ratorch.tasks.task import Task
from ratorch.training.task_solver import format_mean, unit_of_scores
from ratorch.version import __version__

VERSION = 5
# The shares of the best capacity found, for which the iterations needed are reported.
_TARGETS = {"99": 0.99, "99.9": 0.999}


def report_files(folder: Path) -> list[Path]:
    """List the files that :meth:`Comparison.save` writes."""
    tables = [folder / f"{name}.csv" for name in ("summary", "scenes", "curves")]
    return tables + [path for view in VIEWS for path in _figure_files(view, folder)]


def problem_noun(task: Task) -> str:
    """Name what one value of a comparison is for."""
    return "group" if task.group > 1 else "scene" if task.links == 1 else task.layout.noun


def _figure_files(view: str, folder: Path) -> list[Path]:
    return [folder / f"{view}.pdf", folder / f"{view}.png"]


@dataclass(frozen=True, repr=False)
class Comparison:
    """What :func:`ratorch.compare` returns.

    Attributes:
        traces: For each start, ``history`` ``[B, T + 1]`` and ``seconds`` ``[T + 1]``. ``B`` counts
            the task's problems: links, cells or groups.
        settings: The solver's options.
        has_path: ``[B]`` which problems have a path. Only those enter the means, the verdict and
            the figures. By default they are the ones in which some start found a signal.
        stored: The starts that were read from files. Their times are the solver's alone.
        task: What was solved.
    """

    traces: dict[str, Trace]
    settings: dict[str, Any]
    has_path: NDArray[np.bool_] | None = None
    stored: tuple[str, ...] = ()
    task: Task = field(default_factory=Task)

    @property
    def best(self) -> Array:
        """``[B]`` the best objective that any start led to."""
        return (np.fmin if self.task.minimises else np.fmax).reduce(self._final_values)

    @property
    def feasible(self) -> NDArray[np.bool_]:
        """``[B]`` which problems end feasible from every start. Only those enter the means."""
        return np.asarray(np.isfinite(self._final_values).all(0))

    @property
    def _final_values(self) -> list[Array]:
        return [trace.stage("converged") for trace in self.traces.values()]

    @property
    def _with_path(self) -> NDArray[np.bool_]:
        if self.has_path is not None:
            return self.has_path
        has_signal = self.best != 0
        return has_signal if has_signal.any() else np.ones_like(has_signal)

    @property
    def _counted(self) -> NDArray[np.bool_]:
        """``[B]`` which problems enter the means. If none is feasible, the means are NaN."""
        counted = self._with_path & self.feasible
        return counted if counted.any() else self._with_path

    @property
    def _counted_traces(self) -> dict[str, Trace]:
        """The traces of the problems that enter the means. The times stay those of all."""
        rows = self._counted
        return {name: t._replace(history=t.history[rows]) for name, t in self.traces.items()}

    def _share_of_best(self, values: Array, best: Array) -> Array:
        """Return one less the relative shortfall from ``best``. For a rate, that is their ratio."""
        shortfall = values - best if self.task.minimises else best - values
        if unit_of_scores(self.task) == "dBm":
            return 10 ** (-shortfall / 10)
        return 1 - shortfall / np.maximum(np.abs(best), 1e-300)

    def _iterations_to(self, trace: Trace, best: Array, share: float) -> Array:
        """Return each problem's first iteration at that share of ``best``, or NaN if none is."""
        reached = self._share_of_best(trace.history, best[:, None]) >= share
        return np.where(reached.any(1), trace.iterations[reached.argmax(1)], np.nan)

    def __repr__(self) -> str:
        total, width = len(self.best), max(len(name) for name in self.traces)
        noun = problem_noun(self.task)
        lines = [
            f"Comparison of {len(self.traces)} starts on {total} {noun}s",
            f"  {'':{width}}  {'final ' + (unit_of_scores(self.task) or 'value'):>14}  ms a {noun}",
        ]
        for name, trace in self._counted_traces.items():
            mean, time = trace.stage("converged").mean(), 1e3 * trace.seconds[-1] / total
            note = " (solver's time only)" if name in self.stored else ""
            lines.append(f"  {name:{width}}  {format_mean(mean):>14}  {time:10.2f}{note}")
        lines += [self._verdict().headline(), "See .verdict(), .summary() and .figure() for more."]
        return "\n".join(lines)

    def summary(self) -> dict[str, dict[str, float]]:
        """Return the columns of ``summary.csv`` for each start.

        - ``start``, ``one_iteration`` and ``converged`` are the objective's means at those stages.
          One is NaN if a problem is infeasible there.
        - ``*_vs_learned`` is the mean of this start's value less that of the start ``learned``
          on the same scene, and ``*_ci95`` is half the width of its confidence interval.
          ``converged_vs_upright`` and ``converged_vs_upright_ci95`` are the same for ``upright``.
        - ``iterations_to_*`` is the median number of iterations to that percentage of the best
          value found, NaN unless half of the scenes get there. ``never_*`` is the share that
          does not.
        - ``start_seconds`` and ``seconds`` are the times of all scenes up to the start and the end.
          ``seconds_to_upright`` is the time until the mean is within the tolerance of upright's
          final mean.
        - ``scenes`` counts those in the means, and ``scenes_without_path`` those with no path.
          ``infeasible`` is the share of the problems that end so from this start.
        - ``converged_vs_equal_time`` and its ``*_ci95`` are the difference from the simple start
          that does best in the time of this run.
        """
        traces, best = self._counted_traces, self.best[self._counted]
        tolerance = self.settings.get("tolerance", 0)
        table = {}
        for name, trace in traces.items():
            row = {stage: float(trace.stage(stage).mean()) for stage in STAGES}
            for label, share in _TARGETS.items():
                iterations = self._iterations_to(trace, best, share)
                # NaN sorts last, so this median also counts the scenes that never get there.
                median = np.sort(iterations)[(len(iterations) - 1) // 2]
                row[f"iterations_to_{label}"] = float(median)
                row[f"never_{label}"] = float(np.isnan(iterations).mean())
            row["start_seconds"], row["seconds"] = trace.seconds[[0, -1]].tolist()
            for stage in STAGES:
                difference = trace.stage(stage) - traces["learned"].stage(stage)
                row[f"{stage}_vs_learned"], row[f"{stage}_ci95"] = mean_and_margin(difference)
            row["scenes"], row["scenes_without_path"] = len(best), int((~self._with_path).sum())
            row["seconds_to_upright"] = trace.seconds_to_match(traces["upright"], tolerance)
            difference = trace.stage("converged") - traces["upright"].stage("converged")
            row["converged_vs_upright"], row["converged_vs_upright_ci95"] = mean_and_margin(
                difference
            )
            difference = trace.stage("converged") - best_simple_start(traces, trace.seconds[-1])[1]
            row["converged_vs_equal_time"], row["converged_vs_equal_time_ci95"] = mean_and_margin(
                difference
            )
            ends = self.traces[name].stage("converged")[self._with_path]
            row["infeasible"] = float(np.isnan(ends).mean())
            table[name] = row
        return table

    def verdict(self) -> str:
        """Say whether the learned start beats AO's own starts in the same time, and by how much.

        Times are for one link or cell, and include finding the start.
        """
        return str(self._verdict())

    def _verdict(self) -> Verdict:
        method, tolerance = self.settings.get("method", "ao"), self.settings.get("tolerance", 0)
        unit = unit_of_scores(self.task)
        return Verdict(self._counted_traces, len(self.best), method, tolerance, self.stored, unit)

    def save(self, out: PathLike) -> None:
        """Write ``summary.csv``, ``scenes.csv``, ``curves.csv`` and three figures to a folder."""
        folder = Path(out)
        check_outputs(report_files(folder))
        self._write_summary(folder / "summary.csv")
        self._write_scenes(folder / "scenes.csv")
        self._write_curves(folder / "curves.csv")
        for view in VIEWS:
            self._plot(view, paths=_figure_files(view, folder))

    def figure(self, view: str = "time", ieee: bool = False) -> Figure:
        """Return a matplotlib figure, which a notebook shows inline.

        Args:
            view: ``"time"`` or ``"iterations"`` for the mean capacity against those, or
                ``"distribution"`` for the spread of the final capacity over the scenes.
            ieee: Fit one column of a journal.
        """
        if view not in VIEWS:
            raise unknown_name("view", view, VIEWS)
        return self._plot(view, ieee=ieee)

    def _plot(self, view: str, **options: Any) -> Figure:
        quantity = Quantity(
            objective_name(self.task),
            unit_of_scores(self.task),
            problem_noun(self.task),
            self.task.minimises,
        )
        return plot_comparison(self._curves(view), view, quantity, **options)

    def _write_summary(self, path: Path) -> None:
        table = self.summary()
        header = ("init", *table["learned"], "format_version", "ratorch_version", "settings")
        origin = (
            VERSION,
            __version__,
            json.dumps(self.settings | {"stored": self.stored, "unit": unit_of_scores(self.task)}),
        )
        write_table(path, header, [(name, *row.values(), *origin) for name, row in table.items()])

    def _write_scenes(self, path: Path) -> None:
        best, rows = self.best, []
        for name, trace in self.traces.items():
            capacities = [trace.stage(stage) for stage in STAGES]
            iterations = [self._iterations_to(trace, best, share) for share in _TARGETS.values()]
            for scene, values in enumerate(np.stack([*capacities, best, *iterations], 1).tolist()):
                rows.append((name, scene, *values))
        iteration_columns = [f"iterations_to_{label}" for label in _TARGETS]
        write_table(path, ("init", "scene", *STAGES, "best_found", *iteration_columns), rows)

    def _write_curves(self, path: Path) -> None:
        rows = []
        for name, trace in self._counted_traces.items():
            means = trace.history.mean(0).tolist()
            for values in zip(
                trace.iterations.tolist(), trace.seconds.tolist(), means, strict=True
            ):
                rows.append((name, *values))
        write_table(path, ("init", "iteration", "seconds", "capacity_mean"), rows)

    def _curves(self, view: str) -> list[StartCurve]:
        styles, best = line_styles(self.traces, BUILT_IN_STARTS), self.best[self._counted]
        curves = []
        for name, trace in self._counted_traces.items():
            if view == "iterations" and np.isnan(trace.iterations).all():
                continue
            time_is_partial = view == "time" and name in self.stored
            final = trace.stage("converged")
            curves.append(
                StartCurve(
                    label=f"{name} (solver's time only)" if time_is_partial else name,
                    means=trace.history.mean(0),
                    iterations=trace.iterations,
                    milliseconds=1e3 * trace.seconds / len(self.best),
                    share_of_best=self._share_of_best(final, best),
                    style=styles[name],
                )
            )
        return curves
