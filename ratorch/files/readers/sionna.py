"""Traced paths from a live ``sionna.rt.Paths`` object. Sionna itself is never imported."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError, whole_number
from ratorch.files.decoding import limits
from ratorch.files.readers.content import ANGLES, Reading, Traced, select
from ratorch.files.readers.doubts import doubt
from ratorch.files.readers.gains import against_free_space

_HOW = (
    'trace with PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V") at both ends'
)
# Of a direct ray's amplitude. Sionna's single precision is a thousand times finer.
_UNTURNED = 0.999


def read_sionna(paths: Any, transmitter: Any = 0, receivers: Any = None) -> Reading:
    """One scene for each receiver."""
    gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
    receiver_count, rx_antennas, transmitters, tx_antennas, count, _ = gains.shape
    if rx_antennas != 1 or tx_antennas != 1:
        raise InputError(f"the paths hold the phases of Sionna's own arrays: {_HOW}")
    if not (_isotropic(paths, paths.tx_array) and _isotropic(paths, paths.rx_array)):
        raise InputError(f"the paths hold the gain of Sionna's own antenna pattern: {_HOW}")
    if whole_number("transmitter", transmitter) >= transmitters:
        raise InputError(f"transmitter must be 0 to {transmitters - 1}, not {transmitter}")
    rows = select(receivers, receiver_count)
    limits.check_scenes(len(rows), count)

    def chosen(values: Any) -> Any:
        # With one antenna at each end, every layout of Sionna's reduces to this one.
        return np.asarray(values).reshape(receiver_count, transmitters, count)[rows, transmitter]

    angles = [chosen(getattr(paths, name)) for name in ANGLES]
    valid = chosen(paths.valid).astype(bool)
    traced = Traced(chosen(gains), angles, valid, chosen(delays), carrier_included=True)
    # Sionna has no public name for the frequency that a trace was made at.
    frequency = getattr(paths, "_frequency", None)
    frequency = None if frequency is None else np.asarray(frequency).item()
    if frequency and hasattr(paths, "interactions") and valid.any():
        direct = valid & chosen(~np.asarray(paths.interactions).any(0))
        _check_upright(against_free_space(traced.gains, chosen(delays), frequency)[direct])
    return Reading(traced, frequency)


def _check_upright(direct_rays: NDArray[np.float64]) -> None:
    """A trace does not record its devices' orientations, but a turn weakens the direct ray."""
    if (weakest := direct_rays.min(initial=1)) < _UNTURNED:
        doubt(
            f"a direct ray has only {weakest**2:.1%} of its power in free space, so the gains hold "
            "the polarisation mismatch of a turned device: trace without orientation or look_at, "
            'with polarization="V" at both ends, and turn the panels in the scenario'
        )


def _isotropic(paths: Any, array: Any) -> bool:
    angles = type(paths.sources.x)([0.4, 1.5, 2.6])
    fields = array.antenna_pattern.patterns[0](angles, angles)
    gain = sum(np.asarray(field.real) ** 2 + np.asarray(field.imag) ** 2 for field in fields)
    return np.allclose(gain, 1, atol=1e-3)
