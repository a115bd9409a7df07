"""The network and its losses, as a Lightning module."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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
from ratorch.tasks.task import Task, function_name
from ratorch.training.best_weights import BestWeights, Score
from ratorch.training.data import Batch, SceneData
from ratorch.training.initial_network import initial_network
from ratorch.training.losses import (
    capacity_loss,
    gradient_loss,
    imitation_loss,
    jump_loss,
    matching_loss,
    relative_shortfall,
    teacher_loss,
)
from ratorch.training.observation import check_function, seeded
from ratorch.training.recipe import Recipe
from ratorch.training.task_solver import Boresights, Scores, describe_mean
from ratorch.training.tasks import has_functions

Criterion = Callable[..., Tensor]
"""A function from the true scenes and the boresights ``tx`` and ``rx`` to real numbers."""

# The learning rate rises over this share of the steps; or over so many, if the training has no end.
_WARM_UP_SHARE, _WARM_UP_STEPS = 0.02, 20
_WEIGHT_DECAY = 0.02
# The same weights validate to within this share on any machine.
_SAME_SCORE = 1e-3


class Validation(NamedTuple):
    """The mean that some boresights reach on one source, and the score by which it is ranked."""

    mean: float
    score: Score


class WarmStart(LightningModule):
    """Trains ``self.network`` as a recipe says, and validates it by the task's mean objective.

    With :class:`SceneData`, a fit ends with the weights that validated best: those before the first
    step, at the end of an epoch, or after the last step. A warning says if they are the first.

    Args:
        network: Train this in place of the recipe's: a :class:`Network`, or any module from scenes
            to boresights ``(tx, rx)``, which are projected on the caps.
        loss: It and ``metric`` are those of :func:`train`.
    """

    def __init__(
        self,
        recipe: Recipe,
        network: nn.Module | None = None,
        *,
        loss: Criterion | None = None,
        metric: Criterion | None = None,
    ) -> None:
        super().__init__()
        expect("recipe", recipe, Recipe, "Recipe.load")
        expect("network", network, nn.Module, "torch.nn", optional=True)
        check_function("loss", loss, "scenes, tx, rx")
        check_function("metric", metric, "scenes, tx, rx")
        self.recipe = recipe
        self.capacity = Capacity(power=1.0, noise=1.0)
        self.network = initial_network(recipe) if network is None else network
        # In a dict, a criterion that is a module does not add its parameters to those trained.
        self._criteria = {"loss": loss, "metric": metric}
        self.best_weights: BestWeights | None = None
        self._validations: dict[int, Validation] = {}
        self._epochs, self._adds_teacher = 0, True

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Return the network's transmit and receive boresights, and each problem's objective."""
        boresights = self._stages(batch)[-1].boresights
        return *boresights, self._scores(batch, boresights).values

    def setup(self, stage: str) -> None:
        # No checkpoint has been loaded yet, so these are the weights that were given.
        if stage == "fit":
            self.best_weights = BestWeights(self.network) if self._scene_data() else None

    def on_fit_start(self) -> None:
        best, data = self.best_weights, self._scene_data()
        if best is None or data is None:
            return
        record_training_scenes(self.network, data.training_digests())
        has_user_code = data.observe or any(self._criteria.values())
        if best.score and not (has_user_code or (data.task and has_functions(data.task))):
            return
        with best.loaded():
            validations = self._validate(data)
        stored, best.score = best.score, _total(validations)
        if stored and not math.isclose(stored.value, best.score.value, rel_tol=_SAME_SCORE):
            warn(
                f"the best weights so far scored {stored.value:.6g}, and now "
                f"{best.score.value:.6g}: a function of the task, observe, loss or metric has "
                "changed. The training resumes all the same; for a new one, choose another folder"
            )
        if self.trainer.ckpt_path is None:
            row = {f"val_capacity_{index}": each.mean for index, each in enumerate(validations)}
            for logger in self.loggers:
                logger.log_metrics(row | {"epoch": -1}, step=0)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        self._epochs = self.current_epoch + 1
        stages = self._stages(batch)
        if not any(ends.requires_grad for ends in stages[-1].boresights):
            name = type(self.network).__name__
            raise InputError(f"{name} cannot learn: its boresights have no gradient")
        return self._loss(batch, stages)

    def on_validation_epoch_start(self) -> None:
        self._validations = {}

    def validation_step(self, batch: Batch, index: int, dataloader_idx: int = 0) -> None:
        validation = self.validate_boresights(batch, self._stages(batch)[-1].boresights)
        self._validations[dataloader_idx] = validation
        self._log_mean(f"val_capacity_{dataloader_idx}", validation.mean, batch)
        if not batch.solver.is_plain:
            self._log_mean(f"val_feasible_{dataloader_idx}", validation.score.feasible, batch)

    def on_validation_epoch_end(self) -> None:
        # Where a timer stops an epoch must not change what a resumed training ends with.
        ends_epoch = self.trainer.state.fn == "fit" and self.trainer.is_last_batch
        if self.best_weights and ends_epoch and not self.trainer.sanity_checking:
            self.best_weights.update(_total([*self._validations.values()]), self._epochs)

    def on_fit_end(self) -> None:
        best, data = self.best_weights, self._scene_data()
        if best is None or data is None:
            return
        best.update(_total(self._validate(data)), self._epochs)
        best.restore()
        if not self.trainer.is_global_zero:
            return
        if best.epoch == 0:
            warn(
                "no epoch validated better than the first weights, so those are kept. If the loss "
                "pursues another aim than the task's objective, give a metric for that aim"
            )
        if best.score and best.score.feasible < 1:
            warn(
                f"at the network's boresights, {1 - best.score.feasible:.1%} of the validation "
                "problems are infeasible or have no finite value; the means leave those out"
            )
        if best.epoch is not None:
            for logger in self.loggers:
                logger.log_metrics({"kept_epoch": best.epoch}, step=self.global_step)
                logger.save()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["adds_teacher"] = self._adds_teacher
        if self.best_weights:
            checkpoint["best"] = self.best_weights.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._epochs = checkpoint["epoch"] + 1
        # A training that an earlier release began goes on with the losses that it had.
        self._adds_teacher = checkpoint.get("adds_teacher", False)
        if self.best_weights and checkpoint.get("best"):
            self.best_weights.load_state_dict(checkpoint["best"])

    def validate_boresights(self, batch: Batch, boresights: Boresights) -> Validation:
        """Score any boresights on a batch's true scenes: by the metric, the loss, or the task."""
        name = next((name for name in ("metric", "loss") if self._criteria[name]), None)
        if name:
            mean = self._call(name, batch, boresights).item()
            merit = -mean if name == "loss" else mean
            return Validation(mean, Score(1.0, -math.inf if math.isnan(merit) else merit))
        scores, task = self._scores(batch, boresights), batch.solver.task
        mean, feasible = scores.mean(), scores.feasible.double().mean().item()
        merit = -mean if task.minimises else mean
        if not (task.is_custom or task.minimises):
            # One percent of a rate counts the same in every source, as one dB of a power does.
            merit = math.log(max(mean, 1e-300))
        return Validation(mean, Score(feasible, merit if feasible else 0.0))

    def describe_values(self, task: Task) -> str:
        """Name what is validated, for a heading or the label of an axis."""
        for name in ("metric", "loss"):
            if function := self._criteria[name]:
                return f"Mean {name} {function_name(function)}"
        return describe_mean(task)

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

    def _loss(self, batch: Batch, stages: list[Proposal]) -> Tensor:
        """Sum the losses. Every stage's objective counts; labels guide the first, and the jumps."""
        weights, solver, scenes = self.recipe.losses, batch.solver, batch.scenes
        first, last = stages[0].boresights, stages[-1].boresights
        teacher_weight, label_weight = self._teacher_weight(batch), None
        loss: Any = 0
        if self._criteria["loss"]:
            losses = [self._call("loss", batch, stage.boresights) for stage in stages]
            if not (losses[-1].requires_grad and losses[-1].isfinite()):
                cause = "is not finite" if losses[-1].requires_grad else "has no gradient"
                raise InputError(f"loss {cause}: it must be a differentiable function of tx and rx")
            loss = torch.stack(losses).mean()
            if not self._criteria["metric"]:
                self._log_mean("train_capacity", losses[-1].item(), batch)
        elif solver.is_plain:
            link = scenes.snr_link()
            capacities = torch.stack([self._capacity(link, stage.boresights) for stage in stages])
            self._log_objective(capacities[-1].mean().item(), batch)
            loss = weights.capacity * capacity_loss(capacities)
            if weights.matching and batch.labels and batch.capacity is not None:
                label_weight = weights.matching * relative_shortfall(batch.capacity, capacities[-1])
                loss = loss + matching_loss(first, batch.labels, label_weight)
        elif weights.capacity and solver.has_gradient:
            held = solver.hold(scenes, _detached(last))
            self._log_objective(Scores.of(held).mean(), batch)
            problems = len(scenes) // solver.task.layout.size
            loss = weights.capacity * gradient_loss(last, solver.gradient(scenes, held), problems)
        if teacher_weight:
            corrected = solver.correct(scenes, _detached(last), batch.draw)
            loss = loss + teacher_weight * teacher_loss(last, corrected)
        if weights.imitation and batch.labels:
            for boresights, labels in zip(first, batch.labels, strict=True):
                loss = loss + weights.imitation * imitation_loss(boresights, labels.to(boresights))
        for stage in stages[1:]:
            for scores, panel_labels in zip(
                stage.jump_scores, batch.labels or (None, None), strict=True
            ):
                loss = loss + jump_loss(scores, panel_labels, label_weight) / len(stages)
        if not isinstance(loss, Tensor):
            raise InputError("losses: this task has no gradient, so losses.teacher must not be 0")
        return loss

    def _teacher_weight(self, batch: Batch) -> float:
        """Return the recipe's weight, or else add the teacher wherever it was measured to help.

        It helps with the built-in rates, and shows the way to a feasible point. It corrects towards
        the optimum of one true scene, and so harms a network that should hedge against errors.
        """
        weights, task = self.recipe.losses, batch.solver.task
        if weights.teacher is not None:
            return weights.teacher
        if self._criteria["loss"] or not self._adds_teacher:
            return 0.0
        helps = task.constraints or not (task.is_custom or task.minimises)
        is_left_out = weights.imitation or weights.matching or batch.observed is not None
        return 1.0 if (helps and not is_left_out) or not batch.solver.has_gradient else 0.0

    def _call(self, name: str, batch: Batch, boresights: Boresights) -> Tensor:
        """Return the mean of the user's loss or metric."""
        function = self._criteria[name]
        assert function is not None
        with seeded(batch.draw), torch.autocast(self.device.type, enabled=False):
            values = function(batch.scenes, *(ends.to(batch.scenes.dtype) for ends in boresights))
        if name == "metric" and isinstance(values, int | float):
            values = torch.tensor(values, dtype=torch.float64)
        if not isinstance(values, Tensor) or values.is_complex():
            found = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise InputError(f"{name} must return a tensor of real numbers, not {found}")
        return values.double().mean()

    def _scores(self, batch: Batch, boresights: Boresights) -> Scores:
        if not batch.solver.is_plain:
            return Scores.of(batch.solver.hold(batch.scenes, _detached(boresights)))
        capacity = self._capacity(batch.scenes.snr_link(), boresights)
        return Scores(capacity, capacity.isfinite())

    def _capacity(self, link: Link, boresights: Boresights) -> Tensor:
        capacity: Tensor = self.capacity(link.channel(*(ends.double() for ends in boresights)))
        return capacity

    def _stages(self, batch: Batch) -> list[Proposal]:
        # Half precision would round a boresight by more than a narrow beam allows.
        with torch.autocast(self.device.type, enabled=False):
            if isinstance(self.network, Network):
                stages = self.network.stages(batch.seen, batch.draw)
            else:
                # With this seed, a resumed training has the same dropout.
                with seeded(batch.draw):
                    stages = [Proposal(module_boresights(self.network, batch.seen))]
        if not all(ends.isfinite().all() for stage in stages for ends in stage.boresights):
            raise InputError("the training diverged: lower learning_rate")
        return [stage._replace(boresights=batch.solver.share(stage.boresights)) for stage in stages]

    def _scene_data(self) -> SceneData | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, SceneData) else None

    def _validate(self, data: SceneData) -> list[Validation]:
        """Validate the network on each source, outside Lightning's loops."""
        batches = (move_data_to_device(batch, self.device) for batch in data.validation_batches())
        with evaluating(self.network):
            return [self.validate_boresights(b, self._stages(b)[-1].boresights) for b in batches]

    def _log_objective(self, mean: float, batch: Batch) -> None:
        """Log the training batch's objective, unless the curves show the user's metric."""
        if not (self._criteria["metric"] or math.isnan(mean)):
            self._log_mean("train_capacity", mean, batch)

    def _log_mean(self, name: str, mean: float, batch: Batch) -> None:
        self.log(
            name,
            mean,
            prog_bar=name == "val_capacity_0",
            on_step=False,
            on_epoch=True,
            sync_dist=True,
            add_dataloader_idx=False,
            batch_size=len(batch.scenes) // batch.solver.task.layout.size,
        )


def _total(validations: Sequence[Validation]) -> Score:
    """Combine the scores of all validation sources."""
    feasible, values = zip(*(validation.score for validation in validations), strict=True)
    return Score(sum(feasible) / len(feasible), sum(values))


def _detached(boresights: Boresights) -> Boresights:
    return boresights[0].detach(), boresights[1].detach()
