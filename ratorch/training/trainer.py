"""Builds Lightning's ``Trainer`` from a recipe's section ``trainer``."""

import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.accelerators import CPUAccelerator, CUDAAccelerator
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO

from ratorch.errors import InputError, unknown_name, whole_number
from ratorch.training.slurm import slurm_environment

_DEFAULT_EPOCHS = 10
_DEFAULTS = {
    "devices": 1,
    "num_nodes": 1,
    "gradient_clip_val": 0.05,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
# A recipe cannot set these arguments.
_RESERVED = ("default_root_dir", "reload_dataloaders_every_n_epochs", "plugins", "callbacks")
# Lightning divides by these before it has checked them.
_COUNTS = ("num_nodes", "accumulate_grad_batches", "check_val_every_n_epoch")
_ACCELERATORS = {"cpu": CPUAccelerator, "cuda": CUDAAccelerator}
_SHORT_PRECISIONS = {"64": "64-true", "32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}
_LOGGERS = ("csv", "tensorboard")


def build_trainer(
    section: dict[str, Any],
    folder: Path,
    progress: bool,
    callbacks: list[Callback],
    checkpoints: CheckpointIO,
) -> Trainer:
    """Build the trainer that ``section`` asks for. Nothing is written to ``folder`` yet."""
    allowed = [name for name in inspect.signature(Trainer).parameters if name not in _RESERVED]
    for key in section:
        if key not in allowed:
            raise unknown_name("key of trainer", key, allowed)
    given = {key: value for key, value in section.items() if value is not None}
    options: dict[str, Any] = _DEFAULTS | {"enable_progress_bar": progress} | given
    accelerator = _accelerator(given.get("accelerator", "auto"))
    options |= {
        "accelerator": accelerator,
        "precision": _precision(given.get("precision", 32), accelerator),
        "max_epochs": _max_epochs(given),
        "logger": _loggers(given.get("logger", "csv"), folder),
    }
    for key in _COUNTS:
        whole_number(f"trainer.{key}", given.get(key, 1), least=1)
    devices = _device_count(accelerator, options["devices"])
    environment = slurm_environment(devices, options["num_nodes"])
    plugins: list[Any] = [checkpoints, environment] if environment else [checkpoints]
    try:
        return Trainer(
            **options,
            default_root_dir=folder,
            reload_dataloaders_every_n_epochs=1,
            plugins=plugins,
            callbacks=callbacks,
        )
    except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
        raise InputError(f"trainer: {error}") from None


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Suppress Lightning's banners, and its advice on loaders and logging, which does not apply."""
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


def _accelerator(name: Any) -> str:
    # To Lightning, both "auto" and "gpu" mean MPS on a Mac.
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    if name not in ("cpu", "cuda", "gpu"):
        raise InputError(
            f"trainer: accelerator must be auto, cpu or cuda, not {name!r}: "
            "the channel needs float64, which MPS and TPUs lack"
        )
    if name != "cpu" and not CUDAAccelerator.is_available():
        raise InputError(f"trainer: accelerator is {name}, but there is no CUDA device: use cpu")
    return "cpu" if name == "cpu" else "cuda"


def _device_count(accelerator: str, devices: Any) -> int:
    kind: Any = _ACCELERATORS[accelerator]
    try:
        if devices == "auto":
            return int(kind.auto_device_count())
        return len(kind.get_parallel_devices(kind.parse_devices(devices)))
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer.devices: {error}") from None


def _precision(value: Any, accelerator: str) -> str:
    name = _SHORT_PRECISIONS.get(str(value), str(value))
    if name not in _SHORT_PRECISIONS.values():
        raise InputError(
            f"trainer.precision: the network needs 32 or 64 bits, not {value!r}; "
            "choose from 32, 64, 16-mixed, bf16-mixed"
        )
    # Lightning makes the same change, with a warning.
    return "bf16-mixed" if (name, accelerator) == ("16-mixed", "cpu") else name


def _max_epochs(given: dict[str, Any]) -> int:
    """Return the recipe's limit; else no limit if steps or time end the training; else 10."""
    for key in ("max_epochs", "max_steps"):
        if given.get(key, -1) != -1:
            whole_number(f"trainer.{key}", given[key], least=1)
    if given.get("limit_train_batches") == 0:
        raise InputError("trainer.limit_train_batches is 0, which would train nothing")
    if "max_epochs" in given:
        return int(given["max_epochs"])
    if given.get("max_steps", -1) != -1 or "max_time" in given:
        return -1
    return max(_DEFAULT_EPOCHS, whole_number("trainer.min_epochs", given.get("min_epochs", 0)))


def _loggers(value: Any, folder: Path) -> list[Logger]:
    """Build the loggers that ``value`` names, and always the CSV one for the learning curve."""
    if value is False or value == []:
        return []
    installed = bool(find_spec("tensorboard") or find_spec("tensorboardX"))
    if value is True:
        value = "tensorboard" if installed else "csv"
    names = [
        name.lower().removesuffix("logger") if isinstance(name, str) else name
        for name in (value if isinstance(value, list) else [value])
    ]
    for name in names:
        if name not in _LOGGERS:
            raise unknown_name("trainer.logger", name, _LOGGERS)
    loggers: list[Logger] = [CSVLogger(folder, name="logs", flush_logs_every_n_steps=1)]
    if "tensorboard" in names:
        if not installed:
            raise InputError(
                "trainer.logger needs TensorBoard: install ratorch with its extra 'tensorboard'"
            )
        # One folder for all restarts shows them as one curve.
        loggers.append(TensorBoardLogger(folder, "logs", "tensorboard", default_hp_metric=False))
    return loggers
