"""Write sionna-paths.npz and sionna-paths-deepmimo.npz from the real package.

Run it in this folder with sionna-rt and ratorch installed. It also reads the live objects with
ratorch, and checks that those it must refuse are refused.
"""

from pathlib import Path

import numpy as np
import sionna.rt as rt

from ratorch.errors import InputError
from ratorch.io.readers.sionna import read_sionna

FIELDS = ("theta_t", "phi_t", "theta_r", "phi_r", "valid")


def trace(transmitters, receivers, size=1, pattern="iso", polarization="V", **options):
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 3.5e9
    scene.tx_array = scene.rx_array = rt.PlanarArray(
        num_rows=size, num_cols=size, pattern=pattern, polarization=polarization
    )
    for index, position in enumerate(transmitters):
        scene.add(rt.Transmitter(f"tx{index}", position))
    for index, position in enumerate(receivers):
        scene.add(rt.Receiver(f"rx{index}", position))
    solver = rt.PathSolver()
    return scene, solver(scene, max_depth=3, refraction=False, seed=42, **options)


def refused(paths):
    try:
        read_sionna(paths)
    except InputError:
        return True
    return False


def main():
    ends = [[-30, 2, 12], [25, -3, 9]], [[10, 1, 1.5], [40, 4, 1.5], [0, 0, -20]]
    _, paths = trace(*ends)
    assert len(read_sionna(paths, transmitter=1).content.gains) == 3
    assert len(read_sionna(trace(*ends, synthetic_array=False)[1]).content.gains) == 3
    assert refused(trace(*ends, pattern="dipole")[1])
    scene, arrays = trace(*ends, size=2)
    assert refused(arrays)

    gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
    positions = np.asarray(scene.tx_array.positions(scene.wavelength)).T
    np.savez_compressed(
        "sionna-paths.npz",
        gains=gains,
        delays=delays,
        **{name: np.asarray(getattr(paths, name)) for name in FIELDS},
        elements=positions,
        channel=arrays.cir(normalize_delays=False, out_type="numpy")[0].sum((-2, -1)),
    )

    # The links of the DeepMIMO folder, with the carrier phase as Sionna itself applies it.
    folder = Path("deepmimo-canyon")
    ends = [np.load(folder / f"{k}_t000_tx000_r001.npz")[k].tolist() for k in ("tx_pos", "rx_pos")]
    gains, _ = trace(*ends)[1].cir(normalize_delays=False, out_type="numpy")
    np.savez_compressed("sionna-paths-deepmimo.npz", total=gains.reshape(len(gains), -1).sum(1))


if __name__ == "__main__":
    main()
