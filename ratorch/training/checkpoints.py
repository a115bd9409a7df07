"""A training's checkpoint: its file, and stopping and resuming at any optimiser step."""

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

FORMAT, VERSION = "ratorch-checkpoint", 3
_PARTS = ("state_dict", "optimizer_states", "lr_schedulers", "loops", "epoch", "global_step")
_COUNTERS = ("ready", "started", "processed", "completed")


class CheckpointFile(TorchCheckpointIO):
    """Writes checkpoints whole, with the ``inputs`` that their training was made from."""

    def __init__(self, inputs: dict[str, Any]) -> None:
        self.inputs = inputs

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        # On SLURM's signal to requeue, Lightning saves in mid-step, and may later load that file
        # unasked. The SIGTERM that follows gives an exact checkpoint.
        if Path(path).name.startswith("hpc_ckpt_"):
            return
        stamp = {
            "format": FORMAT,
            "format_version": VERSION,
            "ratorch_version": __version__,
            "inputs": json.dumps(self.inputs),
            # Without the timer's state, each restart has all of max_time.
            "callbacks": {},
        }
        with atomic(path) as scratch, scratch.open("wb") as file:
            # Spawned processes also send their bare weights home this way.
            torch.save(checkpoint | stamp if "loops" in checkpoint else checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


def stored_inputs(path: Path) -> dict[str, Any] | None:
    """The inputs in a checkpoint, once it is known to be whole. Version 1 has none."""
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
    if not all(part in checkpoint for part in _PARTS):
        raise damaged
    if checkpoint["format_version"] == 1:
        return None
    try:
        return dict(json.loads(checkpoint["inputs"]))
    except (KeyError, TypeError, ValueError):
        raise damaged from None


class Stopped(SystemExit):
    """A signal ended the training. The exit code is the shell's for that signal."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.number = number


class Resumable(Checkpoint):
    """Saves to ``path`` after each epoch, and before the next step once SIGTERM or Ctrl-C came."""

    def __init__(self, path: Path) -> None:
        self.path, self._received = path, 0
        self._earlier: dict[int, Any] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._earlier = {n: signal.getsignal(n) for n in (signal.SIGTERM, signal.SIGINT)}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning's handler, which this replaces, saves nothing and exits with 0. It also
        # broadcasts, which breaks the order of the processes' messages. Its teardown puts the
        # earlier handlers back.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._note)
            if self._earlier[signal.SIGINT] is signal.default_int_handler:
                signal.signal(signal.SIGINT, self._note)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        # Gradients that are half accumulated would be lost.
        if batch_idx % trainer.accumulate_grad_batches:
            return
        number = self._received
        if trainer.world_size > 1:
            own = torch.tensor(number, device=trainer.strategy.root_device)
            number = int(trainer.strategy.reduce(own, reduce_op="max"))
        if number:
            self._save(trainer)
            raise Stopped(number)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        _point_at_next_batch(checkpoint, trainer.accumulate_grad_batches)

    def _note(self, number: int, frame: Any) -> None:
        self._received = number
        if number == signal.SIGINT:
            # A second Ctrl-C does not wait.
            signal.signal(signal.SIGINT, signal.default_int_handler)
        elif callable(earlier := self._earlier[number]):
            earlier(number, frame)

    def _save(self, trainer: Trainer) -> None:
        if not getattr(trainer, "fast_dev_run", False):
            trainer.save_checkpoint(self.path, weights_only=False)


def _point_at_next_batch(checkpoint: dict[str, Any], accumulated: int) -> None:
    """Set the loops' counters to just before the first batch that has not changed the weights.

    Lightning's own reading of them takes an epoch that ``max_steps`` or ``max_time`` cut short for
    a whole one, and passes over another epoch if ``max_steps`` is set.
    """
    loop = checkpoint["loops"]["fit_loop"]
    batches = loop["epoch_loop.batch_progress"]
    epoch, done = checkpoint["epoch"], batches["current"]["processed"]
    total = batches["total"]["processed"]
    if batches["is_last_batch"] and done == batches["current"]["ready"]:
        epoch, done = epoch + 1, 0
    done, total = done - done % accumulated, total - done % accumulated
    loop["epoch_loop.batch_progress"] = {
        "current": dict.fromkeys(_COUNTERS, done),
        "total": dict.fromkeys(_COUNTERS, total),
        "is_last_batch": False,
    }
    begun = epoch + bool(done)
    epochs = dict(zip(_COUNTERS, (begun, begun, epoch, epoch), strict=True))
    loop["epoch_progress"] = {"current": epochs, "total": epochs}
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = checkpoint["global_step"]
