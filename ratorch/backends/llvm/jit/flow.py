"""Control flow: loops and branches that run when the kernel runs, not while it is traced."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

from ratorch.backends.llvm.jit.values import LANE, WIDTH, Value, Variable, minimum, trace


class Lanes:
    """``WIDTH`` consecutive indices. Reading an array at them gives one element in each lane.

    Attributes:
        start: The index in the first lane.
    """

    def __init__(self, start: Any, stop: Any) -> None:
        self.start = start
        self._stop = stop

    @property
    def real(self) -> Value:
        """The mask of the lanes whose index is below ``stop``. The other lanes are padding."""
        return LANE + self.start < self._stop

    def __add__(self, shift: Any) -> "Lanes":
        return Lanes(self.start + shift, self._stop + shift)


def loop(stop: Any, start: Any = 0, step: Any = 1) -> Iterator[Value]:
    """Loop over ``range(start, stop, step)`` at run time. The body is traced once.

    If ``stop`` is a ``Variable``, it is read again before each iteration. Leave the loop with
    :func:`leave_if`, never with Python's ``break`` or ``return``.
    """
    builder = trace.builder
    index = Variable(start)
    test = builder.append_basic_block("test")
    body = builder.append_basic_block("body")
    done = builder.append_basic_block("done")

    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch((index < stop).instruction, body, done)

    builder.position_at_end(body)
    trace.loop_exits.append(done)
    yield index.get()
    trace.loop_exits.pop()
    index += step
    builder.branch(test)

    builder.position_at_end(done)


def each(count: Any) -> Iterable[Any]:
    """Loop over ``range(count)``, and unroll the loop if ``count`` is known while tracing."""
    return range(count) if isinstance(count, int) else loop(count)


def lanes(stop: Any) -> Iterator[Lanes]:
    """Loop over ``range(stop)``, ``WIDTH`` indices at a time."""
    for start in loop(stop, step=WIDTH):
        yield Lanes(start, stop)


def tiles(rows: Any, columns: Any) -> Iterator[tuple[Value, Lanes]]:
    """Loop over a matrix in square tiles, and yield a row and ``WIDTH`` columns at a time.

    In this order, a transposed matrix that the body also reads stays in the cache.
    """
    for first_row in loop(rows, step=WIDTH):
        for column in lanes(columns):
            for row in loop(minimum(first_row + WIDTH, rows), start=first_row):
                yield row, column


def leave_if(condition: Value) -> None:
    """Leave the innermost run-time loop if ``condition`` holds, like ``if condition: break``."""
    rest_of_body = trace.builder.append_basic_block("continue")
    trace.builder.cbranch(condition.instruction, trace.loop_exits[-1], rest_of_body)
    trace.builder.position_at_end(rest_of_body)


def when(condition: Value) -> AbstractContextManager[Any]:
    """Run the body of a ``with`` statement only if ``condition`` holds, like ``if condition:``."""
    return trace.builder.if_then(condition.instruction)
