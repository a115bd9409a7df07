"""The figures of a sweep."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from ratorch.errors import warn
from ratorch.plotting.style import (
    IEEE_COLUMN,
    LINES,
    figure,
    line_styles,
    separate_overlapping_lines,
)
from ratorch.studies.schemes import BUILT_IN
from ratorch.studies.study import Plot, Study, as_text

_LABELS = {
    "shape": "Antennas on a panel",
    "max_zenith_deg": "Cap angle (degrees)",
    "directivity": "Directivity p",
    "power_dbm": "Transmit power (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "frequency_hz": "Carrier frequency (GHz)",
    "wavelength_m": "Wavelength (m)",
    "spacing_wavelengths": "Element spacing (wavelengths)",
    "spacing_m": "Element spacing (m)",
    "count": "Scatterers",
    "users.count": "Users",
    "users.objective": "Objective",
    "users.direction": "Direction",
    "users.weights": "Weights of the users",
    "linked": "Linked antennas",
    "pattern": "Pattern",
    "rcs_m2": "Cross section (m\N{SUPERSCRIPT TWO})",
}


class _Axis(NamedTuple):
    """The varied quantity, and for each of its values a place and a tick's text."""

    label: str
    places: list[float]
    ticks: list[str]
    numeric: bool


class _Line(NamedTuple):
    scheme: str
    label: str
    style: dict[str, Any]
    points: list[tuple[float, dict[str, Any]]]


def draw(study: Study, plot: Plot, rows: list[dict[str, Any]], folder: Path) -> Figure:
    """Save the plot's means among ``rows`` as PDF and PNG."""
    look, axis = study.look(plot), _axis(plot)
    lines = _lines(study, plot, axis, [row for row in rows if row["plot"] == plot.name])
    # Scenes differ far more than schemes do. Paired gains take that out, and part the lines.
    panels = {"capacity": f"{study._objective(plot) or 'Rate'} (bit/s/Hz)"}
    if look.panels == 2 and not plot.convergence and any(own.scheme == "foa" for own in lines):
        panels["gain_over_foa"] = "Gain over FOA (bit/s/Hz)"
    ieee = look.style == "ieee"
    columns = 1 if plot.convergence else 2 if ieee else 3
    legend = 0.17 * math.ceil(len(lines) / columns)
    size = (IEEE_COLUMN, 0.5 + 1.7 * len(panels)) if ieee else (5.2, 1.1 + 2.4 * len(panels))
    paths = folder / f"{plot.name}.pdf", folder / f"{plot.name}.png"
    with figure(*paths, size=(size[0], size[1] + legend), ieee=ieee) as canvas:
        grid = canvas.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, (column, label) in zip(grid, panels.items(), strict=True):
            _draw_panel(axes, lines, column, look.bands)
            axes.set_ylabel(label)
        _label_axis(grid[-1], plot, axis)
        # A journal's caption says this.
        if not ieee:
            changed = (f"{_named(key)}: {_text(key, value)}" for key, value in plot.set.items())
            grid[0].set_title(", ".join(changed), fontsize=9)
        _add_legend(canvas, grid[0], [line.label for line in lines], columns)
    return canvas


def _axis(plot: Plot) -> _Axis:
    key, places = plot.keys[0], [plot.position(value) for value in plot.values]
    ticks, label = [_text(key, value) for value in plot.values], plot.label or _named(key)
    # Files of one name are told apart by their folders.
    if key.endswith("pattern") and len(set(ticks)) < len(ticks):
        ticks = list(map(str, plot.values))
    numbers = [place for place in places if not isinstance(place, str)]
    # Shapes with equally many antennas would share a place.
    if len(numbers) < len(places) or len(set(numbers)) < len(set(ticks)):
        label = plot.label or ("Shape of a panel" if key.endswith("shape") else label)
        return _Axis(label, [ticks.index(tick) for tick in ticks], ticks, False)
    if key == "frequency_hz":
        # The user's label may name another unit, or none.
        ticks = [tick + " GHz" * ("GHz" not in label) for tick in ticks]
        return _Axis(label, [place / 1e9 for place in numbers], ticks, True)
    return _Axis(label, numbers, [f"{place:g}" for place in numbers], True)


