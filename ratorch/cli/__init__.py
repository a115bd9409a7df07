"""The command line. This package only parses arguments and prints results.

Each command imports what it needs when it runs, so that ``--help`` answers at once.
"""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from ratorch.cli import compare, label, solve, sweep, train
from ratorch.errors import InputError, InputWarning
from ratorch.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (solve.solve, label.label, train.train, compare.compare, sweep.sweep):
    app.command()(command)


def _show_version(requested: bool) -> None:
    if requested:
        print(f"ratorch {__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Optimise the boresights and the transmit covariance of rotatable-antenna MIMO links."""


@contextmanager
def _print_warnings() -> Iterator[None]:
    """Print each distinct :class:`InputWarning` as one line, and other warnings as usual."""
    printed: set[str] = set()
    with warnings.catch_warnings():
        default_show = warnings.showwarning

        def show(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
            if not issubclass(category, InputWarning):
                default_show(message, category, *args, **kwargs)
            elif str(message) not in printed:
                printed.add(str(message))
                print(f"warning: {message}", file=sys.stderr)

        warnings.showwarning = show
        warnings.simplefilter("always", InputWarning, append=True)
        yield


@contextmanager
def _print_log() -> Iterator[None]:
    """Print the library's log messages, such as the note that it is compiling."""
    logger, handler = logging.getLogger("ratorch"), logging.StreamHandler(sys.stdout)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. A user's mistake gives one message and the exit code 2."""
    try:
        with _print_warnings(), _print_log():
            app(arguments, prog_name="ratorch")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
