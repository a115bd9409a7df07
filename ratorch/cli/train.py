"""``ratorch train``."""

import sys
from typing import Annotated, Any

from typer import Argument, Option

from ratorch.cli import arguments as shared
from ratorch.cli.printing import print_table


def train(
    recipe: Annotated[str, Argument(metavar="RECIPE", help="quick, default, or a YAML file.")],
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
    chosen = ratorch.Recipe.load(recipe).with_values(changes | shared.changes(assignments))

    from lightning.pytorch.utilities import rank_zero_only

    from ratorch.training.checkpoints import Stopped
    from ratorch.training.first_weights import is_untrained
    from ratorch.training.train import curve_names, learning_curve

    folder = shared.folder(out, "train", recipe)
    try:
        network = ratorch.train(chosen, folder, progress=sys.stdout.isatty())
    except (Stopped, KeyboardInterrupt):
        rank_zero_only(print)("Stopped: run the same command to go on.", file=sys.stderr)
        raise
    if getattr(rank_zero_only, "rank", 0) == 0:
        names, curves = curve_names(chosen), learning_curve(folder)
        rows = [
            (name, *(f"{curves[key][epoch(curves[key])]:.2f}" for epoch in (min, max)))
            for key, name in names.items()
            if key in curves
        ]
        print_table(("Mean capacity (bit/s/Hz)", "At first", "Last epoch"), rows)
        if is_untrained(network, chosen):
            print("No epoch validated better than the first weights, so those are kept.")
        else:
            print("The weights that validated best are kept.")
        print(f"Wrote {folder / 'weights.safetensors'}")
