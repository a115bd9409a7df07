"""Boresights that the user supplies: as tensors, as a solution, or from a module."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, prefix_errors, warn
from ratorch.model import cap
from ratorch.model.channel import orientation_pair
from ratorch.model.link import RX, TX
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.solvers.solution import Solution

Orientations = tuple[Tensor, Tensor]
"""``[B, N, W]`` and ``[B, M, W]``: unit boresights, each followed by a roll if ``W`` is 4."""

# A boresight this far outside its cap is more than a rounded angle or a small step [rad].
_CAP_MARGIN = math.radians(2)
# Orientations that differ by less than this are equal up to rounding.
_EQUAL_ORIENTATIONS = 1e-6


class StoredBoresights(tuple[Tensor, Tensor]):
    """A pair ``(tx, rx)`` from a result file, with the other fields that a start uses beside it."""

    capacity: Tensor | None = None
    tx_roll: Tensor | None = None
    rx_roll: Tensor | None = None
    tx_elements: Tensor | None = None
    rx_elements: Tensor | None = None
    settings: Mapping[str, Any] = MappingProxyType({})


def parse_boresights(name: str, scenes: Scenes, given: Any, rolls: bool = True) -> Orientations:
    """Check boresights that a user gave, and convert them to float64 orientations.

    They are broadcast to the batch and keep their gradient. They are not projected on the caps.

    Args:
        name: What an error calls their source.
        given: ``(tx, rx)``, ``(tx, rx, tx_roll, rx_roll)``, a solution, or the result of
            :func:`ratorch.load_boresights`.
        rolls: If false, only ``(tx, rx)`` is accepted.
    """
    if rolls and isinstance(given, Solution):
        given = (given.tx, given.rx, given.tx_roll, given.rx_roll)
    elif rolls and isinstance(given, StoredBoresights):
        given = (*given, given.tx_roll, given.rx_roll)
    is_sequence = isinstance(given, tuple | list)
    if not is_sequence or len(given) not in ((2, 4) if rolls else (2,)):
        wanted = "return the boresights (tx, rx)"
        if rolls:
            wanted = "give boresights (tx, rx), (tx, rx, tx_roll, rx_roll) or a solution"
        found = f"{len(given)} values" if is_sequence else f"a {type(given).__name__}"
        raise InputError(f"{name} must {wanted}, not {found}")
    with prefix_errors(name):
        return orientation_pair(scenes, *given)


def warn_if_infeasible(name: str, scenes: Scenes, orientations: Orientations) -> bool:
    """Warn of orientations that the panels cannot take. Return whether all are feasible."""
    problems = [
        *_find_infeasible("tx", scenes.tx, orientations[TX].detach()),
        *_find_infeasible("rx", scenes.rx, orientations[RX].detach()),
    ]
    for problem in problems:
        warn(f"{name}: {problem}")
    return not problems


def _find_infeasible(end: str, panel: Panel, orientations: Tensor) -> Iterator[str]:
    """Yield a message for each constraint of one panel that the orientations break."""
    boresights, roll = orientations[..., :3], orientations[..., 3:]
    # A plain element looks the same at every roll, so dropping the roll changes nothing.
    if roll.numel() and not (panel.roll or panel.element.plain) and roll.any():
        yield f"the {end} rolls are dropped, since that panel has no roll"

    min_cosine = math.cos(panel.max_zenith + _CAP_MARGIN)
    if outside := int((boresights[..., 2] < min_cosine).sum()):
        widest = math.degrees(cap.to_angles(boresights)[0].max())
        advice = "boresights are in the panel's frame"
        in_panel_frame = boresights @ panel.rotation.to(boresights)
        if (in_panel_frame[..., 2] >= min_cosine).all():
            advice = "they look like global directions: give boresights @ panel.rotation"
        yield (
            f"{outside} {end} boresights are up to {widest:.0f} degrees off the normal, "
            f"and are projected on the cap of {math.degrees(panel.max_zenith):g}; {advice}"
        )

    differences = (orientations - panel.antenna_groups.tie(orientations)).abs()
    if (differences > _EQUAL_ORIENTATIONS).any():
        yield f"linked {end} antennas differ, so each follows the first of its set"


def module_boresights(module: nn.Module, scenes: Scenes) -> Orientations:
    """Call ``module(scenes)``, and project its boresights on the caps. They keep their gradient."""
    tx, rx = parse_boresights(type(module).__name__, scenes, module(scenes), rolls=False)
    return cap.project(tx, scenes.tx.max_zenith), cap.project(rx, scenes.rx.max_zenith)


def start_from(
    module: nn.Module, scenes: Scenes, rotates: tuple[bool, bool] = (True, True)
) -> Orientations:
    """Take a module's boresights as a start. A panel that does not turn stays upright."""
    with evaluating(module):
        tx, rx = module_boresights(module, scenes)
    if not rotates[TX]:
        tx = cap.normal(tx.device).expand_as(tx)
    if not rotates[RX]:
        rx = cap.normal(rx.device).expand_as(rx)
    return tx, rx


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module in evaluation mode without gradients, and restore its modes afterwards."""
    was_training = {part: part.training for part in module.modules()}
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for part, training in was_training.items():
            part.training = training
