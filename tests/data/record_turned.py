"""Write sionna-turned.npz from the real package. Run it as record_sionna.py is run."""

import numpy as np
import sionna.rt as rt
from record_sionna import FIELDS, trace


def main():
    scene, _ = trace([[-30, 2, 12]], [[10, 1, 1.5], [-15, 20, 1.5]])
    stored = {}
    for case, orientation in {"upright": 0.0, "yawed": [1, 0, 0], "rolled": [0, 0, 1.2]}.items():
        scene.get("tx0").orientation = np.broadcast_to(orientation, 3).tolist()
        # Rays through walls are straight and weak as well, and must not pass for a turned device.
        paths = rt.PathSolver()(scene, max_depth=3, refraction=True, seed=42)
        gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
        own = {name: np.asarray(getattr(paths, name)) for name in (*FIELDS, "a", "interactions")}
        own |= {"gains": gains, "delays": delays}
        stored |= {f"{case}/{name}": values for name, values in own.items()}
    np.savez_compressed("sionna-turned.npz", **stored)


if __name__ == "__main__":
    main()
