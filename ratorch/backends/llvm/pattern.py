"""Elements whose gain depends only on the cosine between the boresight and the ray.

The torch twin is :mod:`ratorch.model.pattern`. A gain here is an amplitude: the square root of the
paper's ``G``. :mod:`.element` has all other elements, with the same methods.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import nn

from ratorch.backends.llvm.jit.algebra import Vector, VectorVariable
from ratorch.backends.llvm.jit.arrays import Array
from ratorch.backends.llvm.jit.flow import lanes, leave_if, loop, when
from ratorch.backends.llvm.jit.functions import exp, floor, log, whole
from ratorch.backends.llvm.jit.values import (
    WIDTH,
    ZEROS,
    Value,
    Variable,
    clamp,
    maximum,
    minimum,
    where,
)
from ratorch.backends.llvm.rays import PanelRays
from ratorch.model.pattern import MIN_COSINE, CosinePattern, amplitude, beam_width, slope

GainFunction = Callable[[Vector, Vector], Value]
"""Maps a ray's direction and its polarisation axis to the gain in each lane."""

# Smaller gains count as zero, because their products would be denormal numbers, which are slow.
_MIN_GAIN = 1e-60
# An integer power is computed by repeated squaring, with one step for each bit of the exponent.
# The first steps are unrolled, which covers directivities up to 8.
_UNROLLED_BITS, _EXPONENT_BITS = 3, 16
# With so many intervals, a lobe as narrow as cos^100 is within 1e-5 and fits the L2 cache.
_INTERVALS = 2**15


class SymmetricElement:
    """An element with one port and no roll. A subclass supplies :meth:`gain_and_slope`."""

    def gain_and_slope(self, cosine: Value) -> tuple[Value, Value]:
        """Return the gain and its derivative in the cosine, in each lane."""
        raise NotImplementedError

    @property
    def orientation_type(self) -> type:
        """The type of an orientation: a boresight alone."""
        return Vector

    @property
    def ports(self) -> int:
        """One. It is known while tracing, so loops over the ports cost nothing."""
        return 1

    @property
    def rolls(self) -> int:
        """Zero, because a roll would not change the gain."""
        return 0

    def gain_function(self, boresights: Vector, port: Any) -> GainFunction:
        """Return the gain of ``port`` at the boresight in each lane, as a function of the ray."""
        return lambda direction, axis: self.gain_and_slope(boresights.dot(direction))[0]

    def compute_gains(self, rays: PanelRays, boresights: Array, ray_count: Value) -> None:
        """Fill ``rays.gains`` and ``rays.gain_slopes`` for the ``boresights`` ``[A]``."""
        for r in loop(ray_count):
            target = rays.targets[r]
            for a in lanes(boresights.shape[0]):
                cosine = boresights[a].dot(target - rays.origins[a]) * rays.inverse_distances[r, a]
                rays.gains[r, a], rays.gain_slopes[r, a] = self.gain_and_slope(cosine)

    def add_gradient(
        self, rays: PanelRays, boresights: Array, ray_count: Value, grad_gains: Array, out: Array
    ) -> None:
        """Backpropagate ``grad_gains`` ``[R, A]`` to the boresights, and add it to ``out`` ``[A]``.

        The gradient of a gain is its slope times the ray's direction, eqs. (40) and (41).
        """
        # A few rays at a time stay in the cache, however large the panel is.
        for first in loop(ray_count, step=WIDTH):
            for a in lanes(boresights.shape[0]):
                gradient = VectorVariable(out[a])
                for r in loop(minimum(first + WIDTH, ray_count), start=first):
                    grad_cosine = where(a.real, grad_gains[r, a] * rays.gain_slopes[r, a], 0.0)
                    gradient += rays.direction(r, a) * grad_cosine
                out[a] = gradient


class _CosineFields(NamedTuple):
    directivity: Any
    peak: Any
    integer_exponent: Any
    edge_cosine: Any


