"""Traced numbers: integers, truths, reals, and ``WIDTH`` reals that act as one."""

import threading
from collections.abc import Callable, Iterable
from typing import Any, Self

from llvmlite import ir

# One AVX-512 register of doubles. LLVM splits it to fit narrower ones.
WIDTH = 8
INTEGER, REAL = ir.IntType(64), ir.DoubleType()
VECTOR = ir.VectorType(REAL, WIDTH)


class _Trace(threading.local):
    """Where this thread's instructions go, and the state of the kernel that it is tracing."""

    builder: ir.IRBuilder
    exits: list[ir.Block]
    memory: Any


trace = _Trace()


def _arithmetic(whole: str, real: str, reflected: bool = False) -> Callable[[Any, Any], "Value"]:
    def apply(a: Any, b: Any) -> "Value":
        if not isinstance(b, Value | int | float):
            return NotImplemented
        x, y = _alike(b, a) if reflected else _alike(a, b)
        if not _is_real(x):
            return Value(getattr(trace.builder, whole)(x, y))
        # A product and a sum may fuse. Nothing is reordered, and NaN keeps its meaning.
        return Value(getattr(trace.builder, real)(x, y, flags=["contract"]))

    return apply


def _comparison(symbol: str) -> Callable[[Any, Any], "Value"]:
    def apply(a: Any, b: Any) -> "Value":
        x, y = _alike(a, b)
        compare = trace.builder.fcmp_ordered if _is_real(x) else trace.builder.icmp_signed
        return Value(compare(symbol, x, y))

    return apply


class Value:
    """A number that the kernel will compute. Mixed operands widen as NumPy's do."""

    def __init__(self, instruction: ir.Value) -> None:
        self._instruction = instruction

    @property
    def instruction(self) -> ir.Value:
        """What computes it."""
        return self._instruction

    __add__, __radd__ = _arithmetic("add", "fadd"), _arithmetic("add", "fadd", True)
    __sub__, __rsub__ = _arithmetic("sub", "fsub"), _arithmetic("sub", "fsub", True)
    __mul__, __rmul__ = _arithmetic("mul", "fmul"), _arithmetic("mul", "fmul", True)
    __floordiv__, __mod__ = _arithmetic("sdiv", ""), _arithmetic("srem", "")
    __and__, __or__ = _arithmetic("and_", ""), _arithmetic("or_", "")
    __lshift__, __rshift__ = _arithmetic("shl", ""), _arithmetic("ashr", "")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals = _comparison("==")

    def __truediv__(self, other: Any) -> "Value":
        return Value(trace.builder.fdiv(*_alike(self, other, least=REAL)))

    def __rtruediv__(self, other: Any) -> "Value":
        return Value(trace.builder.fdiv(*_alike(other, self, least=REAL)))

    def __neg__(self) -> "Value":
        return Value(trace.builder.fneg(self.instruction))

    def __invert__(self) -> "Value":
        return Value(trace.builder.not_(self.instruction))

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self)

    def __pow__(self, exponent: int) -> "Value":
        return self if exponent == 1 else self * self ** (exponent - 1)

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known yet: use when() or where()")

    def sum(self) -> "Value":
        """The sum over the lanes."""
        return self._fold(Value.__add__)

    def max(self) -> "Value":
        """The largest of the lanes."""
        return self._fold(maximum)

    def first(self) -> "Value":
        """The index of the first true lane, or ``WIDTH`` if there is none."""
        flags = trace.builder.bitcast(self.instruction, ir.IntType(WIDTH))
        return Value(trace.builder.zext(trace.builder.cttz(flags, ir.IntType(1)(0)), INTEGER))

    def lane(self, index: "Value | int") -> "Value":
        """One of the lanes."""
        return Value(trace.builder.extract_element(self.instruction, emitted(index)))

    def bits(self) -> "Value":
        """The integers that have the bits of these reals, or the other way round."""
        own = self.instruction
        other = INTEGER if _is_real(own) else REAL
        wide = isinstance(own.type, ir.VectorType)
        return Value(trace.builder.bitcast(own, ir.VectorType(other, WIDTH) if wide else other))

    def _fold(self, combine: Callable[[Any, Any], "Value"]) -> "Value":
        folded, half = Value(self.instruction), WIDTH // 2
        while half:
            own = folded.instruction
            low, high = (_shuffle(own, range(start, start + half)) for start in (0, half))
            folded, half = combine(Value(low), Value(high)), half // 2
        return folded.lane(0)


