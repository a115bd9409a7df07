"""The variables of a batch of problems, and the one vector of coordinates that BFGS works on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ratorch.variables import Variable

Variables = Mapping[Any, Tensor]
"""Flattened values ``[B, G or 1, size]``. A user's variable has its name, and others a tuple."""


class Unknown(NamedTuple):
    """A variable of a search. Its tensors have the leading axes ``[problems or 1, G or 1]``.

    Attributes:
        start: Its first value, flattened.
        step_sizes: The size of a large change in each of its coordinates.
        is_own: Whether each cell has its own value. If not, a group shares one.
    """

    variable: Variable
    start: Tensor
    step_sizes: Tensor
    is_own: bool

    def select(self, rows: Tensor, group: int) -> "Unknown":
        """Return the unknown with ``[B, G or 1, ...]`` rows for the problems ``rows``."""

        def select(values: Tensor) -> Tensor:
            chosen = values[rows] if len(values) > 1 else values
            return chosen.expand(len(rows), group if self.is_own else 1, -1)

        return self._replace(start=select(self.start), step_sizes=select(self.step_sizes))

    def draw(self, uniform: Tensor) -> Tensor:
        """Turn ``uniform`` numbers ``[B, size]`` into a random value for each problem and cell."""
        by_cell = uniform[:, None].expand_as(self.start).flatten(0, 1)
        return self.variable.draw(by_cell, self.start.flatten(0, 1)).view(self.start.shape)


class Chart:
    """Maps some variables to coordinates ``[B, n]`` and back. A large change is about one.

    Args:
        unknowns: Those variables, each with a row for each of the ``B`` problems.
    """

    def __init__(self, unknowns: Mapping[Any, Unknown]) -> None:
        self._unknowns = unknowns
        self._sizes = [unknown.step_sizes[0].numel() for unknown in unknowns.values()]
        self.step_sizes = torch.cat([each.step_sizes.flatten(1) for each in unknowns.values()], 1)

    def to_coordinates(self, variables: Variables) -> Tensor:
        """Return the coordinates of ``variables``, moved just inside any boundary."""
        parts = [
            unknown.variable.to_coordinates(variables[key].flatten(0, 1))
            for key, unknown in self._unknowns.items()
        ]
        count = len(self.step_sizes)
        return torch.cat([part.reshape(count, -1) for part in parts], 1) / self.step_sizes

    def to_variables(self, coordinates: Tensor, step_sizes: Tensor) -> dict[Any, Tensor]:
        """Map the coordinates of some problems, which have these ``step_sizes``, to values."""
        parts = (coordinates * step_sizes).split(self._sizes, 1)
        variables = {}
        for (key, unknown), part in zip(self._unknowns.items(), parts, strict=True):
            cells, size = unknown.step_sizes.shape[1:]
            values = unknown.variable.from_coordinates(part.reshape(-1, size))
            variables[key] = values.view(len(part), cells, -1)
        return variables
