"""The tables of a finished sweep, and the object that :func:`ratorch.sweep` returns."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from ratorch.io.decoding.table import write_table
from ratorch.solvers.codebook import Codebook
from ratorch.studies.statistics import mean_and_margin
from ratorch.studies.study import Plot, Study
from ratorch.studies.sweep_labels import describe_objective, label_schemes, uncapitalise
from ratorch.studies.sweep_points import SweepPoint, read_point
from ratorch.tasks.task import Task
from ratorch.version import __version__

ResultRow = dict[str, Any]
"""A row of ``results.csv``."""

_TABLE_VERSION = 2
_SCENE_COLUMNS = ("capacity", "single_stream_rate", "iterations")


class MeanTable(NamedTuple):
    """The means of one plot for printing: for each scheme's label, one at each of ``values``."""

    title: str
    values: list[str]
    means: list[tuple[str, list[float]]]


class SweepResult(list[ResultRow]):
    """The rows of ``results.csv``.

    Attributes:
        figures: The matplotlib figure of each plot, by its name.
        tables: The means of each plot, as the command prints them.
    """

    def __init__(self, rows: Iterable[ResultRow] = ()) -> None:
        super().__init__(rows)
        self.figures: dict[str, Figure] = {}
        self.tables: list[MeanTable] = []

    def __repr__(self) -> str:
        lines = [f"Result of a sweep: a list of {len(self)} rows, and .figures[name] for each plot"]
        for table in self.tables:
            ranking = sorted(table.means, key=lambda scheme: -scheme[1][-1])
            listed = "; ".join(f"{label} {format_mean(means[-1])}" for label, means in ranking)
            lines += [f"  {table.title}", f"    at {table.values[-1]}: {listed}"]
        return "\n".join(lines)


def format_mean(mean: float) -> str:
    """Write a mean with two decimals, unless a custom objective's scale needs an exponent."""
    return f"{mean:.2f}" if mean == 0 or 0.1 <= abs(mean) < 1e6 else f"{mean:.2g}"


def report_files(study: Study, folder: Path) -> list[Path]:
    """List the tables and the figures that a sweep writes."""
    figures = [path for plot in study.plots for path in figure_files(plot, folder)]
    return [folder / "results.csv", folder / "scenes.csv", *figures]


def figure_files(plot: Plot, folder: Path) -> list[Path]:
    """List the files that the figure of ``plot`` is saved to."""
    return [folder / f"{plot.name}.pdf", folder / f"{plot.name}.png"]


def table_value(value: Any) -> Any:
    """Return one of a plot's values as the tables hold it: a list or a section as JSON."""
    return json.dumps(value) if isinstance(value, list | dict) else value


def write_tables(study: Study, points: Sequence[SweepPoint], folder: Path) -> list[ResultRow]:
    """Write ``results.csv`` and ``scenes.csv`` from the stored points, and return the former."""
    results = [(point, read_point(point.path)) for point in points]
    foa = {
        point.scenes_digest: arrays["capacity"]
        for point, arrays in results
        if point.entry.name == "foa"
    }
    rows: list[ResultRow] = []
    scene_rows = []
    for point, arrays in results:
        rows += _summarise_point(study, point, arrays, foa.get(point.scenes_digest, math.nan))
        key = (point.plot.name, table_value(point.value), point.entry.name)
        columns = [arrays[name].tolist() for name in _SCENE_COLUMNS]
        for scene, values in enumerate(zip(*columns, strict=True)):
            scene_rows.append((*key, scene, *values))
    write_table(folder / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
    scene_header = ("plot", "value", "scheme", "scene", *_SCENE_COLUMNS)
    write_table(folder / "scenes.csv", scene_header, scene_rows)
    return rows


def _summarise_point(
    study: Study, point: SweepPoint, arrays: dict[str, NDArray[Any]], foa_capacity: ArrayLike
) -> Iterator[ResultRow]:
    """Yield one row for a point, or in a convergence plot one row for each iteration."""
    stages: Iterable[tuple[int | None, NDArray[Any]]] = [(None, arrays["capacity"])]
    if point.plot.convergence:
        stages = enumerate(arrays["history"].T)
    for iteration, capacity in stages:
        mean, margin = mean_and_margin(capacity)
        improvement, improvement_margin = mean_and_margin(capacity - foa_capacity)
        yield {
            "plot": point.plot.name,
            "key": " ".join(point.plot.keys),
            "value": table_value(point.value),
            "x": point.plot.position(point.value),
            "scheme": point.entry.name,
            "iteration": iteration,
            "capacity_mean": mean,
            "capacity_ci95": margin,
            "gain_over_foa_mean": improvement,
            "gain_over_foa_ci95": improvement_margin,
            "single_stream_rate_mean": float(np.mean(arrays["single_stream_rate"])),
            "iterations_mean": float(np.mean(arrays["iterations"])),
            "scenes": len(capacity),
            "seed": study.seed,
            "format_version": _TABLE_VERSION,
            "ratorch_version": __version__,
            "scene_file": study.scenes or point.scenario.scenes,
            "settings": json.dumps(point.scenario.record()),
            "options": json.dumps(point.entry.options, default=_describe_option),
            "solver": point.solver,
        }


def _describe_option(option: Any) -> str:
    """Stand in for an option that JSON cannot hold."""
    return repr(option) if isinstance(option, Codebook) else type(option).__name__


def tabulate_means(
    study: Study, plot: Plot, cells: Sequence[Task], rows: Sequence[ResultRow]
) -> MeanTable:
    """Arrange the ``rows`` of one plot by scheme and value."""
    means: dict[str, dict[str, float]] = {}
    for row in rows:
        # In a convergence plot, the row of the last iteration replaces the others.
        means.setdefault(row["scheme"], {})[str(row["value"])] = row["capacity_mean"]
    labels, (objective, unit) = label_schemes(study, plot, cells), describe_objective(study, cells)
    keys = " and ".join(plot.keys)
    return MeanTable(
        title=f"{plot.name}: mean {uncapitalise(objective)}{unit} against {keys}",
        values=list(means[rows[0]["scheme"]]),
        means=[(labels[name], list(by_value.values())) for name, by_value in means.items()],
    )
