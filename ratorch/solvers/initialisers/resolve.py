"""Converting the argument ``init`` of :func:`ratorch.solve` into a start for the search."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, unknown_name, warn
from ratorch.model.link import RX, TX
from ratorch.model.scenes import Scenes
from ratorch.nn.network import Network
from ratorch.problem.functions import UNNAMED
from ratorch.problem.program import MULTIPLIERS
from ratorch.solvers import chunks
from ratorch.solvers.initialisers import INITIALISERS
from ratorch.solvers.initialisers.custom import (
    Orientations,
    parse_boresights,
    start_from,
    warn_if_infeasible,
)
from ratorch.solvers.initialisers.learned import inference_copy, learned
from ratorch.solvers.methods import METHODS
from ratorch.solvers.moving_panels import stored_geometry
from ratorch.solvers.options import Options
from ratorch.solvers.search import Start, search
from ratorch.solvers.solution import Solution
from ratorch.tasks.programs import named_variables

# A stored capacity may be off by this share, as after float32 or a table's rounded angles.
_CAPACITY_TOLERANCE = 1e-3


def resolve_init(
    init: Any, scenes: Scenes, search_scenes: Scenes, options: Options
) -> tuple[Start, str]:
    """Return the start that ``init`` stands for, and its name for the solution's settings.

    Args:
        scenes: The scenes as the caller gave them, which is how a user's module expects them.
        search_scenes: The same scenes on the device of the search, where the start must be.
    """
    device = search_scenes.device
    if isinstance(init, str):
        name = METHODS[options.method].start if init == "auto" else init
        if name not in INITIALISERS:
            raise unknown_name("init", init, ("auto", *INITIALISERS))
        return INITIALISERS[name if any(options.rotates) else "upright"], name
    if isinstance(init, Network):
        return partial(learned, network=inference_copy(init, device)), "a given network"
    if isinstance(init, nn.Module):
        tx, rx = start_from(init, scenes, options.rotates)
        return (tx.to(device), rx.to(device), {}), "a given module"
    if isinstance(init, Solution | tuple | list):
        geometry = stored_geometry(init, search_scenes)
        tx, rx = _start_from_boresights(init, search_scenes, options, bool(geometry))
        given = geometry | _stored_variables(init, search_scenes, options)
        return (tx, rx, given), "given boresights"
    raise InputError(
        "init must be a name, a module, a solution, (tx, rx) or (tx, rx, tx_roll, rx_roll), "
        f"not {type(init).__name__}"
    )


def _start_from_boresights(
    init: Any, scenes: Scenes, options: Options, has_geometry: bool
) -> Orientations:
    """Parse given boresights, and warn of each sign that they were not meant for these scenes."""
    orientations = parse_boresights("init", scenes, init)
    if len(scenes) == 0:
        return orientations
    layout = options.task.layout
    if not layout.shares_panel(orientations[layout.station_end], layout.station_end):
        warn(
            "init: the scenes of a cell give its base station different boresights, so its "
            f"antenna n takes those of user n % {layout.users}"
        )
    if not layout.shares_panel(orientations[layout.user_end], layout.user_end):
        warn(
            "init: the scenes of a network give a user different boresights, so its antenna m "
            f"takes those of station m % {layout.stations}"
        )
    if has_geometry and options.moving_ends(scenes):
        # The caps have tilted with their subarrays, and the search projects on those.
        return orientations
    is_feasible = warn_if_infeasible("init", scenes, orientations)
    stored_capacity = _comparable_capacity(init, options)
    if is_feasible and stored_capacity is not None and not has_geometry:
        _warn_if_made_for_other_scenes(scenes, orientations, stored_capacity, options.backend)
    return orientations


def _stored_variables(init: Any, scenes: Scenes, options: Options) -> dict[Any, Tensor]:
    """Return ``[B, ...]`` those variables and multipliers of a result that the task has too."""
    found: dict[Any, Tensor] = {}
    stored = getattr(init, "variables", None)
    stored = {UNNAMED: stored} if isinstance(stored, Tensor) else stored or {}
    for name, variable in named_variables(options.task).items():
        if name not in stored:
            continue
        values = stored[name].detach()
        if values.shape[1:] == variable.shape and values.is_complex() <= variable.IS_COMPLEX:
            found[name] = values.to(scenes.device).expand(len(scenes), *variable.shape).clone()
        elif name == UNNAMED:
            warn(
                f"init: the result has {values.shape[-1]} variables and this objective "
                f"{variable.size}, so only its boresights are used"
            )
        else:
            warn(f"init: the result's {name!r} is no {variable!r}, and is not used")
    multipliers = getattr(init, "multipliers", {})
    if multipliers and [*multipliers] == [*(options.task.constraints or ())]:
        flat = torch.cat([part.reshape(len(part), -1) for part in multipliers.values()], 1)
        found[MULTIPLIERS] = (
            flat.to(scenes.device, torch.float64).nan_to_num(0, 0).expand(len(scenes), -1)
        )
    return found


def _comparable_capacity(init: Any, options: Options) -> Tensor | None:
    """Return the capacities stored with ``init``, if these scenes should give the same ones.

    The boresights of a group are meant for other scenes, and so is the start of a group. The rate
    of a user in a cell is not the capacity of its link.
    """
    settings = getattr(init, "settings", {})
    was_single_link = all(settings.get(name, 1) == 1 for name in ("users", "stations", "group"))
    is_single_link = options.task.is_link and options.task.group == 1 and not options.task.place
    return getattr(init, "capacity", None) if was_single_link and is_single_link else None


def _warn_if_made_for_other_scenes(
    scenes: Scenes, orientations: Orientations, stored: Tensor, backend: str
) -> None:
    """Compute the capacities at a result's boresights, and warn unless they are the stored ones."""
    options = Options(rotate="none", backend=backend)
    slices, _ = chunks.plan(scenes, 1, 1, None, backend == "torch")
    parts = []
    for rows in slices:
        start: Start = (orientations[TX][rows], orientations[RX][rows], {})
        parts.append(search(scenes[rows], start, options, None).capacity)
    found = torch.cat(parts)
    stored = stored.to(found)
    differs = (found - stored).abs() > _CAPACITY_TOLERANCE * stored.clamp_min(1)
    if count := int(differs.sum()):
        warn(
            f"init: the result was made for other scenes or another scenario: {count} of "
            f"{len(found)} capacities differ, with a mean of {found.nanmean():.2f} bit/s/Hz here "
            f"and {stored.nanmean():.2f} there. If that is meant, give its (tx, rx)"
        )
