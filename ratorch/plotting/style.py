"""The look that all figures share, and how they are saved."""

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
from matplotlib.rcsetup import cycler

from ratorch.errors import InputError
from ratorch.storage import PathLike, atomic

IEEE_COLUMN = 3.5  # [inch]
# Lines differ in marker and dash as well as colour, so that they survive greyscale. Only the first
# is solid, as a solid line would hide those under it.
LINES: list[dict[str, Any]] = [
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
        ("#C1121F", "p", (5, 1)),
        ("#4B2E9E", "<", (3, 1, 1, 1)),
        ("#3B6E14", ">", (7, 1.5, 3, 1.5)),
        ("#7F4F24", "h", (2, 1)),
        ("#006D77", "d", (5, 3, 1, 3)),
        ("#9D2EC5", "x", (1, 1, 1, 4)),
    )
]
# The lines before this one are for the names that ratorch knows.
_FIRST_SPARE = 14
# Lines within this share of the axis are drawn over each other.
_COINCIDENT = 0.012
_STYLE: dict[str, Any] = {
    "axes.prop_cycle": cycler(**{key: [line[key] for line in LINES] for key in LINES[0]}),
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
_IEEE: dict[str, Any] = _STYLE | {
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
    """Keeps its embedded fonts when a caller saves it again."""

    style = _STYLE

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context(self.style):  # type: ignore[arg-type]
            super().savefig(*args, **kwargs)


def line_styles(names: Iterable[str], known: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A style for each name: by its place in ``known``, or else a free one that it hashes to."""
    styles = dict(zip(known, LINES, strict=False))
    spare = LINES[_FIRST_SPARE:]
    free: list[int] = []
    for count, name in enumerate(sorted(set(names) - set(known))):
        free = free or list(range(len(spare)))
        wish = zlib.crc32(name.encode())
        free.remove(place := min(free, key=lambda own: (own - wish) % len(spare)))
        # When the colours come round again, they have other markers.
        marker = spare[(place + count // len(spare)) % len(spare)]["marker"]
        styles[name] = spare[place] | {"marker": marker}
    return styles


def separate_overlapping_lines(axes: Axes) -> None:
    """Where lines run together, make the lower ones wider and their markers larger."""
    lines, near = axes.get_lines(), _COINCIDENT * np.ptp(axes.get_ylim())
    for index, line in enumerate(lines):
        x, y = np.transpose(line.get_xydata())
        later = (np.transpose(own.get_xydata()) for own in lines[index + 1 :])
        others = (np.interp(x, own[0], own[1], left=np.nan, right=np.nan) for own in later)
        if above := min(sum(np.mean(abs(y - own) <= near) > 0.5 for own in others), 4):
            line.set_markersize(line.get_markersize() * (1 + 0.4 * above))
            line.set_linewidth(line.get_linewidth() * (1 + 0.2 * above))


def picture_format(path: PathLike) -> str:
    """The format that the suffix of ``path`` names."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: the name of a picture must end in a format such as .png or .pdf")
    return suffix


@contextmanager
def figure(
    *paths: PathLike, size: tuple[float, float] = (5.2, 4.0), ieee: bool = False
) -> Iterator[Figure]:
    """Yield a figure, and save it to each of ``paths``. Pyplot and its state stay untouched."""
    style = _IEEE if ieee else _STYLE
    with matplotlib.rc_context(style):  # type: ignore[arg-type]
        canvas = _StyledFigure(figsize=size, layout="constrained")
        canvas.style = style
        yield canvas
        for path in paths:
            with atomic(path) as scratch:
                canvas.savefig(scratch, format=picture_format(path))
