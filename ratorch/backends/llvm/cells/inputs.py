"""The arguments of the cells' kernels. Fields are tensors or numbers, which a kernel traces."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, chain
from typing import Any, NamedTuple

import torch

from ratorch.backends.llvm.geometry import Geometry
from ratorch.backends.llvm.jit.arrays import Array
from ratorch.backends.llvm.jit.flow import loop
from ratorch.backends.llvm.jit.values import Value
from ratorch.model.linking import AntennaGroups
from ratorch.problem.objectives.cell import NAMES, CellObjective


class GroupArrays(NamedTuple):
    """:attr:`AntennaGroups.members` in the form that a kernel can read.

    Group ``g`` has the antennas ``antennas[offsets[g] : offsets[g + 1]]``.
    """

    antennas: Any
    offsets: Any
    max_size: Any

    @classmethod
    def of(cls, groups: AntennaGroups) -> "GroupArrays":
        """Flatten the members of ``groups``."""
        sizes = [len(members) for members in groups.members]
        return cls(
            antennas=torch.tensor(list(chain(*groups.members)), device="cpu"),
            offsets=torch.tensor([0, *accumulate(sizes)], device="cpu"),
            max_size=max(sizes),
        )

    @property
    def group_count(self) -> Value:
        """The number of groups."""
        return self.offsets.shape[0] - 1

    def size(self, group: Value) -> Value:
        """Return the number of antennas in ``group``."""
        return self.offsets[group + 1] - self.offsets[group]

    def first_member(self, group: Value) -> Value:
        """Return the first antenna of ``group``."""
        return self.antennas[self.offsets[group]]

    def members(self, group: Value) -> Iterator[Value]:
        """Loop over the antennas of ``group``."""
        for position in loop(self.offsets[group + 1], start=self.offsets[group]):
            yield self.antennas[position]


class ObjectiveSettings(NamedTuple):
    """The fields of a :class:`CellObjective`.

    Attributes:
        name_index: The index of its name in ``NAMES``.
        downlink: 1 if the users share one power limit, and 0 if each has its own.
        sharpness: The ``p`` of the soft minimum ``(sum_k rate_k^-p)^(-1/p)``.
        weights: ``[B, G, K]`` of the users' rates; zero for a user who does not count.
    """

    name_index: Any
    downlink: Any
    sharpness: Any
    weights: Any

    @classmethod
    def of(cls, objective: CellObjective) -> "ObjectiveSettings":
        """Describe ``objective``."""
        name_index = NAMES.index(objective.name)
        return cls(name_index, int(objective.downlink), objective.sharpness, objective.weights)

    def is_named(self, name: str) -> Value:
        """Return whether the objective is the one called ``name``."""
        return self.name_index.equals(NAMES.index(name))


class CellBatch(NamedTuple):
    """``B`` problems and the state of their search.

    Attributes:
        rows: ``[B]`` the index of each problem in the geometry.
        station_orientations: ``[B, antennas, W]``, which the kernel updates in place.
        user_orientations: ``[B, K, W]``.
        precoders: ``[B, G, K, 1, 1]`` in the complex form of the torch twin, also updated in place.
    """

    geometry: Geometry
    groups: GroupArrays
    objective: ObjectiveSettings
    rows: Any
    station_orientations: Any
    user_orientations: Any
    precoders: Any

    @property
    def amplitudes(self) -> Array:
        """``[B, G, K]`` the square roots of the users' powers: the precoders' real parts."""
        shape, strides = self.precoders.shape[:3], self.precoders.strides[:3]
        return replace(self.precoders, shape=shape, strides=strides, kind=float)

    @property
    def users(self) -> Any:
        """The number ``K`` of users in a cell."""
        return self.user_orientations.shape[1]
