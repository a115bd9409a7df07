"""Joins batches of scenes field by field, for :meth:`Scenes.cat`."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ratorch.errors import InputError
from ratorch.model.batched import Batched
from ratorch.model.propagation import Paths, Scatterers

Record = TypeVar("Record", bound=Batched)


def concatenate(records: Sequence[Record], batch_sizes: Sequence[int], prefix: str = "") -> Record:
    """Join records along the batch axis. A value that all of them share stays shared.

    Args:
        batch_sizes: The number of scenes that each record describes.
        prefix: The name of the records inside their scenes, such as ``"tx."``, for error messages.
    """
    first = records[0]
    if any(type(record) is not type(first) for record in records):
        raise InputError("cannot join scatterers and traced paths")
    joined = copy.copy(first)
    for name in dict.fromkeys(name for record in records for name in vars(record)):
        values = [getattr(record, name) for record in records]
        if isinstance(values[0], Batched):
            setattr(joined, name, concatenate(values, batch_sizes, f"{name}."))
        elif all(isinstance(value, Tensor) for value in values):
            if len({value.device for value in values}) > 1:
                raise InputError("cannot join scenes that are on different devices")
            if isinstance(first, Paths | Scatterers):
                values = _pad_paths(values)
            shared_ndim = len(first.SHAPES[name])
            setattr(joined, name, _join_tensors(prefix + name, values, batch_sizes, shared_ndim))
        elif not all(_interchangeable(value, values[0]) for value in values):
            raise InputError(f"cannot join scenes that differ in {prefix}{name}")
    return joined


def _join_tensors(
    name: str, tensors: list[Tensor], batch_sizes: Sequence[int], shared_ndim: int
) -> Tensor:
    """Join the values of one field, which has ``shared_ndim`` axes when it is not batched."""
    first = tensors[0]
    if all(tensor.ndim == shared_ndim and _interchangeable(tensor, first) for tensor in tensors):
        return first
    batched = [
        tensor if tensor.ndim > shared_ndim else tensor.expand(size, *tensor.shape)
        for tensor, size in zip(tensors, batch_sizes, strict=True)
    ]
    if len({tensor.shape[1:] for tensor in batched}) > 1:
        raise InputError(f"cannot join scenes that differ in the shape of {name}")
    return torch.cat(batched)


def _pad_paths(tensors: list[Tensor]) -> list[Tensor]:
    """Pad fields ``[B, L, ...]`` with zeros to the largest ``L``. In ``valid``, zero is false."""
    longest = max(tensor.shape[1] for tensor in tensors)
    padded = []
    for tensor in tensors:
        batch, paths, *rest = tensor.shape
        padded.append(torch.cat([tensor, tensor.new_zeros(batch, longest - paths, *rest)], 1))
    return padded


def _interchangeable(a: Any, b: Any) -> bool:
    """Return whether one value can replace the other. One that needs a gradient cannot be."""
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, Tensor):
        return not (a.requires_grad or b.requires_grad) and torch.equal(a, b)
    if isinstance(a, nn.Module):
        return _interchangeable(vars(a), vars(b))
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_interchangeable(a[key], b[key]) for key in a)
    equal = a == b
    return bool(equal.all() if hasattr(equal, "all") else equal)
