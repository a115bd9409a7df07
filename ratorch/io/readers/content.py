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
ROUNDING = 1e-3
# With room for a turn that was typed as 6.3.
FULL_TURN = 2 * math.pi + 0.02


class Points(NamedTuple):
    """Scatterers as a file gives them. The scenario supplies the rest."""

    positions: NDArray[np.float64]
    rcs: NDArray[np.float64] | None
    phases: NDArray[np.float64] | float
    valid: NDArray[np.bool_] | bool
    matrices: NDArray[np.complex128] | None = None


class Traced(NamedTuple):
    """Traced paths as a source gives them, each field ``[B, L]``; see ``gains.finished``.

    Attributes:
        gains: Amplitudes, complex or to go with ``phases``. Both may be ``[B, L, 2, 2]``.
        angles: The four ``ANGLES`` [rad].
        delays: [s]
        phases: To add to the gains' own [rad].
        carrier_included: Whether the phases hold the carrier's, if the source says.
        phaseless: The source has powers only.
        assumed_dbm: The source has received powers, and this transmit power was assumed.
    """

    gains: NDArray[Any]
    angles: list[NDArray[Any]]
    valid: NDArray[np.bool_]
    delays: NDArray[Any] | None = None
    phases: NDArray[Any] | None = None
    carrier_included: bool | None = None
    phaseless: bool = False
    assumed_dbm: float | None = None

    def of_scenes(self, rows: NDArray[np.intp]) -> "Traced":
        """The paths of some scenes."""
        fields: dict[str, Any] = {
            name: value[rows] for name, value in self._asdict().items() if hasattr(value, "shape")
        }
        return self._replace(angles=[angle[rows] for angle in self.angles], **fields)


class Reading(NamedTuple):
    """The content of a source of scenes.

    Attributes:
        frequency: The carrier that the source states [Hz].
        mentioned: Frequencies in its title or comments, which may be the carrier [Hz].
    """

    content: Points | Traced
    frequency: float | None = None
    mentioned: tuple[float, ...] = ()


def traced_paths(
    gains: NDArray[Any], angles: list[NDArray[Any]], valid: Any, delays: NDArray[Any] | None
) -> Paths:
    """Paths from gains ``[B, L]`` or ``[B, L, 2, 2]`` and the four ``ANGLES`` [rad]."""
    used = np.broadcast_to(valid, gains.shape[:2])
    for name, values in zip(("a", *ANGLES), (strongest_entry(gains), *angles), strict=True):
        if (bad := used & ~np.isfinite(values)).any():
            scene, path = np.argwhere(bad)[0][:2]
            raise InputError(
                f"{name} holds NaN or infinity at scene {scene}, path {path}: pad with NaN in the "
                "gain and all four angles, or mark padding with the key 'valid'"
            )
    for name, values in zip(ANGLES, angles, strict=True):
        zenith = name.startswith("theta")
        if (top := np.abs(values[used]).max(initial=0)) > (2 - zenith) * math.pi + ROUNDING:
            raise InputError(f"{name} reaches {top:.4g}, so it looks like degrees: give radians")
        if zenith and values[used].min(initial=0) < -ROUNDING:
            raise InputError(f"{name} is negative: give the zenith angle from +z, not an elevation")
    theta_t, phi_t, theta_r, phi_r = (
        torch.tensor(a, dtype=torch.float64, device="cpu") for a in angles
    )
    return Paths(
        gains, from_angles(theta_t, phi_t), from_angles(theta_r, phi_r), used.copy(), delays
    )


def strongest_entry(gains: NDArray[Any]) -> NDArray[np.float64]:
    """``[B, L]`` the size of each gain, or of the largest entry of each matrix."""
    return np.abs(gains).max((2, 3)) if gains.ndim == 4 else np.abs(gains)


def largest(values: NDArray[Any]) -> float:
    """The largest finite magnitude."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def like_degrees(angles: NDArray[np.float64]) -> bool:
    """Whether ``angles`` pass a full turn in radians but not in degrees."""
    return FULL_TURN < largest(angles) <= 360


def check_radians(name: str, phases: NDArray[np.float64]) -> None:
    """Refuse phases that look like degrees."""
    if like_degrees(phases):
        raise InputError(
            f"{name} reaches {largest(phases):.4g}, so it looks like degrees: "
            "give radians within one turn"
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
