"""The network and its losses, as a Lightning module."""

import math

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from ratorch.errors import InputError, warn
from ratorch.learn.data import Batch, SceneData
from ratorch.learn.losses import capacity_loss, imitation_loss
from ratorch.learn.recipe import Recipe, Sizes
from ratorch.model.capacity import Capacity
from ratorch.starts.network import Network
from ratorch.starts.weights import load_network, note_training

_WARM_UP = 0.02
# The warm-up of a training of no known length: that of the default one, of 1000 steps.
_WARM_UP_STEPS = 20


class WarmStart(LightningModule):
    """Trains ``self.network`` as a recipe says, and validates it by mean capacity."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe = recipe
        self.capacity = Capacity(power=1.0, noise=1.0)
        if recipe.fine_tune:
            self.network = load_network(None if recipe.fine_tune == "learned" else recipe.fine_tune)
        else:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(recipe.seed)
                self.network = Network(**(recipe.network or Sizes()).model_dump(exclude_none=True))

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The network's transmit and receive boresights, and their capacity."""
        link = batch.scenes.snr_link()
        # The network is too small to gain from half precision, and its cues need all their digits.
        with torch.autocast(self.device.type, enabled=False):
            if batch.scenes.plain:
                tx, rx = self.network.propose(link, batch.draw)
            else:
                tx, rx = self.network(batch.scenes, batch.draw)
        if not (tx.isfinite().all() and rx.isfinite().all()):
            raise InputError("the training diverged: lower learning_rate")
        return tx, rx, self.capacity(link.channel(tx.double(), rx.double()))

    def on_fit_start(self) -> None:
        if isinstance(data := getattr(self.trainer, "datamodule", None), SceneData):
            note_training(self.network, data.training_digests())

    def training_step(self, batch: Batch, index: int) -> Tensor:
        tx, rx, capacity = self(batch)
        weights = self.recipe.losses
        loss = weights.capacity * capacity_loss(capacity)
        if weights.imitation and batch.labels:
            for ours, theirs in zip((tx, rx), batch.labels, strict=True):
                loss = loss + weights.imitation * imitation_loss(ours, theirs.to(ours))
        self._log_mean("train_capacity", capacity)
        return loss

    def validation_step(self, batch: Batch, index: int, dataloader_idx: int = 0) -> None:
        self._log_mean(f"val_capacity_{dataloader_idx}", self(batch)[2])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Muon(
            self.parameters(),
            self.recipe.learning_rate,
            weight_decay=0.02,
            adjust_lr_fn="match_rms_adamw",
        )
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
