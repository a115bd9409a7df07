"""An objective less its constraints' penalties, by which a coordinate pass ranks candidates."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.problem.augmented_lagrangian import Penalty
from ratorch.problem.constraints import Constraints
from ratorch.problem.functions import Values
from ratorch.problem.objectives.base import (
    Evaluation,
    Objective,
    Outcome,
    RowUpdate,
    WarmStartState,
)


@dataclass(frozen=True, eq=False)
class Lagrangian(Objective):
    """The augmented Lagrangian of ``objective``, at fixed variables and multipliers."""

    objective: Objective
    constraints: Constraints
    values: Values
    penalty: Penalty

    def evaluate(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        values, warm_start = self.objective.evaluate(h, warm_start)
        return Evaluation(values - self._penalty(h), warm_start)

    def value_and_gradient(
        self, h: Tensor, warm_start: WarmStartState
    ) -> tuple[Evaluation, Tensor]:
        with torch.enable_grad():
            leaf = h.detach().requires_grad_()
            values, warm_start = self.objective.for_autograd(leaf, warm_start)
            values = values - self._penalty(leaf)
            (gradient,) = torch.autograd.grad(values.sum() + 0 * leaf.real.sum(), leaf)
        return Evaluation(values.detach(), warm_start), gradient.conj().resolve_conj()

    def evaluate_candidates(
        self, h: Tensor, precoders: WarmStartState, update: RowUpdate
    ) -> Tensor:
        values = self.objective.evaluate_candidates(h, precoders, update)
        return values - self._penalty(update.apply(h))

    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        return self.objective.outcome(h, warm_start)

    def optimise_precoders(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        values, warm_start = self.objective.optimise_precoders(h, warm_start)
        return Evaluation(values - self._penalty(h), warm_start)

    def start_pass(self, h: Tensor, warm_start: WarmStartState, restart: bool) -> WarmStartState:
        return self.objective.start_pass(h, warm_start, restart)

    def fix_precoders(self, h: Tensor, warm_start: WarmStartState, end: int) -> WarmStartState:
        return self.objective.fix_precoders(h, warm_start, end)

    def finish_round(self, h: Tensor, warm_start: WarmStartState) -> WarmStartState:
        return self.objective.finish_round(h, warm_start)

    def _penalty(self, h: Tensor) -> Tensor:
        return self.penalty(self.constraints(h, self.values)).nan_to_num(math.inf, math.inf)
