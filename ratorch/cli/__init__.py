"""The command: argument parsing and printing only.

Each command imports what it needs when it runs, so that ``--help`` answers at once.
"""

import sys
from typing import Annotated

import typer

from ratorch.cli import compare, label, solve, sweep, train
from ratorch.errors import InputError
from ratorch.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (solve.solve, label.label, train.train, compare.compare, sweep.sweep):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ratorch {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Optimise the boresights and the transmit covariance of rotatable-antenna MIMO links."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command. A user's mistake gives one message and the exit code 2."""
    try:
        app(arguments, prog_name="ratorch")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
