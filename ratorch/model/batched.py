"""Records whose tensors are either shared by all scenes or have one entry for each."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ratorch.errors import InputError


class Batched:
    """Base of the records that describe scenes.

    ``SHAPES`` gives each tensor field's shape for one scene; a letter stands for any size. A field
    with one more axis is batched. Fields hold the caller's own tensors, so gradients reach them
    and an optimiser's updates in place take effect.
    """

    SHAPES: ClassVar[dict[str, tuple[int | str, ...]]] = {}

    def tensors(self) -> Iterator[tuple[str, Tensor, bool]]:
        """Name, value and whether it is batched, for each tensor here and in nested records."""
        for name, value in vars(self).items():
            if isinstance(value, Batched):
                yield from ((f"{name}.{inner}", *rest) for inner, *rest in value.tensors())  # type: ignore[misc]
            elif isinstance(value, Tensor):
                yield name, value, value.ndim > len(self.SHAPES[name])

    def map(self, change: Callable[[Tensor], Tensor], batched_only: bool = False) -> Self:
        """A copy with ``change`` applied to its tensors, and not checked again."""
        result = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Batched):
                setattr(result, name, value.map(change, batched_only))
            elif isinstance(value, Tensor) and (
                not batched_only or value.ndim > len(self.SHAPES[name])
            ):
                setattr(result, name, change(value))
        return result

    def _field(self, name: str, value: Any, dtype: torch.dtype = torch.float64) -> Tensor:
        """``value`` as a tensor of the shape that ``SHAPES`` gives for ``name``."""
        tensor = as_tensor(name, value, dtype)
        shape = self.SHAPES[name]
        if tensor.ndim - len(shape) not in (0, 1) or any(
            isinstance(size, int) and size != found
            for size, found in zip(reversed(shape), reversed(tensor.shape), strict=False)
        ):
            one, many = (", ".join(map(str, sizes)) for sizes in (shape, ("B", *shape)))
            raise InputError(f"{name} must have shape [{one}] or [{many}], not {[*tensor.shape]}")
        return tensor


def as_tensor(name: str, value: Any, dtype: torch.dtype = torch.float64) -> Tensor:
    """A tensor of the same kind as ``dtype`` as it is; anything else converted to ``dtype``."""
    if isinstance(value, Tensor):
        if value.is_complex() and not dtype.is_complex:
            raise InputError(f"{name} must be real")
        inexact = value.is_floating_point() or value.is_complex()
        return value if inexact and dtype != torch.bool else value.to(dtype)
    try:
        if not dtype.is_complex and getattr(getattr(value, "dtype", None), "kind", "") == "c":
            raise TypeError("complex values")
        # The copy undoes the negative strides of a reversed NumPy array, which torch refuses.
        return torch.tensor(copy.copy(value), dtype=dtype, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers ({error})") from error


def is_mapped(tensor: Tensor) -> bool:
    """Whether ``tensor`` stands for many under ``torch.func.vmap``, perhaps within ``grad``."""
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(tensor):
        if functorch.is_batchedtensor(tensor):
            return True
        tensor = functorch.get_unwrapped(tensor)
    return False


def require(holds: Tensor, message: str) -> None:
    """Raise ``message``, with the index of the first offender, unless all of ``holds`` is true.

    Under ``torch.compile`` and ``vmap``, where no branch may depend on a value, it checks nothing.
    """
    if torch.compiler.is_compiling() or holds.is_meta or is_mapped(holds):
        return
    if not holds.all():
        where = f" (first at index {(~holds).nonzero()[0].tolist()})" if holds.ndim else ""
        raise InputError(message + where)


def require_finite(name: str, values: Tensor, valid: Tensor | None = None) -> None:
    """Refuse NaN and infinity, except where ``valid`` is false."""
    finite = values.isfinite()
    require(
        finite if valid is None else finite | ~valid.to(finite), f"{name} holds NaN or infinity"
    )
