"""The one exception that ratorch raises for a user's mistake."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A value or a file is wrong. The message names the field and the cause."""


def unknown(what: str, name: object, known: Iterable[str], like: str = "") -> InputError:
    """The error for a name that is not among ``known``, with the one closest to it or to ``like``."""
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
