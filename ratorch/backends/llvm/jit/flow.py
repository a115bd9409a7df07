"""Loops and branches that run when the kernel does."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

from ratorch.backends.llvm.jit.values import LANE, WIDTH, Value, Variable, minimum, trace


class Lanes:
    """``WIDTH`` consecutive indices. An array read at them gives one element in each lane.

    Attributes:
        start: The first of them.
    """

    def __init__(self, start: Any, stop: Any) -> None:
        self.start, self._stop = start, stop

    @property
    def real(self) -> Value:
        """Which lanes are within the loop's range. The others are padding."""
        return LANE + self.start < self._stop

    def __add__(self, shift: Any) -> "Lanes":
        return Lanes(self.start + shift, self._stop + shift)


def loop(stop: Any, start: Any = 0, step: Any = 1) -> Iterator[Value]:
    """As ``range(start, stop, step)``. A ``Variable`` as ``stop`` is read again in each round."""
    builder, index = trace.builder, Variable(start)
    test, body, done = (builder.append_basic_block(name) for name in ("test", "body", "done"))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch((index < stop).instruction, body, done)
    builder.position_at_end(body)
    trace.exits.append(done)
    yield index.get()
    trace.exits.pop()
    index += step
    builder.branch(test)
    builder.position_at_end(done)


def each(count: Any) -> Iterable[Any]:
    """As :func:`loop`, but spelt out where ``count`` is known while tracing."""
    return range(count) if isinstance(count, int) else loop(count)


def lanes(stop: Any) -> Iterator[Lanes]:
    """As :func:`loop`, ``WIDTH`` indices at a time."""
    for start in loop(stop, step=WIDTH):
        yield Lanes(start, stop)


def tiles(rows: Any, columns: Any) -> Iterator[tuple[Value, Lanes]]:
    """Each row and its lanes, square by square, so that reading a transpose stays in the cache."""
    for first in loop(rows, step=WIDTH):
        for column in lanes(columns):
            for row in loop(minimum(first + WIDTH, rows), start=first):
                yield row, column


def leave_if(condition: Value) -> None:
    """As ``if condition: break``."""
    onward = trace.builder.append_basic_block("onward")
    trace.builder.cbranch(condition.instruction, trace.exits[-1], onward)
    trace.builder.position_at_end(onward)


def when(condition: Value) -> AbstractContextManager[Any]:
    """As ``if condition:``, in a ``with`` statement."""
    return trace.builder.if_then(condition.instruction)
