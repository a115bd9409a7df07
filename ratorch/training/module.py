"""The network and its losses, as a Lightning module."""

import math
from typing import Any

import torch
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from ratorch.errors import InputError, expect, warn
from ratorch.model.capacity import Capacity
from ratorch.model.link import Link
from ratorch.nn.network import Network, Stage
from ratorch.nn.weights import record_training_scenes
from ratorch.solvers.initialisers.custom import evaluating, module_boresights
from ratorch.training.best import Best
from ratorch.training.data import Batch, SceneData
from ratorch.training.first_weights import first_network
from ratorch.training.losses import (
    capacity_loss,
    choice_loss,
    imitation_loss,
    matching_loss,
    shortfall_from,
)
from ratorch.training.recipe import Recipe

_WARM_UP = 0.02
# The warm-up of a training of no known length: that of the default one, of 1000 steps.
_WARM_UP_STEPS = 20
_WEIGHT_DECAY = 0.02


class WarmStart(LightningModule):
    """Trains ``self.network`` as a recipe says, and validates it by mean capacity.

    With :class:`SceneData`, a fit ends with the weights that validated best: those before the first
    step, at the end of an epoch, or after the last step.

    Args:
        network: Train this in place of the recipe's: a :class:`Network`, or any module from scenes
            to boresights ``(tx, rx)``, which are projected on the caps.
    """

    def __init__(self, recipe: Recipe, network: nn.Module | None = None) -> None:
        super().__init__()
        expect("recipe", recipe, Recipe, "Recipe.load")
        expect("network", network, nn.Module, "torch.nn", optional=True)
        self.recipe = recipe
        self.capacity = Capacity(power=1.0, noise=1.0)
        self.network = first_network(recipe) if network is None else network
        self._validated: dict[int, float] = {}
        self._best: Best | None = None

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The network's transmit and receive boresights, and their capacity."""
        last = self._stages(batch)[-1]
        return *last.boresights, self._capacity(batch.scenes.snr_link(), last)

    def setup(self, stage: str) -> None:
        # A checkpoint has not been loaded yet, so these are the weights that were given.
        if stage == "fit":
            self._best = Best(self.network) if self._data() else None

    def on_fit_start(self) -> None:
        if not (self._best and (data := self._data())):
            return
        record_training_scenes(self.network, data.training_digests())
        if self._best.score is not None:
            return
        with self._best.in_place():
            self._best.offer(means := self._validate(data))
        if self.trainer.ckpt_path is None:
            row = {f"val_capacity_{index}": mean for index, mean in enumerate(means)}
            for logger in self.loggers:
                logger.log_metrics(row | {"epoch": -1}, step=0)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        link = batch.scenes.snr_link()
        stages = self._stages(batch)
        capacities = torch.stack([self._capacity(link, stage) for stage in stages])
        if not capacities.requires_grad:
            name = type(self.network).__name__
            raise InputError(f"{name} cannot learn: its boresights have no gradient")
        self._log_mean("train_capacity", capacities[-1])
        return self._loss(batch, stages, capacities)

    def on_validation_epoch_start(self) -> None:
        self._validated = {}

    def validation_step(self, batch: Batch, index: int, dataloader_idx: int = 0) -> None:
        capacity = self(batch)[2]
        self._validated[dataloader_idx] = capacity.mean().item()
        self._log_mean(f"val_capacity_{dataloader_idx}", capacity)

    def on_validation_epoch_end(self) -> None:
        # Where a timer stops an epoch must not change what a resumed training ends with.
        ends_epoch = self.trainer.state.fn == "fit" and self.trainer.is_last_batch
        if self._best and ends_epoch and not self.trainer.sanity_checking:
            self._best.offer(self._validated.values())

    def on_fit_end(self) -> None:
        if self._best and (data := self._data()):
            self._best.offer(self._validate(data))
            self._best.restore()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._best:
            checkpoint["best"] = {"score": self._best.score, "weights": self._best.weights}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._best and (best := checkpoint.get("best")):
            self._best.score, self._best.weights = best["score"], best["weights"]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = self._optimizer()
        steps = self.trainer.estimated_stepping_batches
        warm_up = _WARM_UP * steps if math.isfinite(steps) else _WARM_UP_STEPS
        if steps < self.trainer.max_steps:
            warn(
                f"trainer.max_epochs ends the training after {steps} steps, before max_steps: "
                "set it to -1 to go on"
            )

        def ramp(step: int) -> float:
            return max(min((step + 1) / (warm_up + 1), 1 - step / steps), 0)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, ramp)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _optimizer(self) -> torch.optim.Optimizer:
        """Muon suits only the matrices of linear layers, which are all that a Network has."""
        weights, rate = list(self.parameters()), self.recipe.learning_rate
        if not any(own.requires_grad for own in weights):
            raise InputError(f"{type(self.network).__name__} has no parameters to train")
        if isinstance(self.network, Network) and all(own.ndim == 2 for own in weights):
            return torch.optim.Muon(weights, rate, _WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw")
        return torch.optim.AdamW(weights, rate, weight_decay=_WEIGHT_DECAY)

    def _loss(self, batch: Batch, stages: list[Stage], capacities: Tensor) -> Tensor:
        """Every stage's capacity counts. Labels guide the first stage, and the jumps after it."""
        weights, dealt, trust = self.recipe.losses, stages[0].boresights, None
        loss = weights.capacity * capacity_loss(capacities)
        if weights.imitation and batch.labels:
            for ours, theirs in zip(dealt, batch.labels, strict=True):
                loss = loss + weights.imitation * imitation_loss(ours, theirs.to(ours))
        if weights.matching and batch.labels and batch.capacity is not None:
            trust = weights.matching * shortfall_from(batch.capacity, capacities[-1])
            loss = loss + matching_loss(dealt, batch.labels, trust)
        for stage in stages[1:]:
            for choice, labels in zip(stage.choices, batch.labels or (None, None), strict=True):
                loss = loss + choice_loss(choice, labels, trust) / len(stages)
        return loss

    def _capacity(self, link: Link, stage: Stage) -> Tensor:
        tx, rx = stage.boresights
        if not (tx.isfinite().all() and rx.isfinite().all()):
            raise InputError("the training diverged: lower learning_rate")
        capacity: Tensor = self.capacity(link.channel(tx.double(), rx.double()))
        return capacity

    def _stages(self, batch: Batch) -> list[Stage]:
        # The network is too small to gain from half precision, and its cues need all their digits.
        with torch.autocast(self.device.type, enabled=False):
            if isinstance(self.network, Network):
                return self.network.stages(batch.scenes, batch.draw)
            return [Stage(module_boresights(self.network, batch.scenes))]

    def _data(self) -> SceneData | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, SceneData) else None

    def _validate(self, data: SceneData) -> list[float]:
        """The mean capacity of each validation source, outside Lightning's loops."""
        batches = (batch for loader in data.val_dataloader() for batch in loader)
        with evaluating(self.network):
            return [self(move_data_to_device(b, self.device))[2].mean().item() for b in batches]

    def _log_mean(self, name: str, values: Tensor) -> None:
        self.log(
            name,
            values.detach().mean().float(),
            prog_bar=name == "val_capacity_0",
            on_step=False,
            on_epoch=True,
            sync_dist=True,
            add_dataloader_idx=False,
            batch_size=len(values),
        )
