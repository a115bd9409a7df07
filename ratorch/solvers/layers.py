"""The solver as differentiable layers of a neural network."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, expect, real_number, warn, whole_number
from ratorch.model.capacity import Capacity
from ratorch.model.channel import Channel, orientation_pair
from ratorch.model.link import TX, Link
from ratorch.model.linking import AntennaGroups
from ratorch.model.mount import roll_of, with_roll
from ratorch.model.scenes import Scenes
from ratorch.solvers.envelope import Optimum, locate_optimum
from ratorch.solvers.evaluation import design_by_problem
from ratorch.solvers.moving_panels import apply_with_gradient
from ratorch.solvers.options import Options
from ratorch.solvers.solution import Solution, Status, lazy_covariance, replace_fields
from ratorch.solvers.solve import solve, solve_fixed_antennas
from ratorch.solvers.unrolled import unroll_gradient_ascent
from ratorch.tasks.cell_checks import check_cells
from ratorch.tasks.cell_values import bind
from ratorch.tasks.objectives import (
    controls_power,
    data_by_problem,
    for_each_user,
    make_constraints,
    make_objective,
)
from ratorch.tasks.omitted_arguments import remembered_task, resolve_task
from ratorch.tasks.task import Task

_MAX_LISTED_SCENES = 32
# Factors that differ by less than this share are equal up to rounding.
_SAME_FACTOR = 1e-4


class OptimalCapacity(nn.Module):
    """The capacity at optimised boresights, differentiable in the scenes' tensors.

    At an optimum, turning the antennas changes nothing to first order (the envelope theorem). So
    the gradient is that of one channel at fixed boresights, and its memory does not grow with the
    iterations. It is as accurate as the solve is converged.

    With a directivity of at most one, the optimum may lie on the edge of a cosine pattern. Such a
    boresight is refined, and then moves with its edge, so the gradient is right there too. Where
    an optimum lies on any other kink of a pattern, an :class:`InputWarning` names the scenes.

    For a cell it returns each user's rate, which all scenes of that user repeat. The gradient of
    what the search maximised is exact: the cell's sum, weighted by ``weights``, and averaged over
    a ``group``. For any other combination of the rates, the backward pass gives a warning. With
    ``"min-rate"``, each user's rate has the gradient of the cell's least rate, to about 1%. With a
    function as the objective, it returns that function's value. Under constraints the gradient
    comes through their multipliers, and an infeasible cell has the value NaN.

    Args:
        options: Passed to :func:`solve`, such as ``task``. The tolerance defaults to 1e-6 here.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        if options.get("method") == "sepm":
            raise InputError("method: sepm does not maximise the capacity, so it has no gradient")
        fields = vars(options["task"]) if isinstance(options.get("task"), Task) else options
        if fields.get("power_control") and fields.get("objective") == "min-rate":
            raise InputError(
                "power_control: the gradient of the min rate is not available with power control"
            )
        self.options: dict[str, Any] = {"tolerance": 1e-6} | options
        # If the objective is a module, this makes its parameters the layer's too.
        self.objective = fields.get("objective")

    def forward(self, scenes: Scenes) -> Tensor:
        """Return ``[B]`` the optimal values [bit/s/Hz]."""
        solution = solve(scenes, **self.options)
        task = solution.task
        if self.options.get("task") is not None:
            _, scenes = resolve_task(scenes, {"task": task})
        options = replace(Options.from_arguments(self.options), task=bind(task, scenes))
        scenes = apply_with_gradient(solution, scenes, options)
        optimum = locate_optimum(scenes, solution, options)
        if len(scenes) == 0 or (task.is_link and not task.constraints):
            h = Channel(scenes)(optimum.tx, optimum.rx, solution.tx_roll, solution.rx_roll)
            values = Capacity(scenes.power, scenes.noise)(h)
        else:
            solution = _update_where_moved(scenes, optimum, solution, options.task)
            design = replace_fields(solution, tx=optimum.tx, rx=optimum.rx)
            values = values_at_optimum(scenes, design, options.task)
        if values.requires_grad:
            _warn_if_not_stationary(optimum.not_stationary)
            if task.layout.size > 1:
                values.register_hook(partial(_warn_if_inexact, scenes, solution, options))
        return values


