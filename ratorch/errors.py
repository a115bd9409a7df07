"""The error and the warning for a user's mistake, and checks of plain values."""

import inspect
import math
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """A value or a file is wrong. The message names the field and the cause."""


class InputWarning(UserWarning):
    """An input is legal, and probably a mistake. The message says what was done with it."""


def warn(message: str) -> None:
    """Give an :class:`InputWarning` that points at the line of the user's that called ratorch."""
    home, frame, level = Path(__file__).parent, inspect.currentframe(), 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(home):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def unknown_name(what: str, name: object, known: Iterable[str], like: str = "") -> InputError:
    """The error for a name outside ``known``, suggesting the closest to it or to ``like``."""
    options = list(known)
    close = get_close_matches(like or str(name), options, n=1)
    hint = f"did you mean {close[0]!r}? Choose" if close else "choose"
    return InputError(f"unknown {what} {name!r}: {hint} from {', '.join(options)}")


def whole_number(name: str, value: object, least: int = 0) -> int:
    """``value`` as an int, refused unless it is a whole number of at least ``least``."""
    index = getattr(value, "__index__", None)
    if index is None or isinstance(value, bool) or index() < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(index())


def real_number(name: str, value: Any, most: float = math.inf, wanted: str = "") -> float:
    """``value`` as a float, refused unless it is finite and from 0 to ``most``."""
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
    """Refuse an argument of the wrong type, and say where one of the right type comes from."""
    if not (isinstance(value, kind) or (optional and value is None)):
        found = type(value).__name__
        raise InputError(
            f"{name} must be a {kind.__name__} object, as {made_by} gives, not {found}"
        )
