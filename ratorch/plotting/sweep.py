"""The figure of a sweep: the mean of each scheme against the quantity that varies."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ratorch.plotting.style import (
    IEEE_COLUMN,
    add_line_legend,
    emphasise,
    figure,
    separate_overlapping_lines,
    typeset_maths,
)
from ratorch.storage import PathLike

_LEGEND_ROW_HEIGHT = 0.17  # [inch]
# The height of a subplot of percentages, relative to the others.
_SHARE_HEIGHT = 0.65


class XAxis(NamedTuple):
    """The horizontal axis.

    Attributes:
        positions: Where each of the swept values goes. Without any, the axis counts iterations.
        ticks: The text of each value.
        numeric: Whether the positions are the values themselves, and not just 0, 1, 2 and so on.
        unit: Follows the numbers if matplotlib chooses the ticks.
    """

    label: str
    positions: Sequence[float] = ()
    ticks: Sequence[str] = ()
    numeric: bool = True
    unit: str = ""


class MeanCurve(NamedTuple):
    """One line: at each ``x``, a mean and half the width of its confidence interval.

    Attributes:
        style: Arguments of ``Axes.plot``.
        is_main: Whether to draw it as the strongest line.
    """

    label: str
    x: Sequence[float]
    mean: Sequence[float]
    margin: Sequence[float]
    style: dict[str, Any]
    is_main: bool = False


class Share(NamedTuple):
    """A percentage at each position of the horizontal axis, which is drawn as a grey area."""

    label: str
    percent: Sequence[float]


class Subplot(NamedTuple):
    """The label of a vertical axis, and its curves. With a ``share``, they are percentages."""

    label: str
    curves: Sequence[MeanCurve]
    share: Share | None = None


def plot_sweep(
    x_axis: XAxis,
    subplots: Sequence[Subplot],
    *,
    title: str = "",
    bands: bool = True,
    ieee: bool = False,
    paths: Sequence[PathLike] = (),
) -> Figure:
    """Draw ``subplots`` one above the other, with the legend of the first.

    Args:
        bands: Shade the confidence intervals.
        ieee: Fit one column of a journal. The title is left out, since a caption replaces it.
        paths: Files to save the figure to.
    """
    heights = [_SHARE_HEIGHT if subplot.share else 1 for subplot in subplots]
    if ieee:
        width, height, columns = IEEE_COLUMN, 0.5 + 1.7 * sum(heights), 2
    else:
        width, height, columns = 5.2, 1.1 + 2.4 * sum(heights), 3
    if not x_axis.positions:
        columns = 1
    height += _LEGEND_ROW_HEIGHT * math.ceil(len(subplots[0].curves) / columns)

    with figure(*paths, size=(width, height), ieee=ieee) as canvas:
        all_axes = canvas.subplots(
            len(subplots), sharex=True, squeeze=False, height_ratios=heights
        )[:, 0]
        for axes, subplot in zip(all_axes, subplots, strict=True):
            if subplot.share:
                _draw_share(axes, x_axis.positions, subplot.share)
            _draw_subplot(axes, subplot, bands)
        _draw_x_axis(all_axes[-1], x_axis)
        if not ieee:
            all_axes[0].set_title(title, fontsize=9)
        add_line_legend(canvas, all_axes[0], columns)
    return canvas


def _draw_subplot(axes: Axes, subplot: Subplot, bands: bool) -> None:
    for curve in subplot.curves:
        order = np.argsort(curve.x, kind="stable")
        x, mean, margin = np.array([curve.x, curve.mean, curve.margin], float)[:, order]
        (line,) = axes.plot(x, mean, label=curve.label, **curve.style)
        if curve.is_main:
            emphasise(line)
        if bands:
            colour = line.get_color()
            axes.fill_between(x, mean - margin, mean + margin, color=colour, alpha=0.1, lw=0)
    separate_overlapping_lines(axes)
    typeset_maths(axes.set_ylabel(subplot.label))


def _draw_share(axes: Axes, positions: Sequence[float], share: Share) -> None:
    x, percent = np.array([positions, share.percent], float)[:, np.argsort(positions)]
    area = axes.fill_between(x, percent, color="0.88", lw=0, zorder=0, label=share.label)
    axes.legend(handles=[area], loc="best", handlelength=1.5, frameon=True, borderpad=0.3)
    axes.set_ylim(-6, 108)


def _draw_x_axis(axes: Axes, x_axis: XAxis) -> None:
    typeset_maths(axes.set_xlabel(x_axis.label))
    if not x_axis.positions:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return
    gaps = np.diff(np.unique(x_axis.positions))
    ticks_fit = len(gaps) < 10 and (gaps > 0.06 * gaps.sum()).all()
    if ticks_fit or not x_axis.numeric:
        axes.set_xticks(x_axis.positions, [tick + x_axis.unit for tick in x_axis.ticks])
    elif x_axis.unit:
        axes.xaxis.set_major_formatter("{x:g}" + x_axis.unit)
