"""The cosine pattern, as in :mod:`ratorch.model.pattern`."""

from typing import Any, NamedTuple

from ratorch.jit.flow import leave_if, loop, when
from ratorch.jit.functions import exp, log
from ratorch.jit.values import ZEROS, Value, Variable, maximum, where
from ratorch.model.pattern import LOBE_FLOOR, CosinePattern

# Weaker gains count as zero, since their products would be denormal numbers, which are slow.
_FAINTEST = 1e-60
# A whole power is a product of squares. Those of directivities up to 8 are spelt out, for speed.
_USUAL_BITS, _WHOLE_BITS = 3, 16


class Cosine(NamedTuple):
    """``peak * cos^directivity``.

    Attributes:
        whole: ``directivity - 1`` if that is a small whole number, and else negative.
        edge: The cosine at which the lobe ends.
    """

    directivity: Any
    peak: Any
    whole: Any
    edge: Any

    @classmethod
    def of(cls, pattern: CosinePattern) -> "Cosine":
        """The twin of ``pattern``."""
        p = pattern.directivity
        whole = int(p) - 1 if p.is_integer() and p < 2**_WHOLE_BITS else -1
        return cls(p, pattern.peak, whole, _FAINTEST ** (1 / p) if p else 0.0)

    def gain_and_slope(self, cosine: Value) -> tuple[Value, Value]:
        """The amplitude and its derivative in the cosine, in each lane."""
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
            base.set(maximum(base, LOBE_FLOOR))
            reduced.set(reduced * exp((self.directivity - 1.0) * log(base)))
        return reduced * base, self.directivity * reduced
