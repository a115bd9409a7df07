"""Turns the samples in a pattern file into gains on a regular grid over the sphere."""

from collections.abc import Iterable

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import defer_warning

_GRID_STEPS = (1.0, 0.5, 0.25)
_MAX_GAP = 90.0
# Cuts that are at least this far apart say little about the directions between them.
_SPARSE_GAP = 45.0
# Two samples of one direction may differ by this fraction of the peak amplitude.
_REPEAT_TOLERANCE = 0.05
# The same for a pole. Past the first fraction it is doubtful, and past the second it is not one.
_POLE_TOLERANCE, _MAX_POLE_SPREAD = 0.1, 0.3
# A half sphere that radiates this fraction of the fed power leaves little for the other half.
_MIN_HALF_SPHERE_EFFICIENCY = 0.7
_FREE_SPACE_IMPEDANCE = 376.730313
# A pattern changes little when the frequency changes by this fraction.
_FREQUENCY_TOLERANCE = 0.02


def interpolate_far_field(theta: Array, phi: Array, gains: Array) -> Array:
    """Interpolate a field solver's samples, as :func:`interpolate_samples` does.

    A solver exports any directions that it is asked for, so one cut does not stand for all. Its
    total gain at a pole does not depend on phi, unless the angles are of another kind.
    """
    limits.check(len(gains), limits.PATTERN_GAINS, "gains")
    if len(np.unique(wrap_angles("phi", phi) % 180)) < 2:
        raise InputError("it holds at most one cut: export the whole sphere, with all phi")
    return interpolate_samples(theta, phi, gains, exact_poles=True)


def interpolate_samples(
    zenith: Array, azimuth: Array, gains: Array, exact_poles: bool = False
) -> Array:
    """Interpolate ``gains`` [dBi] onto a regular grid, linearly in amplitude.

    The three vectors have one entry for each pair of the file's angles, in any order. The zenith
    angles may run from -180 or up to 360. A single azimuth stands for all. If the samples end at
    the horizon, as over an infinite ground plane, the gain beyond it is zero.

    Args:
        exact_poles: Whether to refuse a gain at a pole that varies much with the azimuth.
    """
    if not (gains < 200).all():
        raise InputError("the gains must be numbers below 200 dBi, and no NaN")
    if not np.isfinite(gains).any():
        raise InputError("it holds no gains")
    zenith, azimuth = wrap_angles("zenith_deg", zenith), wrap_angles("azimuth_deg", azimuth)
    is_one_cut = len(np.unique(azimuth)) == 1
    _check_poles(zenith, azimuth, gains, exact_poles)
    zenith, azimuth, gains = _fold_at_poles(zenith, azimuth, gains)
    zeniths, row = np.unique(zenith, return_inverse=True)
    azimuths, column = np.unique(azimuth, return_inverse=True)
    _check_coverage(zeniths, azimuths[:1] if is_one_cut else azimuths)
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
    if is_one_cut and np.ptp(amplitudes, axis=1).max() > _REPEAT_TOLERANCE * amplitudes.max():
        defer_warning(
            "it holds one cut, whose two halves differ, so the gains at all other azimuths are "
            "interpolated between them: give the whole sphere"
        )
    grid_zeniths, grid_azimuths = choose_grid(zeniths, azimuths)
    rows = np.array([np.interp(grid_azimuths, azimuths, cut, period=360) for cut in amplitudes])
    grid = 20 * np.log10([np.interp(grid_zeniths, zeniths, cut, 0, 0) for cut in rows.T]).T
    if np.ptp(zeniths) < 180 and mean_gain(grid) < _MIN_HALF_SPHERE_EFFICIENCY:
        defer_warning(
            f"it covers half the sphere, which gets only {mean_gain(grid):.0%} of the fed power, "
            "and the other half gets none: unless that is a ground plane, give the whole sphere"
        )
    return grid


