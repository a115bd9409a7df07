"""The base class of batched records, and the checks that their tensors go through."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ratorch.errors import InputError


class Batched:
    """A record whose tensors are either shared by all scenes or have one entry for each scene.

    ``SHAPES`` gives the shape of each tensor field for one scene, where a letter stands for any
    size. A field with one more leading axis is batched. Fields hold the caller's tensors without a
    copy, so gradients reach them and an optimiser's in-place updates take effect.
    """

    SHAPES: ClassVar[dict[str, tuple[int | str, ...]]] = {}

    def tensors(self) -> Iterator[tuple[str, Tensor, bool]]:
        """Yield ``(name, tensor, is_batched)`` for each tensor here and in nested records."""
        for name, value in vars(self).items():
            if isinstance(value, Batched):
                for inner_name, tensor, is_batched in value.tensors():
                    yield f"{name}.{inner_name}", tensor, is_batched
            elif isinstance(value, Tensor):
                yield name, value, self._is_batched(name, value)

    def map(self, change: Callable[[Tensor], Tensor], batched_only: bool = False) -> Self:
        """Return a copy with ``change`` applied to its tensors. The copy is not checked again."""
        result = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Batched):
                setattr(result, name, value.map(change, batched_only))
            elif isinstance(value, Tensor) and (not batched_only or self._is_batched(name, value)):
                setattr(result, name, change(value))
        return result

    def _is_batched(self, name: str, tensor: Tensor) -> bool:
        return tensor.ndim > len(self.SHAPES[name])

    def _parse_field(self, name: str, value: Any) -> Tensor:
        """Convert ``value`` to a tensor, and check it against the shape ``SHAPES[name]``."""
        tensor = as_tensor(name, value)
        shape = self.SHAPES[name]
        trailing_sizes = zip(reversed(shape), reversed(tensor.shape), strict=False)
        sizes_match = all(isinstance(size, str) or size == found for size, found in trailing_sizes)
        if tensor.ndim - len(shape) not in (0, 1) or not sizes_match:
            shared = ", ".join(map(str, shape))
            batched = ", ".join(map(str, ("B", *shape)))
            raise InputError(
                f"{name} must have shape [{shared}] or [{batched}], not {[*tensor.shape]}"
            )
        return tensor


def as_tensor(name: str, value: Any, dtype: torch.dtype = torch.float64) -> Tensor:
    """Convert the argument ``name`` to a tensor of ``dtype``.

    A floating-point or complex tensor is returned unchanged, so that it keeps its precision and
    its gradient. Complex values are refused if ``dtype`` is real.
    """
    if isinstance(value, Tensor):
        if value.is_complex() and not dtype.is_complex:
            raise InputError(f"{name} must be real")
        is_inexact = value.is_floating_point() or value.is_complex()
        return value if is_inexact and dtype != torch.bool else value.to(dtype)
    try:
        numpy_kind = getattr(getattr(value, "dtype", None), "kind", "")
        if numpy_kind == "c" and not dtype.is_complex:
            raise TypeError("complex values")
        # The copy undoes the negative strides of a reversed NumPy array, which torch refuses.
        return torch.tensor(copy.copy(value), dtype=dtype, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers ({error})") from error


def require(condition: Tensor, message: str) -> None:
    """Raise ``message``, with the first index that fails, unless ``condition`` is true everywhere.

    Nothing is checked under ``torch.compile`` or ``vmap``, where no branch may depend on a value.
    """
    if torch.compiler.is_compiling() or condition.is_meta:
        return
    try:
        if condition.all():
            return
    except RuntimeError as error:
        # Torch has no public way to ask whether a tensor is inside vmap.
        if "vmap" in str(error):
            return
        raise
    if condition.ndim:
        message += f" (first at index {(~condition).nonzero()[0].tolist()})"
    raise InputError(message)


def require_finite(name: str, values: Tensor, valid: Tensor | None = None) -> None:
    """Refuse NaN and infinity in ``values``, except where ``valid`` is false."""
    acceptable = values.isfinite()
    if valid is not None:
        acceptable = acceptable | ~valid.to(acceptable)
    require(acceptable, f"{name} holds NaN or infinity")


def format_count(count: int, noun: str) -> str:
    """Return text such as ``"1 scene"`` or ``"1,024 scenes"``, for the summary of a record."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
