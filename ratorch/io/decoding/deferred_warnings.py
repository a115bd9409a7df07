"""Warnings about a file, which are held back until the whole file has been read.

A reader does not need to know the file's name, and a file that is refused gives only its error.
"""

from contextvars import ContextVar

from ratorch.errors import warn

_MESSAGES: ContextVar[list[str] | None] = ContextVar("deferred_warnings", default=None)


def defer_warning(message: str) -> None:
    """Add a warning to the enclosing :class:`DeferredWarnings`, or give it now if there is none."""
    messages = _MESSAGES.get()
    if messages is None:
        warn(message)
    else:
        messages.append(message)


# This is a class because warnings from a contextlib generator would point at contextlib's source,
# and not at the user's line.
class DeferredWarnings:
    """Collects the warnings of a ``with`` block, and gives each once, after the source's name."""

    def __init__(self, source: object) -> None:
        self.source = source
        self.messages: list[str] = []

    def __enter__(self) -> None:
        self._token = _MESSAGES.set(self.messages)

    def __exit__(self, error_type: object, *_: object) -> None:
        _MESSAGES.reset(self._token)
        if error_type is None:
            for message in dict.fromkeys(self.messages):
                warn(f"{self.source}: {message}")
