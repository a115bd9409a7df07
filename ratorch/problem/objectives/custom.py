"""An objective of the user's own."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.errors import InputError
from ratorch.problem.objectives.base import Objective, Outcome, RowUpdate, Score, WarmStartState
from ratorch.problem.objectives.link import LinkCapacity


@dataclass(frozen=True)
class CustomObjective(Objective):
    """A differentiable ``function`` from channels ``[B, M, N]`` or ``[B, K, M, N]`` to ``[B]``."""

    function: Callable[[Tensor], Tensor]

    def values(self, h: Tensor) -> Tensor:
        """``[...]`` the function of channels ``[..., K, M, N]``, checked."""
        given = h.flatten(0, -4).squeeze(1)
        try:
            values = self.function(given)
        except RuntimeError as error:
            error.add_note(
                f"objective was given complex128 channels {[*given.shape]}; "
                "a module with weights needs .double()"
            )
            raise
        if not (isinstance(values, Tensor) and values.is_floating_point()):
            found = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise InputError(f"objective must return a tensor of real numbers, not {found}")
        if values.shape != given.shape[:1]:
            raise InputError(
                f"objective must return one value for each of the channels {[*given.shape]}, "
                f"not {[*values.shape]}; it is called on candidates, in batches of any size"
            )
        return values.to(h.real.dtype).reshape(h.shape[:-3])

    def evaluate(self, h: Tensor, near: WarmStartState) -> Score:
        return Score(_last_if_nan(self._asked(h)))

    def value_and_gradient(self, h: Tensor, near: WarmStartState) -> tuple[Score, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = h.clone().requires_grad_()
            values, gradient = self.values(leaf.clone()), None
            if values.requires_grad:
                (gradient,) = torch.autograd.grad(values.sum(), leaf, allow_unused=True)
        if gradient is None:
            raise InputError("objective has no gradient in the channels: compute it in torch")
        grad_channel = gradient.conj().resolve_conj()
        return Score(_last_if_nan(values.detach())), grad_channel.where(grad_channel.isfinite(), 0)

    def evaluate_candidates(
        self, h: Tensor, warm_start: WarmStartState, change: RowUpdate
    ) -> Tensor:
        return _last_if_nan(self._asked(change.applied(h)))

    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        return LinkCapacity().outcome(h, warm_start)._replace(values=self._asked(h))

    def value_at_optimum(self, h: Tensor, precoder: Tensor) -> Tensor:
        return self.values(h)[..., None].expand(h.shape[:-2])

    def _asked(self, h: Tensor) -> Tensor:
        """The function may change its argument, or keep tensors that later meet autograd."""
        with torch.inference_mode(False), torch.no_grad():
            return self.values(h.clone())


def _last_if_nan(values: Tensor) -> Tensor:
    """A start where the function is NaN must lose against any other."""
    return values.masked_fill(values.isnan(), -math.inf)
