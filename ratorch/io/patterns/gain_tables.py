"""Tables of gain over two angles: a row for each direction, or named arrays."""

import math
from pathlib import Path

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import ArrayFile
from ratorch.io.decoding.headers import TableLayout, normalise_name
from ratorch.io.decoding.table import read_any_table
from ratorch.io.patterns.sphere import Array, check_gaps, distinct, grid, wrapped
from ratorch.io.readers.doubts import doubt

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
    """Gains [dBi] as ``TablePattern`` takes them, from a text file or a workbook."""
    table = read_any_table(path, [_LAYOUT])
    limits.check(len(table.lines), limits.PATTERN_GAINS, "gains")
    return _sphere(*_roles(table.numbers(list(_LAYOUT.spellings))))


def read_gain_arrays(path: Path) -> Array:
    """The same from a ``.npz`` or ``.mat`` file."""
    file, values = ArrayFile(path), {}
    for name, shape in file.shapes.items():
        if (key := _LAYOUT.column_of.get(normalise_name(name), "")) in values:
            raise InputError(f"it gives {key} twice, also as {name}: keep one")
        if key in _LAYOUT.spellings:
            limits.check(math.prod(shape), limits.PATTERN_GAINS, f"values of {name}")
            values[key] = file.numbers(name)
    zenith, azimuth, gains = _roles(values)
    if not zenith.shape == azimuth.shape == gains.shape:
        shape = zenith.size, azimuth.size
        if gains.shape == shape[::-1] != shape:
            gains = gains.T
        if gains.shape != shape and not (azimuth.size == 1 and gains.shape == shape[:1]):
            raise InputError(
                f"{_GAIN} has shape {[*gains.shape]}, but needs {[*shape]}: "
                "a row for each zenith angle, and a column for each azimuth"
            )
        zenith, azimuth = np.meshgrid(zenith, azimuth, indexing="ij")
    return _sphere(zenith.ravel(), azimuth.ravel(), gains.ravel())


def _roles(values: dict[str, Array]) -> tuple[Array, Array, Array]:
    """The zenith angles, the azimuths and the gains."""
    if (_ZENITH in values) == (_ELEVATION in values) or not values.keys() >= {_AZIMUTH, _GAIN}:
        raise InputError(f"it needs {_GAIN}, {_AZIMUTH}, and either {_ZENITH} or {_ELEVATION}")
    zenith = values[_ZENITH] if _ZENITH in values else 90 - values[_ELEVATION]
    return zenith, values[_AZIMUTH], values[_GAIN]


def _sphere(zenith: Array, azimuth: Array, gains: Array) -> Array:
    """From one gain for each pair of angles, in any order."""
    if not (gains < 200).all():
        raise InputError(f"{_GAIN} must hold numbers below 200, and no NaN")
    if not np.isfinite(gains).any():
        raise InputError("it holds no gains")
    down, row = np.unique(zenith.round(4), return_inverse=True)
    around, column = np.unique(wrapped(_AZIMUTH, azimuth), return_inverse=True)
    if (down[0], down[-1]) != (0, 180):
        raise InputError(
            f"its zenith angles run from {down[0]:g} to {down[-1]:g}: give {_ZENITH} from 0 to "
            f"180, or {_ELEVATION} from -90 to 90"
        )
    check_gaps(_ZENITH, down, turn=False)
    if len(around) > 1:
        check_gaps(_AZIMUTH, around, turn=True)
    places, gains = distinct(_GAIN, row * len(around) + column, gains)
    if len(places) != len(down) * len(around):
        raise InputError(
            f"it has {len(places):,} directions, but needs one for each pair of its "
            f"{len(down):,} zenith angles and {len(around):,} azimuths"
        )
    gains = gains.reshape(len(down), len(around))
    _check_peak(down, gains)
    zenith, azimuth = grid(down, around)
    rows = np.array([np.interp(azimuth, around, own, period=360) for own in 10 ** (gains / 20)])
    return 20 * np.log10([np.interp(zenith, down, own) for own in rows.T]).T


def _check_peak(zenith: Array, gains: Array) -> None:
    peak, level = gains.max(), gains[np.abs(zenith - 90) <= 60].max(initial=-np.inf)
    if peak > level + 0.5:
        doubt(
            "its peak is within 30 degrees of straight up or down: the zenith angle counts from "
            "the element's up, so the boresight is at zenith 90 and azimuth 0"
        )
    if abs(peak) < 0.005 and np.median(gains) < -3:
        doubt("its peak is 0 dBi, as that of a normalised pattern is: add the antenna's gain")
