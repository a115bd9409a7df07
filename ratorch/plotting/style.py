"""The style that all figures share, and how a figure is saved or shown in a notebook."""

import io
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.rcsetup import cycler
from matplotlib.text import Text

from ratorch.errors import InputError, warn
from ratorch.storage import PathLike, atomic

IEEE_COLUMN = 3.5  # The width of one column of an IEEE journal [inch].
DEGREE = "\N{DEGREE SIGN}"
# Colour-blind readers can tell these apart.
BLUE, ORANGE, GREEN = "#0072B2", "#D55E00", "#009E73"

# Lines differ in marker and dashes as well as in colour, so that they can be printed in grey. Only
# the first is solid, because a solid line hides those under it.
LINE_STYLES: list[dict[str, Any]] = [
    {"color": color, "marker": marker, "linestyle": (0, dashes) if dashes else "-"}
    for color, marker, dashes in (
        ("#000000", "o", ()),
        ("#0072B2", "s", (4, 2)),
        ("#D55E00", "^", (6, 2, 1, 2)),
        ("#009E73", "v", (1, 1.5)),
        ("#B8558C", "D", (8, 3)),
        ("#B07D00", "P", (2, 2)),
        ("#2F93C8", "X", (4, 1.5, 1, 1.5, 1, 1.5)),
        ("#882255", "*", (1, 3)),
        ("#777777", "+", (3, 4)),
        ("#444444", "1", (10, 2)),
        ("#D55E00", "d", (3, 1.5)),
        ("#009E73", "p", (6, 1.5, 1, 1.5)),
        ("#4B2E9E", "x", (1.5, 1)),
        ("#B8558C", "2", (5, 2, 2, 2)),
        ("#1B4F72", "H", (8, 1.5, 2, 1.5)),
        ("#C1121F", "p", (5, 1)),
        ("#4B2E9E", "<", (3, 1, 1, 1)),
        ("#3B6E14", ">", (7, 1.5, 3, 1.5)),
        ("#7F4F24", "h", (2, 1)),
        ("#006D77", "d", (5, 3, 1, 3)),
        ("#9D2EC5", "x", (1, 1, 1, 4)),
    )
]
# The styles from this index on are for the user's schemes and starts.
_FIRST_CUSTOM_STYLE = 15
# Two lines overlap where they are closer than this fraction of the y axis.
_OVERLAP_DISTANCE = 0.012
_NOTEBOOK_DPI = 100

_SCREEN_STYLE: dict[str, Any] = {
    "axes.prop_cycle": cycler(
        **{key: [line[key] for line in LINE_STYLES] for key in LINE_STYLES[0]}
    ),
    "axes.grid": True,
    "grid.alpha": 0.3,
    "font.size": 9,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handlelength": 3,
    "lines.linewidth": 1.2,
    "lines.markersize": 4.5,
    "lines.markerfacecolor": "none",
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "savefig.dpi": 170,
    "text.parse_math": False,
}
# STIX comes with matplotlib, and matches the Times of the journals.
_IEEE_STYLE: dict[str, Any] = _SCREEN_STYLE | {
    "font.family": "STIXGeneral",
    "font.size": 8,
    "legend.columnspacing": 1.2,
    "lines.linewidth": 0.9,
    "lines.markeredgewidth": 0.7,
    "lines.markersize": 3.8,
    "mathtext.fontset": "stix",
    "savefig.bbox": None,
    "savefig.dpi": 600,
}


