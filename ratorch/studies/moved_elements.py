"""Reading the geometry that the user's algorithm returns, and keeping it to the panels' limits."""

import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ratorch.errors import InputError, InputWarning, warn
from ratorch.model import cap, motion
from ratorch.model.mount import roll_of, with_roll
from ratorch.model.scenes import Scenes
from ratorch.problem.geometry import PanelMotion
from ratorch.solvers.evaluation import evaluate
from ratorch.solvers.initialisers.custom import StoredBoresights, parse_boresights
from ratorch.solvers.solution import END_NAMES, Solution
from ratorch.solvers.solve import solve
from ratorch.studies.algorithms import as_init, feasible_orientations
from ratorch.tasks.task import Task

# An element this near to another place counts as being there [wavelengths].
_SAME_PLACE = 1e-3
# Boresights that differ by less count as equal. This is about two degrees.
_SAME_DIRECTION = 0.035
# A solution's own rates may differ from ratorch's by this share, as after float32.
_RATE_TOLERANCE = 1e-3

_Geometry = dict[str, Tensor]
"""Those of a solution's fields ``tx_elements``, ``tx_pose`` and so on that are given."""


def start_from_output(name: str, scenes: Scenes, output: Any, task: Task) -> StoredBoresights:
    """Turn an algorithm's ``output`` into an ``init`` of :func:`solve` that keeps to all limits.

    Args:
        output: Boresights, a solution, changed scenes, or a pair of scenes and one of the others.
    """
    if isinstance(output, Scenes):
        output = output, (cap.normal(scenes.device),) * 2
    moved = scenes
    if isinstance(output, tuple) and len(output) == 2 and isinstance(output[0], Scenes):
        moved, output = output
    if isinstance(output, Solution):
        _warn_if_made_for_other_scenes(name, moved, output)
    orientations = list(parse_boresights(name, scenes, output))
    geometry = _read_geometry(name, scenes, moved, output, orientations)
    if geometry:
        start = _within_limits(name, scenes, _as_start(orientations, geometry), task)
    else:
        start = _as_start(list(feasible_orientations(name, scenes, output, task)), {})
    vars(start)["variables"] = getattr(output, "variables", None)
    return start


def _as_start(orientations: list[Tensor], geometry: _Geometry) -> StoredBoresights:
    tx, rx, tx_roll, rx_roll = (values.detach() for values in as_init(*orientations))
    start = StoredBoresights((tx, rx))
    vars(start).update(geometry, tx_roll=tx_roll, rx_roll=rx_roll)
    return start


def _read_geometry(
    name: str, scenes: Scenes, moved: Scenes, output: Any, orientations: list[Tensor]
) -> _Geometry:
    """Find what has moved or tilted. The ``orientations`` of a turned panel are turned with it."""
    _require_same_paths(name, scenes, moved)
    geometry = {}
    for end, key in enumerate(END_NAMES):
        panel, changed = scenes.panels[end], moved.panels[end]
        elements, pose = (getattr(output, f"{key}_{field}", None) for field in ("elements", "pose"))
        elements = (changed.elements if elements is None else elements).to(orientations[end])
        if elements.shape[-2:] != (panel.count, 3) or elements.shape[:-2] not in {
            (),
            (1,),
            (len(scenes),),
        }:
            wanted = [len(scenes), panel.count, 3]
            raise InputError(f"{name}: the {key} elements are {[*elements.shape]}, not {wanted}")
        if not changed.rotation.equal(panel.rotation):
            turn = (panel.rotation.double().mT @ changed.rotation.double()).view(-1, 1, 3, 3)
            elements = motion.turn_about(elements, elements.new_zeros(3), turn)
            rolled = with_roll(orientations[end][..., :3], roll_of(orientations[end]))
            orientations[end] = motion.turn_orientations(rolled, turn, panel.mount)
            pose = motion.turn_orientations(turn.new_tensor([0, 0, 1, 0]), turn, "arc")
        is_tilted = pose is not None and (pose - pose.new_tensor([0, 0, 1, 0])).abs().max() > 1e-6
        if not (is_tilted or _distance(elements, panel.elements, scenes) > _SAME_PLACE):
            continue
        if not panel.moves:
            raise InputError(
                f"{name} moves the {key} elements, but that panel is fixed: let the scheme set "
                f"{key}.region_wavelengths, {key}.max_tilt_deg or {key}.max_spin_deg"
            )
        geometry[f"{key}_elements"] = elements.detach().expand(len(scenes), -1, -1)
        if pose is not None:
            geometry[f"{key}_pose"] = pose.detach().expand(len(scenes), -1, -1)
    return geometry


