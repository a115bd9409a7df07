"""Runs a recipe: labels the scenes, trains the network and writes its weights."""

import signal
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Literal, NamedTuple

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn

from ratorch.errors import InputError, expect, warn
from ratorch.nn.weights import record_training_scenes, save_network
from ratorch.plotting.learning_curve import plot_learning_curve
from ratorch.storage import PathLike, check_outputs, lock_folder
from ratorch.tasks.task import Task
from ratorch.training import migrations
from ratorch.training.checkpoints import CheckpointFile, ResumableCheckpoint, Stopped, stored_inputs
from ratorch.training.data import SceneData
from ratorch.training.initial_network import initial_network
from ratorch.training.inputs import describe_arguments, describe_inputs, input_names, names_file
from ratorch.training.module import Criterion, WarmStart
from ratorch.training.observation import Observe
from ratorch.training.progress import (
    BaselineLogger,
    ProgressLines,
    labelled_baselines,
    labelled_curves,
)
from ratorch.training.recipe import Recipe
from ratorch.training.saved_recipe import SavedRecipe
from ratorch.training.trainer import build_trainer, quiet_lightning

_WEIGHTS, _RECIPE, _CHECKPOINT = "weights.safetensors", "recipe.yaml", "last.ckpt"
_FIGURE = "learning-curve.png"


def train(
    recipe: Recipe,
    out: PathLike,
    progress: bool | Literal["lines"] = False,
    *,
    task: Task | None = None,
    observe: Observe | None = None,
    network: nn.Module | None = None,
    loss: Criterion | None = None,
    metric: Criterion | None = None,
    codebook: Any = None,
) -> Any:
    """Train a network in the folder ``out``, or resume if the folder holds this training.

    The network gives boresights. They are scored on the true scenes, with the precoders and the
    task's variables optimised for them. The result has the weights that validated best, and a
    warning says if those are the first. SIGTERM and Ctrl-C save the training, and then raise
    ``SystemExit(143)`` and ``KeyboardInterrupt``.

    Args:
        out: Gets ``weights.safetensors``, ``recipe.yaml``, ``learning-curve.png``, ``logs/`` and
            ``last.ckpt``.
        progress: True shows a bar. ``"lines"`` suits a log file: it prints a line after each epoch,
            and at least every 20 seconds within one.
        task: What to learn. The default is the recipe's ``task``, or that of each scenario.
        observe: A function from the true scenes to those that the network sees. If it has a
            parameter ``seed``, each batch gives it another. The default is each scenario's
            :meth:`~Scenario.observe`.
        network: Train this module in place of the recipe's, and return it. It maps scenes to
            boresights ``(tx, rx)``; see :func:`path_features`.
        loss: Lower the mean of ``loss(scenes, tx, rx)`` in place of the task's objective. It gets
            the true scenes, and boresights on the caps.
        metric: Keep the weights with the highest mean of ``metric(scenes, tx, rx)``. The default
            is the lowest ``loss`` if there is one, and else the best objective.
        codebook: Round the boresights to this, as :func:`solve` does.
    """
    return run_training(
        recipe, out, progress, task, observe, network, loss, metric, codebook
    ).network


class Trained(NamedTuple):
    """A trained network, and the name of what its curves show."""

    network: nn.Module
    quantity: str


