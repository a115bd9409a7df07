"""Traced paths from a live ``sionna.rt.Paths`` object. Sionna itself is never imported."""

from typing import Any

import numpy as np

from ratorch.errors import InputError, whole_number
from ratorch.files.decoding import limits
from ratorch.files.readers.content import ANGLES, Reading, select, traced_paths

_HOW = (
    'trace with PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V") at both ends'
)


def read_sionna(paths: Any, transmitter: int = 0, receivers: Any = None) -> Reading:
    """One scene for each receiver."""
    gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
    receiver_count, rx_antennas, transmitters, tx_antennas, count, _ = gains.shape
    if rx_antennas != 1 or tx_antennas != 1:
        raise InputError(f"the paths hold the phases of Sionna's own arrays: {_HOW}")
    if not (_isotropic(paths, paths.tx_array) and _isotropic(paths, paths.rx_array)):
        raise InputError(f"the paths hold the gain of Sionna's own antenna pattern: {_HOW}")
    if whole_number("transmitter", transmitter) >= transmitters:
        raise InputError(f"transmitter must be 0 to {transmitters - 1}, not {transmitter}")
    limits.check_scenes(receiver_count, count)
    rows = select(receivers, receiver_count)

    def chosen(values: Any) -> Any:
        # With one antenna at each end, every layout of Sionna's reduces to this one.
        return np.asarray(values).reshape(receiver_count, transmitters, count)[rows, transmitter]

    angles = [chosen(getattr(paths, name)) for name in ANGLES]
    content = traced_paths(chosen(gains), angles, chosen(paths.valid), chosen(delays))
    # Sionna has no public name for the frequency that a trace was made at.
    frequency = getattr(paths, "_frequency", None)
    return Reading(content, None if frequency is None else np.asarray(frequency).item())


def _isotropic(paths: Any, array: Any) -> bool:
    angles = type(paths.sources.x)([0.4, 1.5, 2.6])
    fields = array.antenna_pattern.patterns[0](angles, angles)
    gain = sum(np.asarray(field.real) ** 2 + np.asarray(field.imag) ** 2 for field in fields)
    return np.allclose(gain, 1, atol=1e-3)
