"""The variables of a problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ratorch.problem.constants import TIE_TOLERANCE


@dataclass(frozen=True)
class Point:
    """Orientations ``tx`` ``[B, N, W]`` and ``rx`` ``[B, M, W]``, and what is known about them.

    In plain scenes they are boresights, with ``W = 3``. In others a roll follows each. At the
    users' end of a cell, their ``K`` panels follow one another.

    Attributes:
        values: ``[B, G]`` the objective, once they are scored; NaN where the channel is not finite.
        hints: Tensors ``[B, ...]`` that spare the backend some work at or near these boresights.
    """

    tx: Tensor
    rx: Tensor
    values: Tensor | None = None
    warm_start: tuple[Tensor, ...] = ()

    @property
    def boresights(self) -> tuple[Tensor, Tensor]:
        """``(tx, rx)``."""
        return self.tx, self.rx

    @property
    def value(self) -> Tensor:
        """``[B]`` the objective: the mean rate of a group."""
        assert self.values is not None
        return self.values[:, 0] if self.values.shape[1] == 1 else self.values.mean(1)

    @property
    def magnitude(self) -> Tensor:
        """``[B]`` what gains are measured against. An objective of the user's may be negative."""
        return self.value.abs()

    def __getitem__(self, index: Any) -> "Point":
        return self.map(lambda tensor: tensor[index])

    def map(self, change: Callable[..., Tensor], *others: "Point") -> "Point":
        """``change`` of each tensor and of those of ``others``, as far as all have it."""
        points = (self, *others)
        scored = all(point.values is not None for point in points)
        warm_start = zip(*(point.warm_start for point in points), strict=False)
        return Point(
            change(*(point.tx for point in points)),
            change(*(point.rx for point in points)),
            change(*(point.values for point in points)) if scored else None,
            tuple(change(*_equally_wide(alike)) for alike in warm_start),
        )

    def index_copy(self, rows: Tensor, other: "Point") -> "Point":
        """A copy whose ``rows`` are ``other``."""
        return self.map(lambda old, new: old.index_copy(0, rows, new), other)

    def where(self, condition: Tensor, other: "Point") -> "Point":
        """This point for the problems where ``condition`` ``[B]`` holds, and else ``other``."""
        return self.map(lambda a, b: a.where(condition.view(-1, *[1] * (a.ndim - 1)), b), other)

    def repeat_interleave(self, times: int) -> "Point":
        """Each problem's point ``times`` times in a row."""
        return self.map(lambda t: t[:, None].expand(-1, times, *t.shape[1:]).flatten(0, 1))

    def best_indices(self, times: int) -> Tensor:
        """The index of the best of each ``times`` in a row; the first of those that tie."""
        values = self.value.nan_to_num(-math.inf).view(-1, times)
        top = values.amax(1, keepdim=True)
        first = (values >= top - TIE_TOLERANCE * top.abs()).byte().argmax(1)
        return first + torch.arange(0, values.numel(), times, device=values.device)

    def best_of(self, times: int) -> "Point":
        """The best of each ``times`` in a row."""
        return self if times == 1 else self[self.best_indices(times)]

    def better_of(self, other: "Point") -> "Point":
        """For each problem, ``other`` unless it is worse or NaN."""
        return other.where(other.value >= self.value, self)


def _equally_wide(tensors: tuple[Tensor, ...]) -> list[Tensor]:
    """A hint's last axis counts streams, and unused ones are zeros."""
    width = max(tensor.shape[-1] for tensor in tensors)
    pad = torch.nn.functional.pad
    return [t if t.shape[-1] == width else pad(t, (0, width - t.shape[-1])) for t in tensors]
