"""Elements whose gain is a function of one cosine, as in :mod:`ratorch.model.pattern`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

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
from ratorch.model.pattern import MIN_COSINE, CosinePattern, amplitude, beam_width, slope

if TYPE_CHECKING:
    from ratorch.backends.llvm.link import Side

# Weaker gains count as zero, since their products would be denormal numbers, which are slow.
_FAINTEST = 1e-60
# A whole power is a product of squares. Those of directivities up to 8 are spelt out, for speed.
_USUAL_BITS, _WHOLE_BITS = 3, 16
# So many samples are within 1e-5 of a lobe as narrow as cos^100, and fit the second-level cache.
_INTERVALS = 2**15


class Symmetric:
    """What the elements below have in common."""

    def gain_and_slope(self, cosine: Value) -> tuple[Value, Value]:
        """The amplitude and its derivative in the cosine, in each lane."""
        raise NotImplementedError

    @property
    def kind(self) -> type:
        """What an orientation is."""
        return Vector

    @property
    def ports(self) -> int:
        """Known while tracing, so that loops over the ports vanish."""
        return 1

    def gain(self, boresights: Vector, row: Any) -> Callable[[Vector, Vector], Value]:
        """The gains at the boresight in each lane, as a function of a ray and its unused axis."""
        return lambda ray, axis: self.gain_and_slope(boresights.dot(ray))[0]

    def look(self, side: "Side", boresights: Array, rays: Value) -> None:
        """Fill the side's gains, and their slopes."""
        for r in loop(rays):
            target = side.targets[r]
            for a in lanes(boresights.shape[0]):
                cosine = boresights[a].dot(target - side.origins[a]) * side.nearness[r, a]
                side.gains[r, a], side.slopes[r, a] = self.gain_and_slope(cosine)

    def pull(
        self, side: "Side", boresights: Array, rays: Value, by_gain: Array, out: Array
    ) -> None:
        """Add the gradient, given ``by_gain`` the derivative in each gain."""
        for first in loop(rays, step=WIDTH):
            for a in lanes(boresights.shape[0]):
                gradient = VectorVariable(out[a])
                for r in loop(minimum(first + WIDTH, rays), start=first):
                    weight = where(a.real, by_gain[r, a] * side.slopes[r, a], 0.0)
                    gradient += side.ray(r, a) * weight
                out[a] = gradient


class _Power(NamedTuple):
    directivity: Any
    peak: Any
    whole: Any
    edge: Any


class Cosine(Symmetric, _Power):
    """``peak * cos^directivity``.

    Attributes:
        whole: ``directivity - 1`` if that is a small whole number, and else negative.
        edge: The cosine at which the lobe ends.
    """

    @classmethod
    def of(cls, pattern: nn.Module) -> "Cosine":
        """The twin of a cosine pattern, or else of the isotropic one."""
        if not isinstance(pattern, CosinePattern):
            return cls(0.0, 1.0, -1, -2.0)
        p = pattern.directivity
        power = int(p) - 1 if p.is_integer() and p < 2**_WHOLE_BITS else -1
        return cls(p, pattern.peak, power, _FAINTEST ** (1 / p) if p else 0.0)

    @property
    def width(self) -> Value:
        """The squared width of the lobe."""
        return clamp(1.0 / self.directivity, 1e-4, 1.0)

    def gain_and_slope(self, cosine: Value) -> tuple[Value, Value]:
        lit = cosine > self.edge
        base = Variable(where(lit, cosine, 1.0))
        reduced = Variable(where(lit, self.peak, ZEROS))
        with when(self.whole >= 0):
            square = Variable(base)

            def include(bit: Any) -> None:
                reduced.set(where(((self.whole >> bit) & 1).equals(1), reduced * square, reduced))
                square.set(square**2)

            for usual in range(_USUAL_BITS):
                include(usual)
            for bit in loop(_WHOLE_BITS, start=_USUAL_BITS):
                leave_if((self.whole >> bit).equals(0))
                include(bit)
        with when(self.whole < 0):
            base.set(maximum(base, MIN_COSINE))
            reduced.set(reduced * exp((self.directivity - 1.0) * log(base)))
        return reduced * base, self.directivity * reduced


class _Samples(NamedTuple):
    gains: Any
    slopes: Any
    width: Any
    # It has no closed form that depends on a directivity.
    directivity: Any = 0.0


class Sampled(Symmetric, _Samples):
    """Any module of the cosine, interpolated between evenly spaced samples from -1 to 1."""

    @classmethod
    def of(cls, pattern: nn.Module) -> "Sampled":
        """The samples of ``pattern``, as it is now."""
        # At exactly one, the cosine is clamped and has no slope.
        edge = 1 - 1e-12
        cosines = torch.linspace(-edge, edge, _INTERVALS + 1, dtype=torch.float64, device="cpu")
        gains, slopes = (own(pattern, cosines).detach() for own in (amplitude, slope))
        gains, slopes = (own.masked_fill(own.abs() < _FAINTEST, 0) for own in (gains, slopes))
        return cls(gains, slopes, float(beam_width(pattern, cosines)))

    def gain_and_slope(self, cosine: Value) -> tuple[Value, Value]:
        place = clamp((cosine + 1.0) * (_INTERVALS / 2), 0.0, float(_INTERVALS))
        below = minimum(floor(place), _INTERVALS - 1.0)
        low, high = (self.gains.gather(whole(below) + step) for step in (0, 1))
        return low + (high - low) * (place - below), self.slopes.gather(whole(floor(place + 0.5)))
