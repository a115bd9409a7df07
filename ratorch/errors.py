"""The error and the warning for a user's mistake, and checks of simple arguments."""

import inspect
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """A value or a file is wrong. The message names the field and the cause."""


class InputWarning(UserWarning):
    """An input is allowed, but is probably a mistake. The message says what was done with it."""


class OmittedNumber(int):
    """The type of a default such as that of ``users``, which tells it from the caller's own 1."""


class OmittedName(str):
    """The type of a default such as that of ``direction``, for the same purpose."""


DEFAULT_ONE: int = OmittedNumber(1)


def is_omitted(argument: object) -> bool:
    """Tell whether the caller left out an argument whose default is None, or is marked as above."""
    return argument is None or isinstance(argument, OmittedNumber | OmittedName)


@contextmanager
def prefix_errors(place: str) -> Iterator[None]:
    """Begin the message of any :class:`InputError` with ``place``."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def warn(message: str) -> None:
    """Give an :class:`InputWarning` that points at the user's line which called ratorch."""
    # Torch's modules and Lightning's loops lie between the user's line and ratorch's.
    libraries = {__package__, "torch", "lightning"}
    frame, stack_level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in libraries:
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, InputWarning, stacklevel=stack_level)


def unknown_name(what: str, name: object, known: Iterable[str], like: str = "") -> InputError:
    """Build the error for a ``name`` that is not in ``known``.

    The message suggests the known name that is closest to ``like``, or by default to ``name``.
    """
    options = list(known)
    closest = get_close_matches(like or str(name), options, n=1)
    advice = f"did you mean {closest[0]!r}? Choose" if closest else "choose"
    return InputError(f"unknown {what} {name!r}: {advice} from {', '.join(options)}")


def whole_number(name: str, value: object, least: int = 0) -> int:
    """Convert the argument ``name`` to an int. It must be a whole number of at least ``least``."""
    index = getattr(value, "__index__", None)
    if index is None or isinstance(value, bool) or index() < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(index())


def real_number(name: str, value: Any, most: float = math.inf, wanted: str = "") -> float:
    """Convert the argument ``name`` to a float. It must be finite, and from 0 to ``most``.

    Args:
        wanted: The allowed range in words, for the error message.
    """
    if getattr(value, "requires_grad", False):
        raise InputError(f"{name} must be a plain number: no gradient would reach it")
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not (0 <= number <= most and math.isfinite(number)):
        raise InputError(f"{name} must be {wanted or 'a finite number, 0 or more'}, not {value!r}")
    return number


def expect(name: str, value: object, kind: type, made_by: str, optional: bool = False) -> None:
    """Refuse an argument that is not a ``kind``. The message says that ``made_by`` returns one."""
    if not (isinstance(value, kind) or (optional and value is None)):
        found = type(value).__name__
        raise InputError(
            f"{name} must be a {kind.__name__} object, as {made_by} gives, not {found}"
        )
