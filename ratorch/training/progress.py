"""Reports a training's progress: as lines of text while it runs, and afterwards from its logs."""

import csv
import math
import time
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from ratorch.storage import PathLike
from ratorch.training.recipe import Recipe

_SECONDS_BETWEEN_LINES = 20.0


class ProgressLines(Callback):
    """Prints the progress as whole lines, for output that goes to a log and cannot show a bar."""

    def __init__(self, recipe: Recipe) -> None:
        self.labels = curve_labels(recipe)
        self.began = self.last_line = time.monotonic()

    def announce(self, trainer: Trainer, text: str) -> None:
        """Print ``text`` after the time since the start, in the first process only."""
        self.last_line = time.monotonic()
        minutes, seconds = divmod(int(self.last_line - self.began), 60)
        if trainer.is_global_zero:
            # A log is buffered, and would otherwise stay empty.
            print(f"[{minutes}:{seconds:02d}] {text}", flush=True)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.announce(trainer, f"Training from step {trainer.global_step}")

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if time.monotonic() - self.last_line >= _SECONDS_BETWEEN_LINES:
            batches = f"batch {batch_idx + 1} of {trainer.num_training_batches}"
            self.announce(trainer, f"{_epoch(trainer)}, {batches}")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics = trainer.callback_metrics
        means = [
            f"{name} {metrics[key]:.2f}" for key, name in self.labels.items() if key in metrics
        ]
        self.announce(trainer, f"{_epoch(trainer)}, mean bit/s/Hz: {'; '.join(means)}")


def learning_curve(out: PathLike) -> dict[str, dict[int, float]]:
    """Read each mean capacity that the training in ``out`` logged, by epoch.

    Epoch 0 is before the first step.
    """
    curves: dict[str, dict[int, float]] = {}
    logs = Path(out).glob("logs/version_*/metrics.csv")
    for path in sorted(logs, key=lambda log: int(log.parent.name.removeprefix("version_"))):
        rows = [row for row in csv.DictReader(path.read_text().splitlines()) if row.get("epoch")]
        # A restart replaces all that was logged from its first epoch on.
        first_epoch = min((int(row["epoch"]) + 1 for row in rows), default=math.inf)
        for key, curve in curves.items():
            curves[key] = {epoch: mean for epoch, mean in curve.items() if epoch < first_epoch}
        for row in rows:
            for key, value in row.items():
                if value and "capacity" in key:
                    curves.setdefault(key, {})[int(row["epoch"]) + 1] = float(value)
    return {key: curve for key, curve in curves.items() if curve}


def labelled_curves(recipe: Recipe, out: PathLike) -> dict[str, dict[int, float]]:
    """Read the :func:`learning_curve` in ``out``, under the :func:`curve_labels` of ``recipe``."""
    curves = learning_curve(out)
    return {label: curves[key] for key, label in curve_labels(recipe).items() if key in curves}


def curve_labels(recipe: Recipe) -> dict[str, str]:
    """Return a name for the reader for each key of :func:`learning_curve`."""
    labels = {"train_capacity": "training batches"}
    for index, source in enumerate(recipe.validation):
        if source.synthetic:
            label = f"validation: synthetic {source.synthetic.kind}"
        else:
            origin = source.scenes or source.scenario or source.dataset
            label = f"validation: {Path(str(origin)).stem}"
        if label in labels.values():
            label += f" ({index})"
        labels[f"val_capacity_{index}"] = label
    return labels


def _epoch(trainer: Trainer) -> str:
    epoch = f"Epoch {trainer.current_epoch + 1}"
    return epoch if trainer.max_epochs in (None, -1) else f"{epoch} of {trainer.max_epochs}"
