"""Elementary functions of traced values, with a relative error of about 1e-15.

The C library's functions take one number at a time. These have no branches, so they work on all
lanes at once. Each reduces its argument to a small range, and evaluates a series there.
"""

import math
from collections.abc import Sequence
from typing import Any

from ratorch.backends.llvm.jit.algebra import Complex
from ratorch.backends.llvm.jit.values import Value, clamp, intrinsic, maximum, minimum, where

# The layout of an IEEE 754 double.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# Adding this constant rounds a real to an integer, and leaves that integer in the lowest bits of
# the sum. It converts between the two types on processors that have no vector instruction for it.
_ROUNDING_SHIFT = 1.5 * 2**_MANTISSA_BITS
_ROUNDING_SHIFT_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD

# Taylor coefficients. Those of an even or an odd function are for powers of the squared argument.
_EXP_SERIES = [1 / math.factorial(k) for k in range(13)]
_COS_SERIES = [(-1) ** k / math.factorial(2 * k) for k in range(8)]
_SIN_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
_ATAN_SERIES = [(-1) ** k / (2 * k + 1) for k in range(18)]
_TWICE_ATANH_SERIES = [2 / (2 * k + 1) for k in range(10)]


def sqrt(x: Value) -> Value:
    """Return the square root."""
    return intrinsic("sqrt", x)


def log(x: Value) -> Value:
    """Return the natural logarithm of a positive ``x``.

    With ``x = 2^e m`` and ``m`` between ``sqrt(1/2)`` and ``sqrt(2)``, it is
    ``e log 2 + 2 atanh((m - 1) / (m + 1))``.
    """
    exponent = (x.bits() - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = (x.bits() - (exponent << _MANTISSA_BITS)).bits()
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = _polynomial(ratio**2, _TWICE_ATANH_SERIES)
    real_exponent = (exponent + _ROUNDING_SHIFT_BITS).bits() - _ROUNDING_SHIFT
    return real_exponent * math.log(2) + ratio * series


def log1p(x: Value) -> Value:
    """Return ``log(1 + x)``, corrected for the rounding of the sum when ``x`` is small."""
    total = 1.0 + x
    return log(total) + (x - (total - 1.0)) / total


def exp(x: Value) -> Value:
    """Return the exponential, as ``2^n exp(x - n log 2)``. ``x`` is clamped to +-700."""
    x = clamp(x, -700.0, 700.0)
    shifted_exponent = x * (1 / math.log(2)) + _ROUNDING_SHIFT
    remainder = x - (shifted_exponent - _ROUNDING_SHIFT) * math.log(2)
    power_of_two = ((shifted_exponent.bits() + _EXPONENT_BIAS) << _MANTISSA_BITS).bits()
    return power_of_two * _polynomial(remainder, _EXP_SERIES)


def phasor(turns: Value) -> Complex:
    """Return ``exp(2 pi j turns)``, as the fourth power of the phasor of a quarter of the angle."""
    quarter_angle = (turns - intrinsic("rint", turns)) * (math.pi / 2)
    cosine = _polynomial(quarter_angle**2, _COS_SERIES)
    sine = _polynomial(quarter_angle**2, _SIN_SERIES) * quarter_angle
    quarter_phasor = Complex(cosine, sine)
    half_phasor = quarter_phasor * quarter_phasor
    return half_phasor * half_phasor


def atan2(y: Value, x: Value) -> Value:
    """Return the angle of the point ``(x, y)``, from ``-pi`` to ``pi``."""
    # Reflect the point into the first octant, and rotate it by -pi/4 if it lies above pi/8.
    smaller = minimum(abs(x), abs(y))
    larger = maximum(maximum(abs(x), abs(y)), 1e-300)
    rotated = smaller > math.tan(math.pi / 8) * larger
    tangent = where(rotated, smaller - larger, smaller) / where(rotated, smaller + larger, larger)
    series = _polynomial(tangent**2, _ATAN_SERIES)
    # Undo the rotation, and then each reflection.
    angle = tangent * series + where(rotated, math.pi / 4, 0.0)
    angle = where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = where(x < 0.0, math.pi - angle, angle)
    return where(y < 0.0, -angle, angle)


def floor(x: Value) -> Value:
    """Round down to an integer, which stays of the real type."""
    return intrinsic("floor", x)


def whole(x: Value) -> Value:
    """Convert a real below ``2^51`` in magnitude to the nearest value of the integer type."""
    return (x + _ROUNDING_SHIFT).bits() - _ROUNDING_SHIFT_BITS


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Evaluate ``sum_k coefficients[k] x^k`` by Estrin's scheme.

    Each pass joins neighbouring terms and squares ``x``. Unlike in Horner's scheme, the operations
    of a pass are independent, so the processor overlaps them.
    """
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        joined = [terms[k] + x * terms[k + 1] for k in range(0, len(terms) - 1, 2)]
        if len(terms) % 2:
            joined.append(terms[-1])
        terms = joined
        x = x**2
    return terms[0]
