"""The arguments of the cells' kernels. Fields are tensors or numbers, which a kernel traces."""

from dataclasses import replace
from typing import Any, NamedTuple

from ratorch.backends.llvm.geometry import Geometry
from ratorch.backends.llvm.jit.arrays import Array
from ratorch.backends.llvm.jit.values import Value
from ratorch.problem.objectives.cell import CellObjective
from ratorch.problem.objectives.cell_precoding import NAMES

_NAMES = (*NAMES, "min-power")


class ObjectiveSettings(NamedTuple):
    """The fields of a :class:`CellObjective`.

    Attributes:
        name_index: The index of its name in ``_NAMES``.
        downlink: 1 if the users share one power limit, and 0 if each has its own.
        sharpness: The ``p`` of the soft minimum ``(sum_k rate_k^-p)^(-1/p)``.
        weights: ``[B, G, K]`` of the users' rates, or their SINR targets for the least power. It is
            zero for a user who does not count.
    """

    name_index: Any
    downlink: Any
    sharpness: Any
    weights: Any

    @classmethod
    def of(cls, objective: CellObjective) -> "ObjectiveSettings":
        """Describe ``objective``."""
        name_index = _NAMES.index(objective.name)
        return cls(name_index, int(objective.downlink), objective.sharpness, objective.weights)

    def is_named(self, name: str) -> Value:
        """Return whether the objective is the one called ``name``."""
        return self.name_index.equals(_NAMES.index(name))


class CellBatch(NamedTuple):
    """``B`` problems and the state of their search.

    Attributes:
        rows: ``[B]`` the index of each problem in the geometry.
        station_orientations: ``[B, antennas, W]``, which the kernel updates in place.
        user_orientations: ``[B, K, W]``.
        precoders: ``[B, G, K, 1, 1]`` in the complex form of the torch twin, also updated in place.
    """

    geometry: Geometry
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
