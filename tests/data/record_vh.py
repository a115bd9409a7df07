"""Write sionna-vh.npz: a trace between VH antennas, and Sionna's matrices for arrays of them.

Run it in this folder with sionna-rt and ratorch installed. It also reads the live objects with
ratorch, and checks that those it must refuse are refused.
"""

import numpy as np
from record_sionna import FIELDS, refused, trace

from ratorch.io.readers.sionna import read_sionna

ENDS = [[-30, 2, 12], [25, -3, 9]], [[10, 1, 1.5], [40, 4, 1.5]]

_, paths = trace(*ENDS, polarization="VH")
stated = read_sionna(paths, transmitter=1).content
apart = read_sionna(trace(*ENDS, polarization="VH", synthetic_array=False)[1], 1).content
np.testing.assert_allclose(abs(apart.gains).sum(1), abs(stated.gains).sum(1), rtol=1e-3, atol=1e-9)
assert refused(trace(*ENDS, polarization="cross")[1])
assert refused(trace(*ENDS, polarization="VH", pattern="dipole")[1])
scene, arrays = trace(*ENDS, polarization="VH", size=2)
assert refused(arrays)

gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
np.savez_compressed(
    "sionna-vh.npz",
    gains=gains,
    delays=delays,
    **{name: np.asarray(getattr(paths, name)) for name in (*FIELDS, "interactions")},
    elements=np.asarray(scene.tx_array.positions(scene.wavelength)).T,
    channel=arrays.cir(normalize_delays=False, out_type="numpy")[0].sum((-2, -1)),
)
