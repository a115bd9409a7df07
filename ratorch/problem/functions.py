"""Calling the functions of a task, which the user wrote: its objective and its constraints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from torch import Tensor

from ratorch.errors import InputError

Values = Mapping[str, Tensor]
"""Variables and data by name. Each is a number, or has the leading axes ``[B or 1, G or 1]``."""

# The name of the variables that were given as a list of numbers. Functions get them as one tensor.
UNNAMED = ""


@dataclass(frozen=True)
class TaskFunction:
    """A function ``f(h)`` or ``f(h, x)`` of the channels of a link, a cell or a network.

    The function may change its arguments, so it gets new tensors each time.

    Attributes:
        label: What a message calls it.
        takes_values: Whether it gets ``x``.
        is_scalar: Whether it must return one number for each cell, as an objective does.
    """

    function: Callable[..., Tensor]
    label: str
    stations: int
    takes_values: bool
    is_scalar: bool

    def __call__(self, h: Tensor, values: Values) -> Tensor:
        """Call the function on channels ``[..., B, G, J K, M, N]``, and check its result."""
        leading = h.shape[:-3]
        channels = h.flatten(0, -4).clone()
        if self.stations > 1:
            channels = channels.unflatten(1, (self.stations, -1))
        channels = channels.squeeze(1)
        x = {name: rows_like(value, leading) for name, value in values.items() if self.takes_values}
        arguments = (channels, x.get(UNNAMED, x)) if self.takes_values else (channels,)
        try:
            result = self.function(*arguments)
        except KeyError as error:
            if not (self.takes_values and error.args and isinstance(error.args[0], str)):
                raise
            known = ", ".join(map(repr, x)) or "none"
            raise InputError(
                f"{self.label} asks for {error}, but the variables and the data are {known}"
            ) from error
        except (RuntimeError, IndexError) as error:
            given = [f"complex128 channels {[*channels.shape]}"]
            given += [f"{_describe(name, value)} {[*value.shape]}" for name, value in x.items()]
            advice = "it must compute in torch, and a module with weights needs .double()"
            error.add_note(f"{self.label} was given {' and '.join(given)}; {advice}")
            raise
        if not (isinstance(result, Tensor) and result.is_floating_point()):
            found = result.dtype if isinstance(result, Tensor) else type(result).__name__
            raise InputError(f"{self.label} must return a tensor of real numbers, not {found}")
        if result.shape[:1] != channels.shape[:1] or (self.is_scalar and result.ndim > 1):
            what = "one value" if self.is_scalar else "one value, or one row of values,"
            raise InputError(
                f"{self.label} must return {what} for each of the channels {[*channels.shape]}, "
                f"not {[*result.shape]}; it is called on candidates, in batches of any size"
            )
        return result.to(h.real.dtype).reshape(*leading, *result.shape[1:])


def rows_like(value: Tensor, leading: tuple[int, ...]) -> Tensor:
    """Copy one of :data:`Values` with a row for each entry of the axes ``leading``, flattened."""
    if value.ndim == 0:
        return value.clone()
    return value.expand(*leading, *value.shape[2:]).flatten(0, len(leading) - 1).clone()


def select_values(values: Values, rows: Tensor) -> Values:
    """Keep the problems ``rows`` of those values that differ between problems."""
    return {
        name: value[rows] if value.ndim and len(value) > 1 else value
        for name, value in values.items()
    }


def _describe(name: str, value: Tensor) -> str:
    dtype = str(value.dtype).removeprefix("torch.")
    return f"{dtype} variables" if name == UNNAMED else f"{dtype} x[{name!r}]"
