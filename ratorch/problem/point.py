"""The variables of a batch of problems, with their objective value."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.problem.constants import TIE_TOLERANCE


@dataclass(frozen=True)
class Point:
    """The orientations of all antennas in ``B`` problems, and what is known about them.

    An orientation is a boresight in the panel's frame (``W = 3``). With polarisation, or a pattern
    that is not symmetric, a roll angle follows it (``W = 4``). At the users' end of a cell, the
    antennas of the ``K`` panels follow one another.

    Attributes:
        tx: ``[B, N, W]`` the transmit orientations, the paper's ``f_t``.
        rx: ``[B, M, W]`` the receive orientations, the paper's ``f_r``.
        values: ``[B, G]`` the objective of each member of a group, or None until the point has
            been evaluated. It is NaN where the channel is not finite.
        warm_start: Tensors ``[B, ...]``, such as precoders, that save the backend work at or near
            these orientations. Only the backend knows what they mean.
        variables: ``[B, ...]`` the other variables of a task that has any, and their multipliers.
    """

    tx: Tensor
    rx: Tensor
    values: Tensor | None = None
    warm_start: tuple[Tensor, ...] = ()
    variables: Mapping[Any, Tensor] = field(default_factory=dict)

    @property
    def boresights(self) -> tuple[Tensor, Tensor]:
        """The pair ``(tx, rx)``, which ``TX`` and ``RX`` index."""
        return self.tx, self.rx

    @property
    def value(self) -> Tensor:
        """``[B]`` the objective that is maximised: the mean of :attr:`values` over a group."""
        assert self.values is not None
        return self.values[:, 0] if self.values.shape[1] == 1 else self.values.mean(1)

    @property
    def magnitude(self) -> Tensor:
        """``[B]`` the scale for relative tolerances. A custom objective may be negative."""
        return self.value.abs()

    def __getitem__(self, index: Any) -> "Point":
        return self.map(lambda tensor: tensor[index])

    def map(self, function: Callable[..., Tensor], *others: "Point") -> "Point":
        """Apply ``function`` to each tensor, together with the same tensor of ``others``.

        The result has only the values, warm start and variables that all of the points have.
        """
        points = (self, *others)
        evaluated = all(point.values is not None for point in points)
        warm_starts = zip(*(point.warm_start for point in points), strict=False)
        return Point(
            function(*(point.tx for point in points)),
            function(*(point.rx for point in points)),
            function(*(point.values for point in points)) if evaluated else None,
            tuple(function(*_pad_streams(tensors)) for tensors in warm_starts),
            {
                key: function(*(point.variables[key] for point in points))
                for key in self.variables
                if all(key in point.variables for point in others)
            },
        )

    def index_copy(self, rows: Tensor, other: "Point") -> "Point":
        """Return a copy in which ``other`` replaces the problems ``rows``."""
        return self.map(lambda old, new: old.index_copy(0, rows, new), other)

    def where(self, condition: Tensor, other: "Point") -> "Point":
        """Take this point where ``condition`` ``[B]`` holds, and ``other`` elsewhere."""

        def select(first: Tensor, second: Tensor) -> Tensor:
            trailing_axes = [1] * (first.ndim - 1)
            return torch.where(condition.view(-1, *trailing_axes), first, second)

        return self.map(select, other)

    def repeat_interleave(self, times: int) -> "Point":
        """Repeat each problem's point ``times`` times in a row."""
        return self.map(lambda t: t[:, None].expand(-1, times, *t.shape[1:]).flatten(0, 1))

    def best_of(self, times: int) -> "Point":
        """Keep the best among each ``times`` in a row."""
        return self if times == 1 else self[best_indices(self.value, times)]

    def better_of(self, other: "Point") -> "Point":
        """Take ``other`` for each problem, unless its value is lower or NaN."""
        return other.where(other.value >= self.value, self)


def best_indices(values: Tensor, times: int) -> Tensor:
    """Find the index of the highest among each ``times`` in a row. The first of a tie wins."""
    by_problem = values.nan_to_num(-math.inf).view(-1, times)
    highest = by_problem.amax(1, keepdim=True)
    is_best = by_problem >= highest - TIE_TOLERANCE * highest.abs()
    return torch.arange(0, len(values), times, device=values.device) + is_best.byte().argmax(1)


def _pad_streams(tensors: tuple[Tensor, ...]) -> list[Tensor]:
    """Pad warm-start tensors to one width. Their last axis is the streams; unused ones are zero."""
    width = max(tensor.shape[-1] for tensor in tensors)
    return [t if t.shape[-1] == width else pad(t, (0, width - t.shape[-1])) for t in tensors]
