"""Turning the rows of a sweep into the axis and the curves that ``plotting.sweep`` draws."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ratorch.io.scenarios.schema import flattened
from ratorch.plotting.style import LINE_STYLES, line_styles
from ratorch.plotting.sweep import MeanCurve, Share, Subplot, XAxis, plot_sweep
from ratorch.studies.schemes import BUILT_IN
from ratorch.studies.study import Plot, SchemeEntry, Study
from ratorch.studies.sweep_labels import (
    describe_keys,
    describe_objective,
    describe_value,
    label_schemes,
    uncapitalise,
)
from ratorch.studies.sweep_points import SweepPoint
from ratorch.studies.sweep_report import (
    ResultRow,
    figure_files,
    has_infeasible_scenes,
    reports_feasibility,
    table_value,
)


def draw(
    study: Study, points: Sequence[SweepPoint], rows: Sequence[ResultRow], folder: Path
) -> Figure:
    """Draw the ``rows`` of one plot's points, and save the figure in ``folder`` as PDF and PNG."""
    plot, tasks = points[0].plot, [point.task for point in points]
    look, labels = study.look(plot), label_schemes(study, points)
    has_users = any(task.is_cell for task in tasks)
    x_axis = build_x_axis(plot, has_users)
    quantity = describe_objective(study, tasks)
    y_label = quantity.label
    if plot.convergence:
        subplots = [Subplot(y_label, _convergence_curves(study, plot, x_axis, labels, rows))]
        x_axis = XAxis("Iteration")
    else:
        subplots = [Subplot(y_label, _curves(study, plot, x_axis, labels, rows, "capacity"))]
        foa = [entry for entry in study.entries(plot) if entry.name == "foa"]
        if look.panels == 2 and foa:
            # Scenes differ far more than schemes do, and differences on the same scene remove
            # that. Hemispherical antennas lie so far below that they would squeeze the rest.
            shown = [row for row in rows if row["scheme"] != "isotropic"]
            curves = _curves(study, plot, x_axis, labels, shown, "gain_over_foa")
            is_plain_foa = foa[0].label == BUILT_IN["foa"].label
            baseline = "FOA" if is_plain_foa else f"\n{labels['foa']}"
            subplots.append(Subplot(f"Gain over {baseline}{quantity.gain_unit}", curves))
        if has_infeasible_scenes(rows) or (look.panels == 2 and reports_feasibility(points, rows)):
            subplots.append(_feasibility(study, plot, x_axis, labels, rows))

    changes = [
        f"{describe_keys([key], has_users)}: {describe_value(key, value)}"
        for key, value in flattened(plot.set)
    ]
    return plot_sweep(
        x_axis,
        subplots,
        title="\n".join(changes),
        bands=look.bands,
        ieee=look.style == "ieee",
        paths=figure_files(plot, folder),
    )


def build_x_axis(plot: Plot, has_users: bool = False) -> XAxis:
    """Place and name the values of ``plot``. Values that are no numbers are spaced evenly."""
    key, label = plot.keys[0], plot.label or describe_keys(plot.keys, has_users)
    ticks = [describe_value(key, value) for value in plot.values]
    if key.endswith("pattern") and len(set(ticks)) < len(ticks):
        # Files with the same name are told apart by their folders.
        ticks = [str(value) for value in plot.values]

    positions = [plot.position(value) for value in plot.values]
    numbers = [position for position in positions if not isinstance(position, str)]
    # Shapes with equally many antennas would land on the same position.
    if len(numbers) < len(positions) or len(set(numbers)) < len(set(ticks)):
        return XAxis(label, [ticks.index(tick) for tick in ticks], ticks, numeric=False)
    if key == "frequency_hz":
        # The user's label may name another unit, or none.
        unit = "" if "GHz" in label else " GHz"
        return XAxis(label, [number / 1e9 for number in numbers], ticks, unit=unit)
    return XAxis(label, numbers, [f"{number:g}" for number in numbers])


def _curves(
    study: Study,
    plot: Plot,
    x_axis: XAxis,
    labels: dict[str, str],
    rows: Sequence[ResultRow],
    column: str,
) -> list[MeanCurve]:
    """Make a curve for each scheme from the means and intervals of ``column``."""
    values = [table_value(value) for value in plot.values]
    styles, main_scheme = _scheme_styles(study), _main_scheme(study.entries(plot))
    curves = []
    for name in dict.fromkeys(row["scheme"] for row in rows):
        scheme_rows = [row for row in rows if row["scheme"] == name]
        curves.append(
            MeanCurve(
                labels[name],
                x=[x_axis.positions[values.index(row["value"])] for row in scheme_rows],
                mean=[row[f"{column}_mean"] for row in scheme_rows],
                margin=[row[f"{column}_ci95"] for row in scheme_rows],
                style=styles[name],
                is_main=name == main_scheme,
            )
        )
    return curves


def _feasibility(
    study: Study, plot: Plot, x_axis: XAxis, labels: dict[str, str], rows: Sequence[ResultRow]
) -> Subplot:
    """Show each scheme's share of feasible scenes, and the share that the means are over."""
    shares = [row | {"share_mean": 100 * row["feasible_share"], "share_ci95": 0} for row in rows]
    in_means = [
        max(100 * row["scenes"] / row["scenes_total"] for row in rows if row["value"] == value)
        for value in map(table_value, plot.values)
    ]
    curves = _curves(study, plot, x_axis, labels, shares, "share")
    return Subplot("Feasible scenes (%)", curves, Share("In the means", in_means))


def _convergence_curves(
    study: Study, plot: Plot, x_axis: XAxis, labels: dict[str, str], rows: Sequence[ResultRow]
) -> list[MeanCurve]:
    """Make a curve for each scheme and value, with the scheme's colour and the value's marker."""
    values = [table_value(value) for value in plot.values]
    grouped: dict[tuple[str, int], list[ResultRow]] = {}
    for row in rows:
        grouped.setdefault((row["scheme"], values.index(row["value"])), []).append(row)

    styles, quantity = _scheme_styles(study), uncapitalise(x_axis.label)
    return [
        MeanCurve(
            f"{labels[name]}, {quantity}: {x_axis.ticks[index]}{x_axis.unit}",
            x=[row["iteration"] for row in curve_rows],
            mean=[row["capacity_mean"] for row in curve_rows],
            margin=[row["capacity_ci95"] for row in curve_rows],
            style=LINE_STYLES[index % len(LINE_STYLES)] | {"color": styles[name]["color"]},
        )
        for (name, index), curve_rows in grouped.items()
    ]


def _scheme_styles(study: Study) -> dict[str, dict[str, Any]]:
    """Give each scheme one style for all plots of the study."""
    entries = {entry.name: entry for plot in study.plots for entry in study.entries(plot)}
    # A user's scheme may have the name of a built-in one, and must not take its style.
    built_in = [name if name in entries and entries[name].built_in else "" for name in BUILT_IN]
    return line_styles(entries, built_in)


def _main_scheme(entries: Sequence[SchemeEntry]) -> str:
    """Name the scheme to draw strongest: the user's first algorithm, or else the default solver."""
    return next((entry.name for entry in entries if entry.is_algorithm), "auto")
