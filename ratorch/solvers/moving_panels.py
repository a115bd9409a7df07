"""What a solve adds for panels that tilt, or whose elements move.

Their search starts from the solutions with less freedom, and so never ends below them. A panel
that ``rotate`` leaves out keeps the geometry of the solution that was given as the start.
"""

import copy
import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import torch
from torch import Tensor

from ratorch.errors import InputError, warn
from ratorch.model import cap, motion
from ratorch.model.mount import with_roll
from ratorch.model.panel import Panel, subarray_indices, with_elements
from ratorch.model.scenes import Scenes
from ratorch.solvers.assembly import concatenate
from ratorch.solvers.options import Options, rotation_matters
from ratorch.solvers.solution import (
    END_NAMES,
    Solution,
    map_tensors,
    objective_values,
    replace_fields,
)

# For each kind of freedom, the arguments of a panel that take it away.
_WITHOUT: dict[str, dict[str, Any]] = {
    "turning": {"max_zenith": 0.0, "roll": False},
    "pose": motion.NO_POSE,
    "region": motion.NO_REGION,
}
# Elements that are nearer than this to where a panel has them have not moved [m].
_SAME_POSITION = 1e-6


def stored_geometry(init: Any, scenes: Scenes) -> dict[Any, Tensor]:
    """Return the elements and the poses ``[B, ...]`` of a start, by ``(end, "elements")`` etc."""
    found = {}
    for end, name in enumerate(END_NAMES):
        for key, field in (("elements", f"{name}_elements"), ("poses", f"{name}_pose")):
            if (values := getattr(init, field, None)) is None:
                continue
            wanted = len(scenes), scenes.panels[end].count, 3
            is_wrong = key == "elements" and values.shape[1:] != wanted[1:]
            if is_wrong or len(values) not in (1, len(scenes)):
                raise InputError(
                    f"init: {field} has shape {[*values.shape]}, but needs {[*wanted]}"
                )
            found[end, key] = (
                values.detach().to(scenes.device, torch.float64).expand(len(scenes), -1, -1)
            )
    return found


def hold_geometry(scenes: Scenes, stored: dict[Any, Tensor], options: Options) -> Scenes:
    """Give the panels that do not rotate their ``stored`` elements, whatever their limits are."""
    held = copy.copy(scenes)
    for end, name in enumerate(END_NAMES):
        panel, elements = scenes.panels[end], stored.get((end, "elements"))
        if elements is None:
            continue
        along = (elements - panel.elements).abs().flatten(0, 1).gt(_SAME_POSITION).any(0).tolist()
        has_moved, has_turned = any(along), along[2] if panel.region else any(along)
        if options.rotates[end] and panel.moves:
            if has_turned and (panel.max_tilt or panel.max_spin) and (end, "poses") not in stored:
                warn(
                    f"init: its {name} elements have moved, but it has no pose, so that panel "
                    "starts upright. A .npz or .mat result keeps the poses, and a .csv does not"
                )
        elif options.rotates[end] and has_moved:
            warn(f"init: its {name} elements have moved, but this panel's cannot, and stay put")
        elif not options.rotates[end] and (has_moved or (end, "poses") in stored):
            panel = with_elements(panel, elements)
            # Turned subarrays carry their antennas beyond the cap, and roll them.
            panel.max_zenith, panel.roll, panel.linked = math.pi - 1e-3, True, None
            setattr(held, name, panel)
    return held


def solve_with_growing_freedom(
    scenes: Scenes,
    options: Options,
    solve_from: Callable[[Scenes, Solution | None, bool], Solution],
) -> Solution:
    """Solve with each subset of the kinds of freedom, each from the best with one kind fewer.

    Args:
        solve_from: Solves some scenes from a solution, or for None from the caller's start. It is
            also told whether those scenes have all of their freedom.
    """
    ends = options.moving_ends(scenes)
    present = frozenset(kind for end in ends for kind in _kinds_of_freedom(scenes.panels[end]))

    @cache
    def solve_with(kinds: frozenset[str]) -> Solution:
        limited = copy.copy(scenes)
        for end in ends:
            setattr(limited, END_NAMES[end], _without(scenes.panels[end], present - kinds))
        if not kinds - {"turning"}:
            return with_geometry(solve_from(limited, None, False), scenes, limited)
        start = reduce(better_of, (solve_with(kinds - {kind}) for kind in sorted(kinds)))
        solution = with_geometry(solve_from(limited, start, kinds == present), scenes, limited)
        best = better_of(solution, start)
        return replace_fields(best, history=solution.history, settings=solution.settings)

    return solve_with(present)