class CosineElement(SymmetricElement, _CosineFields):
    """The paper's element, eq. (6), whose gain is ``peak * max(cosine, 0) ** directivity``.

    Attributes:
        integer_exponent: ``directivity - 1`` if that is a small integer, and otherwise negative.
        edge_cosine: The cosine at which the lobe ends.
    """

    @classmethod
    def of(cls, pattern: nn.Module) -> "CosineElement":
        """Describe a cosine pattern or the isotropic pattern."""
        if not isinstance(pattern, CosinePattern):
            return cls(directivity=0.0, peak=1.0, integer_exponent=-1, edge_cosine=-2.0)
        p = pattern.directivity
        is_small_integer = p.is_integer() and p < 2**_EXPONENT_BITS
        return cls(
            directivity=p,
            peak=pattern.peak,
            integer_exponent=int(p) - 1 if is_small_integer else -1,
            edge_cosine=_MIN_GAIN ** (1 / p) if p else 0.0,
        )

    @property
    def squared_beam_width(self) -> Value:
        """The squared width of the lobe [rad^2]."""
        return clamp(1.0 / self.directivity, 1e-4, 1.0)

    def gain_and_slope(self, cosine: Value) -> tuple[Value, Value]:
        in_lobe = cosine > self.edge_cosine
        base = Variable(where(in_lobe, cosine, 1.0))
        # This becomes peak * cosine^(p - 1), a factor of both the gain and the slope.
        factor = Variable(where(in_lobe, self.peak, ZEROS))
        with when(self.integer_exponent > 0):
            _multiply_by_power(factor, base, self.integer_exponent)
        with when(self.integer_exponent < 0):
            base.set(maximum(base, MIN_COSINE))
            factor.set(factor * exp((self.directivity - 1.0) * log(base)))
        return factor * base, self.directivity * factor


def _multiply_by_power(product: Variable, base: Value, exponent: Value) -> None:
    """Multiply ``product`` by ``base ** exponent``, by repeated squaring."""
    square = Variable(base)

    def apply_bit(bit: Any) -> None:
        is_set = ((exponent >> bit) & 1).equals(1)
        product.set(where(is_set, product * square, product))
        square.set(square**2)

    for low_bit in range(_UNROLLED_BITS):
        apply_bit(low_bit)
    for high_bit in loop(_EXPONENT_BITS, start=_UNROLLED_BITS):
        leave_if((exponent >> high_bit).equals(0))
        apply_bit(high_bit)


class _SampledFields(NamedTuple):
    gains: Any
    slopes: Any
    squared_beam_width: Any
    # Zero turns off the closed form for a directivity of one.
    directivity: Any = 0.0


class SampledElement(SymmetricElement, _SampledFields):
    """A custom pattern, interpolated between evenly spaced samples of the cosine from -1 to 1."""

    @classmethod
    def of(cls, pattern: nn.Module) -> "SampledElement":
        """Sample ``pattern`` with its present parameters."""
        # At exactly one, the cosine is clamped and so has no slope.
        limit = 1 - 1e-12
        cosines = torch.linspace(-limit, limit, _INTERVALS + 1, dtype=torch.float64, device="cpu")
        gains = amplitude(pattern, cosines).detach()
        slopes = slope(pattern, cosines).detach()
        return cls(
            gains=gains.masked_fill(gains.abs() < _MIN_GAIN, 0),
            slopes=slopes.masked_fill(slopes.abs() < _MIN_GAIN, 0),
            squared_beam_width=float(beam_width(pattern, cosines)),
        )

    def gain_and_slope(self, cosine: Value) -> tuple[Value, Value]:
        position = clamp((cosine + 1.0) * (_INTERVALS / 2), 0.0, float(_INTERVALS))
        interval = minimum(floor(position), _INTERVALS - 1.0)
        lower = self.gains.gather(whole(interval))
        upper = self.gains.gather(whole(interval) + 1)
        nearest_slope = self.slopes.gather(whole(floor(position + 0.5)))
        return lower + (upper - lower) * (position - interval), nearest_slope
