"""The solver as layers of a network."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, real_number, whole_number
from ratorch.model.capacity import Capacity
from ratorch.model.channel import Channel, orientation_pair
from ratorch.model.linking import AntennaGroups
from ratorch.model.mount import roll_of, with_roll
from ratorch.model.scenes import Scenes
from ratorch.solvers.multi_user import MultiUserConfig
from ratorch.solvers.solution import precoders
from ratorch.solvers.solve import solve
from ratorch.solvers.unrolled import unroll


class OptimalCapacity(nn.Module):
    """The capacity at optimised boresights, differentiable in the scenes' tensors.

    At an optimum, turning the antennas changes nothing to first order (the envelope theorem). So
    the gradient is that of one channel at fixed boresights, and its memory does not grow with the
    iterations. It is as accurate as the solve is converged.

    With ``users`` it returns each user's rate, and the gradient of a cell's sum, weighted by
    ``weights``, is exact; that of any other mix is not. With ``"min-rate"``, each user's rate has
    the gradient of the cell's least, to about 1%. With a function as ``objective``, it returns that
    function's value.

    Args:
        options: Passed to :func:`solve`. The tolerance defaults to 1e-6 here.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        if options.get("method") == "sepm":
            raise InputError("method: sepm does not maximise the capacity, so it has no gradient")
        self.options: dict[str, Any] = {"tolerance": 1e-6} | options
        # As a child, a module's parameters are the layer's too.
        self.objective = options.get("objective")

    def forward(self, scenes: Scenes) -> Tensor:
        """``[B]`` [bit/s/Hz]."""
        solution = solve(scenes, **self.options)
        h = Channel(scenes)(solution.tx, solution.rx, solution.tx_roll, solution.rx_roll)
        multi_user = MultiUserConfig(
            **{k: v for k, v in self.options.items() if k in vars(MultiUserConfig())}
        )
        if multi_user.is_link or len(scenes) == 0:
            return Capacity(scenes.power, scenes.noise)(h)
        by_cell, precoder = (-1, multi_user.users), precoders(solution)
        assert precoder is not None
        h = (h * scenes.snr().sqrt().reshape(-1, 1, 1)).unflatten(0, by_cell)
        precoder = precoder / scenes.power.detach().double().sqrt().clamp_min(1e-150).reshape(
            -1, 1, 1
        )
        goal = multi_user.make_objective(scenes, single_stream=False)
        assert goal is not None
        return goal.value_at_optimum(h, precoder.unflatten(0, by_cell)).flatten().to(scenes.dtype)


class UnrolledSteps(nn.Module):
    """A few joint steps, differentiable in their start and in the scenes' tensors.

    The steps have fixed lengths and no line search, so one may lose capacity. Only first
    derivatives are exact.

    Args:
        steps: How many to take.
        length: Their length, where 1 would aim an antenna at a lone ray in one step. The lengths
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
        """From the arguments of :class:`Channel` to ``[B, N, 3]`` and ``[B, M, 3]``.

        If a roll is given, the panels that roll do so too, and ``[B, N]`` and ``[B, M]`` follow.
        """
        pair, link = orientation_pair(scenes, tx, rx, tx_roll, rx_roll), scenes.snr_link()
        rolling = tx_roll is not None or rx_roll is not None
        if not rolling:
            sides = [replace(s, element=replace(s.element, rolls=False)) for s in link.sides]
            link = replace(link, tx=sides[0], rx=sides[1])
        tx, rx = (
            own[..., :3] if scenes.plain else with_roll(own[..., :3], roll_of(own)) for own in pair
        )
        ties = AntennaGroups.concatenate(p.antenna_groups for p in (scenes.tx, scenes.rx))
        ends = unroll(link, tx, rx, self.lengths.to(tx), ties)
        parts = [own[..., :3] for own in ends]
        if rolling:
            parts += map(roll_of, pair if scenes.plain else ends)
        return tuple(part.to(scenes.dtype) for part in parts)
