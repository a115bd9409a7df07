"""The figures of a comparison of starts: capacity against iteration and time, and its spread."""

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


class StartCurve(NamedTuple):
    """The solver's progress from one start, over ``T`` iterations on ``B`` scenes.

    Attributes:
        mean_capacity: ``[T + 1]`` at the start and after each iteration [bit/s/Hz].
        milliseconds: ``[T + 1]`` the time for one scene up to each of those.
        share_of_best: ``[B]`` each scene's final capacity over the best from any start.
        style: Arguments of ``Axes.plot``.
    """

    label: str
    mean_capacity: NDArray[np.float64]
    milliseconds: NDArray[np.float64]
    share_of_best: NDArray[np.float64]
    style: dict[str, Any]


def plot_comparison(
    curves: Sequence[StartCurve], view: str, *, ieee: bool = False, paths: Sequence[PathLike] = ()
) -> Figure:
    """Draw one of the ``VIEWS`` of ``curves``. The first curve is the strongest line.

    Args:
        ieee: Fit one column of a journal.
        paths: Files to save the figure to.
    """
    with figure(*paths, size=(IEEE_COLUMN, 3.0) if ieee else (5.2, 4.0), ieee=ieee) as canvas:
        axes = canvas.subplots()
        if view == "distribution":
            _draw_distribution(axes, curves)
        else:
            _draw_progress(axes, curves, against_time=view == "time")
        emphasise(axes.get_lines()[0])
        separate_overlapping_lines(axes)
        add_line_legend(canvas, axes, max_columns=2 if ieee else 3)
    return canvas


def _draw_progress(axes: Axes, curves: Sequence[StartCurve], against_time: bool) -> None:
    for curve in curves:
        length = len(curve.mean_capacity)
        x = curve.milliseconds if against_time else np.arange(length)
        # Markers go by index, since a run that ends at once has no length to space them along.
        marked = np.unique(np.geomspace(1, length, _MARKERS_PER_LINE).astype(int) - 1).tolist()
        axes.plot(x, curve.mean_capacity, label=curve.label, markevery=marked, **curve.style)

    axes.set(xlabel="Iteration", ylabel="Mean capacity (bit/s/Hz)")
    if against_time:
        axes.set(xlabel="Time for one scene, with its start (ms)", xscale="log")
        # The default labels of a logarithmic axis are maths, which our style does not typeset.
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(LogFormatter())

    # The axis begins a little below the first iteration, or poor starts would take most of it.
    lowest = min(curve.mean_capacity[:2][-1] for curve in curves)
    highest = max(curve.mean_capacity[-1] for curve in curves)
    extent = highest - lowest + 1e-3
    axes.set_ylim(lowest - 0.3 * extent, highest + 0.08 * extent)


def _draw_distribution(axes: Axes, curves: Sequence[StartCurve]) -> None:
    for number, curve in enumerate(curves):
        count = len(curve.share_of_best)
        # Each line has its markers at other scenes, so that they do not cover each other.
        marked = list(range(number % count, count, max(count // _MARKERS_PER_LINE, 1)))
        percent = 100 * np.sort(curve.share_of_best)
        cumulative = np.arange(1, count + 1) / count
        axes.plot(percent, cumulative, label=curve.label, markevery=marked, **curve.style)
    axes.set(xlabel="Final capacity (% of the best from any start)", ylabel="Share of scenes below")
