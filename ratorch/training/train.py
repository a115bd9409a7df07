"""Running a recipe: label, train, export."""

import csv
import logging
import math
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import cast

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from ratorch.errors import InputError, expect, warn
from ratorch.nn.network import Network
from ratorch.nn.weights import record_training_scenes, save_network
from ratorch.plotting.style import figure
from ratorch.storage import PathLike, check_outputs, lock_folder
from ratorch.training.checkpoints import CheckpointFile, Resumable, Stopped
from ratorch.training.data import SceneData
from ratorch.training.inputs import as_begun, check_resumes, describe, input_names
from ratorch.training.module import WarmStart
from ratorch.training.recipe import Recipe
from ratorch.training.saved_recipe import SavedRecipe
from ratorch.training.trainer import build_trainer

_WEIGHTS, _RECIPE, _CURVE = "weights.safetensors", "recipe.yaml", "learning-curve.png"
_CHECKPOINT = "last.ckpt"


def train(recipe: Recipe, out: PathLike, progress: bool = False) -> Network:
    """Train in the folder ``out``, going on from its last step if it holds this training.

    The result has the weights that validated best, which may be those that it started from.
    The folder gets ``weights.safetensors``, ``recipe.yaml``, ``learning-curve.png``, ``logs/``
    and ``last.ckpt``. SIGTERM and Ctrl-C save the training, and then raise ``SystemExit(143)``
    and ``KeyboardInterrupt``.
    """
    expect("recipe", recipe, Recipe, "Recipe.load")
    folder = Path(out)
    saved, checkpoint = SavedRecipe(folder / _RECIPE, recipe), folder / _CHECKPOINT
    outputs = (_WEIGHTS, _RECIPE, _CURVE, _CHECKPOINT, "logs/metrics.csv")
    check_outputs((folder / name for name in outputs), input_names(recipe))
    recipe = as_begun(recipe, checkpoint)
    inputs = describe(recipe)
    with _quiet_lightning():
        callbacks = [Resumable(checkpoint), _Records(saved, folder / _WEIGHTS)]
        trainer = build_trainer(recipe.trainer, folder, progress, callbacks, CheckpointFile(inputs))
        # Each process of a training runs this function, and only the first one writes.
        with lock_folder(folder) if trainer.is_global_zero else nullcontext():
            if resuming := checkpoint.exists():
                check_resumes(checkpoint, saved.path, recipe, inputs)
            saved.check(resuming)
            network = _fit(trainer, recipe, folder, checkpoint if resuming else None)
            if trainer.is_global_zero:
                save_network(folder / _WEIGHTS, network)
                _plot_curve(recipe, folder)
    return network


def _fit(trainer: Trainer, recipe: Recipe, folder: Path, checkpoint: Path | None) -> Network:
    module, data = WarmStart(recipe), SceneData(recipe, folder / "labels")
    if trainer.precision == "64-true":
        # Lightning converts the module only after it has loaded the checkpoint into it.
        module.double()
    try:
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    except (MisconfigurationException, ValueError) as error:
        # Of its arguments, Lightning checks this one only now, and with a plain ValueError.
        if isinstance(error, ValueError) and "`val_check_interval`" not in str(error):
            raise
        raise InputError(f"trainer: {error}") from None
    except SIGTERMException:
        raise Stopped(signal.SIGTERM) from None
    except Stopped as stop:
        if stop.number == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise
    # From processes that it spawned, Lightning brings back the weights alone.
    record_training_scenes(module.network, data.training_digests())
    return cast(Network, module.network)


class _Records(Callback):
    """Writes the recipe once it is being followed, and the weights of a training with no end."""

    def __init__(self, saved: SavedRecipe, weights: Path) -> None:
        self.saved, self.weights, self.started = saved, weights, False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.started = True
        if trainer.is_global_zero:
            self.saved.write()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and trainer.max_epochs == trainer.max_steps == -1:
            assert isinstance(pl_module, WarmStart)
            assert pl_module._best is not None
            with pl_module._best.in_place() as network:
                save_network(self.weights, cast(Network, network))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.started or not trainer.is_global_zero:
            return
        if self.saved.has_another_trainer():
            warn(
                f"{self.weights.parent} holds a finished training, so the changes to trainer had "
                "no effect: raise max_epochs or max_steps to go on, or choose another folder"
            )
        else:
            # The inputs may have moved.
            self.saved.write()


def learning_curve(out: PathLike) -> dict[str, dict[int, float]]:
    """Each logged mean capacity of the training in ``out`` by epoch; 0 is before the first."""
    curves: dict[str, dict[int, float]] = {}
    logs = Path(out).glob("logs/version_*/metrics.csv")
    for path in sorted(logs, key=lambda log: int(log.parent.name.removeprefix("version_"))):
        rows = [row for row in csv.DictReader(path.read_text().splitlines()) if row.get("epoch")]
        # A restart replaces all that was logged from its first epoch on.
        first = min((int(row["epoch"]) + 1 for row in rows), default=math.inf)
        curves = {name: {e: v for e, v in old.items() if e < first} for name, old in curves.items()}
        for row in rows:
            for name, value in row.items():
                if value and "capacity" in name:
                    curves.setdefault(name, {})[int(row["epoch"]) + 1] = float(value)
    return {name: curve for name, curve in curves.items() if curve}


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
            warnings.filterwarnings("ignore", ".*LeafSpec")
            warnings.filterwarnings("ignore", "You requested to overfit but enabled")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def curve_names(recipe: Recipe) -> dict[str, str]:
    """What each key of :func:`learning_curve` stands for."""
    names = {"train_capacity": "training batches"}
    for index, source in enumerate(recipe.validation):
        origin = source.scenes or source.scenario or source.dataset
        kind = f"synthetic {source.synthetic.kind}" if source.synthetic else Path(str(origin)).stem
        kind += f" ({index})" * (f"validation: {kind}" in names.values())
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
