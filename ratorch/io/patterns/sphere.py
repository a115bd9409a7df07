"""From gains at any angles to the regular grid of a ``TablePattern``. Angles are in degrees."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.readers.doubts import doubt

Array = NDArray[Any]
# The coarsest that holds all of a file's angles is taken, or else the finest.
_STEPS = (1.0, 0.5, 0.25)
_WIDEST_GAP = 90.0


def grid(zenith: Array, azimuth: Array) -> tuple[Array, Array]:
    """The zenith angles and azimuths of a grid that is fine enough for those given."""
    down, around = (
        next((step for step in _STEPS if not (angles % step).any()), _STEPS[-1])
        for angles in (zenith, azimuth)
    )
    return np.arange(0, 180 + down, down), np.arange(0, 360, around)


def wrapped(name: str, angles: Array) -> Array:
    """``angles`` from 0 up to 360."""
    if not (np.abs(angles) <= 360).all():
        raise InputError(f"{name} must be within -360 to 360 degrees")
    # Rounding makes -0.1 and 359.9 one angle.
    return (angles % 360).round(4) % 360


def check_gaps(name: str, angles: Array, turn: bool) -> None:
    """Refuse sorted ``angles`` with a part missing. With ``turn``, they must go once round."""
    gaps = np.diff(np.append(angles, angles[0] + 360) if turn else angles)
    gap = f"{name} has no value for {gaps.max():g} degrees after {angles[gaps.argmax()]:g}"
    if gaps.max() > _WIDEST_GAP:
        raise InputError(f"{gap}: give all directions, in degrees")
    if gaps.max() > max(4 * np.median(gaps), 10):
        doubt(f"{gap}, so the gains there are interpolated")


def distinct(name: str, places: Array, levels: Array) -> tuple[Array, Array]:
    """Each of ``places`` once, sorted, with its level [dB]. Files repeat 0 degrees as 360."""
    unique, first, inverse = np.unique(places, return_index=True, return_inverse=True)
    # Against the strongest, since two deep nulls are the same whatever their decibels.
    amplitudes = 10 ** ((levels - levels.max()) / 20)
    if (np.abs(amplitudes - amplitudes[first][inverse]) > 0.05).any():
        raise InputError(
            f"{name} has different values for one direction: keep one frequency and one port"
        )
    return unique, levels[first]
