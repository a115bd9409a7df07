"""Complex numbers, 3-D vectors and matrix products, built from traced values.

These classes exist only while tracing. The kernel computes with their real components.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

from ratorch.backends.llvm.jit.flow import Lanes, lanes, loop
from ratorch.backends.llvm.jit.values import ZEROS, Value, Variable, minimum, where

# A matrix product computes this many rows together. Their sums are independent, which hides the
# latency of the fused multiply-add instruction.
_ROWS_PER_BLOCK = 4


@dataclass(frozen=True)
class Complex:
    """A complex number, or one in each lane."""

    real: Any
    imag: Any

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Any) -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(self.real_of(other), self.real * other.imag + self.imag * other.real)

    def plus(self, a: "Complex", b: Any) -> "Complex":
        """Return ``self + a * b``, ordered so that every product fuses with an addition."""
        if not isinstance(b, Complex):
            return self + a * b
        return Complex(
            self.real + a.real * b.real - a.imag * b.imag,
            self.imag + a.real * b.imag + a.imag * b.real,
        )

    def real_of(self, other: "Complex") -> Value:
        """Return the real part of ``self * other``."""
        return self.real * other.real - self.imag * other.imag

    def conj(self) -> "Complex":
        """Return the complex conjugate."""
        return Complex(self.real, -self.imag)

    def energy(self) -> Value:
        """Return the squared magnitude."""
        return self.real**2 + self.imag**2

    def where(self, condition: Value) -> "Complex":
        """Return this number where ``condition`` holds, and zero elsewhere."""
        return Complex(where(condition, self.real, 0.0), where(condition, self.imag, 0.0))

    def sum(self) -> "Complex":
        """Return the sum over the lanes."""
        return Complex(self.real.sum(), self.imag.sum())


class ComplexSum(Complex):
    """An accumulator of complex products in each lane. It starts at ``first``, or at zero."""

    def __init__(self, first: Complex | None = None) -> None:
        initial = Complex(ZEROS, ZEROS) if first is None else first
        super().__init__(Variable(initial.real), Variable(initial.imag))

    def add(self, a: Complex, b: Any) -> None:
        """Add ``a * b`` to the sum."""
        total = self.plus(a, b)
        self.real.set(total.real)
        self.imag.set(total.imag)


@dataclass(frozen=True)
class Vector:
    """A vector in three dimensions, or one in each lane."""

    x: Any
    y: Any
    z: Any

    def __iter__(self) -> Iterator[Any]:
        return iter(vars(self).values())

    @property
    def boresight(self) -> "Vector":
        """The three spatial components, without the roll of an :class:`Orientation`."""
        return Vector(self.x, self.y, self.z)

    def like(self, other: "Vector", roll: Any = 0.0) -> Any:
        """Return this vector in the class of ``other``, with ``roll`` if that class has one."""
        return Orientation.of(self, roll) if isinstance(other, Orientation) else self.boresight

    def map(self, function: Callable[..., Any], *others: "Vector") -> Any:
        """Apply ``function`` to each component, together with that component of ``others``."""
        result_class = Orientation if isinstance(self, Orientation) else Vector
        results = [function(*components) for components in zip(self, *others, strict=True)]
        return result_class(*results)

    def __add__(self, other: "Vector") -> Any:
        return self.map(operator.add, other)

    def __sub__(self, other: "Vector") -> Any:
        return self.map(operator.sub, other)

    def __mul__(self, factor: Any) -> Any:
        return self.map(lambda component: component * factor)

    def dot(self, other: "Vector") -> Value:
        """Return the inner product. That of two orientations includes their rolls."""
        first, *rest = self.map(operator.mul, other)
        return sum(rest, start=first)

    def cross(self, other: "Vector") -> "Vector":
        """Return the cross product."""
        return Vector(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )

    def where(self, condition: Value, otherwise: "Vector") -> Any:
        """Return this vector where ``condition`` holds, and ``otherwise`` elsewhere."""
        return self.map(lambda a, b: where(condition, a, b), otherwise)


@dataclass(frozen=True)
class Orientation(Vector):
    """A vector with a fourth component, the angle of roll about it [rad]."""

    roll: Any

    @classmethod
    def of(cls, vector: Vector, roll: Any) -> "Orientation":
        """Combine the spatial components of ``vector`` with ``roll``."""
        return cls(vector.x, vector.y, vector.z, roll)


class VectorVariable(Vector):
    """A 3-D vector that can change within a loop or a branch, like a ``Variable``."""

    def __init__(self, first: Vector) -> None:
        super().__init__(*[Variable(component) for component in first])

    def set(self, vector: Vector) -> Self:
        """Assign a new value."""
        for variable, component in zip(self, vector, strict=True):
            variable.set(component)
        return self

    def __iadd__(self, other: Vector) -> Self:
        return self.set(self + other)


def product(
    rows: Any,
    inner: Any,
    columns: Any,
    left: Callable[[Value, Value], Complex],
    right: Callable[[Value, Lanes], Any],
) -> Iterator[tuple[Value, Lanes, Complex]]:
    """Multiply two matrices, and yield ``i``, ``j`` and ``sum_k left(i, k) right(k, j)``.

    The last row is repeated to fill the last block of rows. So assign each result to its place,
    and do not accumulate it.

    Args:
        left: Returns an element of the ``[rows, inner]`` matrix.
        right: Returns ``WIDTH`` elements of a row of the ``[inner, columns]`` matrix.
    """
    for first_row in loop(rows, step=_ROWS_PER_BLOCK):
        block = [minimum(first_row + offset, rows - 1) for offset in range(_ROWS_PER_BLOCK)]
        for j in lanes(columns):
            totals = [ComplexSum() for _ in block]
            for k in loop(inner):
                right_elements = right(k, j)
                for i, total in zip(block, totals, strict=True):
                    total.add(left(i, k), right_elements)
            for i, total in zip(block, totals, strict=True):
                yield i, j, total
