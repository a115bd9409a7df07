"""The look that all figures share, and how they are saved."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ratorch.errors import InputError
from ratorch.storage import PathLike, atomic

# Lines differ in marker and dash as well as colour, so that they survive greyscale.
LINES: list[dict[str, Any]] = [
    {"color": color, "marker": marker, "linestyle": dashes}
    for color, marker, dashes in (
        ("#000000", "o", "-"),
        ("#0072B2", "s", "--"),
        ("#D55E00", "^", "-."),
        ("#009E73", "v", ":"),
        ("#CC79A7", "D", "-"),
        ("#E69F00", "P", "--"),
        ("#56B4E9", "X", "-."),
        ("#882255", "*", ":"),
        ("#777777", "+", "-"),
    )
]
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
    "savefig.dpi": 170,
    "text.parse_math": False,
}


def picture_format(path: PathLike) -> str:
    """The format that the suffix of ``path`` names."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: the name of a picture must end in a format such as .png or .pdf")
    return suffix


@contextmanager
def figure(*paths: PathLike, size: tuple[float, float] = (5.2, 4.0)) -> Iterator[Figure]:
    """Yield a figure, and save it to each of ``paths``. Pyplot and its state stay untouched."""
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        canvas = Figure(figsize=size, layout="constrained")
        yield canvas
        for path in paths:
            with atomic(path) as scratch:
                canvas.savefig(scratch, format=picture_format(path))
