"""Turns the samples in a pattern file into gains on a regular grid over the sphere."""

from collections.abc import Iterable

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import defer_warning

_GRID_STEPS = (1.0, 0.5, 0.25)
_MAX_GAP = 90.0
# A pattern changes little when the frequency changes by this fraction.
_FREQUENCY_TOLERANCE = 0.02


def interpolate_samples(zenith: Array, azimuth: Array, gains: Array) -> Array:
    """Interpolate ``gains`` [dBi] onto a regular grid, linearly in amplitude.

    The three vectors have one entry for each pair of the file's angles, in any order. A single
    azimuth stands for all.
    """
    if not (gains < 200).all():
        raise InputError("the gains must be numbers below 200 dBi, and no NaN")
    if not np.isfinite(gains).any():
        raise InputError("it holds no gains")
    zeniths, row = np.unique(zenith.round(4), return_inverse=True)
    azimuths, column = np.unique(wrap_angles("azimuth_deg", azimuth), return_inverse=True)
    if (zeniths[0], zeniths[-1]) != (0, 180):
        raise InputError(
            f"its zenith angles run from {zeniths[0]:g} to {zeniths[-1]:g}: give the whole sphere, "
            "with zenith angles from 0 to 180 degrees, or elevations from -90 to 90"
        )
    check_gaps("zenith_deg", zeniths, periodic=False)
    if len(azimuths) > 1:
        check_gaps("azimuth_deg", azimuths, periodic=True)
    directions, gains = merge_repeats("the gain", row * len(azimuths) + column, gains)
    if len(directions) != len(zeniths) * len(azimuths):
        raise InputError(
            f"it has {len(directions):,} directions, but needs one for each pair of its "
            f"{len(zeniths):,} zenith angles and {len(azimuths):,} azimuths"
        )
    if abs(gains.max()) < 0.005 and np.median(gains) < -3:
        defer_warning(
            "its peak is 0 dBi, as that of a normalised pattern is: add the antenna's gain"
        )
    amplitudes = 10 ** (gains.reshape(len(zeniths), len(azimuths)) / 20)
    grid_zeniths, grid_azimuths = choose_grid(zeniths, azimuths)
    rows = np.array([np.interp(grid_azimuths, azimuths, cut, period=360) for cut in amplitudes])
    return 20 * np.log10([np.interp(grid_zeniths, zeniths, cut) for cut in rows.T]).T


def interpolate_far_field(theta: Array, phi: Array, gains: Array) -> Array:
    """Interpolate a field solver's samples, whose theta may run from -180 or up to 360.

    A negative ``theta`` is the direction ``(-theta, phi + 180)``.
    """
    limits.check(len(gains), limits.PATTERN_GAINS, "gains")
    if not (np.abs(theta) <= 360).all() or not (np.abs(phi) <= 360).all():
        raise InputError("theta and phi must be within -360 to 360 degrees")
    theta = theta.round(4) % 360
    beyond_pole = theta > 180
    if beyond_pole.any():
        theta = np.where(beyond_pole, 360 - theta, theta)
        phi = np.where(beyond_pole, phi + 180, phi)
        # Each cut passes through the poles, so a sample there belongs to both of its halves.
        at_pole = theta % 180 == 0
        theta = np.append(theta, theta[at_pole])
        phi = np.append(phi, phi[at_pole] + 180)
        gains = np.append(gains, gains[at_pole])
    if len(np.unique(phi % 180)) < 2:
        raise InputError("it holds at most one cut: export the whole sphere, with all phi")
    return interpolate_samples(theta, phi % 360, gains)


def choose_grid(zeniths: Array, azimuths: Array) -> tuple[Array, Array]:
    """Return the angles of the coarsest grid that includes a file's angles, or of the finest."""
    zenith_step, azimuth_step = _choose_step(zeniths), _choose_step(azimuths)
    return np.arange(0, 180 + zenith_step, zenith_step), np.arange(0, 360, azimuth_step)


def _choose_step(angles: Array) -> float:
    for step in _GRID_STEPS:
        if not (angles % step).any():
            return step
    return _GRID_STEPS[-1]


def wrap_angles(name: str, angles: Array) -> Array:
    """Bring ``angles`` into the range from 0 up to 360."""
    if not (np.abs(angles) <= 360).all():
        raise InputError(f"{name} must be within -360 to 360 degrees")
    # Rounding makes -0.1 and 359.9 exactly equal.
    return (angles % 360).round(4) % 360


def check_gaps(name: str, angles: Array, periodic: bool) -> None:
    """Refuse sorted ``angles`` with a large part missing, and warn about a smaller gap."""
    gaps = np.diff(np.append(angles, angles[0] + 360) if periodic else angles)
    gap = f"{name} has no value for {gaps.max():g} degrees after {angles[gaps.argmax()]:g}"
    if gaps.max() > _MAX_GAP:
        raise InputError(f"{gap}: give all directions, in degrees")
    if gaps.max() > max(4 * np.median(gaps), 10):
        defer_warning(f"{gap}, so the gains there are interpolated")


def merge_repeats(name: str, directions: Array, gains: Array) -> tuple[Array, Array]:
    """Sort ``directions``, and keep one gain [dB] for each. Many files repeat 0 degrees as 360."""
    unique, first, inverse = np.unique(directions, return_index=True, return_inverse=True)
    # Amplitudes are compared, because two deep nulls may differ by many decibels.
    amplitudes = 10 ** ((gains - gains.max()) / 20)
    if (np.abs(amplitudes - amplitudes[first][inverse]) > 0.05).any():
        raise InputError(
            f"{name} has different values for one direction: keep one frequency and one port"
        )
    return unique, gains[first]


def choose_frequency(available: Iterable[float], wanted: float | None) -> float:
    """Return the one of a file's frequencies that is nearest to ``wanted`` [Hz]."""
    frequencies = sorted(set(available))
    listed = ", ".join(f"{frequency / 1e9:.7g}" for frequency in frequencies[:12])
    if len(frequencies) > 12:
        listed += f", ..., {frequencies[-1] / 1e9:.7g}"
    if wanted is None:
        if len(frequencies) > 1:
            raise InputError(
                f"it has patterns at {listed} GHz: choose one, as in "
                f"load_pattern(path, frequency={frequencies[0] / 1e9:.7g}e9)"
            )
        return frequencies[0]
    nearest = min(frequencies, key=lambda frequency: abs(frequency - wanted))
    if abs(nearest - wanted) > _FREQUENCY_TOLERANCE * wanted:
        defer_warning(
            f"it has no pattern at {wanted / 1e9:.7g} GHz, only at {listed} GHz, so the one at "
            f"{nearest / 1e9:.7g} GHz is used: if that is meant, state it as the panel's "
            "pattern_frequency_hz, or as frequency in load_pattern"
        )
    return nearest


def to_dbi(power_gains: Array) -> Array:
    """Convert linear power gains to dBi."""
    if (power_gains < 0).any():
        raise InputError("its gains are stated to be linear, but some are negative")
    return 10 * np.log10(power_gains)


def add_power_gains(components_dbi: Array) -> Array:
    """Add the gains ``[2, ...]`` of two orthogonal polarisations to the total gain [dBi]."""
    return to_dbi((10 ** (components_dbi / 10)).sum(0))


def warn_polarisation_dropped() -> None:
    """Say that only the total gain of a polarised file is kept."""
    defer_warning(
        "its polarisation and phases are dropped, and only the total gain is used: "
        "the panel's key polarisation gives the ports"
    )
