"""Scoring a given design on other scenes, such as the true ones behind an estimate."""

from typing import Any

import torch
from torch import Tensor

from ratorch.errors import InputError, expect, warn
from ratorch.model.channel import Channel
from ratorch.model.layout import Layout
from ratorch.model.scenes import Scenes, expect_scenes
from ratorch.problem.functions import UNNAMED
from ratorch.problem.objectives.base import Outcome
from ratorch.solvers import chunks
from ratorch.solvers.assembly import concatenate, outcome_fields, report_objective
from ratorch.solvers.solution import Solution, Status, lazy_covariance, replace_fields
from ratorch.solvers.solve import solve
from ratorch.tasks.cell_checks import check_cells
from ratorch.tasks.cell_values import bind, select_cells
from ratorch.tasks.objectives import data_by_problem, make_constraints, make_objective
from ratorch.tasks.omitted_arguments import resolve_task
from ratorch.tasks.parsing import accepts
from ratorch.tasks.programs import apply_place, placing_variables
from ratorch.tasks.settings import to_settings
from ratorch.tasks.task import Task

# A precoder may exceed its power limit by this share, as after float32.
_POWER_TOLERANCE = 1e-3


@torch.no_grad()
def evaluate(
    scenes: Scenes, solution: Solution, *, adapt: bool = False, task: Task | None = None
) -> Solution:
    """Compute what a design achieves on other scenes, such as the true ones behind an estimate.

    The boresights, the antennas' positions, the precoders and the variables stay as they are.
    Receivers are taken to know their channels in ``scenes``: a user on the downlink, and the base
    station on the uplink, which combines by MMSE. So an uplink holds only its users' powers and
    precoders.

    Args:
        scenes: As many as were solved, or :func:`realisations` of them, each of which then gets
            the design of its own cell. A design for one cell applies to any number of cells.
        adapt: Optimise the precoders and the variables for ``scenes``, and hold only the geometry.
            That is the case of motors which are slower than the fading.
        task: Score by another task for the same cells. A solution from a file needs it if its
            task has functions.

    Returns:
        The design with its rates, objective, slacks and status on ``scenes``.

    Example:
        >>> import ratorch
        >>> scenes = ratorch.Scenario.load("narrow").sample(4)
        >>> design = ratorch.solve(ratorch.realisations(scenes, 1, position_error=2.0))
        >>> held, adapted = evaluate(scenes, design), evaluate(scenes, design, adapt=True)
        >>> bool((held.capacity < adapted.capacity).all())
        True
    """
    expect_scenes(scenes)
    expect("solution", solution, Solution, "solve")
    expect("task", task, Task, "ratorch.Task(...) or scenario.task", optional=True)
    if not isinstance(adapt, bool):
        raise InputError(f"adapt must be True or False, not {adapt!r}")
    _, scenes = resolve_task(scenes, {"task": task or solution.task})
    _check_match(scenes, solution, task or solution.task)
    design, task = _repeat_for_scenes(scenes, solution, task, adapt)
    check_cells(task, scenes)
    settings = design.settings | to_settings(task) | {"group": task.group}
    settings["evaluated"] = "with adapted precoders" if adapt else "as designed"
    design = replace_fields(design, task=task, layout=task.layout, settings=settings, history=None)
    if len(scenes) == 0:
        return design
    if adapt:
        return replace_fields(_adapt(scenes, design), settings=settings)

    bound, cells = bind(task, scenes), len(scenes) // task.links
    scenes = design.apply(scenes)
    _warn_if_power_is_exceeded(scenes, design)

    def score_chunk(rows: slice) -> Solution:
        of_chunk = slice(rows.start // task.links, rows.stop // task.links)
        return _score(scenes[rows], design[rows], select_cells(bound, of_chunk, cells))

    slices, _ = chunks.plan(scenes, task.layout.size, 1, None)
    scored = concatenate(map(score_chunk, slices), len(scenes), settings=settings, task=task)
    return report_objective(scored, bound)


def _adapt(scenes: Scenes, design: Solution) -> Solution:
    """Optimise all of ``design`` that does not change the channels."""
    task, placed = bind(design.task, scenes), {}
    if task.place:
        placed = {name: design.variables[name] for name in placing_variables(task, scenes)}
        scenes = apply_place(task, scenes, design.variables or {})
        held = {name: design.layout.by_cell(values) for name, values in placed.items()}
        free = {name: kind for name, kind in (task.variables or {}).items() if name not in held}
        is_needed = task.constraints or (task.is_custom and accepts(task.objective, 2))  # type: ignore[arg-type]
        data = (task.data or {}) | held if is_needed else None
        task = task.replace(place=None, variables=free, data=data)
    # Without its settings, the start is not taken for a result of these very scenes.
    adapted = solve(
        scenes, init=replace_fields(design, settings={"group": 0}), rotate="none", task=task
    )
    placed = {
        name: values.to(adapted.precoder.dtype if values.is_complex() else scenes.dtype)
        for name, values in placed.items()
    }
    variables = (adapted.variables or {}) | placed if placed else adapted.variables
    return replace_fields(adapted, task=design.task, variables=variables)


def rates_at_full_power(scenes: Scenes, design: Solution) -> Tensor:
    """Compute ``[B]`` the rates of one cell's ``design``, scaled to the power of ``scenes``.

    They are the solution's own only on the scenes that it is for. No function of its task is used.
    """
    task = design.task
    if task.objective != "min-power":
        share = _largest_share_of_power(scenes, design).clamp_min(1e-300)
        design = replace_fields(design, covariance=lazy_covariance(design.precoder / share.sqrt()))
    members = {name: getattr(task, name) for name in ("users", "direction", "stations")}
    objective = "sum-capacity" if task.objective == "sum-capacity" else None
    plain = Task() if task.is_custom else Task(objective=objective, **members)
    return _outcome(scenes, design, plain).rates.flatten()


def _check_match(scenes: Scenes, solution: Solution, task: Task) -> None:
    """Refuse a solution that is for other antennas or other cells."""
    layout = solution.layout
    for name in ("users", "stations", "direction"):
        stated, solved = getattr(task, name), getattr(solution.task, name)
        if stated != solved and (name != "direction" or task.links > 1):
            raise InputError(f"task has {name}={stated!r}, but the solution {solved!r}")
    given = scenes.tx.count, scenes.rx.count, scenes.tx.by_port().count
    solved = solution.tx.shape[1], solution.rx.shape[1], solution.precoder.shape[1]
    if given != solved:
        raise InputError(
            "solution is for {} transmit and {} receive antennas, and {} transmit ports, ".format(
                *solved
            )
            + "but scenes has {}, {} and {}".format(*given)
            + ("" if task.downlink else "; an uplink is solved on scenes.reversed()")
        )
    if not layout.is_whole(len(solution), layout.links):
        raise InputError(f"solution is for cells of {layout.members}: give all scenes of a cell")


def _repeat_for_scenes(
    scenes: Scenes, solution: Solution, task: Task | None, adapt: bool
) -> tuple[Solution, Task]:
    """Return the design with a row for each scene, and its task for those rows."""
    layout, links = solution.layout, solution.layout.links
    solved_group = layout.group if layout.is_whole(len(solution), layout.size) else 1
    problems, group = len(solution) // (links * solved_group), solved_group
    design = solution.to(scenes.device, torch.float64)
    if len(scenes) != len(solution):
        group = scenes.layout.group
        if problems != 1 and len(scenes) != problems * group * links:
            raise InputError(
                f"solution has {len(solution)} scenes and scenes has {len(scenes)}: give as many, "
                "or realisations of those that were solved"
            )
        if solved_group > 1 and not adapt:
            raise InputError(
                f"solution has other precoders for each of a group of {solved_group}, so there is "
                "no one design to hold: give adapt=True, or as many scenes"
            )
        rows = torch.arange(len(solution), device=scenes.device).view(problems, -1, links)
        repeats = len(scenes) // (problems * links)
        design = design[rows[:, :1].expand(-1, repeats, -1).flatten()]
    return design, (task or design.task).replace(
        group=group if len(scenes) % (group * links) == 0 else 1
    )


def design_by_problem(
    scenes: Scenes, design: Solution, task: Task
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Return the channels, the precoders and the variables of ``design``, as objectives take them.

    They are ``[problems, G, ...]`` in double precision, at unit power and noise. The design must
    have been applied to ``scenes``.
    """
    layout, scenes = task.layout, scenes.to(torch.float64)
    tx, rx = design.tx.nan_to_num(1), design.rx.nan_to_num(1)
    h = Channel(scenes)(tx, rx, design.tx_roll, design.rx_roll)
    h = _by_problem(h * scenes.snr().sqrt().reshape(-1, 1, 1), layout)
    amplitude = scenes.power.detach().double().sqrt().clamp_min(1e-150).reshape(-1, 1, 1)
    stored = design.variables
    stored = {UNNAMED: stored} if isinstance(stored, Tensor) else stored or {}
    variables = {
        name: layout.view(x.to(torch.promote_types(x.dtype, torch.float64)))[:, :, 0, 0]
        for name, x in stored.items()
    }
    return h, _by_problem(design.precoder.to(h.dtype) / amplitude, layout), variables


def _outcome(scenes: Scenes, design: Solution, task: Task) -> Outcome:
    """Compute the results of ``design`` under a ``task`` that is bound to ``scenes``."""
    h, precoder, variables = design_by_problem(scenes, design, task)
    outcome = make_objective(task, scenes).with_variables(variables).score(h, precoder)
    values = {**data_by_problem(task, scenes.device), **variables}
    return make_constraints(task).added_to(outcome, h, values)._replace(variables=variables)


def _score(scenes: Scenes, design: Solution, task: Task) -> Solution:
    outcome = _outcome(scenes, design, task)
    status = torch.full_like(outcome.rates, Status.CONVERGED, dtype=torch.long)
    status.masked_fill_(outcome.rates.sum(2, keepdim=True) == 0, Status.NO_SIGNAL)
    if outcome.feasible is not None:
        status.masked_fill_(~outcome.feasible[..., None], Status.INFEASIBLE)
    total = outcome.rates.sum(2) + outcome.values
    status.masked_fill_(total.isnan()[..., None], Status.FAILED)
    fields: dict[str, Any] = outcome_fields(outcome, scenes, task, scenes.dtype)
    fields |= {"status": status.flatten(), "iterations": torch.zeros_like(design.iterations)}
    return replace_fields(design.to(scenes.dtype), **fields)


def _by_problem(values: Tensor, layout: Layout) -> Tensor:
    """View ``[B, ...]`` as ``[problems, G, J K, ...]``, as an objective takes it."""
    return layout.view(values).flatten(2, 3)


def _largest_share_of_power(scenes: Scenes, design: Solution) -> Tensor:
    """Return the most that any transmitter sends, as a share of its power in ``scenes``."""
    shares = design.precoder.abs().square().sum((1, 2)) / scenes.power
    if design.task.downlink and not design.task.is_custom:
        shares = design.layout.by_link(shares).sum(2)
    return shares.nan_to_num(0).max()


def _warn_if_power_is_exceeded(scenes: Scenes, design: Solution) -> None:
    if design.task.objective == "min-power" or design.task.is_custom:
        return
    if (excess := _largest_share_of_power(scenes, design)) > 1 + _POWER_TOLERANCE:
        warn(
            f"the solution's precoders send up to {excess:.3g} times the power of these scenes, "
            "and are held as they are; give adapt=True to optimise them for this power"
        )