def with_geometry(
    solution: Solution, scenes: Scenes, solved: Scenes, stored: Any = None
) -> Solution:
    """Fill in the elements and the poses that a search did not move, if ``scenes`` can move any.

    Args:
        solved: The scenes as the search had them.
        stored: The start's geometry.
    """
    if not (stored or any(panel.moves for panel in scenes.panels)):
        return solution
    fields = {}
    for end, name in enumerate(END_NAMES):
        panel, elements = scenes.panels[end], solved.panels[end].elements.detach()
        fields[f"{name}_elements"] = elements.double().expand(len(solution), -1, -1).clone()
        if stored and (end, "poses") in stored and solved.panels[end] is not panel:
            fields[f"{name}_pose"] = stored[end, "poses"].to(scenes.dtype, copy=True)
        elif panel.max_tilt or panel.max_spin:
            shape = len(solution), max(subarray_indices(panel)) + 1, 3
            upright = cap.normal(scenes.device).expand(shape)
            fields[f"{name}_pose"] = with_roll(upright, upright.new_zeros(())).to(scenes.dtype)
    missing = {name: value for name, value in fields.items() if getattr(solution, name) is None}
    return replace_fields(solution, **missing)


def apply_with_gradient(solution: Solution, scenes: Scenes, options: Options) -> Scenes:
    """Return ``solution.apply(scenes)``, differentiable in the elements that ``scenes`` have."""
    applied = solution.apply(scenes)
    if solution.tx_elements is None and solution.rx_elements is None:
        return applied
    placed = replace_fields(solution, tx_elements=None, rx_elements=None).apply(scenes)
    for end, name in enumerate(END_NAMES):
        panel, moved = placed.panels[end], applied.panels[end]
        if not panel.elements.requires_grad or moved is panel:
            continue
        # At a fixed pose and fixed positions, the moved elements are linear in the panel's own.
        change = (panel.elements - panel.elements.detach()).double()
        is_free = panel.region and options.rotates[end]
        shift = change * change.new_tensor([0, 0, 1]) if is_free else change
        if (poses := getattr(solution, f"{name}_pose")) is not None:
            subarrays = torch.tensor(subarray_indices(panel), device=change.device)
            rotations = motion.rotations_of(poses.double())[:, subarrays]
            centres = motion.centres_of_subarrays(change, subarrays)
            shift = motion.turn_about(shift, centres, rotations)
        setattr(applied, name, with_elements(moved, moved.elements + shift))
    return applied


def better_of(first: Solution, second: Solution) -> Solution:
    """Take ``first`` for each problem, unless ``second`` is better."""
    layout, count = first.task.layout, len(first)

    def rank(solution: Solution) -> Tensor:
        values = objective_values(solution).double() * (-1 if solution.task.minimises else 1)
        return layout.view(values).mean((1, 2, 3)).nan_to_num(-math.inf)

    wins = (rank(second) > rank(first)).repeat_interleave(layout.size)
    rows = torch.arange(count, device=wins.device) + count * wins
    both = concatenate([first, second], 2 * count, settings=first.settings, task=first.task)
    return map_tensors(both, lambda tensor: tensor[rows])


def _kinds_of_freedom(panel: Panel) -> list[str]:
    has = {
        "turning": rotation_matters(panel),
        "pose": panel.max_tilt or panel.max_spin,
        "region": panel.region,
    }
    return [kind for kind in _WITHOUT if has[kind]]


def _without(panel: Panel, kinds: frozenset[str]) -> Panel:
    limited = copy.copy(panel)
    if "region" in kinds and panel.region:
        planar = motion.first_positions(panel.elements, panel.region, panel.min_spacing)
        if not planar.equal(panel.elements[..., :2].double()):
            limited.elements = torch.cat([planar, panel.elements[..., 2:].double()], -1)
    for kind in kinds:
        vars(limited).update(_WITHOUT[kind])
    return limited
