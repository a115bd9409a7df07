"""What readers find doubtful. It is said under the source's name, once the reading has worked."""

from contextvars import ContextVar

from ratorch.errors import warn

_DOUBTS: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


def doubt(message: str) -> None:
    """Warn about the source that is being read."""
    if (doubts := _DOUBTS.get()) is None:
        warn(message)
    else:
        doubts.append(message)


class Doubts:
    """A block whose doubts become warnings about ``source``, unless it ends in an error."""

    def __init__(self, source: object) -> None:
        self.source = source
        self.messages: list[str] = []

    def __enter__(self) -> None:
        self._token = _DOUBTS.set(self.messages)

    # With contextlib's decorator, the warnings would point there in place of the user's line.
    def __exit__(self, error: object, *_: object) -> None:
        _DOUBTS.reset(self._token)
        if error is None:
            for message in dict.fromkeys(self.messages):
                warn(f"{self.source}: {message}")
