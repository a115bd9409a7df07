"""Traced numbers: integers, booleans, reals, and SIMD vectors of ``WIDTH`` such numbers.

Each position in a SIMD vector is a *lane*. An operation on a vector acts on all its lanes at once.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

from llvmlite import ir

WIDTH = 8
"""The number of lanes. Eight doubles fill an AVX-512 register; LLVM splits them for others."""

BOOLEAN = ir.IntType(1)
INTEGER = ir.IntType(64)
REAL = ir.DoubleType()
VECTOR = ir.VectorType(REAL, WIDTH)
POINTER = ir.PointerType()


class _TraceState(threading.local):
    """The state of the kernel that this thread is tracing.

    Attributes:
        builder: Appends instructions to the kernel.
        loop_exits: The block after each loop that is open, with the innermost last.
        call_record: The kernel's pointer to its ``CallRecord``.
        scratch_items: The 8-byte items of scratch memory that are allocated so far, or None once
            the loop over the batch has begun.
        check_bounds: Whether to check each load and store.
    """

    builder: ir.IRBuilder
    loop_exits: list[ir.Block]
    call_record: ir.Value
    scratch_items: Any
    check_bounds: bool


trace = _TraceState()

_Operator = Callable[[Any, Any], "Value"]


def _arithmetic(for_integers: str, for_reals: str = "", reflected: bool = False) -> _Operator:
    """Make a binary operator from the names of LLVM's instructions for integers and for reals."""

    def apply(self: Any, other: Any) -> "Value":
        if not isinstance(other, Value | int | float):
            return NotImplemented
        left, right = _promote(other, self) if reflected else _promote(self, other)
        if not _is_real(left):
            return Value(getattr(trace.builder, for_integers)(left, right))
        if not for_reals:
            raise TypeError("this operator takes integers, not reals")
        # "contract" lets a product and a sum fuse. Nothing is reordered, and NaN propagates.
        return Value(getattr(trace.builder, for_reals)(left, right, flags=["contract"]))

    return apply


def _comparison(symbol: str) -> _Operator:
    """Make a comparison operator, which is false if either operand is NaN."""

    def apply(self: Any, other: Any) -> "Value":
        left, right = _promote(self, other)
        compare = trace.builder.fcmp_ordered if _is_real(left) else trace.builder.icmp_signed
        return Value(compare(symbol, left, right))

    return apply


