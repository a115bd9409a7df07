"""Tables and progress bars for the terminal."""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from ratorch.cluster import Progress

# Without a terminal, progress is printed at most this often [s].
_LOG_INTERVAL = 20.0


@contextmanager
def progress_bar(description: str) -> Iterator[Progress]:
    """Show a bar that vanishes when the work is done. Without a terminal, print lines."""
    if not (sys.stdout.isatty() and sys.stderr.isatty()):
        yield _progress_lines(description)
        return
    from rich import console, progress

    with progress.Progress(console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _progress_lines(description: str) -> Progress:
    """Make a progress function for a log. Short work prints nothing."""
    last_line = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= _LOG_INTERVAL:
            last_line = time.monotonic()
            print(f"{description}: {done} of {total}", flush=True)

    return report


def print_pathless(count: int, total: int) -> None:
    """Say how many scenes have no path, if any."""
    if count:
        print(f"{count} of {total} scenes have no path, and are left out of every mean.")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table with names in its first column and figures in the others."""
    from rich import box, console, markup, table

    grid = table.Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, name in enumerate(header):
        grid.add_column(markup.escape(name), justify="right" if index else "left", no_wrap=True)
    for row in rows:
        grid.add_row(*map(markup.escape, row))
    # A narrow terminal should wrap the lines, never cut digits off.
    console.Console(width=200, highlight=False).print(grid)