class _StyledFigure(Figure):
    """A figure that keeps its style when it is saved later, and shows itself in a notebook."""

    style = _SCREEN_STYLE

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context(self.style):  # type: ignore[arg-type]
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """Render the figure for Jupyter, which shows a plain figure only after a pyplot call."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=_NOTEBOOK_DPI)
        return buffer.getvalue()


@contextmanager
def figure(
    *paths: PathLike | None, size: tuple[float, float] = (5.2, 4.0), ieee: bool = False
) -> Iterator[Figure]:
    """Yield an empty figure in ratorch's style, and save it when the block ends.

    The figure is not registered with pyplot, and matplotlib's settings are restored afterwards.

    Args:
        paths: The files to save it to. ``None`` is skipped.
        size: Width and height [inch].
        ieee: Use the fonts and line widths of a journal.
    """
    style = _IEEE_STYLE if ieee else _SCREEN_STYLE
    with matplotlib.rc_context(style):  # type: ignore[arg-type]
        canvas = _StyledFigure(figsize=size, layout="constrained")
        canvas.style = style
        yield canvas
        for path in paths:
            if path is not None:
                with atomic(path) as scratch:
                    canvas.savefig(scratch, format=picture_format(path))


def picture_format(path: PathLike) -> str:
    """Return the image format that the suffix of ``path`` names, such as ``"png"``."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: the name of a picture must end in a format such as .png or .pdf")
    return suffix


def line_styles(names: Iterable[str], built_in: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Choose a colour, marker and dash pattern for each name.

    A built-in name gets the style at its index in ``built_in``. Any other name gets the free style
    nearest to its hash, so that it usually looks the same in every study.
    """
    styles = dict(zip(built_in, LINE_STYLES, strict=False))
    custom_styles = LINE_STYLES[max(_FIRST_CUSTOM_STYLE, len(built_in)) :]
    count = len(custom_styles)
    free: list[int] = []
    for number, name in enumerate(sorted(set(names) - set(built_in))):
        if not free:
            free = list(range(count))
        preferred = zlib.crc32(name.encode())
        index = min(free, key=lambda candidate: (candidate - preferred) % count)
        free.remove(index)
        # A colour that is used a second time gets another marker.
        marker = custom_styles[(index + number // count) % count]["marker"]
        styles[name] = custom_styles[index] | {"marker": marker}
    return styles


def emphasise(line: Line2D) -> None:
    """Make ``line`` the strongest of its axes: solid, wide and with filled markers.

    It is drawn under the other lines, so that it hides none of them.
    """
    line.set(
        linestyle="-",
        linewidth=2 * line.get_linewidth(),
        markersize=1.5 * line.get_markersize(),
        markerfacecolor=line.get_color(),
        zorder=line.get_zorder() - 0.1,
    )


def separate_overlapping_lines(axes: Axes) -> None:
    """Widen each line that later lines run on top of, so that all of them stay visible."""
    lines = axes.get_lines()
    distance = _OVERLAP_DISTANCE * np.ptp(axes.get_ylim())
    for index, line in enumerate(lines):
        covering = [later for later in lines[index + 1 :] if _overlap(line, later, distance)]
        layers = min(len(covering), 4)
        line.set_markersize(line.get_markersize() * (1 + 0.4 * layers))
        line.set_linewidth(line.get_linewidth() * (1 + 0.2 * layers))


def _overlap(line: Line2D, other: Line2D, distance: float) -> bool:
    """Tell whether most points of ``line`` are within ``distance`` of ``other``."""
    x, y = np.transpose(line.get_xydata())
    other_x, other_y = np.transpose(other.get_xydata())
    gaps = abs(y - np.interp(x, other_x, other_y, left=np.nan, right=np.nan))
    return bool(np.mean(gaps <= distance) > 0.5)


def add_line_legend(canvas: Figure, axes: Axes, max_columns: int) -> None:
    """Put a legend of the lines of ``axes`` above the figure, in as many columns as fit."""
    lines = axes.get_lines()
    # Without explicit labels, matplotlib would drop those that begin with an underscore.
    labels = [str(line.get_label()) for line in lines]
    for columns in range(max_columns, 0, -1):
        legend = canvas.legend(lines, labels, loc="outside upper center", ncols=columns)
        for text in legend.get_texts():
            typeset_maths(text)
        if columns == 1 or legend.get_window_extent().width <= canvas.bbox.width:
            return
        legend.remove()


def typeset_maths(text: Text) -> None:
    """Typeset what stands between dollar signs in ``text``, or warn if it is not valid."""
    if text.get_text().count("$") < 2:
        return
    try:
        MathTextParser("path").parse(text.get_text())
    except ValueError:
        warn(f"the label {text.get_text()!r} is not valid maths, and is drawn as it is written")
    else:
        text.set_parse_math(True)