def _update_where_moved(
    scenes: Scenes, optimum: Optimum, solution: Solution, task: Task
) -> Solution:
    """Optimise the precoders again, in each cell whose boresights moved."""
    if task.is_custom or not optimum.moved.any():
        return solution
    start = replace_fields(solution, tx=optimum.tx.detach(), rx=optimum.rx.detach())
    updated = solve_fixed_antennas(scenes, solution.settings["backend"], init=start, task=task)
    precoder = updated.precoder.where(optimum.moved[:, None, None], solution.precoder)
    return replace_fields(solution, covariance=lazy_covariance(precoder))


def values_at_optimum(scenes: Scenes, design: Solution, task: Task) -> Tensor:
    """Compute ``[B]`` the layer's result, with the precoders and the variables held fixed.

    By the envelope theorem, an optimum under constraints has the gradient of the Lagrangian.
    """
    layout = task.layout
    h, precoder, variables = design_by_problem(scenes, design, task)
    values = make_objective(task, scenes).with_variables(variables).value_at_optimum(h, precoder)
    if task.constraints:
        arguments = {**data_by_problem(task, scenes.device), **variables}
        lagrangian = sum(
            (layout.view(design.multipliers[name])[:, :, 0, 0] * slack)
            .reshape(*h.shape[:2], -1)
            .sum(-1)
            for name, slack in make_constraints(task).slack(h, arguments).items()
        )
        assert isinstance(lagrangian, Tensor)
        change = (lagrangian - lagrangian.detach())[..., None] * (-1 if task.minimises else 1)
        if task.objective in ("sum-rate", "sum-capacity"):
            # The users' rates share it, so that their weighted sum has all of it.
            change = change / for_each_user(task.weights or 1, task, scenes).sum(-1, keepdim=True)
        values = values + change
    return values.flatten().where(design.status != Status.INFEASIBLE, torch.nan).to(scenes.dtype)


def _warn_if_inexact(scenes: Scenes, solution: Solution, options: Options, grad: Tensor) -> None:
    """Warn if the backward pass is for another combination of rates than the search maximised.

    The envelope theorem leaves out how the optimum moves, which matters for any other one.
    """
    task, layout = options.task, options.task.layout
    turns = options.iteration_limit > 0 and not options.codebook
    has_precoders = task.downlink or controls_power(task) or scenes.tx.by_port().count > 1
    factors, counts = layout.view(grad).sum(2), layout.view(solution.capacity)[:, :, 0] > 0
    if task.objective in ("sum-rate", "sum-capacity") and (turns or has_precoders):
        factors = factors / for_each_user(task.weights or 1, task, scenes).clamp_min(1e-300)
    else:
        factors, counts = factors.sum(2, keepdim=True), counts.any(2, keepdim=True)
    # Without a search, the cells of a group are independent.
    axes = (1, 2) if turns else (2,)
    highest = factors.where(counts, -torch.inf).amax(axes)
    lowest = factors.where(counts, torch.inf).amin(axes)
    # Inside vmap, no branch may depend on a value.
    with suppress(RuntimeError):
        if (highest - lowest > _SAME_FACTOR * highest.abs().maximum(lowest.abs())).any():
            warn(
                "OptimalCapacity: this gradient is not exact, since it weights the rates of a cell "
                "or of a group otherwise than the search did. Differentiate their weighted sum, or "
                "make your combination of them the task's objective"
            )