def _require_same_paths(name: str, scenes: Scenes, moved: Scenes) -> None:
    """Refuse scenes that differ in more than a panel's elements and rotation."""
    given, returned = ({key: t for key, t, _ in each.tensors()} for each in (scenes, moved))
    for key, value in given.items():
        if key.endswith((".elements", ".rotation")):
            continue
        other = returned.get(key)
        if other is None or not other.to(value).nan_to_num().equal(value.nan_to_num()):
            raise InputError(
                f"{name} changes the scenes' {key}, but may change only elements and rotation"
            )


def _within_limits(
    name: str, scenes: Scenes, start: StoredBoresights, task: Task
) -> StoredBoresights:
    """Project a start on the caps, the regions and the limits of the poses, as a solve does."""
    layout, given = task.layout, vars(start)
    for end, key in enumerate(END_NAMES):
        for values in (start[end], given.get(f"{key}_elements")):
            if values is not None and not values.isfinite().all():
                raise InputError(f"{name}: the {key} elements must be finite")
            if values is not None and not layout.shares_panel(values, end, 1e-5):
                raise InputError(
                    f"{name}: the scenes that share a {key} panel need the same elements and "
                    "boresights"
                )
    cells = Task(task.users, direction=task.direction, stations=task.stations)
    kept = solve(scenes.to(torch.float64), init=start, max_iterations=0, task=cells)
    geometry = {key: getattr(kept, key) for key in given if key.endswith(("elements", "pose"))}
    for end, key in enumerate(END_NAMES):
        elements = f"{key}_elements"
        if elements in given:
            _require_spacing(name, scenes, end, kept)
        shift = _distance(geometry[elements], given[elements], scenes) if elements in given else 0
        if shift > _SAME_PLACE or (getattr(kept, key) - start[end]).abs().max() > _SAME_DIRECTION:
            warn(
                f"{name}: the {key} antennas break the panel's limits, and are brought within "
                f"them, which moves them by up to {shift:.2g} wavelengths"
            )
    orientations = [with_roll(kept.tx, kept.tx_roll), with_roll(kept.rx, kept.rx_roll)]
    return _as_start(orientations, {key: v for key, v in geometry.items() if v is not None})


def _require_spacing(name: str, scenes: Scenes, end: int, kept: Solution) -> None:
    """Refuse elements that were too crowded to be pushed apart."""
    key, body = END_NAMES[end], PanelMotion.of(scenes, end, kept.layout)
    stored = getattr(kept, f"{key}_elements"), getattr(kept, f"{key}_pose")
    spacings = body.spacings(body.from_solution(body.panel, *stored))
    if spacings is not None and (spacings < -1e-6).any():
        raise InputError(f"{name}: the {key} elements are nearer than the panel's min_spacing")


def _distance(first: Tensor, second: Tensor, scenes: Scenes) -> float:
    """Return the largest distance between two sets of elements [wavelengths]. NaN is far."""
    distances = (first - second).norm(dim=-1).nan_to_num(torch.inf)
    return float(distances.detach().max() / scenes.wavelength.min())


def _warn_if_made_for_other_scenes(name: str, scenes: Scenes, solution: Solution) -> None:
    """Warn of a solution whose own rates need other scenes, such as ones with moved elements."""
    with suppress(InputError):
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            found = evaluate(scenes, solution).capacity
        own = solution.capacity.to(found)
        if (
            own.shape == found.shape
            and ((found - own).abs() > _RATE_TOLERANCE * own.clamp_min(1)).any()
        ):
            warn(
                f"{name}: its solution has a mean rate of {own.nanmean():.2f} bit/s/Hz, but gives "
                f"{found.nanmean():.2f} on these scenes. If it moved elements, return (moved "
                "scenes, solution); if other scenes are meant, return (tx, rx)"
            )
