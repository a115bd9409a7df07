"""The figures of a comparison of starts: objective against iteration and time, and its spread."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from numpy.typing import NDArray

from ratorch.plotting.style import (
    IEEE_COLUMN,
    add_line_legend,
    emphasise,
    figure,
    separate_overlapping_lines,
)
from ratorch.storage import PathLike

VIEWS = ("iterations", "time", "distribution")
_MARKERS_PER_LINE = 6


class Quantity(NamedTuple):
    """The objective's name and unit, what one value of it is for, and whether lower is better."""

    name: str
    unit: str
    problem: str
    minimised: bool


class StartCurve(NamedTuple):
    """The solver's progress from one start, at ``T + 1`` stages, on ``B`` problems.

    Attributes:
        means: ``[T + 1]`` the objective at the start and at each later stage.
        iterations: ``[T + 1]`` their number at each of those.
        milliseconds: ``[T + 1]`` the time for one scene up to each of those.
        share_of_best: ``[B]`` each scene's final value as a share of the best from any start.
        style: Arguments of ``Axes.plot``.
    """

    label: str
    means: NDArray[np.float64]
    iterations: NDArray[np.float64]
    milliseconds: NDArray[np.float64]
    share_of_best: NDArray[np.float64]
    style: dict[str, Any]


def plot_comparison(
    curves: Sequence[StartCurve],
    view: str,
    quantity: Quantity,
    *,
    ieee: bool = False,
    paths: Sequence[PathLike] = (),
) -> Figure:
    """Draw one of the ``VIEWS`` of ``curves``. The first curve is the strongest line.

    Args:
        ieee: Fit one column of a journal.
        paths: Files to save the figure to.
    """
    with figure(*paths, size=(IEEE_COLUMN, 3.0) if ieee else (5.2, 4.0), ieee=ieee) as canvas:
        axes = canvas.subplots()
        if view == "distribution":
            _draw_distribution(axes, curves, quantity)
        else:
            _draw_progress(axes, curves, quantity, against_time=view == "time")
        emphasise(axes.get_lines()[0])
        separate_overlapping_lines(axes)
        add_line_legend(canvas, axes, max_columns=2 if ieee else 3)
    return canvas


def _draw_progress(
    axes: Axes, curves: Sequence[StartCurve], quantity: Quantity, against_time: bool
) -> None:
    for curve in curves:
        length = len(curve.means)
        x = curve.milliseconds if against_time else curve.iterations
        # Markers go by index, since a run that ends at once has no length to space them along.
        marked = np.unique(np.geomspace(1, length, _MARKERS_PER_LINE).astype(int) - 1).tolist()
        axes.plot(x, curve.means, label=curve.label, markevery=marked, **curve.style)

    unit = f" ({quantity.unit})" if quantity.unit else ""
    axes.set(xlabel="Iteration", ylabel=f"Mean {quantity.name}{unit}")
    if against_time:
        axes.set(xlabel=f"Time for one {quantity.problem}, with its start (ms)", xscale="log")
        # The default labels of a logarithmic axis are maths, which our style does not typeset.
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(LogFormatter())

    # The axis begins a little below the first iteration, or poor starts would take most of it.
    sign = -1 if quantity.minimised else 1
    merits = np.concatenate(
        [sign * curve.means[min(1, len(curve.means) - 1) :] for curve in curves]
    )
    if np.isfinite(merits).any():
        worst = np.nanmin(merits)
        best = max(np.nanmax(np.append(sign * curve.means, worst)) for curve in curves)
        extent = best - worst + (1e-5 * abs(best) or 1e-3)
        axes.set_ylim(*sorted([sign * (worst - 0.3 * extent), sign * (best + 0.08 * extent)]))


def _draw_distribution(axes: Axes, curves: Sequence[StartCurve], quantity: Quantity) -> None:
    for number, curve in enumerate(curves):
        count = len(curve.share_of_best)
        # Each line has its markers at other scenes, so that they do not cover each other.
        marked = list(range(number % count, count, max(count // _MARKERS_PER_LINE, 1)))
        percent = 100 * np.sort(curve.share_of_best)
        cumulative = np.arange(1, count + 1) / count
        axes.plot(percent, cumulative, label=curve.label, markevery=marked, **curve.style)
    axes.set(
        xlabel=f"Final {quantity.name} (% of the best from any start)",
        ylabel=f"Share of {quantity.problem}s below",
    )
