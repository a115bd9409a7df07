"""The data that every reader of scenes returns, and helpers that the readers share."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import Array
from ratorch.model.cap import from_angles
from ratorch.model.propagation import Paths

ANGLES = ("theta_t", "phi_t", "theta_r", "phi_r")
"""The zenith angle and the azimuth of departure, and then those of arrival."""
ANGLE_TOLERANCE = 1e-3
"""How far the rounding in a file may take an angle past its range [rad]."""
FULL_TURN = 2 * math.pi + 0.02
"""The largest angle of one turn [rad]. It allows for a turn that was typed as 6.3."""
BLOCKED = -1
"""In place of a scene's index, a link that the source leaves out because it has no path."""


class ScattererData(NamedTuple):
    """Scatterers as a file gives them. The scenario supplies whatever is missing.

    Attributes:
        positions: ``[B, D, 3]`` in the global frame [m].
        rcs: ``[B, D]`` radar cross sections [m^2].
        phases: ``[B, D]`` [rad].
        valid: ``[B, D]``, false for padding.
        matrices: ``[B, D, 2, 2]`` polarisation matrices.
    """

    positions: NDArray[np.float64]
    rcs: NDArray[np.float64] | None
    phases: NDArray[np.float64] | float
    valid: NDArray[np.bool_] | bool
    matrices: NDArray[np.complex128] | None = None


class PathData(NamedTuple):
    """Traced paths as a source gives them. ``gains.build_paths`` makes the model's paths of them.

    Attributes:
        gains: ``[B, L]`` or ``[B, L, 2, 2]`` amplitudes, real or complex.
        angles: The four ``ANGLES``, each ``[B, L]`` [rad].
        valid: ``[B, L]``, false for padding.
        delays: ``[B, L]`` [s].
        phases: The gains are multiplied by ``exp(j phases)``, which has their shape [rad].
        carrier_included: Whether the phases include the carrier phase, if the source says so.
        phaseless: Whether the source has powers only.
        assumed_dbm: The transmit power that was assumed, if the source has received powers.
        calibrated: Whether the gains are known to be those of the channel, with no offset.
    """

    gains: Array
    angles: list[Array]
    valid: NDArray[np.bool_]
    delays: Array | None = None
    phases: Array | None = None
    carrier_included: bool | None = None
    phaseless: bool = False
    assumed_dbm: float | None = None
    calibrated: bool = False

    def of_scenes(self, rows: NDArray[np.intp]) -> "PathData":
        """Return the paths of the scenes with the indices ``rows``, which may be ``BLOCKED``."""
        return self._replace(
            gains=self.gains[rows],
            angles=[angle[rows] for angle in self.angles],
            valid=self.valid[rows] & (rows != BLOCKED)[:, None],
            delays=None if self.delays is None else self.delays[rows],
            phases=None if self.phases is None else self.phases[rows],
        )


class LinkLabels(NamedTuple):
    """What a source calls the drop, the transmitter and the receiver of each scene, if anything.

    Attributes:
        size: The number of scenes.
        have_order: Whether the order of the scenes may be meant. That of shuffled rows is not.
        is_grid: Whether the transmitters are an axis of an array. Each needs a station then.
    """

    size: int
    scene: list[str] | None = None
    transmitter: list[str] | None = None
    receiver: list[str] | None = None
    have_order: bool = True
    is_grid: bool = False

    @classmethod
    def of_grid(cls, receivers: int, transmitters: int) -> "LinkLabels":
        """Label scenes that hold all transmitters of one receiver, and then those of the next."""
        rx, tx = np.indices((receivers, transmitters)).reshape(2, -1).astype(str).tolist()
        return cls(len(rx), None, tx, rx, is_grid=True)


class SourceData(NamedTuple):
    """All that a source of scenes states.

    Attributes:
        frequency: Its carrier frequency [Hz].
        mentioned: The frequencies in its title or comments, which may be the carrier [Hz].
        labels: The ends of its links, if it names them.
    """

    content: ScattererData | PathData
    frequency: float | None = None
    mentioned: tuple[float, ...] = ()
    labels: LinkLabels | None = None


