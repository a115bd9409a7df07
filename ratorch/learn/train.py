"""Running a recipe: label, train, export."""

import csv
import inspect
import logging
import pickle
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ratorch.errors import InputError, expect, unknown, whole_number
from ratorch.figures import figure
from ratorch.learn.data import SceneData
from ratorch.learn.module import WarmStart
from ratorch.learn.recipe import Recipe
from ratorch.starts.network import Network
from ratorch.starts.weights import save_network
from ratorch.storage import PathLike, atomic


def train(recipe: Recipe, out: PathLike, progress: bool = False) -> Network:
    """Train in the folder ``out``, going on from its last epoch if it holds this training.

    The folder gets ``weights.safetensors``, ``recipe.yaml``, ``learning-curve.png``, ``logs/``
    and ``last.ckpt``.
    """
    expect("recipe", recipe, Recipe, "Recipe.load")
    folder = Path(out)
    saved, checkpoint = folder / "recipe.yaml", folder / "last.ckpt"
    if checkpoint.exists() and _essence(Recipe.load(saved)) != _essence(recipe):
        raise InputError(f"{folder} holds a training of another recipe: choose another folder")
    with _quiet_lightning():
        module = WarmStart(recipe)
        trainer = _trainer(recipe, folder, progress)
        if trainer.is_global_zero:
            with atomic(saved) as scratch:
                values = recipe.model_dump(mode="json", exclude_none=True)
                scratch.write_text(yaml.safe_dump(values, sort_keys=False, default_flow_style=None))
        resume = checkpoint if checkpoint.exists() else None
        data = SceneData(recipe, folder / "labels")
        try:
            trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
        except MisconfigurationException as error:
            raise InputError(f"trainer: {error}") from None
    if trainer.is_global_zero:
        save_network(folder / "weights.safetensors", module.network)
        _plot_curve(recipe, folder)
    return module.network


def learning_curve(out: PathLike) -> dict[str, dict[int, float]]:
    """Each logged mean capacity of the training in ``out`` by epoch, over all its restarts."""
    curves: dict[str, dict[int, float]] = {}
    logs = Path(out).glob("logs/version_*/metrics.csv")
    for path in sorted(logs, key=lambda log: int(log.parent.name.removeprefix("version_"))):
        for row in csv.DictReader(path.read_text().splitlines()):
            for name, value in row.items():
                if value and "capacity" in name:
                    curves.setdefault(name, {})[int(row["epoch"]) + 1] = float(value)
    return curves


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hold back its banners, and its advice on loaders and logging, which does not apply here."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=PossibleUserWarning)
            warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
            warnings.filterwarnings("ignore", ".*LeafSpec")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _essence(recipe: Recipe) -> dict[str, Any]:
    """The recipe without the trainer, which may change between restarts."""
    values = recipe._beside(Path.cwd()).model_dump(mode="json")
    return values | {"trainer": None}


def _trainer(recipe: Recipe, folder: Path, progress: bool) -> Trainer:
    ours: dict[str, Any] = {
        "default_root_dir": folder,
        "reload_dataloaders_every_n_epochs": 1,
        "plugins": [_AtomicCheckpoints()],
        "callbacks": [
            ModelCheckpoint(
                folder, "last", enable_version_counter=False, save_on_train_epoch_end=True
            )
        ],
    }
    allowed = [name for name in inspect.signature(Trainer).parameters if name not in ours]
    for key in recipe.trainer:
        if key not in allowed:
            raise unknown("key of trainer", key, allowed)
    defaults: dict[str, Any] = {
        "max_epochs": 10,
        "devices": 1,
        "gradient_clip_val": 0.05,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "enable_progress_bar": progress,
        "logger": CSVLogger(folder, name="logs", flush_logs_every_n_steps=1),
    }
    given = {key: value for key, value in recipe.trainer.items() if value is not None}
    whole_number("trainer.max_epochs", given.get("max_epochs", 1), least=1)
    if "16" in str(given.get("precision")) and "mixed" not in str(given["precision"]):
        raise InputError("trainer.precision: the network needs 32 or 64 bits")
    try:
        return Trainer(**defaults | given | ours)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {error}") from None


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        # The callback's state is only the folder's path, which would tie the run to its place.
        with atomic(path) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint | {"callbacks": {}, "format_version": 1}, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError):
            raise InputError(f"{path} is damaged: delete it to train from the start") from None


def curve_names(recipe: Recipe) -> dict[str, str]:
    """What each key of :func:`learning_curve` stands for."""
    names = {"train_capacity": "training batches"}
    for index, source in enumerate(recipe.validation):
        origin = source.scenes or source.scenario or source.dataset
        kind = f"synthetic {source.synthetic.kind}" if source.synthetic else Path(str(origin)).stem
        names[f"val_capacity_{index}"] = f"validation: {kind}"
    return names


def _plot_curve(recipe: Recipe, folder: Path) -> None:
    curves, names = learning_curve(folder), curve_names(recipe)
    with figure(folder / "learning-curve.png") as canvas:
        axes = canvas.subplots()
        for key in filter(curves.__contains__, names):
            axes.plot(*zip(*sorted(curves[key].items()), strict=True), label=names[key])
        axes.set(xlabel="Epoch", ylabel="Mean capacity of one draw (bit/s/Hz)")
        if curves:
            canvas.legend(loc="outside upper center", ncols=2)
