"""What a solve returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor


class Status(IntEnum):
    """Why the search for a scene ended. ``Solution.status`` holds these codes."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    NO_SIGNAL = 2
    FAILED = 3

    @property
    def message(self) -> str:
        """What the code means, and what to change."""
        return {
            Status.CONVERGED: "converged",
            Status.MAX_ITERATIONS: "stopped at max_iterations; raise it to search on",
            Status.NO_SIGNAL: (
                "no path is in front of both panels' antennas; "
                "use the default method, a wider cap or another pose"
            ),
            Status.FAILED: "the channel overflowed or is NaN; check the gains, power and pattern",
        }[self]


@dataclass(frozen=True, eq=False)
class Solution:
    """Boresights for ``B`` scenes, with the capacity and the covariance that belong to them.

    Attributes:
        tx: ``[B, N, 3]`` unit boresights in the transmit panel's frame.
        rx: ``[B, M, 3]`` unit boresights in the receive panel's frame.
        capacity: ``[B]`` [bit/s/Hz]; NaN where the status is ``FAILED``.
        covariance: ``[B, N, N]`` water-filled transmit covariance [W].
        iterations: ``[B]`` iterations used.
        status: ``[B]`` codes of :class:`Status`.
        history: On request, ``[B, T + 1]`` capacity at the start and after each iteration. A scene
            that stopped early repeats its last value.
        settings: The options that :func:`ratorch.solve` ran with, as plain values.
    """

    tx: Tensor
    rx: Tensor
    capacity: Tensor
    covariance: Tensor
    iterations: Tensor
    status: Tensor
    history: Tensor | None = None
    settings: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.capacity)

    def __getitem__(self, index: Any) -> "Solution":
        """Solutions by slice, indices or mask. One index gives a batch of one."""
        rows = torch.arange(len(self), device=self.capacity.device)[index].reshape(-1)
        return replace(self, **{name: value[rows] for name, value in self.tensors().items()})  # type: ignore[arg-type]

    def tensors(self) -> dict[str, Tensor]:
        """The tensor fields by name."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def __repr__(self) -> str:
        mean = self.capacity.nanmean()
        return f"Solution({len(self)} scenes, mean capacity {mean:.3f} bit/s/Hz)"


def join_histories(histories: Sequence[Tensor]) -> Tensor:
    """Concatenate histories ``[B_i, ..., T_i]``, repeating the last column of the shorter ones."""
    length = max(history.shape[-1] for history in histories)
    columns = torch.arange(length, device=histories[0].device)
    return torch.cat(
        [history[..., columns.clamp_max(history.shape[-1] - 1)] for history in histories]
    )
