"""The command ``ratorch train``."""

import sys
from typing import Annotated, Any

from typer import Argument, Option

from ratorch.cli import arguments as shared
from ratorch.cli.printing import print_table


def train(
    recipe: Annotated[
        str, Argument(metavar="RECIPE", help="quick, fast, default, or a YAML file.")
    ],
    out: shared.Folder = None,
    seed: Annotated[int | None, Option(help="Replaces the recipe's seed.")] = None,
    assignments: shared.Changes = None,
    device: Annotated[
        str | None, Option(help="cpu, cuda or cuda:1; replaces the recipe's accelerator.")
    ] = None,
) -> None:
    """Train or fine-tune the network. Run it again to resume."""
    import ratorch

    changes: dict[str, Any] = {} if seed is None else {"seed": seed}
    if device:
        kind, _, index = shared.usable(device).partition(":")
        changes["trainer.accelerator"] = kind
        if index and kind != "cpu":
            changes["trainer.devices"] = [int(index)]
    loaded = ratorch.Recipe.load(recipe).with_values(changes | shared.changes(assignments))

    from lightning.pytorch.utilities import rank_zero_only

    from ratorch.training.checkpoints import Stopped
    from ratorch.training.initial_network import is_untrained
    from ratorch.training.progress import labelled_curves

    folder = shared.folder(out, "train", recipe)
    try:
        network = ratorch.train(loaded, folder, progress=True if sys.stdout.isatty() else "lines")
    except (Stopped, KeyboardInterrupt):
        rank_zero_only(print)("Stopped: run the same command to go on.", file=sys.stderr)
        raise
    if getattr(rank_zero_only, "rank", 0) == 0:
        rows = [
            (label, f"{curve[min(curve)]:.2f}", f"{curve[max(curve)]:.2f}")
            for label, curve in labelled_curves(loaded, folder).items()
        ]
        print_table(("Mean capacity (bit/s/Hz)", "At first", "Last epoch"), rows)
        if is_untrained(network, loaded):
            print("No epoch validated better than the first weights, so those are kept.")
        else:
            print("The weights that validated best are kept.")
        print(f"Wrote {folder / 'weights.safetensors'}")