def _lines(study: Study, plot: Plot, axis: _Axis, rows: list[dict[str, Any]]) -> list[_Line]:
    """One for each scheme; in a convergence plot, one for each scheme and value."""
    entries = {entry.name: entry for own in study.plots for entry in study.entries(own)}
    known = [name if name in entries and entries[name].built_in else "" for name in BUILT_IN]
    styles, legend = line_styles(entries, known), study.look(plot).legend
    cells = [cell(value) for value in plot.values]
    lines: dict[tuple[str, int], _Line] = {}
    for row in rows:
        scheme, index = row["scheme"], cells.index(row["value"])
        label = legend.get(scheme, entries[scheme].label)
        style = styles[scheme]
        if plot.convergence:
            label += f", {axis.label[0].lower()}{axis.label[1:]}: {axis.ticks[index]}"
            style = LINES[index % len(LINES)] | {"color": style["color"]}
        line = lines.setdefault((scheme, index * plot.convergence), _Line(scheme, label, style, []))
        line.points.append((row["iteration"] if plot.convergence else axis.places[index], row))
    return list(lines.values())


def _draw_panel(axes: Axes, lines: list[_Line], column: str, bands: bool) -> None:
    for line in lines:
        # Isotropic antennas lie so far below that they would squeeze the gains together.
        if line.scheme == "isotropic" and column != "capacity":
            continue
        x, rows = zip(*sorted(line.points, key=lambda point: point[0]), strict=True)
        mean, margin = (np.array([row[f"{column}_{k}"] for row in rows]) for k in ("mean", "ci95"))
        axes.plot(x, mean, label=line.label, **line.style)
        if bands:
            color = line.style["color"]
            axes.fill_between(x, mean - margin, mean + margin, color=color, alpha=0.1, lw=0)
    separate_overlapping_lines(axes)


def _label_axis(axes: Axes, plot: Plot, axis: _Axis) -> None:
    _allow_maths(axes.set_xlabel("Iteration" if plot.convergence else axis.label))
    if plot.convergence:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return
    gaps = np.diff(np.unique(axis.places))
    # Numbers that crowd together are left to matplotlib's own ticks.
    if not axis.numeric or (len(gaps) < 10 and (gaps > 0.06 * gaps.sum()).all()):
        axes.set_xticks(axis.places, axis.ticks)
    elif axis.ticks[0].endswith(" GHz"):
        axes.xaxis.set_major_formatter("{x:g} GHz")


def _add_legend(canvas: Figure, axes: Axes, labels: list[str], most_columns: int) -> None:
    for columns in range(most_columns, 0, -1):
        legend = canvas.legend(axes.get_lines(), labels, loc="outside upper center", ncols=columns)
        for text in legend.get_texts():
            _allow_maths(text)
        if columns == 1 or legend.get_window_extent().width <= canvas.bbox.width:
            return
        legend.remove()


def _allow_maths(text: Text) -> None:
    """Typeset what stands between dollar signs, if it can be."""
    if text.get_text().count("$") < 2:
        return
    try:
        MathTextParser("path").parse(text.get_text())
    except ValueError:
        warn(f"the label {text.get_text()!r} is not valid maths, and is drawn as it is written")
    else:
        text.set_parse_math(True)


def cell(value: Any) -> Any:
    """A plot's value as the tables hold it."""
    return json.dumps(value) if isinstance(value, list | dict) else value


def _text(key: str, value: Any) -> str:
    if key == "frequency_hz" and value:
        return f"{float(value) / 1e9:g}"
    if key.endswith("pattern") and isinstance(value, str):
        return Path(value).name
    return as_text(value) if key.endswith("shape") else str(value)


def _named(key: str) -> str:
    return _LABELS.get(key) or _LABELS.get(key.split(".")[-1], key)