class Variable(Value):
    """A value that can change within a loop or a branch, by :meth:`set` or by ``+=``.

    Binding a Python name anew inside a loop does not carry a value to the next round. This does.
    """

    def __init__(self, first: Any) -> None:
        start = emitted(first)
        with trace.builder.goto_entry_block():
            self._slot = trace.builder.alloca(start.type)
        self._type = start.type
        self.set(Value(start))

    @property
    def instruction(self) -> ir.Value:
        return trace.builder.load(self._slot, typ=self._type)

    def get(self) -> Value:
        """The present value, which later changes leave alone."""
        return Value(self.instruction)

    def set(self, value: Any) -> Self:
        """Take a new value."""
        trace.builder.store(widened(emitted(value), self._type), self._slot)
        return self

    def __iadd__(self, other: Any) -> Self:
        return self.set(self + other)


def constants(numbers: Iterable[float]) -> Value:
    """One known number in each lane."""
    return Value(VECTOR(list(numbers)))


ZEROS = constants([0.0] * WIDTH)
LANE = Value(ir.VectorType(INTEGER, WIDTH)(list(range(WIDTH))))
"""Each lane's own index."""


def where(condition: Value, then: Any, otherwise: Any) -> Value:
    """``then`` where the condition holds, and elsewhere ``otherwise``. Both are computed."""
    holds = condition.instruction
    x, y = _alike(then, otherwise)
    if isinstance(holds.type, ir.VectorType) and not isinstance(x.type, ir.VectorType):
        x, y = (widened(each, ir.VectorType(x.type, WIDTH)) for each in (x, y))
    return Value(trace.builder.select(holds, x, y))


def maximum(a: Any, b: Any) -> Value:
    """The larger, or ``b`` if either is NaN."""
    return where(a > b, a, b)


def minimum(a: Any, b: Any) -> Value:
    """The smaller, or ``b`` if either is NaN."""
    return where(a < b, a, b)


def clamp(value: Value, low: Any, high: Any) -> Value:
    """``value`` within ``low`` to ``high``. NaN gives ``low``."""
    return minimum(maximum(value, low), high)


def intrinsic(name: str, value: Value) -> Value:
    """LLVM's function ``name`` of a real value."""
    own = value.instruction
    suffix = f"v{WIDTH}f64" if isinstance(own.type, ir.VectorType) else "f64"
    module, name = trace.builder.module, f"llvm.{name}.{suffix}"
    function = module.globals.get(name) or ir.Function(
        module, ir.FunctionType(own.type, [own.type]), name
    )
    return Value(trace.builder.call(function, [own]))


def emitted(value: Any) -> ir.Value:
    """The instruction or the constant for a traced or a plain number."""
    if isinstance(value, Value):
        return value.instruction
    if isinstance(value, bool):
        return ir.IntType(1)(value)
    return INTEGER(value) if isinstance(value, int) else REAL(float(value))


def widened(value: ir.Value, kind: ir.Type) -> ir.Value:
    """``value`` as a real or as lanes, if ``kind`` is such."""
    builder, element = trace.builder, getattr(kind, "element", kind)
    if value.type == INTEGER and element == REAL:
        constant = isinstance(value, ir.Constant)
        value = REAL(float(value.constant)) if constant else builder.sitofp(value, REAL)
    if isinstance(kind, ir.VectorType) and not isinstance(value.type, ir.VectorType):
        if isinstance(value, ir.Constant):
            return kind([value] * kind.count)
        value = _shuffle(builder.insert_element(kind(None), value, INTEGER(0)), [0] * kind.count)
    return value


def _alike(a: Any, b: Any, least: ir.Type | None = None) -> tuple[ir.Value, ir.Value]:
    x, y = emitted(a), emitted(b)
    kind = REAL if _is_real(x) or _is_real(y) else least or getattr(x.type, "element", x.type)
    count = getattr(x.type, "count", 0) or getattr(y.type, "count", 0)
    kind = ir.VectorType(kind, count) if count else kind
    return widened(x, kind), widened(y, kind)


def _is_real(value: ir.Value) -> bool:
    return bool(getattr(value.type, "element", value.type) == REAL)


def _shuffle(vector: ir.Value, places: Any) -> ir.Value:
    order = ir.VectorType(ir.IntType(32), len(places))(list(places))
    return trace.builder.shuffle_vector(vector, vector, order)
