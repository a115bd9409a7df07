"""Joining batches of scenes, field by field."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ratorch.errors import InputError
from ratorch.model.batched import Batched
from ratorch.model.propagation import Paths, Scatterers

Record = TypeVar("Record", bound=Batched)


def concatenated(records: Sequence[Record], counts: Sequence[int], prefix: str = "") -> Record:
    """The records of batches of ``counts`` scenes as one. What all of them share stays shared."""
    first, joined = records[0], copy.copy(records[0])
    if any(type(record) is not type(first) for record in records):
        raise InputError("cannot join scatterers and traced paths")
    for name in dict.fromkeys(name for record in records for name in vars(record)):
        values = [getattr(record, name) for record in records]
        if isinstance(values[0], Batched):
            setattr(joined, name, concatenated(values, counts, f"{name}."))
        elif all(isinstance(value, Tensor) for value in values):
            if len({value.device for value in values}) > 1:
                raise InputError("cannot join scenes that are on different devices")
            if isinstance(first, Paths | Scatterers):
                values = _padded(values)
            setattr(joined, name, _stacked(prefix + name, values, counts, first))
        elif not all(_same(value, values[0]) for value in values):
            raise InputError(f"cannot join scenes that differ in {prefix}{name}")
    return joined


def _stacked(name: str, values: list[Tensor], counts: Sequence[int], record: Batched) -> Tensor:
    first, rank = values[0], len(record.SHAPES[name.rpartition(".")[2]])
    if all(value.ndim == rank and _same(value, first) for value in values):
        return first
    each = [
        v if v.ndim > rank else v.expand(n, *v.shape) for v, n in zip(values, counts, strict=True)
    ]
    if len({value.shape[1:] for value in each}) > 1:
        raise InputError(f"cannot join scenes that differ in the shape of {name}")
    return torch.cat(each)


def _padded(values: list[Tensor]) -> list[Tensor]:
    """Fields ``[B, L, ...]`` of paths with zeros after them, which ``valid`` marks as padding."""
    most = max(value.shape[1] for value in values)
    return [torch.cat([v, v.new_zeros(len(v), most - v.shape[1], *v.shape[2:])], 1) for v in values]


def _same(a: Any, b: Any) -> bool:
    """Whether one can stand for both. A gradient must reach each tensor that wants one."""
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, Tensor):
        return not (a.requires_grad or b.requires_grad) and torch.equal(a, b)
    if isinstance(a, nn.Module):
        return _same(vars(a), vars(b))
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    equal = a == b
    return bool(equal.all() if hasattr(equal, "all") else equal)