def _warn_if_not_stationary(not_stationary: Tensor) -> None:
    scenes = not_stationary.nonzero()[:, 0].tolist()
    if not scenes:
        return
    listed = ", ".join(map(str, scenes[:_MAX_LISTED_SCENES]))
    if len(scenes) > _MAX_LISTED_SCENES:
        listed += ", ..."
    warn(
        f"OptimalCapacity: the gradient may be wrong for {len(scenes)} of {len(not_stationary)} "
        f"scenes ({listed}). Their search ended on an edge or a kink of the pattern, where the "
        "envelope theorem does not apply; the values are right. A smooth pattern avoids this, such "
        "as a cosine with a directivity of 2 or more"
    )


class UnrolledSteps(nn.Module):
    """A few steps of gradient ascent, differentiable in their start and in the scenes' tensors.

    Each step turns all antennas at once. The steps have fixed lengths and no line search, so a step
    may lower the capacity. Only first derivatives are exact.

    The scenes of a cell give its base station one set of boresights. The steps then raise the
    task's objective at equal powers, with MMSE precoding or combining.

    Args:
        steps: The number of steps.
        length: Their length, where 1 would aim an antenna at a single ray in one step. The lengths
            are the frozen parameter ``lengths``, which ``requires_grad_()`` makes learnable.
        task: Its cells, group and objective. The default is the cells that the scenes remember.
    """

    def __init__(self, steps: int = 3, length: float = 0.8, *, task: Task | None = None) -> None:
        super().__init__()
        expect("task", task, Task, "ratorch.Task(...) or scenario.task", optional=True)
        if task and (task.variables or task.constraints or task.place):
            raise InputError(
                "task: unrolled steps move only boresights, without variables or constraints; "
                "OptimalCapacity takes any task"
            )
        self.task = task
        shape = (whole_number("steps", steps),)
        lengths = torch.full(shape, real_number("length", length), device="cpu")
        self.lengths = nn.Parameter(lengths, requires_grad=False)

    def forward(
        self,
        scenes: Scenes,
        tx: Tensor,
        rx: Tensor,
        tx_roll: Tensor | None = None,
        rx_roll: Tensor | None = None,
    ) -> tuple[Tensor, ...]:
        """Improve the boresights, which are given as for :class:`Channel`.

        Returns:
            ``tx`` ``[B, N, 3]`` and ``rx`` ``[B, M, 3]``. If a roll is given, the panels that can
            roll do so too, and ``tx_roll`` ``[B, N]`` and ``rx_roll`` ``[B, M]`` follow.
        """
        task = getattr(self, "task", None) or remembered_task(scenes)
        if not task.downlink and scenes.origin and scenes.layout.station_end == TX:
            raise InputError("scenes: an uplink's tx is each user, so give scenes.reversed()")
        if any(panel.moves for panel in scenes.panels):
            raise InputError("scenes: unrolled steps move only boresights, not poses or positions")
        check_cells(task, scenes)
        given = orientation_pair(scenes, tx, rx, tx_roll, rx_roll)
        has_rolls = tx_roll is not None or rx_roll is not None
        link = scenes.snr_link() if has_rolls else _without_roll(scenes.snr_link())
        # In the paper's model a roll changes nothing, so the steps work on the boresights alone.
        if scenes.plain:
            tx, rx = (end[..., :3] for end in given)
        else:
            tx, rx = (with_roll(end[..., :3], roll_of(end)) for end in given)
        groups = AntennaGroups.concatenate([scenes.tx.antenna_groups, scenes.rx.antenna_groups])
        moved = unroll_gradient_ascent(
            link, tx, rx, self.lengths.to(tx), groups, bind(task, scenes)
        )
        results = [end[..., :3] for end in moved]
        if has_rolls:
            results += [roll_of(end) for end in (given if scenes.plain else moved)]
        return tuple(result.to(scenes.dtype) for result in results)


def _without_roll(link: Link) -> Link:
    """Return the link with antennas that keep their roll."""
    tx, rx = (replace(side, element=replace(side.element, rolls=False)) for side in link.sides)
    return replace(link, tx=tx, rx=rx)
