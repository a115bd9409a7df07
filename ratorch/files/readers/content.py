"""What every reader of scenes returns, and the checks that they share."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.model.cap import from_angles
from ratorch.model.propagation import Paths

ANGLES = ("theta_t", "phi_t", "theta_r", "phi_r")
_ROUNDING = 1e-3


class Points(NamedTuple):
    """Scatterers as a file gives them. The scenario supplies the rest."""

    positions: NDArray[np.float64]
    rcs: NDArray[np.float64] | None
    phases: NDArray[np.float64] | float
    valid: NDArray[np.bool_] | bool


class Reading(NamedTuple):
    """The content of a source of scenes, and the frequency that it states, if any [Hz]."""

    content: Points | Paths
    frequency: float | None = None


def traced_paths(
    gains: NDArray[Any], angles: list[NDArray[Any]], valid: Any, delays: NDArray[Any] | None
) -> Paths:
    """Paths from gains ``[B, L]`` and the four ``ANGLES`` [rad]."""
    used = np.broadcast_to(valid, gains.shape)
    for name, values in zip(("a", *ANGLES), (gains, *angles), strict=True):
        if not np.isfinite(values[used]).all():
            raise InputError(f"{name} holds NaN or infinity; mark padding with the key 'valid'")
    for name, values in zip(ANGLES, angles, strict=True):
        zenith = name.startswith("theta")
        if (top := np.abs(values[used]).max(initial=0)) > (2 - zenith) * math.pi + _ROUNDING:
            raise InputError(f"{name} reaches {top:.4g}, so it looks like degrees: give radians")
        if zenith and values[used].min(initial=0) < -_ROUNDING:
            raise InputError(f"{name} is negative: give the zenith angle from +z, not an elevation")
    theta_t, phi_t, theta_r, phi_r = (
        torch.tensor(a, dtype=torch.float64, device="cpu") for a in angles
    )
    return Paths(
        gains, from_angles(theta_t, phi_t), from_angles(theta_r, phi_r), used.copy(), delays
    )


def check_radians(name: str, phases: NDArray[np.float64]) -> None:
    """Refuse phases that pass a full turn in radians but not in degrees."""
    top = np.abs(phases[np.isfinite(phases)]).max(initial=0)
    if 2 * math.pi + 0.02 < top <= 360:
        raise InputError(
            f"{name} reaches {top:.4g}, so it looks like degrees: give radians within one turn"
        )


def select(receivers: Any, count: int) -> NDArray[np.intp]:
    """Indices of the ``receivers`` chosen by an index, a list, a slice or a mask; None is all."""
    try:
        chosen = np.arange(count)[slice(None) if receivers is None else receivers]
    except (IndexError, TypeError, ValueError):
        raise InputError(
            f"receivers must be indices from 0 to {count - 1}, not {receivers}"
        ) from None
    return np.reshape(chosen, -1)
