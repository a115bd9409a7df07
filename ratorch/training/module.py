"""The network and its losses, as a Lightning module."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import torch
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from ratorch.errors import InputError, expect, warn
from ratorch.model.capacity import Capacity
from ratorch.model.link import Link
from ratorch.nn.network import Network, Proposal
from ratorch.nn.weights import record_training_scenes
from ratorch.solvers.initialisers.custom import evaluating, module_boresights
from ratorch.training.data import Batch, SceneData
from ratorch.training.initial_network import initial_network
from ratorch.training.losses import (
    capacity_loss,
    imitation_loss,
    jump_loss,
    matching_loss,
    relative_shortfall,
)
from ratorch.training.recipe import Recipe

# The learning rate rises over this share of the steps; or over so many, if the training has no end.
_WARM_UP_SHARE, _WARM_UP_STEPS = 0.02, 20
_WEIGHT_DECAY = 0.02


class BestWeights:
    """Keeps the weights of ``network`` that validated best. At first they are its current ones.

    Attributes:
        score: Their validation score, or None before the first validation.
    """

    def __init__(self, network: nn.Module) -> None:
        self.network = network
        self.weights = deepcopy(network.state_dict())
        self.score: float | None = None

    def update(self, capacities: Iterable[float]) -> None:
        """Keep the current weights if the validation sources' mean ``capacities`` are no worse.

        The score is ``sum(log(capacities))``, so that one percent counts the same in every source.
        """
        score = sum(math.log(max(capacity, 1e-300)) for capacity in capacities)
        if self.score is None or score >= self.score:
            self.score, self.weights = score, deepcopy(self.network.state_dict())

    def restore(self) -> None:
        """Load the best weights into the network."""
        self.network.load_state_dict(self.weights)

    @contextmanager
    def loaded(self) -> Iterator[nn.Module]:
        """Load the best weights into the network, and afterwards its current ones again."""
        current = deepcopy(self.network.state_dict())
        self.restore()
        try:
            yield self.network
        finally:
            self.network.load_state_dict(current)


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
        self.network = initial_network(recipe) if network is None else network
        self.best_weights: BestWeights | None = None
        self._validation_means: dict[int, float] = {}

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Return the network's transmit and receive boresights, and their capacity."""
        final = self._stages(batch)[-1]
        return *final.boresights, self._capacity(batch.scenes.snr_link(), final)

    def setup(self, stage: str) -> None:
        # No checkpoint has been loaded yet, so these are the weights that were given.
        if stage == "fit":
            self.best_weights = BestWeights(self.network) if self._scene_data() else None

    def on_fit_start(self) -> None:
        data = self._scene_data()
        if self.best_weights is None or data is None:
            return
        record_training_scenes(self.network, data.training_digests())
        if self.best_weights.score is not None:
            return
        with self.best_weights.loaded():
            means = self._validate(data)
            self.best_weights.update(means)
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
        self._validation_means = {}

    def validation_step(self, batch: Batch, index: int, dataloader_idx: int = 0) -> None:
        _, _, capacity = self(batch)
        self._validation_means[dataloader_idx] = capacity.mean().item()
        self._log_mean(f"val_capacity_{dataloader_idx}", capacity)

    def on_validation_epoch_end(self) -> None:
        # Where a timer stops an epoch must not change what a resumed training ends with.
        ends_epoch = self.trainer.state.fn == "fit" and self.trainer.is_last_batch
        if self.best_weights and ends_epoch and not self.trainer.sanity_checking:
            self.best_weights.update(self._validation_means.values())

    def on_fit_end(self) -> None:
        data = self._scene_data()
        if self.best_weights and data:
            self.best_weights.update(self._validate(data))
            self.best_weights.restore()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if best := self.best_weights:
            checkpoint["best"] = {"score": best.score, "weights": best.weights}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.best_weights and checkpoint.get("best"):
            self.best_weights.score = checkpoint["best"]["score"]
            self.best_weights.weights = checkpoint["best"]["weights"]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """Raise the learning rate briefly to its peak, then lower it linearly to zero."""
        optimizer = self._optimizer()
        steps = self.trainer.estimated_stepping_batches
        warm_up = _WARM_UP_SHARE * steps if math.isfinite(steps) else _WARM_UP_STEPS
        if steps < self.trainer.max_steps:
            warn(
                f"trainer.max_epochs ends the training after {steps} steps, before max_steps: "
                "set it to -1 to go on"
            )

        def share_of_peak(step: int) -> float:
            return max(min((step + 1) / (warm_up + 1), 1 - step / steps), 0)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share_of_peak)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _optimizer(self) -> torch.optim.Optimizer:
        """Choose Muon for a Network, and else AdamW. Muon can train only matrices."""
        parameters, rate = list(self.parameters()), self.recipe.learning_rate
        if not any(parameter.requires_grad for parameter in parameters):
            raise InputError(f"{type(self.network).__name__} has no parameters to train")
        if isinstance(self.network, Network) and all(matrix.ndim == 2 for matrix in parameters):
            return torch.optim.Muon(parameters, rate, _WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw")
        return torch.optim.AdamW(parameters, rate, weight_decay=_WEIGHT_DECAY)

    def _loss(self, batch: Batch, stages: list[Proposal], capacities: Tensor) -> Tensor:
        """Sum the losses. Every stage's capacity counts; labels guide the first, and the jumps."""
        weights, first = self.recipe.losses, stages[0].boresights
        loss = weights.capacity * capacity_loss(capacities)
        if weights.imitation and batch.labels:
            for boresights, labels in zip(first, batch.labels, strict=True):
                loss = loss + weights.imitation * imitation_loss(boresights, labels.to(boresights))
        label_weight = None
        if weights.matching and batch.labels and batch.capacity is not None:
            label_weight = weights.matching * relative_shortfall(batch.capacity, capacities[-1])
            loss = loss + matching_loss(first, batch.labels, label_weight)
        for stage in stages[1:]:
            for scores, panel_labels in zip(
                stage.jump_scores, batch.labels or (None, None), strict=True
            ):
                loss = loss + jump_loss(scores, panel_labels, label_weight) / len(stages)
        return loss

    def _capacity(self, link: Link, proposal: Proposal) -> Tensor:
        tx, rx = proposal.boresights
        if not (tx.isfinite().all() and rx.isfinite().all()):
            raise InputError("the training diverged: lower learning_rate")
        capacity: Tensor = self.capacity(link.channel(tx.double(), rx.double()))
        return capacity

    def _stages(self, batch: Batch) -> list[Proposal]:
        # Half precision would round a boresight by more than a narrow beam allows.
        with torch.autocast(self.device.type, enabled=False):
            if isinstance(self.network, Network):
                return self.network.stages(batch.scenes, batch.draw)
            return [Proposal(module_boresights(self.network, batch.scenes))]

    def _scene_data(self) -> SceneData | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, SceneData) else None

    def _validate(self, data: SceneData) -> list[float]:
        """Return the mean capacity of each validation source, outside Lightning's loops."""
        means = []
        with evaluating(self.network):
            for loader in data.val_dataloader():
                for batch in loader:
                    _, _, capacity = self(move_data_to_device(batch, self.device))
                    means.append(capacity.mean().item())
        return means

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