class Value:
    """A number, or a vector of numbers, that the kernel computes when it runs.

    Operands of different types are promoted as in NumPy: an integer to a real, and a scalar to a
    vector. Unlike Python's, ``//`` and ``%`` round towards zero. Write ``a.equals(b)`` for
    ``a == b``, and ``&``, ``|`` and ``~`` for ``and``, ``or`` and ``not``.
    """

    def __init__(self, instruction: ir.Value) -> None:
        self._instruction = instruction

    @property
    def instruction(self) -> ir.Value:
        """The LLVM instruction that computes this value."""
        return self._instruction

    __add__ = _arithmetic("add", "fadd")
    __sub__ = _arithmetic("sub", "fsub")
    __mul__ = _arithmetic("mul", "fmul")
    __radd__ = _arithmetic("add", "fadd", reflected=True)
    __rsub__ = _arithmetic("sub", "fsub", reflected=True)
    __rmul__ = _arithmetic("mul", "fmul", reflected=True)
    __floordiv__ = _arithmetic("sdiv")
    __mod__ = _arithmetic("srem")
    __and__ = _arithmetic("and_")
    __or__ = _arithmetic("or_")
    __lshift__ = _arithmetic("shl")
    __rshift__ = _arithmetic("ashr")
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    equals = _comparison("==")

    def __truediv__(self, other: Any) -> "Value":
        return Value(trace.builder.fdiv(*_promote(self, other, to_real=True)))

    def __rtruediv__(self, other: Any) -> "Value":
        return Value(trace.builder.fdiv(*_promote(other, self, to_real=True)))

    def __neg__(self) -> "Value":
        return Value(trace.builder.fneg(self.instruction))

    def __invert__(self) -> "Value":
        return Value(trace.builder.not_(self.instruction))

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self)

    def __pow__(self, exponent: int) -> "Value":
        """Raise to a positive integer power, which must be known while tracing."""
        return self if exponent == 1 else self * self ** (exponent - 1)

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known yet: use when() or where()")

    def sum(self) -> "Value":
        """Return the sum over the lanes."""
        return self._reduce(Value.__add__)

    def max(self) -> "Value":
        """Return the maximum over the lanes."""
        return self._reduce(maximum)

    def first(self) -> "Value":
        """Return the index of the first true lane, or ``WIDTH`` if there is none."""
        mask = trace.builder.bitcast(self.instruction, ir.IntType(WIDTH))
        trailing_zeros = trace.builder.cttz(mask, BOOLEAN(False))
        return Value(trace.builder.zext(trailing_zeros, INTEGER))

    def lane(self, index: "Value | int") -> "Value":
        """Return the scalar in lane ``index``."""
        return Value(trace.builder.extract_element(self.instruction, to_llvm(index)))

    def bits(self) -> "Value":
        """Reinterpret the bits of reals as integers, or those of integers as reals."""
        source = self.instruction
        target_type = INTEGER if _is_real(source) else REAL
        if _is_vector(source):
            target_type = ir.VectorType(target_type, WIDTH)
        return Value(trace.builder.bitcast(source, target_type))

    def _reduce(self, combine: _Operator) -> "Value":
        """Combine the lower half of the lanes with the upper half, until one lane is left."""
        vector = self.instruction
        while (count := vector.type.count) > 1:
            lower = _shuffle(vector, range(count // 2))
            upper = _shuffle(vector, range(count // 2, count))
            vector = combine(Value(lower), Value(upper)).instruction
        return Value(vector).lane(0)


class Variable(Value):
    """A value that can change within a loop or a branch, through :meth:`set` or ``+=``.

    A loop's body is traced only once, so assigning to a Python name there does not carry a value
    to the next iteration. A variable does. It keeps the type of its initial value.
    """

    def __init__(self, first: Any) -> None:
        initial = to_llvm(first)
        self._type = initial.type
        # LLVM keeps a stack slot in a register only if the slot is in the entry block.
        with trace.builder.goto_entry_block():
            self._slot = trace.builder.alloca(self._type)
        self.set(Value(initial))

    @property
    def instruction(self) -> ir.Value:
        return trace.builder.load(self._slot, typ=self._type)

    def get(self) -> Value:
        """Return the present value, which later assignments do not change."""
        return Value(self.instruction)

    def set(self, value: Any) -> Self:
        """Assign a new value."""
        trace.builder.store(convert(to_llvm(value), self._type), self._slot)
        return self

    def __iadd__(self, other: Any) -> Self:
        return self.set(self + other)


def constants(numbers: Iterable[float]) -> Value:
    """Return the vector that holds these ``WIDTH`` numbers."""
    return Value(VECTOR(list(numbers)))


ZEROS = constants([0.0] * WIDTH)
LANE = Value(ir.VectorType(INTEGER, WIDTH)(list(range(WIDTH))))
"""The vector of lane indices, ``0`` to ``WIDTH - 1``."""


def where(condition: Value, then: Any, otherwise: Any) -> Value:
    """Select ``then`` where ``condition`` holds, and ``otherwise`` elsewhere. Both are computed."""
    mask = condition.instruction
    if_true, if_false = _promote(then, otherwise)
    if _is_vector(mask) and not _is_vector(if_true):
        vector_type = ir.VectorType(if_true.type, WIDTH)
        if_true, if_false = convert(if_true, vector_type), convert(if_false, vector_type)
    return Value(trace.builder.select(mask, if_true, if_false))


def maximum(a: Any, b: Any) -> Value:
    """Return the larger operand, or ``b`` if either is NaN."""
    return where(a > b, a, b)


def minimum(a: Any, b: Any) -> Value:
    """Return the smaller operand, or ``b`` if either is NaN."""
    return where(a < b, a, b)


def clamp(value: Value, low: Any, high: Any) -> Value:
    """Limit ``value`` to the range from ``low`` to ``high``. NaN gives ``low``."""
    return minimum(maximum(value, low), high)


def intrinsic(name: str, value: Value) -> Value:
    """Apply LLVM's built-in function ``name``, such as ``"sqrt"``, to a real value."""
    operand, module = value.instruction, trace.builder.module
    suffix = f"v{WIDTH}f64" if _is_vector(operand) else "f64"
    symbol = f"llvm.{name}.{suffix}"
    if symbol not in module.globals:
        ir.Function(module, ir.FunctionType(operand.type, [operand.type]), symbol)
    return Value(trace.builder.call(module.globals[symbol], [operand]))


def to_llvm(value: Any) -> ir.Value:
    """Return the instruction of a traced number, or the LLVM constant for a Python number."""
    if isinstance(value, Value):
        return value.instruction
    if isinstance(value, bool):
        return BOOLEAN(value)
    return INTEGER(value) if isinstance(value, int) else REAL(float(value))


def convert(value: ir.Value, target_type: ir.Type) -> ir.Value:
    """Convert an integer to a real, and broadcast a scalar, as far as ``target_type`` asks."""
    builder = trace.builder
    if value.type == INTEGER and _scalar_type(target_type) == REAL:
        is_constant = isinstance(value, ir.Constant)
        value = REAL(float(value.constant)) if is_constant else builder.sitofp(value, REAL)
    if _is_vector(value) or not isinstance(target_type, ir.VectorType):
        return value
    if isinstance(value, ir.Constant):
        return target_type([value] * target_type.count)
    in_first_lane = builder.insert_element(target_type(None), value, INTEGER(0))
    return _shuffle(in_first_lane, [0] * target_type.count)


def _promote(a: Any, b: Any, to_real: bool = False) -> tuple[ir.Value, ir.Value]:
    """Convert two operands to their common type."""
    left, right = to_llvm(a), to_llvm(b)
    common_type = REAL if to_real or _is_real(left) or _is_real(right) else _scalar_type(left.type)
    if _is_vector(left) or _is_vector(right):
        vector = left if _is_vector(left) else right
        common_type = ir.VectorType(common_type, vector.type.count)
    return convert(left, common_type), convert(right, common_type)


def _scalar_type(value_type: ir.Type) -> ir.Type:
    return value_type.element if isinstance(value_type, ir.VectorType) else value_type


def _is_real(value: ir.Value) -> bool:
    return isinstance(_scalar_type(value.type), ir.DoubleType)


def _is_vector(value: ir.Value) -> bool:
    return isinstance(value.type, ir.VectorType)


def _shuffle(vector: ir.Value, lane_indices: Sequence[int]) -> ir.Value:
    """Return the vector of these lanes of ``vector``."""
    mask = ir.VectorType(ir.IntType(32), len(lane_indices))(list(lane_indices))
    return trace.builder.shuffle_vector(vector, vector, mask)
