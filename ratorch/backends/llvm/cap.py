"""The spherical cap of feasible boresights, eq. (36). The torch twin is :mod:`ratorch.model.cap`.

An orientation is a ``Vector``, or an ``Orientation`` if it has a roll. The roll is unconstrained.
"""

import math
import sys
from typing import Any, NamedTuple

from ratorch.backends.llvm.jit.algebra import Vector
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import maximum, where

NORMAL = Vector(0.0, 0.0, 1.0)
ZERO = Vector(0.0, 0.0, 0.0)
# A length that changes no result, but whose square is still a normal floating-point number.
_TINY = sys.float_info.min**0.3


class CapConstraint(NamedTuple):
    """The constraint ``|f| = 1, f_z >= cos(max_zenith)`` on a boresight ``f``."""

    tan_max_zenith: Any

    @classmethod
    def of(cls, max_zenith: float) -> "CapConstraint":
        """Return the cap with the half-angle ``max_zenith`` [rad]."""
        return cls(math.tan(max_zenith) if max_zenith >= 1e-9 else 0.0)

    def project(self, vector: Vector) -> Any:
        """Return the boresight on the cap that is nearest in angle to ``vector``, eq. (77).

        A vector outside the cap is raised to the cone of its rim, and then normalised. The tiny
        offsets send a zero vector to the normal, and one that points straight back to the rim.
        """
        x = vector.x + where(vector.z < 0.0, _TINY, 0.0)
        y = vector.y
        radius_squared = maximum(x**2 + y**2, _TINY**2)
        z_on_rim = sqrt(radius_squared) * (1.0 / self.tan_max_zenith)
        z = maximum(vector.z + _TINY**0.75, z_on_rim)
        nearest = Vector(x, y, z) * (1.0 / sqrt(radius_squared + z**2))
        return _with_roll_of(vector, nearest.where(self.tan_max_zenith > 0.0, NORMAL))


def unit(vector: Vector) -> Any:
    """Scale ``vector`` to length one. A zero vector stays zero."""
    return vector * (1.0 / sqrt(maximum(vector.dot(vector), _TINY**2)))


def retract(orientation: Vector) -> Any:
    """Scale the boresight of ``orientation`` to length one: the retraction of eq. (47)."""
    return _with_roll_of(orientation, unit(orientation.boresight))


def tangent(orientation: Vector, vector: Vector) -> Any:
    """Project ``vector`` on the sphere's tangent plane: ``(I - f f^T) vector``, eq. (42)."""
    boresight = orientation.boresight
    radial_part = boresight * boresight.dot(vector.boresight)
    return vector - radial_part.like(vector)


def _with_roll_of(orientation: Vector, boresight: Vector) -> Any:
    return boresight.like(orientation, getattr(orientation, "roll", None))
