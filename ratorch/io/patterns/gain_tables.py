"""Reads ratorch's tables of gain over two angles, as rows of a table or as named arrays."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import Array, ArrayFile
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.headers import TableLayout, normalise_name
from ratorch.io.decoding.table import read_any_table
from ratorch.io.patterns.sphere import choose_frequency, interpolate_samples
from ratorch.io.readers.path_fields import to_hertz
from ratorch.io.readers.path_names import SPELLINGS, parse_name

_ZENITH, _ELEVATION, _AZIMUTH, _GAIN = "zenith_deg", "elevation_deg", "azimuth_deg", "gain_dbi"
_FREQUENCIES = {name: SPELLINGS[name] for name in SPELLINGS if parse_name(name).role == "frequency"}
_LAYOUT = TableLayout(
    {
        _ZENITH: ("zenith", "theta", "theta_deg"),
        _ELEVATION: ("elevation", "el", "el_deg"),
        _AZIMUTH: ("azimuth", "phi", "phi_deg", "az", "az_deg"),
        _GAIN: ("gains_dbi", "gain_db", "realized_gain_dbi", "realised_gain_dbi", "total_gain_dbi"),
        **_FREQUENCIES,
    },
    typical=(_ZENITH, _AZIMUTH, _GAIN),
)


def read_gain_table(path: Path, frequency: float | None) -> Array:
    """Read a text table or a workbook that has a row for each direction and frequency."""
    table = read_any_table(path, [_LAYOUT])
    limits.check(len(table.lines), limits.PATTERN_GAINS, "gains")
    values = table.numbers(list(_LAYOUT.spellings))
    samples = np.array(_angles_and_gains(values))
    return _interpolate(*samples[:, _at_frequency(values, frequency, samples.shape[1])])


def read_gain_arrays(path: Path, frequency: float | None) -> Array:
    """Read three arrays of one shape, or two vectors of angles and a matrix of gains."""
    file = ArrayFile(path)
    values: dict[str, Array] = {}
    for name, shape in file.shapes.items():
        key = _LAYOUT.column_of.get(normalise_name(name), "")
        if key in _FREQUENCIES:
            # In a saved workspace, such a variable may be text or a sweep of something else.
            with suppress(InputError):
                limits.check(math.prod(shape), limits.PATTERN_GAINS, f"values of {name}")
                values.setdefault(key, file.numbers(name))
        elif key in values:
            raise InputError(f"it gives {key} twice, also as {name}: keep one")
        elif key in _LAYOUT.spellings:
            limits.check(math.prod(shape), limits.PATTERN_GAINS, f"values of {name}")
            values[key] = file.numbers(name)
    zenith, azimuth, gains = _angles_and_gains(values)
    if not zenith.shape == azimuth.shape == gains.shape:
        gains = _orient_matrix(zenith.ravel(), azimuth.ravel(), gains)
        zenith, azimuth = np.meshgrid(zenith, azimuth, indexing="ij")
    samples = np.array([zenith.ravel(), azimuth.ravel(), gains.ravel()])
    return _interpolate(*samples[:, _at_frequency(values, frequency, gains.size)])


def _at_frequency(values: dict[str, Array], frequency: float | None, count: int) -> Array:
    """Return the mask of those of ``count`` samples that are at the chosen frequency."""
    names = [name for name in _FREQUENCIES if name in values and values[name].size in (1, count)]
    if not names or not count:
        return np.ones(count, bool)
    name = names[0]
    stated = np.broadcast_to(values[name].ravel(), count)
    in_file = {to_hertz(name, value): value for value in np.unique(stated)}
    return stated == in_file[choose_frequency(in_file, frequency)]


def _interpolate(zenith: Array, azimuth: Array, gains: Array) -> Array:
    """Interpolate the samples, unless their zenith angles may be elevations."""
    if len(zenith) and (zenith.min(), zenith.max()) == (-90, 90):
        # Other elevations are refused for the gain at the pole, which is really the horizon.
        _, first, inverse = np.unique(zenith, return_index=True, return_inverse=True)
        if np.allclose(gains, gains[first][inverse], atol=1):
            raise InputError(
                f"its zenith angles run from -90 to 90, and may be elevations: name those "
                f"{_ELEVATION}, or give a half sphere with zenith angles from 0 to 90"
            )
    return interpolate_samples(zenith, azimuth, gains, exact_poles=bool((zenith < 0).any()))


def _angles_and_gains(values: dict[str, Array]) -> tuple[Array, Array, Array]:
    """Return the zenith angles, the azimuths and the gains."""
    if (_ZENITH in values) == (_ELEVATION in values) or not values.keys() >= {_AZIMUTH, _GAIN}:
        raise InputError(f"it needs {_GAIN}, {_AZIMUTH}, and either {_ZENITH} or {_ELEVATION}")
    zenith = values[_ZENITH] if _ZENITH in values else 90 - values[_ELEVATION]
    return zenith, values[_AZIMUTH], values[_GAIN]


def _orient_matrix(zenith: Array, azimuth: Array, gains: Array) -> Array:
    """Return ``gains`` with a row for each zenith angle, and a column for each azimuth."""
    shape = len(zenith), len(azimuth)
    if gains.shape == shape == shape[::-1] and gains.size:
        return _orient_square_matrix(zenith, azimuth, gains)
    if gains.shape == shape or (len(azimuth) == 1 and gains.shape == zenith.shape):
        return gains
    if gains.shape == shape[::-1]:
        return gains.T
    raise InputError(
        f"{_GAIN} has shape {[*gains.shape]}, but needs {[*shape]}: "
        "a row for each zenith angle, and a column for each azimuth"
    )


def _orient_square_matrix(zenith: Array, azimuth: Array, gains: Array) -> Array:
    """Orient a square matrix by the fact that a pole has one gain at all azimuths."""
    at_pole = zenith.round(4) % 180 == 0
    amplitudes = 10 ** ((gains - gains.max()) / 20)
    fits_as_stored = (np.ptp(amplitudes[at_pole], axis=1) < 0.01).all()
    fits_transposed = (np.ptp(amplitudes.T[at_pole], axis=1) < 0.01).all()
    if fits_as_stored and not fits_transposed:
        return gains
    advice = "save both angles as matrices of the same shape, as meshgrid makes them"
    if fits_transposed and not fits_as_stored:
        defer_warning(
            f"{_GAIN} is square, and is read as [azimuth, zenith], since only then each pole has "
            f"one gain: to confirm it, {advice}"
        )
        return gains.T
    if not np.array_equal(gains, gains.T):
        defer_warning(
            f"{_GAIN} is square, so it may be transposed, and is read as [zenith, azimuth]: "
            f"to state the order, {advice}"
        )
    return gains
