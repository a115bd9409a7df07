"""Complex numbers, vectors in space and matrix products, made of traced values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

from ratorch.backends.llvm.jit.flow import Lanes, lanes, loop
from ratorch.backends.llvm.jit.values import ZEROS, Value, Variable, minimum, where

# Rows of a product that are summed together: enough independent sums to hide an FMA's latency.
_TILE = 4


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
        """``self + a * b``, in the order that lets every product fuse with a sum."""
        if not isinstance(b, Complex):
            return self + a * b
        return Complex(
            self.real + a.real * b.real - a.imag * b.imag,
            self.imag + a.real * b.imag + a.imag * b.real,
        )

    def real_of(self, other: "Complex") -> Value:
        """The real part of ``self * other``."""
        return self.real * other.real - self.imag * other.imag

    def conj(self) -> "Complex":
        """The conjugate."""
        return Complex(self.real, -self.imag)

    def energy(self) -> Value:
        """The squared magnitude."""
        return self.real**2 + self.imag**2

    def where(self, condition: Value) -> "Complex":
        """This number where the condition holds, and elsewhere zero."""
        return Complex(where(condition, self.real, 0.0), where(condition, self.imag, 0.0))

    def sum(self) -> "Complex":
        """The sum over the lanes."""
        return Complex(self.real.sum(), self.imag.sum())


class ComplexSum(Complex):
    """A running sum of products, in each lane."""

    def __init__(self, first: Complex | None = None) -> None:
        first = first or Complex(ZEROS, ZEROS)
        super().__init__(Variable(first.real), Variable(first.imag))

    def add(self, a: Complex, b: Any) -> None:
        """Add ``a * b``."""
        total = self.plus(a, b)
        self.real.set(total.real)
        self.imag.set(total.imag)


@dataclass(frozen=True)
class Vector:
    """A vector in space, or one in each lane."""

    x: Any
    y: Any
    z: Any

    def __iter__(self) -> Iterator[Any]:
        return iter(vars(self).values())

    @property
    def boresight(self) -> "Vector":
        """The three coordinates in space."""
        return Vector(self.x, self.y, self.z)

    def like(self, other: "Vector", roll: Any = 0.0) -> Any:
        """These three coordinates, followed by ``roll`` if ``other`` has one."""
        return Orientation.of(self, roll) if isinstance(other, Orientation) else self.boresight

    def map(self, change: Callable[..., Any], *others: "Vector") -> Any:
        """``change`` of each coordinate, and of those of ``others``."""
        kind = Orientation if isinstance(self, Orientation) else Vector
        return kind(*(change(*parts) for parts in zip(self, *others, strict=True)))

    def __add__(self, other: "Vector") -> Any:
        return self.map(lambda a, b: a + b, other)

    def __sub__(self, other: "Vector") -> Any:
        return self.map(lambda a, b: a - b, other)

    def __mul__(self, factor: Any) -> Any:
        return self.map(lambda a: a * factor)

    def dot(self, other: "Vector") -> Value:
        """The inner product."""
        first, *rest = self.map(lambda a, b: a * b, other)
        return sum(rest, first)

    def cross(self, other: "Vector") -> "Vector":
        """The cross product."""
        return Vector(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )

    def where(self, condition: Value, otherwise: "Vector") -> Any:
        """This vector where the condition holds, and elsewhere the other."""
        return self.map(lambda a, b: where(condition, a, b), otherwise)


@dataclass(frozen=True)
class Orientation(Vector):
    """A vector with a fourth coordinate, a turn about it."""

    roll: Any

    @classmethod
    def of(cls, vector: Vector, roll: Any) -> "Orientation":
        """``vector`` with ``roll``."""
        return cls(vector.x, vector.y, vector.z, roll)


class VectorVariable(Vector):
    """A vector that can change within a loop or a branch."""

    def __init__(self, first: Vector) -> None:
        super().__init__(*map(Variable, first))

    def set(self, vector: Vector) -> Self:
        """Take a new value."""
        self.map(Variable.set, vector)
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
    """Yield ``i``, ``j`` and ``sum_k left(i, k) right(k, j)``, for all rows and columns.

    The last row may come more than once, so store the sums, and do not add them to anything.
    """
    for first in loop(rows, step=_TILE):
        tile = [minimum(first + offset, rows - 1) for offset in range(_TILE)]
        for j in lanes(columns):
            totals = [ComplexSum() for _ in tile]
            for k in loop(inner):
                shared = right(k, j)
                for i, total in zip(tile, totals, strict=True):
                    total.add(left(i, k), shared)
            for i, total in zip(tile, totals, strict=True):
                yield i, j, total