def run_training(
    recipe: Recipe,
    out: PathLike,
    progress: bool | Literal["lines"],
    task: Task | None = None,
    observe: Observe | None = None,
    network: nn.Module | None = None,
    loss: Criterion | None = None,
    metric: Criterion | None = None,
    codebook: Any = None,
) -> Trained:
    """Do the work of :func:`train`."""
    expect("recipe", recipe, Recipe, "Recipe.load")
    folder = Path(out)
    saved_recipe, checkpoint = SavedRecipe(folder / _RECIPE, recipe), folder / _CHECKPOINT
    outputs = (_WEIGHTS, _RECIPE, _FIGURE, _CHECKPOINT, "logs/metrics.csv")
    check_outputs((folder / name for name in outputs), input_names(recipe))
    if checkpoint.exists():
        recipe = migrations.pin_shipped_weights(recipe, stored_inputs(checkpoint))
    data = SceneData(recipe, folder / "labels", task=task, observe=observe, codebook=codebook)
    start = initial_network(recipe, data.task, observe is not None) if network is None else network
    module = WarmStart(recipe, start, loss=loss, metric=metric)
    inputs = describe_inputs(recipe) | describe_arguments(
        data.task, data.codebook, network, observe=observe, loss=loss, metric=metric
    )
    callbacks = [
        ResumableCheckpoint(checkpoint),
        _OutputWriter(saved_recipe, folder / _WEIGHTS),
        BaselineLogger(),
    ]
    lines = ProgressLines(recipe) if progress == "lines" else None
    if lines:
        callbacks.append(lines)
    with quiet_lightning():
        show_bar = bool(progress) and lines is None
        trainer = build_trainer(recipe.trainer, folder, show_bar, callbacks, CheckpointFile(inputs))
        # Each process of a training runs this function, and only the first one writes.
        with lock_folder(folder) if trainer.is_global_zero else nullcontext():
            resuming = checkpoint.exists()
            if resuming:
                _require_same_inputs(folder, recipe, inputs)
            saved_recipe.check_can_write(resuming)
            if lines:
                lines.announce(trainer, "Reading and labelling the scenes")
            _fit(trainer, module, data, checkpoint if resuming else None)
            names = {module.describe_values(b.solver.task) for b in data.validation_batches()}
            quantity = names.pop() if len(names) == 1 else "Mean objective"
            if trainer.is_global_zero:
                save_network(folder / _WEIGHTS, module.network)
                curves, levels = labelled_curves(recipe, folder), labelled_baselines(recipe, folder)
                plot_learning_curve(folder / _FIGURE, curves, levels, quantity)
    return Trained(module.network, quantity)


def _require_same_inputs(folder: Path, recipe: Recipe, inputs: dict[str, Any]) -> None:
    """Refuse a checkpoint that was made from other ``inputs`` than those of ``recipe``."""
    stored = stored_inputs(folder / _CHECKPOINT)
    if stored is None:
        stored = migrations.infer_inputs(folder / _CHECKPOINT, folder / _RECIPE, recipe, inputs)
    for key in inputs | stored:
        if stored.get(key) != inputs.get(key):
            what = f"the content of {key}" if names_file(key) else key
            raise InputError(
                f"{folder} holds a training of another recipe ({what} differs): choose another "
                f"folder, undo the change, or resume from {folder / _RECIPE}"
            )


def _fit(trainer: Trainer, module: WarmStart, data: SceneData, checkpoint: Path | None) -> None:
    if trainer.precision == "64-true":
        # Lightning converts the module only after it has loaded the checkpoint into it.
        module.double()
    try:
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    except (MisconfigurationException, ValueError) as error:
        # Lightning checks this one argument only now, and raises a plain ValueError.
        if isinstance(error, ValueError) and "`val_check_interval`" not in str(error):
            raise
        raise InputError(f"trainer: {error}") from None
    except SIGTERMException:
        raise Stopped(signal.SIGTERM) from None
    except Stopped as stop:
        if stop.signal_number == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise
    # From processes that it spawned, Lightning brings back only the weights.
    record_training_scenes(module.network, data.training_digests())


class _OutputWriter(Callback):
    """Writes the recipe when training starts, and each epoch's best weights if it has no end."""

    def __init__(self, saved_recipe: SavedRecipe, weights_path: Path) -> None:
        self.saved_recipe, self.weights_path = saved_recipe, weights_path
        self.started = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.started = True
        if trainer.is_global_zero:
            self.saved_recipe.write()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and trainer.max_epochs == trainer.max_steps == -1:
            assert isinstance(pl_module, WarmStart)
            assert pl_module.best_weights is not None
            with pl_module.best_weights.loaded() as network:
                save_network(self.weights_path, network)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.started or not trainer.is_global_zero:
            return
        if self.saved_recipe.has_another_trainer():
            warn(
                f"{self.weights_path.parent} holds a finished training, so the changes to trainer "
                "had no effect: raise max_epochs or max_steps to go on, or choose another folder"
            )
        else:
            # The inputs may have moved.
            self.saved_recipe.write()
