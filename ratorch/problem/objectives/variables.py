"""A custom objective that has variables of its own, such as time shares or a precoder."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ratorch.model.seeds import RandomStream
from ratorch.problem import lbfgs
from ratorch.problem.objectives.base import Evaluation, SearchKind, WarmStartState
from ratorch.problem.objectives.custom import CustomObjective
from ratorch.problem.point import best_indices

# On fixed channels, the variables take this many steps from each of several starts. The best of
# those goes on, until it improves by less than the tolerance [the objective's unit].
_RANDOM_STARTS, _STEPS_FROM_EACH_START, _START_TOLERANCE = 3, 100, 1e-5
_MAX_STEPS, _TOLERANCE = 3000, 1e-10
# Before a coordinate pass, the variables take this many steps to suit the channels.
_STEPS_BEFORE_PASS = 10
# The initial values are perturbed by this share of their scale, since they may be a saddle point.
_PERTURBATION = 0.01


@dataclass(frozen=True)
class ObjectiveWithVariables(CustomObjective):
    """A function ``f(h, x)``. The warm start is the variables ``[B, G, V]`` of each link or cell.

    Attributes:
        initial: ``[V]`` their initial values.
    """

    initial: Tensor

    @property
    def search(self) -> SearchKind:
        return "variables"

    @cached_property
    def scale(self) -> Tensor:
        """``[V]`` a first guess at each variable's size: its initial value, or one for zero."""
        return self.initial.abs().masked_fill(self.initial == 0, 1)

    def evaluate(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        """Optimise the variables on these channels, from ``warm_start`` and from other starts."""
        channels = h.flatten(0, 1)
        starts = self._starts.expand(len(channels), -1, -1)
        if warm_start:
            starts = torch.cat([warm_start[0].flatten(0, 1)[:, None], starts[:, 1:]], 1)
        best = self._ascend(channels, starts, _STEPS_FROM_EACH_START, _START_TOLERANCE)
        best = self._ascend(channels, best.x[:, None], _MAX_STEPS, _TOLERANCE)
        return Evaluation(best.value.view(h.shape[:2]), (best.x.unflatten(0, h.shape[:2]),))

    def start_pass(self, h: Tensor, warm_start: WarmStartState, restart: bool) -> WarmStartState:
        if warm_start and not restart:
            return warm_start
        # A softmax that has saturated has no gradient left, so a restart forgets the variables.
        channels = h.flatten(0, 1)
        starts = self._starts[1].expand(len(channels), 1, -1)
        best = self._ascend(channels, starts, _STEPS_BEFORE_PASS, 0)
        return (best.x.unflatten(0, h.shape[:2]),)

    @cached_property
    def _starts(self) -> Tensor:
        """``[starts, V]`` the initial values, the same slightly perturbed, and random ones."""
        shape = 1 + _RANDOM_STARTS, len(self.initial)
        noise = 2 * RandomStream(0, self.initial.device).uniform(*shape) - 1
        offsets = torch.cat([0 * noise[:1], _PERTURBATION * noise[:1], 2 * noise[1:]])
        return self.initial + self.scale * offsets

    def _ascend(self, h: Tensor, starts: Tensor, steps: int, tolerance: float) -> lbfgs.Maximum:
        """Run L-BFGS on ``h`` ``[B, K, M, N]`` from ``[B, starts, V]``, and keep the best run."""
        count = starts.shape[1]

        def function_of_rows(rows: Tensor) -> lbfgs.ValueAndGradient:
            channels = h[rows // count]

            def value_and_gradient(x: Tensor) -> tuple[Tensor, Tensor]:
                values, (gradient,) = self._differentiate(channels, x, in_channels=False)
                return values, gradient

            return value_and_gradient

        runs = lbfgs.maximise(function_of_rows, starts.flatten(0, 1), self.scale, steps, tolerance)
        best = best_indices(runs.value, count)
        return lbfgs.Maximum(*(tensor[best] for tensor in runs))
