"""The command ``ratorch train``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ratorch.cli import arguments as shared
from ratorch.cli.printing import print_table

if TYPE_CHECKING:
    from ratorch import Recipe


def train(
    recipe: Annotated[
        str, Argument(metavar="RECIPE", help="quick, fast, cells, default, or a YAML file.")
    ],
    out: shared.Folder = None,
    seed: Annotated[int | None, Option(help="Replaces the recipe's seed.")] = None,
    assignments: shared.Changes = None,
    device: Annotated[
        str | None, Option(help="cpu, cuda or cuda:1; replaces the recipe's accelerator.")
    ] = None,
    task: shared.TaskName = None,
    codebook: shared.CodebookName = None,
) -> None:
    """Train or fine-tune the network. Run it again to resume."""
    import ratorch

    changes: dict[str, Any] = {} if seed is None else {"seed": seed}
    changes |= {key: name for key, name in (("task", task), ("codebook", codebook)) if name}
    if device:
        kind, _, index = shared.usable(device).partition(":")
        changes["trainer.accelerator"] = kind
        if index and kind != "cpu":
            changes["trainer.devices"] = [int(index)]
    loaded = ratorch.Recipe.load(recipe).with_values(changes | shared.changes(assignments))

    from lightning.pytorch.utilities import rank_zero_only

    from ratorch.training.checkpoints import Stopped
    from ratorch.training.train import run_training

    folder = shared.folder(out, "train", recipe)
    try:
        trained = run_training(loaded, folder, True if sys.stdout.isatty() else "lines")
    except (Stopped, KeyboardInterrupt):
        rank_zero_only(print)("Stopped: run the same command to go on.", file=sys.stderr)
        raise
    if getattr(rank_zero_only, "rank", 0) == 0:
        _print_summary(loaded, folder, trained.quantity)
        print(f"Wrote {folder / 'weights.safetensors'}")


def _print_summary(recipe: "Recipe", folder: Path, quantity: str) -> None:
    from ratorch.training import progress
    from ratorch.training.task_solver import format_mean

    kept = progress.last_logged(folder).get("kept_epoch")
    curves = progress.labelled_curves(recipe, folder)
    rows = []
    for label, levels in progress.labelled_baselines(recipe, folder).items():
        curve = curves.get(label, {})
        means = [curve.get(epoch) for epoch in (0, kept, max(curve, default=0))]  # type: ignore[arg-type]
        means += [levels.get(name) for name in progress.BASELINES]
        rows.append((label, *("-" if m is None else format_mean(m) for m in means)))
    print_table((quantity, "Before training", "Kept", "Last epoch", "Spread", "Search"), rows)
    if kept is None:
        print("The weights that validated best are kept.")
    elif kept == 0:
        print("No epoch validated better than the first weights, so those are kept.")
    else:
        print(f"The weights of epoch {kept:.0f} validated best, and are kept.")
