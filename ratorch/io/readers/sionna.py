"""Traced paths from a live ``sionna.rt.Paths`` object. Sionna itself is never imported."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError, whole_number
from ratorch.io.decoding import limits
from ratorch.io.readers.content import ANGLES, Reading, Traced, select
from ratorch.io.readers.doubts import doubt
from ratorch.io.readers.gains import against_free_space

_HOW = (
    'trace with PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V") at both ends, '
    'or with "VH" at both'
)
# Of a direct ray's amplitude. Sionna's single precision is a thousand times finer.
_UNTURNED = 0.999


def read_sionna(paths: Any, transmitter: Any = 0, receivers: Any = None) -> Reading:
    """One scene for each receiver."""
    gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
    receiver_count, rx_antennas, transmitters, tx_antennas, count, _ = gains.shape
    arrays = paths.tx_array, paths.rx_array
    ports = [len(array.antenna_pattern.patterns) for array in arrays]
    if [tx_antennas, rx_antennas] != ports:
        raise InputError(f"the paths hold the phases of Sionna's own arrays: {_HOW}")
    fields = [_fields(paths, array) for array in arrays]
    if not all(np.allclose((np.abs(own) ** 2).sum(1), 1, atol=1e-3) for own in fields):
        raise InputError(f"the paths hold the gain of Sionna's own antenna pattern: {_HOW}")
    polarised = ports != [1, 1]
    if polarised and not all(np.allclose(own, np.eye(2)[..., None], atol=1e-3) for own in fields):
        raise InputError(f"the paths are not those between a V and an H port at each end: {_HOW}")
    if (transmitter := whole_number("transmitter", transmitter)) >= transmitters:
        raise InputError(f"transmitter must be 0 to {transmitters - 1}, not {transmitter}")
    rows = select(receivers, receiver_count)
    limits.check_scenes(len(rows), count)

    def chosen(values: Any) -> Any:
        # Without synthetic arrays, each port of the one antenna has a copy.
        array = np.asarray(values)
        array = array[:, 0, :, 0] if array.ndim == 5 else array
        return array.reshape(receiver_count, transmitters, count)[rows, transmitter]

    angles = [chosen(getattr(paths, name)) for name in ANGLES]
    valid = chosen(paths.valid).astype(bool)
    matrices = np.moveaxis(gains[:, :, transmitter, :, :, 0][rows], -1, 1)
    first = matrices[..., 0, 0]
    traced = Traced(
        matrices if polarised else first, angles, valid, chosen(delays), carrier_included=True
    )
    # Sionna has no public name for the frequency that a trace was made at.
    frequency = getattr(paths, "_frequency", None)
    frequency = None if frequency is None else np.asarray(frequency).item()
    if frequency and hasattr(paths, "interactions") and valid.any():
        direct = valid & chosen(~np.asarray(paths.interactions).any(0))
        _check_upright(against_free_space(first, chosen(delays), frequency)[direct])
    return Reading(traced, frequency)


def _check_upright(direct_rays: NDArray[np.float64]) -> None:
    """A trace does not record its devices' orientations, but a turn weakens the direct ray."""
    if (weakest := direct_rays.min(initial=1)) < _UNTURNED:
        doubt(
            f"a direct ray has only {weakest**2:.1%} of its power in free space, so the gains hold "
            "the polarisation mismatch of a turned device: trace without orientation or look_at, "
            'with polarization="V" or "VH" at both ends, and turn the panels in the scenario'
        )


def _fields(paths: Any, array: Any) -> NDArray[np.complex128]:
    """``[ports, 2, 3]`` the theta and phi components of each port's field, in three directions."""
    angles = type(paths.sources.x)([0.4, 1.5, 2.6])
    ports = [pattern(angles, angles) for pattern in array.antenna_pattern.patterns]
    # Sionna may give a constant as one value.
    return np.array(
        [
            [np.ones(3) * np.asarray(c.real) + 1j * np.asarray(c.imag) for c in port]
            for port in ports
        ]
    )
