"""Reads traced paths from a live ``sionna.rt.Paths`` object, without importing Sionna."""

from typing import Any

import numpy as np

from ratorch.errors import InputError, whole_number
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.readers.content import ANGLES, PathData, SourceData, select_receivers
from ratorch.io.readers.gains import ratio_to_free_space

_ADVICE = (
    'trace with PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V") at both ends, '
    'or with "VH" at both'
)
# Between upright devices, a direct ray has the amplitude of free space to single precision.
_MIN_RATIO_TO_FREE_SPACE = 0.999


def read_sionna(paths: Any, transmitter: Any = 0, receivers: Any = None) -> SourceData:
    """Read one scene for each receiver."""
    gains, all_delays = paths.cir(normalize_delays=False, out_type="numpy")
    receiver_count, rx_antennas, transmitter_count, tx_antennas, path_count, _ = gains.shape
    _check_antennas(paths, tx_antennas, rx_antennas)
    transmitter = whole_number("transmitter", transmitter)
    if transmitter >= transmitter_count:
        raise InputError(f"transmitter must be 0 to {transmitter_count - 1}, not {transmitter}")
    rows = select_receivers(receivers, receiver_count)
    limits.check_scenes(len(rows), path_count)

    def select_links(values: Any) -> Array:
        # Without synthetic arrays, each port of the one antenna has a copy.
        array = np.asarray(values)
        array = array[:, 0, :, 0] if array.ndim == 5 else array
        return array.reshape(receiver_count, transmitter_count, path_count)[rows, transmitter]

    angles = [select_links(getattr(paths, name)) for name in ANGLES]
    valid = select_links(paths.valid).astype(bool)
    delays = select_links(all_delays)
    matrices = np.moveaxis(gains[:, :, transmitter, :, :, 0][rows], -1, 1)
    vertical = matrices[..., 0, 0]
    frequency = _find_frequency(paths)
    if frequency and hasattr(paths, "interactions") and valid.any():
        direct = valid & select_links(~np.asarray(paths.interactions).any(0))
        _check_upright(ratio_to_free_space(vertical, delays, frequency)[direct])
    polarised = tx_antennas == 2
    path_gains = matrices if polarised else vertical
    data = PathData(path_gains, angles, valid, delays, carrier_included=True, calibrated=True)
    return SourceData(data, frequency)


def _find_frequency(paths: Any) -> float | None:
    """Return the carrier of the trace [Hz]. Sionna has no public name for it."""
    frequency = getattr(paths, "_frequency", None)
    if frequency is None:
        defer_warning(
            "this version of Sionna does not tell the frequency of the trace, so the scenario's "
            "is assumed: check that the two are equal"
        )
        return None
    return np.asarray(frequency).item()


def _check_antennas(paths: Any, tx_antennas: int, rx_antennas: int) -> None:
    """Refuse a trace unless each end is one isotropic antenna, with one port or with V and H."""
    arrays = paths.tx_array, paths.rx_array
    ports = [len(array.antenna_pattern.patterns) for array in arrays]
    if [tx_antennas, rx_antennas] != ports:
        raise InputError(f"the paths hold the phases of Sionna's own arrays: {_ADVICE}")
    fields = [_sample_fields(paths, array) for array in arrays]
    if not all(np.allclose((np.abs(field) ** 2).sum(1), 1, atol=1e-3) for field in fields):
        raise InputError(f"the paths hold the gain of Sionna's own antenna pattern: {_ADVICE}")
    v_and_h = np.eye(2)[..., None]
    if ports != [1, 1] and not all(np.allclose(field, v_and_h, atol=1e-3) for field in fields):
        raise InputError(
            f"the paths are not those between a V and an H port at each end: {_ADVICE}"
        )


def _sample_fields(paths: Any, array: Any) -> Array:
    """Return ``[ports, 2, 3]``: the theta and phi components of each port in three directions."""
    # The patterns take Mitsuba's array type, which is borrowed here to avoid an import.
    angles = type(paths.sources.x)([0.4, 1.5, 2.6])
    fields = np.zeros((len(array.antenna_pattern.patterns), 2, 3), complex)
    for port, pattern in enumerate(array.antenna_pattern.patterns):
        for index, component in enumerate(pattern(angles, angles)):
            fields[port, index] = np.asarray(component.real) + 1j * np.asarray(component.imag)
    return fields


def _check_upright(direct_ray_ratios: Array) -> None:
    """Warn about a turned device. A trace does not record it, but it weakens the direct ray."""
    weakest = direct_ray_ratios.min(initial=1)
    if weakest < _MIN_RATIO_TO_FREE_SPACE:
        defer_warning(
            f"a direct ray has only {weakest**2:.1%} of its power in free space, so the gains hold "
            "the polarisation mismatch of a turned device: trace without orientation or look_at, "
            'with polarization="V" or "VH" at both ends, and turn the panels in the scenario'
        )
