"""Boresights from a module of the user's own."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ratorch.errors import InputError
from ratorch.model import cap
from ratorch.model.channel import orientation_pair
from ratorch.model.scenes import Scenes


def module_boresights(module: nn.Module, scenes: Scenes) -> tuple[Tensor, Tensor]:
    """``module(scenes)``, checked and projected on the caps, in float64 and with its gradient."""
    name, answer = type(module).__name__, module(scenes)
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        listed = isinstance(answer, tuple | list)
        found = f"{len(answer)} values" if listed else f"a {type(answer).__name__}"
        raise InputError(f"{name} must return the boresights (tx, rx), not {found}")
    try:
        tx, rx = orientation_pair(scenes, *answer)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return cap.project(tx, scenes.tx.max_zenith), cap.project(rx, scenes.rx.max_zenith)


def start_from(
    module: nn.Module, scenes: Scenes, rotates: tuple[bool, bool] = (True, True)
) -> tuple[Tensor, Tensor]:
    """The module's start. As with any start, a panel that does not turn stays upright."""
    with evaluating(module):
        pair = module_boresights(module, scenes)
    tx, rx = (
        own if turning else cap.normal(own.device).expand_as(own)
        for own, turning in zip(pair, rotates, strict=True)
    )
    return tx, rx


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """No dropout, no gradients and no updates of statistics; afterwards, all is as it was."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for part, training in modes.items():
            part.training = training
