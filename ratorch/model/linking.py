"""Antennas that one motor turns together."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ratorch.errors import InputError, unknown_name, whole_number

Linked = str | tuple[tuple[int, ...], ...] | None
# The axis of the panel's frame along which a set's elements agree.
_AXES = {"all": None, "rows": 0, "columns": 1}
# Coordinates that differ by this share of the panel's size count as equal.
_IN_LINE = 1e-5


def checked(linked: Any, count: int) -> Linked:
    """The argument ``linked`` of a panel of ``count`` elements, with any sets as tuples."""
    if linked is None or isinstance(linked, str):
        if linked is not None and linked not in _AXES:
            raise unknown_name("linked", linked, _AXES)
        return linked
    try:
        given = linked.tolist() if hasattr(linked, "tolist") else linked
        sets = tuple(tuple(whole_number("linked", index) for index in own) for own in given)
    except TypeError:
        raise InputError(
            'linked must be "all", "rows", "columns" or lists of elements, such as [[0, 1], [2, 3]]'
        ) from None
    seen = set()
    for index in (index for own in sets for index in own):
        if index >= count:
            raise InputError(f"linked names element {index}, but they run from 0 to {count - 1}")
        if index in seen:
            raise InputError(f"linked names element {index} twice")
        seen.add(index)
    return sets


def leaders(linked: Linked, elements: Tensor) -> list[int]:
    """For each of ``elements`` ``[..., A, 3]``, the first element of its set."""
    count = elements.shape[-2]
    if not isinstance(linked, str):
        first = {index: min(own) for own in linked or () for index in own}
        return [first.get(index, index) for index in range(count)]
    if (axis := _AXES[linked]) is None or elements.numel() == 0:
        return [0] * count
    layouts = elements.detach().reshape(-1, count, 3).cpu()
    slack = _IN_LINE * (layouts.amax(1) - layouts.amin(1)).amax(1)
    found = torch.stack(
        [
            ((own - own[:, None]).abs() <= within).byte().argmax(1)
            for own, within in zip(layouts[..., axis], slack, strict=True)
        ]
    )
    if not found.eq(found[0]).all():
        raise InputError(f"linked: the panel has other {linked} in some scenes; list the sets")
    return found[0].tolist()


class AntennaGroups:
    """Ties together the rows of ``[..., A, W]``, which hold one panel after another.

    Args:
        panels: For each, the first antenna of each antenna's set.
    """

    def __init__(self, panels: Iterable[Sequence[int]], device: torch.device) -> None:
        leaders: list[int] = []
        for own in panels:
            leaders += [len(leaders) + first for first in own]
        free = len(set(leaders)) == len(leaders)
        self._group_index = None if free else torch.tensor(leaders, device=device)

    def tie(self, orientations: Tensor) -> Tensor:
        """Each row as the first of its set."""
        return (
            orientations if self._group_index is None else orientations[..., self._group_index, :]
        )

    def average(self, gradient: Tensor) -> Tensor:
        """Each row as the mean of its set."""
        if self._group_index is None:
            return gradient
        alike = (self._group_index[:, None] == self._group_index).to(gradient)
        return alike / alike.sum(1, keepdim=True) @ gradient
