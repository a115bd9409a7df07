"""The solver as differentiable layers of a neural network."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, real_number, warn, whole_number
from ratorch.model.capacity import Capacity
from ratorch.model.channel import Channel, orientation_pair
from ratorch.model.link import Link
from ratorch.model.linking import AntennaGroups
from ratorch.model.mount import roll_of, with_roll
from ratorch.model.scenes import Scenes
from ratorch.problem.objectives.custom import CustomObjective
from ratorch.solvers.envelope import Optimum, locate_optimum
from ratorch.solvers.multi_user import MultiUserConfig
from ratorch.solvers.options import Options
from ratorch.solvers.solution import Solution, replace_fields
from ratorch.solvers.solve import solve, solve_fixed_antennas
from ratorch.solvers.unrolled import unroll_gradient_ascent

_MAX_LISTED_SCENES = 32


class OptimalCapacity(nn.Module):
    """The capacity at optimised boresights, differentiable in the scenes' tensors.

    At an optimum, turning the antennas changes nothing to first order (the envelope theorem). So
    the gradient is that of one channel at fixed boresights, and its memory does not grow with the
    iterations. It is as accurate as the solve is converged.

    With a directivity of at most one, the optimum may lie on the edge of a cosine pattern. Such a
    boresight is refined, and then moves with its edge, so the gradient is right there too. Where
    an optimum lies on any other kink of a pattern, an :class:`InputWarning` names the scenes.

    With ``users`` it returns each user's rate. The gradient of a cell's sum, weighted by
    ``weights``, is exact, but that of any other combination is not; the same holds for the mean of
    a ``group``. With ``"min-rate"``, each user's rate has the gradient of the cell's least rate,
    to about 1%. With ``stations``, each of a user's scenes has its rate. With a function as
    ``objective``, it returns that function's value.

    Args:
        options: Passed to :func:`solve`. The tolerance defaults to 1e-6 here.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        if options.get("method") == "sepm":
            raise InputError("method: sepm does not maximise the capacity, so it has no gradient")
        if options.get("power_control") and options.get("objective") == "min-rate":
            raise InputError(
                "power_control: the gradient of the min rate is not available with power control"
            )
        self.options: dict[str, Any] = {"tolerance": 1e-6} | options
        # If the objective is a module, this makes its parameters the layer's too.
        self.objective = options.get("objective")

    def forward(self, scenes: Scenes) -> Tensor:
        """Return ``[B]`` the optimal values [bit/s/Hz]."""
        solution = solve(scenes, **self.options)
        options = Options.from_arguments(self.options)
        optimum = locate_optimum(scenes, solution, options)
        h = Channel(scenes)(optimum.tx, optimum.rx, solution.tx_roll, solution.rx_roll)
        config = options.multi_user
        if config.is_link or len(scenes) == 0:
            values = Capacity(scenes.power, scenes.noise)(h)
        elif config.is_custom:
            variables = _update_variables(scenes, optimum, solution, options)
            values = _custom_values(scenes, h, variables, config)
        else:
            precoder = _update_precoders(scenes, optimum, solution, options)
            values = _cell_values(scenes, h, precoder, config)
        if values.requires_grad:
            _warn_if_not_stationary(optimum.not_stationary)
        return values


def _update_precoders(
    scenes: Scenes, optimum: Optimum, solution: Solution, options: Options
) -> Tensor:
    """Return the solution's precoders, optimised again in each cell whose boresights moved."""
    if not optimum.moved.any():
        return solution.precoder
    start = (optimum.tx.detach(), optimum.rx.detach(), solution.tx_roll, solution.rx_roll)
    arguments = options.multi_user.solve_arguments | {"init": start, "group": options.group}
    updated = solve_fixed_antennas(scenes, solution.settings["backend"], **arguments)
    return updated.precoder.where(optimum.moved[:, None, None], solution.precoder)


def _update_variables(
    scenes: Scenes, optimum: Optimum, solution: Solution, options: Options
) -> Tensor | None:
    """Return a custom objective's variables, optimised again where the boresights moved."""
    if solution.variables is None or not optimum.moved.any():
        return solution.variables
    start = replace_fields(solution, tx=optimum.tx.detach(), rx=optimum.rx.detach())
    arguments = options.multi_user.solve_arguments | {"init": start, "group": options.group}
    updated = solve_fixed_antennas(scenes, "torch", **arguments).variables
    assert updated is not None
    return updated.where(optimum.moved[:, None], solution.variables)


def _normalise_by_cell(scenes: Scenes, h: Tensor, config: MultiUserConfig) -> Tensor:
    """Return ``[cells, K, M, N]`` at unit transmit power and noise power, as objectives take it."""
    return (h * scenes.snr().sqrt().reshape(-1, 1, 1)).unflatten(0, (-1, config.links))


def _custom_values(
    scenes: Scenes, h: Tensor, variables: Tensor | None, config: MultiUserConfig
) -> Tensor:
    """Compute ``[B]`` a custom objective, with its variables held fixed."""
    h = _normalise_by_cell(scenes, h, config)
    held = [] if variables is None else [variables[:: config.links].to(h.real.dtype, copy=True)]
    objective = config.make_objective(scenes)
    assert isinstance(objective, CustomObjective)
    return objective.call(h, *held).repeat_interleave(config.links).to(scenes.dtype)


def _cell_values(scenes: Scenes, h: Tensor, precoder: Tensor, config: MultiUserConfig) -> Tensor:
    """Compute ``[B]`` each user's rate, with the precoders held fixed."""
    h = _normalise_by_cell(scenes, h, config)
    amplitude = scenes.power.detach().double().sqrt().clamp_min(1e-150).reshape(-1, 1, 1)
    precoder = (precoder / amplitude).unflatten(0, (-1, config.links))
    objective = config.make_objective(scenes)
    assert objective is not None
    return objective.value_at_optimum(h, precoder).flatten().to(scenes.dtype)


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

    Args:
        steps: The number of steps.
        length: Their length, where 1 would aim an antenna at a single ray in one step. The lengths
            are the frozen parameter ``lengths``, which ``requires_grad_()`` makes learnable.
    """

    def __init__(self, steps: int = 3, length: float = 0.8) -> None:
        super().__init__()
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
        given = orientation_pair(scenes, tx, rx, tx_roll, rx_roll)
        has_rolls = tx_roll is not None or rx_roll is not None
        link = scenes.snr_link() if has_rolls else _without_roll(scenes.snr_link())
        # In the paper's model a roll changes nothing, so the steps work on the boresights alone.
        if scenes.plain:
            tx, rx = (end[..., :3] for end in given)
        else:
            tx, rx = (with_roll(end[..., :3], roll_of(end)) for end in given)
        groups = AntennaGroups.concatenate([scenes.tx.antenna_groups, scenes.rx.antenna_groups])
        moved = unroll_gradient_ascent(link, tx, rx, self.lengths.to(tx), groups)
        results = [end[..., :3] for end in moved]
        if has_rolls:
            results += [roll_of(end) for end in (given if scenes.plain else moved)]
        return tuple(result.to(scenes.dtype) for result in results)


def _without_roll(link: Link) -> Link:
    """Return the link with antennas that keep their roll."""
    tx, rx = (replace(side, element=replace(side.element, rolls=False)) for side in link.sides)
    return replace(link, tx=tx, rx=rx)
