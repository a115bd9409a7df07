"""A training's checkpoint file, which lets it stop and resume at any optimiser step."""

import json
import pickle
import signal
import threading
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ratorch.errors import InputError
from ratorch.storage import atomic, check_format, reading
from ratorch.version import __version__

FORMAT, VERSION = "ratorch-checkpoint", 4
_REQUIRED_KEYS = (
    "state_dict",
    "optimizer_states",
    "lr_schedulers",
    "loops",
    "epoch",
    "global_step",
)
_COUNTERS = ("ready", "started", "processed", "completed")


class CheckpointFile(TorchCheckpointIO):
    """Writes checkpoints atomically, with the ``inputs`` that their training was made from."""

    def __init__(self, inputs: dict[str, Any]) -> None:
        self.inputs = inputs

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        # On SLURM's signal to requeue, Lightning saves in mid-step, and may later load that file
        # by itself. The SIGTERM that follows gives an exact checkpoint.
        if Path(path).name.startswith("hpc_ckpt_"):
            return
        header = {
            "format": FORMAT,
            "format_version": VERSION,
            "ratorch_version": __version__,
            "inputs": json.dumps(self.inputs),
            # Without the timer's state, each restart has all of max_time.
            "callbacks": {},
        }
        with atomic(path) as scratch, scratch.open("wb") as file:
            # Spawned processes also return their weights through this method.
            torch.save(checkpoint | header if "loops" in checkpoint else checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


def stored_inputs(path: Path) -> dict[str, Any] | None:
    """Check a checkpoint, and return the inputs that it records. Version 1 records none."""
    damaged = InputError(f"{path} is damaged: delete it to train from the start")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, ValueError):
        raise damaged from None
    if not isinstance(checkpoint, dict):
        raise damaged
    with reading(path):
        # Version 1 did not state its format's name.
        name = checkpoint.get("format", FORMAT) if "format_version" in checkpoint else None
        check_format(name, checkpoint.get("format_version"), FORMAT, VERSION)
    if not all(key in checkpoint for key in _REQUIRED_KEYS):
        raise damaged
    if checkpoint["format_version"] == 1:
        return None
    try:
        return dict(json.loads(checkpoint["inputs"]))
    except (KeyError, TypeError, ValueError):
        raise damaged from None


class Stopped(SystemExit):
    """A signal ended the training. The exit code is the shell's for that signal."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(128 + signal_number)
        self.signal_number = signal_number


class ResumableCheckpoint(Checkpoint):
    """Saves to ``path`` after each epoch, and before the next step once SIGTERM or Ctrl-C came."""

    def __init__(self, path: Path) -> None:
        self.path, self._signal_number = path, 0
        self._earlier_handlers: dict[int, Any] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._earlier_handlers = {
            number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)
        }

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning's handler, which this replaces, saves nothing and exits with 0. It also
        # broadcasts, which breaks the order of the processes' messages. Its teardown puts the
        # earlier handlers back.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handle_signal)
            if self._earlier_handlers[signal.SIGINT] is signal.default_int_handler:
                signal.signal(signal.SIGINT, self._handle_signal)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        # Gradients that are half accumulated would be lost.
        if batch_idx % trainer.accumulate_grad_batches:
            return
        number = self._signal_number
        if trainer.world_size > 1:
            # All processes must stop at the same step, whichever got the signal.
            local = torch.tensor(number, device=trainer.strategy.root_device)
            number = int(trainer.strategy.reduce(local, reduce_op="max"))
        if number:
            self._save(trainer)
            raise Stopped(number)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        _set_counters_to_next_batch(checkpoint, trainer.accumulate_grad_batches)

    def _handle_signal(self, number: int, frame: Any) -> None:
        self._signal_number = number
        if number == signal.SIGINT:
            # A second Ctrl-C does not wait.
            signal.signal(signal.SIGINT, signal.default_int_handler)
        elif callable(earlier := self._earlier_handlers[number]):
            earlier(number, frame)

    def _save(self, trainer: Trainer) -> None:
        if not getattr(trainer, "fast_dev_run", False):
            trainer.save_checkpoint(self.path, weights_only=False)


def _set_counters_to_next_batch(checkpoint: dict[str, Any], accumulated: int) -> None:
    """Set the loops' counters to just before the first batch that has not changed the weights.

    Lightning's own reading of them takes an epoch that ``max_steps`` or ``max_time`` cut short for
    a whole one, and skips another epoch if ``max_steps`` is set.
    """
    loop = checkpoint["loops"]["fit_loop"]
    batches = loop["epoch_loop.batch_progress"]
    epoch, done = checkpoint["epoch"], batches["current"]["processed"]
    total = batches["total"]["processed"]
    if batches["is_last_batch"] and done == batches["current"]["ready"]:
        epoch, done = epoch + 1, 0
    not_applied = done % accumulated
    done, total = done - not_applied, total - not_applied
    loop["epoch_loop.batch_progress"] = {
        "current": dict.fromkeys(_COUNTERS, done),
        "total": dict.fromkeys(_COUNTERS, total),
        "is_last_batch": False,
    }
    begun = epoch + 1 if done else epoch
    epochs = dict(zip(_COUNTERS, (begun, begun, epoch, epoch), strict=True))
    loop["epoch_progress"] = {"current": epochs, "total": epochs}
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = checkpoint["global_step"]
