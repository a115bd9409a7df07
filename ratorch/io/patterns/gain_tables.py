"""Reads ratorch's tables of gain over two angles, as rows of a table or as named arrays."""

import math
from pathlib import Path

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import Array, ArrayFile
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.headers import TableLayout, normalise_name
from ratorch.io.decoding.table import read_any_table
from ratorch.io.patterns.sphere import interpolate_samples

_ZENITH, _ELEVATION, _AZIMUTH, _GAIN = "zenith_deg", "elevation_deg", "azimuth_deg", "gain_dbi"
_LAYOUT = TableLayout(
    {
        _ZENITH: ("zenith", "theta", "theta_deg"),
        _ELEVATION: ("elevation", "el", "el_deg"),
        _AZIMUTH: ("azimuth", "phi", "phi_deg", "az", "az_deg"),
        _GAIN: ("gains_dbi", "gain_db", "realized_gain_dbi", "realised_gain_dbi"),
    },
    typical=(_ZENITH, _AZIMUTH, _GAIN),
)


def read_gain_table(path: Path) -> Array:
    """Read a text table or a workbook that has a row for each direction."""
    table = read_any_table(path, [_LAYOUT])
    limits.check(len(table.lines), limits.PATTERN_GAINS, "gains")
    return interpolate_samples(*_angles_and_gains(table.numbers(list(_LAYOUT.spellings))))


def read_gain_arrays(path: Path) -> Array:
    """Read three arrays of one shape, or two vectors of angles and a matrix of gains."""
    file = ArrayFile(path)
    values: dict[str, Array] = {}
    for name, shape in file.shapes.items():
        key = _LAYOUT.column_of.get(normalise_name(name), "")
        if key in values:
            raise InputError(f"it gives {key} twice, also as {name}: keep one")
        if key in _LAYOUT.spellings:
            limits.check(math.prod(shape), limits.PATTERN_GAINS, f"values of {name}")
            values[key] = file.numbers(name)
    zenith, azimuth, gains = _angles_and_gains(values)
    if not zenith.shape == azimuth.shape == gains.shape:
        gains = _orient_matrix(zenith.ravel(), azimuth.ravel(), gains)
        zenith, azimuth = np.meshgrid(zenith, azimuth, indexing="ij")
    return interpolate_samples(zenith.ravel(), azimuth.ravel(), gains.ravel())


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
