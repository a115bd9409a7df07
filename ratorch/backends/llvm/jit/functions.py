"""Elementary functions of lanes, to about 1e-15. The C library's take one number at a time."""

import math
from collections.abc import Sequence

from ratorch.backends.llvm.jit.algebra import Complex
from ratorch.backends.llvm.jit.values import Value, clamp, intrinsic, maximum, minimum, where

_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
# Added to a small whole number, this leaves the number in the lowest bits of the sum.
_SHIFT = 1.5 * 2**_FRACTION_BITS
_SHIFT_BITS = 0x4338000000000000
_HALF_ROOT_TWO_BITS = 0x3FE6A09E667F3BCD


def sqrt(x: Value) -> Value:
    """The square root."""
    return intrinsic("sqrt", x)


def log(x: Value) -> Value:
    """The logarithm of a positive ``x = 2^e m``, by ``log m = 2 atanh((m - 1) / (m + 1))``."""
    exponent = (x.bits() - _HALF_ROOT_TWO_BITS) >> _FRACTION_BITS
    mantissa = (x.bits() - (exponent << _FRACTION_BITS)).bits()
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = _polynomial(ratio**2, [2 / (2 * k + 1) for k in range(10)])
    return ((exponent + _SHIFT_BITS).bits() - _SHIFT) * math.log(2) + ratio * series


def log1p(x: Value) -> Value:
    """``log(1 + x)``, which keeps the digits of a small ``x``."""
    total = 1.0 + x
    return log(total) + (x - (total - 1.0)) / total


def exp(x: Value) -> Value:
    """The exponential, as a power of two times a Taylor series. It saturates at +-700."""
    x = clamp(x, -700.0, 700.0)
    shifted = x * (1 / math.log(2)) + _SHIFT
    rest = x - (shifted - _SHIFT) * math.log(2)
    scale = ((shifted.bits() + _EXPONENT_BIAS) << _FRACTION_BITS).bits()
    return scale * _polynomial(rest, [1 / math.factorial(k) for k in range(13)])


def phasor(turns: Value) -> Complex:
    """``exp(2 pi j turns)``, as the fourth power of a Taylor series."""
    quarter = (turns - intrinsic("rint", turns)) * (math.pi / 2)
    cosine, sine = (
        _polynomial(quarter**2, [(-1) ** k / math.factorial(2 * k + odd) for k in range(8)])
        for odd in (0, 1)
    )
    root = Complex(cosine, sine * quarter)
    half = root * root
    return half * half


def atan2(y: Value, x: Value) -> Value:
    """The angle of ``(x, y)``. Symmetries bring it within a sixteenth of a turn of zero."""
    low, high = minimum(abs(x), abs(y)), maximum(maximum(abs(x), abs(y)), 1e-300)
    steep = low > math.tan(math.pi / 8) * high
    ratio = where(steep, low - high, low) / where(steep, low + high, high)
    series = _polynomial(ratio**2, [(-1) ** k / (2 * k + 1) for k in range(18)])
    angle = ratio * series + where(steep, math.pi / 4, 0.0)
    angle = where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = where(x < 0.0, math.pi - angle, angle)
    return where(y < 0.0, -angle, angle)


def floor(x: Value) -> Value:
    """The largest whole number up to ``x``, as a real."""
    return intrinsic("floor", x)


def whole(x: Value) -> Value:
    """The integer that a whole real number is."""
    return (x + _SHIFT).bits() - _SHIFT_BITS


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Estrin's scheme, whose chain of dependent steps is shorter than Horner's."""
    terms: list = list(coefficients)
    while len(terms) > 1:
        pairs = [low + x * high for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x**2
    return terms[0]
