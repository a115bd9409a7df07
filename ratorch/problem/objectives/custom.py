"""An objective that the caller gives as a function of the channels."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ratorch.errors import InputError
from ratorch.problem.functions import TaskFunction, Values, select_values
from ratorch.problem.objectives.base import (
    Evaluation,
    Objective,
    Outcome,
    RowUpdate,
    SearchKind,
    WarmStartState,
)
from ratorch.problem.objectives.link import LinkCapacity


@dataclass(frozen=True, eq=False)
class CustomObjective(Objective):
    """A differentiable ``function`` of the channels, with its other arguments held fixed.

    The function may keep tensors that autograd meets later, so it runs outside inference mode.

    Attributes:
        values: Its data, and any variables.
        sign: One, or minus one for a function that is minimised.
    """

    function: TaskFunction
    values: Values
    sign: int = 1

    @property
    def search(self) -> SearchKind:
        return "function"

    def select(self, rows: Tensor) -> Self:
        return replace(self, values=select_values(self.values, rows))

    def reported(self, values: Tensor) -> Tensor:
        return self.sign * values

    def with_variables(self, variables: Values) -> Self:
        return replace(self, values={**self.values, **variables})

    def evaluate(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        with torch.inference_mode(False), torch.no_grad():
            return Evaluation(_rank_nan_last(self.for_autograd(h, ()).values))

    def for_autograd(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        values = self.function(h, self.values)
        return Evaluation(values if self.sign > 0 else -values)

    def value_and_gradient(
        self, h: Tensor, warm_start: WarmStartState
    ) -> tuple[Evaluation, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = h.clone().requires_grad_()
            values, gradient = self.for_autograd(leaf, ()).values, None
            if values.requires_grad:
                (gradient,) = torch.autograd.grad(values.sum(), leaf, allow_unused=True)
        if gradient is None:
            raise InputError("objective has no gradient in the channels: compute it in torch")
        # Autograd's gradient in a complex tensor is the conjugate of ours.
        evaluation = Evaluation(_rank_nan_last(values.detach()))
        return evaluation, gradient.nan_to_num(0, 0, 0).conj().resolve_conj()

    def evaluate_candidates(
        self, h: Tensor, precoders: WarmStartState, update: RowUpdate
    ) -> Tensor:
        return self.evaluate(update.apply(h), ()).values

    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        with torch.inference_mode(False), torch.no_grad():
            values = self.function(h, self.values)
        return LinkCapacity().outcome(h, ())._replace(values=values)

    def score(self, h: Tensor, precoder: Tensor) -> Outcome:
        return LinkCapacity().score(h, precoder)._replace(values=self.function(h, self.values))

    def value_at_optimum(self, h: Tensor, precoder: Tensor) -> Tensor:
        return self.function(h, self.values)[..., None].expand(h.shape[:-2])


def _rank_nan_last(values: Tensor) -> Tensor:
    """Replace NaN by minus infinity, so that any point with a value is better."""
    return values.nan_to_num(nan=-math.inf, posinf=math.inf, neginf=-math.inf)
