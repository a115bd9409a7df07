"""What the argument ``init`` of :func:`ratorch.solve` stands for, and whether it fits."""

import math
from collections.abc import Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, unknown_name, warn
from ratorch.model import cap
from ratorch.model.channel import orientation_pair
from ratorch.model.scenes import Scenes
from ratorch.nn.network import Network
from ratorch.solvers import chunks
from ratorch.solvers.initialisers import INITIALISERS, Initialiser
from ratorch.solvers.initialisers.custom import start_from
from ratorch.solvers.initialisers.learned import inference_copy, learned
from ratorch.solvers.methods import METHODS
from ratorch.solvers.multi_user import MultiUserConfig
from ratorch.solvers.options import Options
from ratorch.solvers.search import Pair, search
from ratorch.solvers.solution import Solution

# Boresights this far outside the cap are no longer the rounding of a table or a small step [rad].
_OUTSIDE = math.radians(2)
# A stored capacity may be off by this share, as after float32 or a table's rounded angles.
_SAME_CAPACITY = 1e-3
_SAME_BORESIGHT = 1e-6


class StoredBoresights(tuple[Tensor, Tensor]):
    """A pair ``(tx, rx)`` that remembers the rolls, capacities and settings stored with it."""

    capacity: Tensor | None = None
    tx_roll: Tensor | None = None
    rx_roll: Tensor | None = None
    settings: Mapping[str, Any] = MappingProxyType({})


def resolve_init(scenes: Scenes, init: Any, options: Options) -> tuple[Initialiser | Pair, str]:
    """What ``init`` asks for, and its name for the record."""
    if isinstance(init, str):
        name = METHODS[options.method].start if init == "auto" else init
        if name not in INITIALISERS:
            raise unknown_name("init", init, ("auto", *INITIALISERS))
        return INITIALISERS[name if any(options.rotates) else "upright"], name
    if isinstance(init, Network):
        return partial(learned, network=inference_copy(init, scenes.device)), "a given network"
    if isinstance(init, nn.Module):
        return start_from(init, scenes, options.rotates), "a given module"
    given = (init.tx, init.rx) if isinstance(init, Solution) else init
    if not isinstance(given, tuple | list) or len(given) not in (2, 4):
        raise InputError(
            "init must be a name, a module, a solution, (tx, rx) or (tx, rx, tx_roll, rx_roll), "
            f"not {type(init).__name__}"
        )
    rolls = given[2:] or (getattr(init, "tx_roll", None), getattr(init, "rx_roll", None))
    try:
        pair = orientation_pair(scenes, given[0], given[1], *rolls)
    except InputError as error:
        raise InputError(f"init: {error}") from None
    _check_shared(pair, options.multi_user)
    # A group's design is made for other scenes on purpose, and so is the start of one. A user's
    # rate is no link's capacity.
    made = getattr(init, "settings", {})
    alone = options.multi_user.is_link and options.group == made.get("group", 1) == 1
    claimed = getattr(init, "capacity", None) if alone and made.get("users", 1) == 1 else None
    if len(scenes) and check_caps("init", scenes, pair) and claimed is not None:
        _check_origin(scenes, pair, claimed, options.backend)
    return pair, "given boresights"


def check_caps(name: str, scenes: Scenes, pair: Pair) -> bool:
    """Warn of orientations that the panels cannot take, and say whether there were none."""
    inside = True
    for end, panel, orientations in zip(("tx", "rx"), (scenes.tx, scenes.rx), pair, strict=True):
        boresights, roll = orientations[..., :3], orientations[..., 3:]
        if roll.numel() and not (panel.roll or panel.element.plain) and roll.any():
            inside = False
            warn(f"{name}: the {end} rolls are dropped, since that panel has no roll")
        lowest = math.cos(panel.max_zenith + _OUTSIDE)
        if count := int((boresights[..., 2] < lowest).sum()):
            inside, widest = False, math.degrees(cap.to_angles(boresights)[0].max())
            local = boresights @ panel.rotation.to(boresights)
            advice = "boresights are in the panel's frame"
            if (local[..., 2] >= lowest).all():
                advice = "they look like global directions: give boresights @ panel.rotation"
            warn(
                f"{name}: {count} {end} boresights are up to {widest:.0f} degrees off the normal, "
                f"and are projected on the cap of {math.degrees(panel.max_zenith):g}; {advice}"
            )
        if not _alike(orientations, panel.antenna_groups.tie(orientations)):
            inside = False
            warn(f"{name}: linked {end} antennas differ, so each follows the first of its set")
    return inside


def _check_shared(pair: Pair, multi_user: MultiUserConfig) -> None:
    by_user = pair[multi_user.station_end].unflatten(
        0, (len(pair[0]) // multi_user.users, multi_user.users)
    )
    if not _alike(by_user, by_user[:, :1]):
        warn(
            "init: the scenes of a cell give its base station different boresights, so its "
            f"antenna n takes those of user n % {multi_user.users}"
        )


def _alike(orientations: Tensor, others: Tensor) -> bool:
    return bool(((orientations - others).abs() <= _SAME_BORESIGHT).all())


def _check_origin(scenes: Scenes, pair: Pair, claimed: Tensor, backend: str) -> None:
    """A result's boresights give its own capacities on the scenes that it was made for."""
    scoring = Options(rotate="none", backend=backend)
    slices, _ = chunks.plan(scenes, 1, 1, None, links=backend == "torch")
    found = torch.cat(
        [search(scenes[s], (pair[0][s], pair[1][s]), scoring, None).capacity for s in slices]
    )
    claimed = claimed.to(found)
    if count := int(((found - claimed).abs() > _SAME_CAPACITY * claimed.clamp_min(1)).sum()):
        warn(
            f"init: the result was made for other scenes or another scenario: {count} of "
            f"{len(found)} capacities differ, with a mean of {found.nanmean():.2f} bit/s/Hz here "
            f"and {claimed.nanmean():.2f} there. If that is meant, give its (tx, rx)"
        )
