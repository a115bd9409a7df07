"""Reports a training's progress: as lines of text while it runs, and afterwards from its logs."""

import csv
import math
import time
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch import Callback, LightningModule, Trainer

from ratorch.storage import PathLike
from ratorch.training.data import SceneData
from ratorch.training.module import WarmStart
from ratorch.training.recipe import Recipe
from ratorch.training.task_solver import format_mean

_SECONDS_BETWEEN_LINES = 20.0
# What a network is set against, with the options of solve for each.
BASELINES: dict[str, dict[str, Any]] = {
    "spread": {"init": "spread", "max_iterations": 0},
    "search": {},
}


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
            f"{name} {format_mean(float(metrics[key]))}"
            for key, name in self.labels.items()
            if key in metrics
        ]
        self.announce(trainer, f"{_epoch(trainer)}, means: {'; '.join(means)}")


class BaselineLogger(Callback):
    """Logs what the ``BASELINES`` reach on the validation scenes, when a training begins.

    They see what the network sees, and are scored as it is.
    """

    @torch.no_grad()
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.ckpt_path or not (trainer.loggers and trainer.is_global_zero):
            return
        data = getattr(trainer, "datamodule", None)
        assert isinstance(pl_module, WarmStart)
        assert isinstance(data, SceneData)
        row = {}
        for index, stored in enumerate(data.validation_batches()):
            batch = move_data_to_device(stored, pl_module.device)
            for name, options in BASELINES.items():
                found = batch.solver.solve(batch.seen, **options)
                validation = pl_module.validate_boresights(batch, (found.tx, found.rx))
                row[f"{name}_{index}"] = validation.mean
        for logger in trainer.loggers:
            logger.log_metrics(row, step=0)


def learning_curve(out: PathLike) -> dict[str, dict[int, float]]:
    """Read each mean that the training in ``out`` logged, by epoch.

    Epoch 0 is before the first step. The keys say ``capacity``, whatever is validated.
    """
    curves: dict[str, dict[int, float]] = {}
    for log in _read_logs(out):
        rows = [row for row in log if row.get("epoch")]
        # A restart replaces all that was logged from its first epoch on.
        first_epoch = min((int(row["epoch"]) + 1 for row in rows), default=math.inf)
        for key, curve in curves.items():
            curves[key] = {epoch: mean for epoch, mean in curve.items() if epoch < first_epoch}
        for row in rows:
            for key, value in row.items():
                if value and "capacity" in key:
                    curves.setdefault(key, {})[int(row["epoch"]) + 1] = float(value)
    return {key: curve for key, curve in curves.items() if curve}


def last_logged(out: PathLike) -> dict[str, float]:
    """Read the last value under each key, such as ``kept_epoch`` or ``search_0``."""
    rows = (row for log in _read_logs(out) for row in log)
    return {key: float(value) for row in rows for key, value in row.items() if value}


def labelled_curves(recipe: Recipe, out: PathLike) -> dict[str, dict[int, float]]:
    """Read the :func:`learning_curve` in ``out``, under the :func:`curve_labels` of ``recipe``."""
    curves = learning_curve(out)
    return {label: curves[key] for key, label in curve_labels(recipe).items() if key in curves}


def labelled_baselines(recipe: Recipe, out: PathLike) -> dict[str, dict[str, float]]:
    """Read the means of the ``BASELINES`` for each label of a validation source."""
    logged, (_, *labels) = last_logged(out), curve_labels(recipe).values()
    return {
        label: {
            name: logged[f"{name}_{index}"] for name in BASELINES if f"{name}_{index}" in logged
        }
        for index, label in enumerate(labels)
    }


def _read_logs(out: PathLike) -> list[list[dict[str, str]]]:
    """Read the rows that each start and restart logged, in order."""
    logs = Path(out).glob("logs/version_*/metrics.csv")
    paths = sorted(logs, key=lambda log: int(log.parent.name.removeprefix("version_")))
    return [list(csv.DictReader(path.read_text().splitlines())) for path in paths]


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
