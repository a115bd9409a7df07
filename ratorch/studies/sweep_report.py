"""The tables of a finished sweep, and the object that :func:`ratorch.sweep` returns."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from ratorch.errors import warn
from ratorch.io.decoding.table import write_table
from ratorch.solvers.codebook import Codebook
from ratorch.studies.running import SchemeResult
from ratorch.studies.statistics import mean_and_margin
from ratorch.studies.study import Plot, Study
from ratorch.studies.sweep_labels import (
    describe_objective,
    describe_place,
    label_schemes,
    uncapitalise,
)
from ratorch.studies.sweep_points import SweepPoint, read_point
from ratorch.tasks.settings import to_settings
from ratorch.version import __version__

ResultRow = dict[str, Any]
"""A row of ``results.csv``."""

_TABLE_VERSION = 3
_SCENE_COLUMNS = ("capacity", "single_stream_rate", "iterations", "feasible", "in_means")
_ADVICE_FOR_INFINITY = ". A logarithm needs a small constant where the antennas see no path"

Arrays = dict[str, NDArray[Any]]


class MeanTable(NamedTuple):
    """The means of one plot for printing: for each scheme's label, one at each of ``values``.

    Attributes:
        shares: The share of feasible scenes, likewise. It is empty if that is of no interest.
        counts: The number of scenes in the means at each value, out of ``total``.
    """

    title: str
    values: list[str]
    means: list[tuple[str, list[float]]]
    minimises: bool
    shares: list[tuple[str, list[float]]]
    counts: list[int]
    total: list[int]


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
            sign = 1 if table.minimises else -1
            ranking = sorted(table.means, key=lambda s: np.nan_to_num(sign * s[1][-1], nan=np.inf))
            listed = "; ".join(f"{label} {format_mean(means[-1])}" for label, means in ranking)
            lines += [f"  {table.title}", f"    at {table.values[-1]}: {listed}"]
            if table.shares:
                listed = "; ".join(f"{label} {shares[-1]:.0%}" for label, shares in table.shares)
                count = f"{table.counts[-1]} of {table.total[-1]}"
                lines.append(f"    feasible: {listed}; the means are over {count} scenes")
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


def write_tables(
    study: Study, points: Sequence[SweepPoint], failures: Mapping[Path, str], folder: Path
) -> list[ResultRow]:
    """Write ``results.csv`` and ``scenes.csv`` from the stored points, and return the former.

    Args:
        failures: The cause for each point that has no file.
    """
    results = [(point, _read_for_tables(point, point.path in failures)) for point in points]
    by_value: dict[tuple[str, str], list[tuple[SweepPoint, Arrays]]] = {}
    for point, arrays in results:
        by_value.setdefault((point.plot.name, point.scenes_digest), []).append((point, arrays))
    for compared in by_value.values():
        _choose_scenes_for_means(compared)
    foa = {
        point.scenes_digest: np.where(arrays["feasible"], arrays["capacity"], math.nan)
        for point, arrays in results
        if point.entry.name == "foa"
    }
    rows: list[ResultRow] = []
    scene_rows = []
    for point, arrays in results:
        failure: ResultRow = {"failure": failures.get(point.path)}
        if failure["failure"]:
            failure["feasible_share"] = math.nan
        summary = _summarise_point(study, point, arrays, foa.get(point.scenes_digest, math.nan))
        rows += [row | failure for row in summary]
        key = (point.plot.name, table_value(point.value), point.entry.name)
        columns = [arrays[name].tolist() for name in _SCENE_COLUMNS]
        for scene, values in enumerate(zip(*columns, strict=True)):
            scene_rows.append((*key, scene, *values))
    write_table(folder / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
    scene_header = ("plot", "value", "scheme", "scene", *_SCENE_COLUMNS)
    write_table(folder / "scenes.csv", scene_header, scene_rows)
    return rows


def _read_for_tables(point: SweepPoint, has_failed: bool) -> Arrays:
    """Read a point, with a power in dBm. Only a scene with a finite value stays feasible."""
    if has_failed:
        missing = np.full(len(point.scenes) // point.task.links, math.nan)
        arrays = dict.fromkeys(SchemeResult._fields, missing)
        return arrays | {"history": missing[:, None], "feasible": np.isfinite(missing)}
    arrays = read_point(point.path)
    if point.task.objective == "min-power":
        with np.errstate(divide="ignore", invalid="ignore"):
            arrays |= {name: 10 * np.log10(arrays[name]) + 30 for name in ("capacity", "history")}
    is_finite = np.isfinite(arrays["capacity"])
    if len(values := arrays["capacity"][arrays["feasible"] & ~is_finite]):
        warn(
            f"{point.entry.name}, at {describe_place(point)}: the objective is not finite "
            f"({values[0]}) in {len(values)} of {len(is_finite)} scenes, which count as not "
            "feasible" + (_ADVICE_FOR_INFINITY if np.isinf(values[0]) else "")
        )
    return arrays | {"feasible": arrays["feasible"] & is_finite}


def _choose_scenes_for_means(compared: Sequence[tuple[SweepPoint, Arrays]]) -> None:
    """Set ``in_means`` to the scenes that all schemes solve, apart from those that solve none."""
    solved = [arrays["feasible"] for _, arrays in compared if arrays["feasible"].any()]
    common = np.all(solved, axis=0)
    if solved and not common.any():
        warn(
            f"at {describe_place(compared[0][0])}, no scene is feasible for all schemes, so there "
            "are no means; raise count, or leave out the weakest scheme"
        )
    for _, arrays in compared:
        arrays["in_means"] = arrays["feasible"] & common


def _summarise_point(
    study: Study, point: SweepPoint, arrays: Arrays, foa_capacity: ArrayLike
) -> Iterator[ResultRow]:
    """Yield one row for a point, or in a convergence plot one row for each iteration."""
    stages: Iterable[tuple[int | None, NDArray[Any]]] = [(None, arrays["capacity"])]
    if point.plot.convergence:
        stages = enumerate(arrays["history"].T)
    used, quantity = arrays["in_means"], describe_objective(study, [point.task])
    for iteration, capacity in stages:
        mean, margin = mean_and_margin(capacity[used])
        gain = foa_capacity - capacity if quantity.minimises else capacity - foa_capacity
        improvement, improvement_margin = mean_and_margin(gain[used])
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
            "single_stream_rate_mean": mean_and_margin(arrays["single_stream_rate"][used])[0],
            "iterations_mean": mean_and_margin(arrays["iterations"][used])[0],
            "scenes": int(used.sum()),
            "seed": study.seed,
            "format_version": _TABLE_VERSION,
            "ratorch_version": __version__,
            "scene_file": study.scenes or point.scenario.scenes,
            "settings": json.dumps(point.scenario.record()),
            "options": json.dumps(point.entry.options, default=_describe_option),
            "solver": point.solver,
            "quantity": quantity.label,
            "feasible_share": float(arrays["feasible"].mean()),
            "scenes_total": len(used),
            "task": json.dumps(to_settings(point.task)),
        }


def _describe_option(option: Any) -> str:
    """Stand in for an option that JSON cannot hold."""
    return repr(option) if isinstance(option, Codebook) else type(option).__name__


def reports_feasibility(points: Sequence[SweepPoint], rows: Sequence[ResultRow]) -> bool:
    """Tell whether a plot has constraints, or has scenes that its means leave out."""
    has_constraints = any(p.task.constraints or p.task.objective == "min-power" for p in points)
    return has_constraints or has_infeasible_scenes(rows)


def has_infeasible_scenes(rows: Sequence[ResultRow]) -> bool:
    """Tell whether any scheme that ran has left a scene unsolved."""
    return any(row["feasible_share"] < 1 for row in rows)


def tabulate_means(
    study: Study, points: Sequence[SweepPoint], rows: Sequence[ResultRow]
) -> MeanTable:
    """Arrange the ``rows`` of one plot by scheme and value."""
    # In a convergence plot, the row of the last iteration replaces the others.
    last = {(row["scheme"], str(row["value"])): row for row in rows}
    schemes, values = (list(dict.fromkeys(keys)) for keys in zip(*last, strict=True))
    plot, labels = points[0].plot, label_schemes(study, points)
    quantity = describe_objective(study, [point.task for point in points])

    def by_scheme(column: str) -> list[tuple[str, list[float]]]:
        return [(labels[name], [last[name, value][column] for value in values]) for name in schemes]

    def largest(column: str) -> list[int]:
        return [max(last[name, value][column] for name in schemes) for value in values]

    keys = " and ".join(plot.keys)
    return MeanTable(
        title=f"{plot.name}: mean {uncapitalise(quantity.label)} against {keys}",
        values=values,
        means=by_scheme("capacity_mean"),
        minimises=quantity.minimises,
        shares=by_scheme("feasible_share") if reports_feasibility(points, rows) else [],
        counts=largest("scenes"),
        total=largest("scenes_total"),
    )