def _check_poles(zenith: Array, azimuth: Array, gains: Array, exact: bool) -> None:
    """Object to a gain at a pole that varies with the azimuth, since a pole is one direction."""
    for pole in (0, 180):
        # Samples that repeat an azimuth have a check of their own.
        _, first = np.unique(azimuth[zenith == pole], return_index=True)
        at_pole = gains[zenith == pole][first]
        spread = np.ptp(10 ** ((at_pole - gains.max()) / 20)) if len(first) else 0
        if spread > _POLE_TOLERANCE:
            message = (
                f"its gain at the pole theta = {pole} varies with phi, from {at_pole.min():.1f} to "
                f"{at_pole.max():.1f} dBi, although that is one direction: give the total gain "
                "over theta and phi, and not over azimuth and elevation"
            )
            if exact and spread > _MAX_POLE_SPREAD:
                raise InputError(message)
            defer_warning(message)


def _fold_at_poles(zenith: Array, azimuth: Array, gains: Array) -> tuple[Array, Array, Array]:
    """Replace each direction past a zenith angle of 180 by ``(360 - zenith, azimuth + 180)``."""
    beyond_pole = zenith > 180
    if not beyond_pole.any():
        return zenith, azimuth, gains
    opposite = wrap_angles("azimuth_deg", azimuth - 180)
    # Each cut passes through the poles, so a sample there belongs to both of its halves.
    at_pole = zenith % 180 == 0
    return (
        np.append(np.where(beyond_pole, 360 - zenith, zenith).round(4), zenith[at_pole]),
        np.append(np.where(beyond_pole, opposite, azimuth), opposite[at_pole]),
        np.append(gains, gains[at_pole]),
    )


def _check_coverage(zeniths: Array, azimuths: Array) -> None:
    """Refuse sorted angles that cover neither the sphere nor one half, and warn about few cuts."""
    if (zeniths[0], zeniths[-1]) not in ((0, 180), (0, 90), (90, 180)):
        raise InputError(
            f"its zenith angles run from {zeniths[0]:g} to {zeniths[-1]:g}: give the whole sphere, "
            "with zenith angles from 0 to 180 degrees, or elevations from -90 to 90"
        )
    check_gaps("zenith_deg", zeniths, periodic=False)
    if len(azimuths) == 1:
        return
    check_gaps("azimuth_deg", azimuths, periodic=True)
    steps = np.diff(zeniths), np.diff(np.append(azimuths, azimuths[0] + 360))
    fine, coarse = sorted(np.median(step) for step in steps)
    # A table that is coarse in both angles is meant to be interpolated.
    if coarse >= _SPARSE_GAP and coarse > (2 if coarse == _MAX_GAP else 4) * fine:
        defer_warning(
            f"it holds only a few cuts, {coarse:g} degrees apart, and the gains that are "
            "interpolated between them may be far off: give the whole sphere"
        )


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
    if (np.abs(amplitudes - amplitudes[first][inverse]) > _REPEAT_TOLERANCE).any():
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


def field_to_dbi(fields: Array, power: float) -> Array:
    """Convert far fields to the gain ``4 pi |r E|^2 / (2 eta P)`` [dBi].

    Args:
        fields: ``[N, 4]`` real and imaginary parts of the two peak amplitudes of ``r E`` [V].
        power: The fed power ``P`` [W].
    """
    return to_dbi(2 * np.pi * (fields**2).sum(1) / (_FREE_SPACE_IMPEDANCE * power))


def mean_gain(gains: Array) -> float:
    """Return the mean over the sphere of the power gains ``[Z, A]``, which are given in dBi."""
    weights = np.sin(np.linspace(0, np.pi, len(gains)))
    return float(np.average((10 ** (gains / 10)).mean(1), weights=weights))


def add_power_gains(components_dbi: Array) -> Array:
    """Add the gains ``[2, ...]`` of two orthogonal polarisations to the total gain [dBi]."""
    return to_dbi((10 ** (components_dbi / 10)).sum(0))


def warn_polarisation_dropped() -> None:
    """Say that only the total gain of a polarised file is kept."""
    defer_warning(
        "its polarisation and phases are dropped, and only the total gain is used: "
        "the panel's key polarisation gives the ports"
    )
