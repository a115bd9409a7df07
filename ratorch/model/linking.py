"""Linked antennas: groups of elements that share one orientation, because one motor turns them."""

from collections.abc import Iterable
from functools import cached_property
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ratorch.errors import InputError, unknown_name, whole_number

Linked = str | tuple[tuple[int, ...], ...] | None
# For each named grouping, the coordinate of the panel's frame that a group's elements share.
_SHARED_AXIS = {"all": None, "rows": 0, "columns": 1}
# Coordinates that differ by less than this fraction of the panel's size count as equal.
_ALIGNMENT_TOLERANCE = 1e-5


def parse_linked(linked: Any, count: int, name: str = "linked") -> Linked:
    """Check the argument ``name`` of a panel of ``count`` elements. Lists become tuples."""
    if linked is None or isinstance(linked, str):
        if linked is not None and linked not in _SHARED_AXIS:
            raise unknown_name(name, linked, _SHARED_AXIS)
        return linked
    try:
        lists = linked.tolist() if hasattr(linked, "tolist") else linked
        groups = tuple(tuple(whole_number(name, index) for index in group) for group in lists)
    except TypeError:
        raise InputError(
            f'{name} must be "all", "rows", "columns" or lists of elements, as [[0, 1], [2, 3]]'
        ) from None
    seen = set()
    for index in chain.from_iterable(groups):
        if index >= count:
            raise InputError(f"{name} names element {index}, but they run from 0 to {count - 1}")
        if index in seen:
            raise InputError(f"{name} names element {index} twice")
        seen.add(index)
    return groups


def group_index(linked: Linked, elements: Tensor, name: str = "linked") -> list[int]:
    """Return, for each of ``elements`` ``[..., A, 3]``, the index of the first one in its group."""
    count = elements.shape[-2]
    if not isinstance(linked, str):
        first = {index: min(group) for group in linked or () for index in group}
        return [first.get(index, index) for index in range(count)]
    axis = _SHARED_AXIS[linked]
    if axis is None or elements.numel() == 0:
        return [0] * count

    layouts = elements.detach().reshape(-1, count, 3).cpu()
    tolerances = _ALIGNMENT_TOLERANCE * (layouts.amax(1) - layouts.amin(1)).amax(1)
    indices = []
    for coordinates, tolerance in zip(layouts[..., axis], tolerances, strict=True):
        aligned = (coordinates - coordinates[:, None]).abs() <= tolerance
        indices.append(aligned.byte().argmax(1).tolist())
    if any(scene_indices != indices[0] for scene_indices in indices):
        raise InputError(f"{name}: the panel has other {linked} in some scenes; list the sets")
    return indices[0]


class AntennaGroups:
    """A partition of ``A`` antennas into groups, each of which one motor turns.

    Args:
        group_index: For each antenna, the index of the first antenna of its group.
    """

    def __init__(self, group_index: Iterable[int]) -> None:
        self.group_index = list(group_index)
        self._indices: dict[torch.device, Tensor] = {}

    @classmethod
    def concatenate(cls, panels: Iterable["AntennaGroups"]) -> "AntennaGroups":
        """Join the groups of several panels, numbering the antennas one panel after another."""
        group_index: list[int] = []
        for panel in panels:
            group_index += [len(group_index) + first for first in panel.group_index]
        return cls(group_index)

    def __len__(self) -> int:
        return len(set(self.group_index))

    @cached_property
    def is_linked(self) -> bool:
        """Whether any group has more than one antenna."""
        return len(self) < len(self.group_index)

    @cached_property
    def members(self) -> list[list[int]]:
        """The antennas of each group."""
        groups: dict[int, list[int]] = {}
        for antenna, first in enumerate(self.group_index):
            groups.setdefault(first, []).append(antenna)
        return list(groups.values())

    def tie(self, orientations: Tensor) -> Tensor:
        """Give each antenna of ``[..., A, W]`` the orientation of the first one in its group."""
        if not self.is_linked:
            return orientations
        return orientations[..., self._index_on(orientations.device), :]

    def average(self, gradient: Tensor) -> Tensor:
        """Give each antenna of ``[..., A, W]`` the mean gradient of its group."""
        if not self.is_linked:
            return gradient
        index = self._index_on(gradient.device)
        same_group = (index[:, None] == index).to(gradient)
        return same_group / same_group.sum(1, keepdim=True) @ gradient

    def _index_on(self, device: torch.device) -> Tensor:
        # The index is cached, because each copy to a GPU makes the host wait.
        if device not in self._indices:
            self._indices[device] = torch.tensor(self.group_index, device=device)
        return self._indices[device]
