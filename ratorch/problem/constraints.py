"""The constraints of a task: their slacks, and whether a point meets them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.model.seeds import RandomStream
from ratorch.problem.constants import INFEASIBLE
from ratorch.problem.functions import TaskFunction, Values
from ratorch.problem.objectives.base import Outcome

# A constraint may be missed by this share of its sensitivity, and never by more than the limit.
_RELATIVE_ALLOWANCE, _MAX_ALLOWANCE = 1e-4, 1e-3
# The sensitivity is measured by shrinking the channels and the variables by up to this share.
_PERTURBATION = 0.02


@dataclass(frozen=True, eq=False)
class Constraints:
    """A task's constraints, as functions of channels ``[..., B, G, J K, M, N]``."""

    functions: Mapping[str, TaskFunction]

    def slack(self, h: Tensor, values: Values) -> dict[str, Tensor]:
        """Compute ``[..., B, G, ...]`` each constraint by name."""
        return {name: function(h, values) for name, function in self.functions.items()}

    def __call__(self, h: Tensor, values: Values) -> Tensor:
        """Compute all constraints as one vector ``[..., B, G, C]``."""
        parts = [part.reshape(*h.shape[:-3], -1) for part in self.slack(h, values).values()]
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts, -1) if parts else h.real.new_zeros(*h.shape[:-3], 0)

    def by_name(self, vector: Tensor, h: Tensor, values: Values) -> dict[str, Tensor]:
        """Split ``vector`` ``[B, G, C]``, with an entry for each constraint, as :meth:`slack`."""
        slack = self.slack(h, values)
        parts = vector.split([part[0, 0].numel() for part in slack.values()] or 1, -1)
        return {name: part.view_as(slack[name]) for name, part in zip(slack, parts, strict=False)}

    def added_to(self, outcome: Outcome, h: Tensor, values: Values) -> Outcome:
        """Add the slacks to ``outcome``, and tell there whether all constraints hold."""
        if not self.functions:
            return outcome
        feasible = self.violation(h, values) == 0
        if outcome.feasible is not None:
            feasible = feasible & outcome.feasible
        slack = (outcome.slack or {}) | self.slack(h, values)
        return outcome._replace(slack=slack, feasible=feasible)

    def sensitivity(self, h: Tensor, values: Values, constraints: Tensor) -> Tensor:
        """Measure how much each of ``constraints`` changes for a relative change of its arguments.

        That gives each a scale in its own units, which do not depend on how a point was found.
        """
        changes = []
        for seed in (0, 1):
            random = RandomStream(seed, h.device)
            shrunk = {name: _shrink(value, random) for name, value in values.items()}
            changes.append((self(_shrink(h, random), shrunk) - constraints).abs())
        return torch.stack(changes).nan_to_num(0, 0).amax(0) / _PERTURBATION

    def violation(self, h: Tensor, values: Values) -> Tensor:
        """Return ``[B, G]`` zero where all constraints hold, and else a number up to one."""
        constraints = self(h, values)
        if constraints.shape[-1] == 0 or (constraints.is_cpu and (constraints >= 0).all()):
            return constraints.new_zeros(h.shape[:2])
        scales = self.sensitivity(h, values, constraints)
        allowed = (_RELATIVE_ALLOWANCE * scales).clamp_max(_MAX_ALLOWANCE)
        missing = (-constraints).where(~(constraints >= -allowed), 0).nan_to_num(math.inf, math.inf)
        total = missing.sum(-1)
        return (0.5 + total.log().atan() / math.pi).clamp_min(1e-9).where(total > 0, 0)


def _shrink(value: Tensor, random: RandomStream) -> Tensor:
    if value.ndim == 0 or not (value.is_floating_point() or value.is_complex()):
        return value
    return value * (1 - _PERTURBATION * random.uniform(*value.shape[2:]))


def merit(values: Tensor, violation: Tensor) -> Tensor:
    """Rank points: feasible ones by their objective, and all others below them."""
    return values.where(violation == 0, INFEASIBLE * (1 + violation))
