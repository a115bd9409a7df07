"""An objective that the caller gives as a function of the channels."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.errors import InputError
from ratorch.problem.objectives.base import (
    Evaluation,
    Objective,
    Outcome,
    RowUpdate,
    WarmStartState,
)
from ratorch.problem.objectives.link import LinkCapacity


@dataclass(frozen=True)
class CustomObjective(Objective):
    """A differentiable ``function`` from channels ``[B, M, N]`` or ``[B, K, M, N]`` to ``[B]``.

    The function may change its argument, or keep tensors that autograd meets later. So the search
    gives it a new tensor each time, and calls it outside inference mode.
    """

    function: Callable[[Tensor], Tensor]

    def evaluate(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        return Evaluation(_rank_nan_last(self._call_on_copy(h)))

    def value_and_gradient(
        self, h: Tensor, warm_start: WarmStartState
    ) -> tuple[Evaluation, Tensor]:
        gradient = None
        with torch.inference_mode(False), torch.enable_grad():
            leaf = h.clone().requires_grad_()
            values = self._call(leaf.clone())
            if values.requires_grad:
                (gradient,) = torch.autograd.grad(values.sum(), leaf, allow_unused=True)
        if gradient is None:
            raise InputError("objective has no gradient in the channels: compute it in torch")
        # Autograd's gradient in a complex tensor is the conjugate of ours.
        grad_channel = gradient.conj().resolve_conj()
        evaluation = Evaluation(_rank_nan_last(values.detach()))
        return evaluation, grad_channel.where(grad_channel.isfinite(), 0)

    def evaluate_candidates(
        self, h: Tensor, precoders: WarmStartState, update: RowUpdate
    ) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            values = self._call(update.apply(h))
        return _rank_nan_last(values)

    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        return LinkCapacity().outcome(h, warm_start)._replace(values=self._call_on_copy(h))

    def value_at_optimum(self, h: Tensor, precoder: Tensor) -> Tensor:
        return self._call(h)[..., None].expand(h.shape[:-2])

    def _call_on_copy(self, h: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            return self._call(h.clone())

    def _call(self, h: Tensor) -> Tensor:
        """Call the function on channels ``[..., K, M, N]``, and check its result ``[...]``."""
        channels = h.flatten(0, -4).squeeze(1)
        try:
            values = self.function(channels)
        except RuntimeError as error:
            error.add_note(
                f"objective was given complex128 channels {[*channels.shape]}; "
                "a module with weights needs .double()"
            )
            raise
        if not (isinstance(values, Tensor) and values.is_floating_point()):
            found = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise InputError(f"objective must return a tensor of real numbers, not {found}")
        if values.shape != channels.shape[:1]:
            raise InputError(
                f"objective must return one value for each of the channels {[*channels.shape]}, "
                f"not {[*values.shape]}; it is called on candidates, in batches of any size"
            )
        return values.to(h.real.dtype).reshape(h.shape[:-3])


def _rank_nan_last(values: Tensor) -> Tensor:
    """Replace NaN by minus infinity, so that any point with a value is better."""
    return values.nan_to_num(nan=-math.inf, posinf=math.inf, neginf=-math.inf)
