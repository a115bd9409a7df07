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
    SearchKind,
    WarmStartState,
)
from ratorch.problem.objectives.link import LinkCapacity


@dataclass(frozen=True)
class CustomObjective(Objective):
    """A differentiable ``function`` from the channels of a link, a cell or a network to ``[B]``.

    The function may change its arguments, or keep tensors that autograd meets later. So the search
    gives it new tensors each time, and calls it outside inference mode. A warm start, if there is
    one, holds the function's further arguments.
    """

    function: Callable[..., Tensor]
    stations: int

    @property
    def search(self) -> SearchKind:
        return "function"

    def evaluate(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        return Evaluation(_rank_nan_last(self._call_on_copies(h)))

    def value_and_gradient(
        self, h: Tensor, warm_start: WarmStartState
    ) -> tuple[Evaluation, Tensor]:
        """With variables, the returned warm start holds them unchanged, and then their gradient."""
        variables = warm_start[:1]
        values, (grad_h, *grad_variables) = self._differentiate(h, *variables)
        # Autograd's gradient in a complex tensor is the conjugate of ours.
        return Evaluation(values, (*variables, *grad_variables)), grad_h.conj().resolve_conj()

    def evaluate_candidates(
        self, h: Tensor, precoders: WarmStartState, update: RowUpdate
    ) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            variables = [x.repeat(len(update.rows), 1, 1, 1) for x in precoders]
            values = self.call(update.apply(h), *variables)
        return _rank_nan_last(values)

    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        links = LinkCapacity().outcome(h, ())
        values = self._call_on_copies(h, *warm_start)
        return links._replace(values=values, variables=warm_start[0] if warm_start else None)

    def call(self, h: Tensor, *variables: Tensor) -> Tensor:
        """Call the function on ``[..., J K, M, N]`` and any ``[..., V]``, and check its result."""
        channels = h.flatten(0, -4)
        if self.stations > 1:
            channels = channels.unflatten(1, (self.stations, -1))
        channels = channels.squeeze(1)
        try:
            values = self.function(channels, *(x.flatten(0, -2) for x in variables))
        except RuntimeError as error:
            given = f"complex128 channels {[*channels.shape]}"
            if variables:
                given += f" and float64 variables {[len(channels), variables[0].shape[-1]]}"
            advice = "it must compute in torch, and a module with weights needs .double()"
            error.add_note(f"objective was given {given}; {advice}")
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

    def _call_on_copies(self, *arguments: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            return self.call(*(argument.clone() for argument in arguments))

    def _differentiate(
        self, *arguments: Tensor, in_channels: bool = True
    ) -> tuple[Tensor, list[Tensor]]:
        """Compute the values, and their gradients in the channels and in any variables."""
        first = 0 if in_channels else 1
        with torch.inference_mode(False), torch.enable_grad():
            copies = [argument.clone() for argument in arguments]
            leaves = [copy.requires_grad_() for copy in copies[first:]]
            values = self.call(*copies[:first], *(leaf.clone() for leaf in leaves))
            found: tuple[Tensor | None, ...] = (None,) * len(leaves)
            if values.requires_grad:
                found = torch.autograd.grad(values.sum(), leaves, allow_unused=True)
        gradients = []
        for name, gradient in zip(("channels", "variables")[first:], found, strict=False):
            if gradient is None:
                raise InputError(f"objective has no gradient in the {name}: compute it in torch")
            gradients.append(gradient.nan_to_num(0, 0, 0))
        return _rank_nan_last(values.detach()), gradients


def _rank_nan_last(values: Tensor) -> Tensor:
    """Replace NaN by minus infinity, so that any point with a value is better."""
    return values.nan_to_num(nan=-math.inf, posinf=math.inf, neginf=-math.inf)
