"""Projected Adam, the peer of the searches for cells and networks."""

from collections.abc import Callable

import torch
from torch import Tensor

from ratorch.model import cap


def maximise_with_adam(
    objective: Callable[[Tensor, Tensor], Tensor],
    boresights: Tensor,
    variables: Tensor,
    max_zenith: float,
    steps: int,
    rate: float,
) -> Tensor:
    """Return the best values ``[B]`` of ``objective(boresights, variables)`` that Adam meets.

    The learning rate falls linearly to zero, and each step is projected on the cap.
    """
    optimiser = torch.optim.Adam([boresights.requires_grad_(), variables.requires_grad_()])
    best = boresights.new_zeros(len(boresights))
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = rate * (1 - step / steps)
        optimiser.zero_grad()
        values = objective(cap.normalised(boresights), variables)
        (-values.sum()).backward()
        optimiser.step()
        with torch.no_grad():
            best = best.maximum(values)
            boresights.copy_(cap.project(boresights, max_zenith))
    return best
