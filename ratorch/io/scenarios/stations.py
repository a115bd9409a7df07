"""The list ``stations``, which makes networks of a scenario's cells."""

from collections.abc import Sequence

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding.arrays import Array
from ratorch.io.readers.content import PathData, SourceData
from ratorch.io.scenarios.schema import Schema
from ratorch.io.scenarios.sections import POSE_KEYS, Decibels, Index, PanelSection, Vector


class StationSection(Schema):
    """One base station. It has the antennas of ``tx``, and these keys replace the scenario's.

    Attributes:
        power_dbm: Its power limit on the downlink.
        transmitter: Its index in a DeepMIMO folder or a Sionna trace, or its number in a
            table's column ``tx``. By default the stations take the transmitters in their order.
    """

    position_m: Vector | None = None
    rotation: tuple[Vector, Vector, Vector] | None = None
    normal: Vector | None = None
    look_at: Vector | None = None
    up: Vector | None = None
    power_dbm: Decibels | None = None
    transmitter: Index | tuple[Index, Index] | None = None

    def place(self, tx: PanelSection) -> PanelSection:
        """Return the section ``tx`` in this station's pose."""
        pose = self.model_dump(exclude_none=True, exclude={"power_dbm", "transmitter"})
        replaced = {*POSE_KEYS} if pose.keys() & POSE_KEYS else set()
        if self.rotation:
            replaced.add("up")
        return PanelSection(**tx.model_dump(exclude_none=True, exclude=replaced) | pose)


def join_transmitters(parts: Sequence[SourceData], users: int) -> SourceData:
    """Interleave the traced paths of several transmitters, so that they form networks."""
    paths = [part.content for part in parts if isinstance(part.content, PathData)]
    counts = [len(part.valid) for part in paths]
    if len(set(counts)) > 1:
        raise InputError(f"stations: their transmitters have {counts} receivers, not the same ones")
    if counts[0] % users:
        raise InputError(
            f"its {counts[0]} receivers are not whole networks of {users} users: choose receivers"
        )
    longest = max(part.valid.shape[1] for part in paths)

    def join(arrays: Sequence[Array]) -> Array:
        padded = []
        for array in arrays:
            widths = [(0, 0), (0, longest - array.shape[1])] + [(0, 0)] * (array.ndim - 2)
            shape = (len(array) // users, users, longest, *array.shape[2:])
            padded.append(np.pad(array, widths).reshape(shape))
        return np.stack(padded, 1).reshape(len(arrays) * counts[0], *padded[0].shape[2:])

    arrays = {
        name: join([getattr(part, name) for part in paths])
        for name in ("gains", "valid", "delays", "phases")
        if getattr(paths[0], name) is not None
    }
    angles = [join(angle) for angle in zip(*(part.angles for part in paths), strict=True)]
    return parts[0]._replace(content=paths[0]._replace(angles=angles, **arrays))  # type: ignore[arg-type]
