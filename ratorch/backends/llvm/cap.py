"""The cap of reachable boresights, as in :mod:`ratorch.model.cap`."""

import math
import sys
from typing import Any, NamedTuple

from ratorch.backends.llvm.jit.algebra import Vector
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import maximum, where

NORMAL = Vector(0.0, 0.0, 1.0)
ZERO = Vector(0.0, 0.0, 0.0)
_NUDGE = sys.float_info.min**0.3


class Cap(NamedTuple):
    """A cap, by the tangent of its half-angle."""

    opening: Any

    @classmethod
    def of(cls, max_zenith: float) -> "Cap":
        """The cap of this half-angle [rad]."""
        return cls(math.tan(max_zenith) if max_zenith >= 1e-9 else 0.0)

    def project(self, vector: Vector) -> Any:
        """The boresight on the cap that is nearest to ``vector`` in angle."""
        x, y = vector.x + where(vector.z < 0.0, _NUDGE, 0.0), vector.y
        across = maximum(x**2 + y**2, _NUDGE**2)
        z = maximum(vector.z + _NUDGE**0.75, sqrt(across) * (1.0 / self.opening))
        nearest = (Vector(x, y, z) * (1.0 / sqrt(across + z**2))).where(self.opening > 0.0, NORMAL)
        return nearest.like(vector, getattr(vector, "roll", None))


def unit(vector: Vector) -> Any:
    """``vector`` scaled to length one. A zero vector stays zero."""
    return vector * (1.0 / sqrt(maximum(vector.dot(vector), _NUDGE**2)))


def normalised(orientation: Vector) -> Any:
    """``orientation`` with a unit boresight."""
    return unit(orientation.boresight).like(orientation, getattr(orientation, "roll", None))


def tangent(orientation: Vector, vector: Vector) -> Any:
    """The part of ``vector`` that turns ``orientation`` without stretching its boresight."""
    boresight = orientation.boresight
    return vector - (boresight * boresight.dot(vector.boresight)).like(vector)