def traced_paths(
    gains: Array, angles: list[Array], valid: Array | bool, delays: Array | None
) -> Paths:
    """Build paths from gains ``[B, L]`` or ``[B, L, 2, 2]``, and the four ``ANGLES`` [rad]."""
    mask = np.broadcast_to(valid, gains.shape[:2]).copy()
    for name, values in zip(("a", *ANGLES), (path_magnitudes(gains), *angles), strict=True):
        not_finite = mask & ~np.isfinite(values)
        if not_finite.any():
            scene, path = np.argwhere(not_finite)[0]
            raise InputError(
                f"{name} holds NaN or infinity at scene {scene}, path {path}: pad with NaN in the "
                "gain and all four angles, or mark padding with the key 'valid'"
            )
    for name, values in zip(ANGLES, angles, strict=True):
        is_zenith = name.startswith("theta")
        largest = largest_magnitude(values[mask])
        if largest > (math.pi if is_zenith else 2 * math.pi) + ANGLE_TOLERANCE:
            raise InputError(
                f"{name} reaches {largest:.4g}, so it looks like degrees: give radians"
            )
        if is_zenith and values[mask].min(initial=0) < -ANGLE_TOLERANCE:
            raise InputError(f"{name} is negative: give the zenith angle from +z, not an elevation")
    theta_t, phi_t, theta_r, phi_r = (
        torch.tensor(angle, dtype=torch.float64, device="cpu") for angle in angles
    )
    return Paths(gains, from_angles(theta_t, phi_t), from_angles(theta_r, phi_r), mask, delays)


def mask_from_lengths(lengths: Sequence[int], scatterers: bool = False) -> NDArray[np.bool_]:
    """Return a mask ``[B, L]`` that is true for the first ``lengths[b]`` entries of scene ``b``."""
    longest = max(lengths, default=0)
    limits.check_scenes(len(lengths), longest, scatterers)
    return np.arange(longest) < np.array(lengths, int)[:, None]


def pad_scenes(values: Array, present: NDArray[np.bool_]) -> Array:
    """Spread the ``values`` ``[total, ...]`` of all scenes, in order, over ``[B, L, ...]``.

    The entries where the mask ``present`` is false are zero.
    """
    padded = np.zeros((*present.shape, *values.shape[1:]), values.dtype)
    padded[present] = values
    return padded


def path_magnitudes(gains: Array) -> NDArray[np.float64]:
    """Return the magnitude ``[B, L]`` of each gain, or of the largest entry of each matrix."""
    return np.abs(gains).max((2, 3)) if gains.ndim == 4 else np.abs(gains)


def largest_magnitude(values: Array) -> float:
    """Return the largest magnitude among the finite ``values``, or 0 if there is none."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def looks_like_degrees(angles: Array) -> bool:
    """Tell whether ``angles`` pass a full turn as radians, but not as degrees."""
    return FULL_TURN < largest_magnitude(angles) <= 360


def check_radians(name: str, phases: Array) -> None:
    """Refuse phases that look like degrees."""
    if looks_like_degrees(phases):
        raise InputError(
            f"{name} reaches {largest_magnitude(phases):.4g}, so it looks like degrees: "
            "give radians within one turn"
        )


def as_booleans(name: str, values: Any) -> Any:
    """Convert ones and zeros to true and false, and refuse any other value."""
    if not np.isin(values, (0, 1)).all():
        raise InputError(f"{name} must hold only true and false, or 1 and 0")
    return values == 1


def select_receivers(receivers: Any, count: int) -> NDArray[np.intp]:
    """Return the indices that an index, a list, a slice or a mask chooses. None chooses all."""
    try:
        indices = np.arange(count)[slice(None) if receivers is None else receivers]
    except (IndexError, TypeError, ValueError):
        raise InputError(
            f"receivers must be indices from 0 to {count - 1}, not {receivers}"
        ) from None
    return np.reshape(indices, -1)
