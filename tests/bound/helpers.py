"""Random scenes and boresights for the tests of the bound."""

import math

import numpy as np

from ratorch.bound.branch_and_bound import direction
from ratorch.training.synthetic import Synthetic

EXPONENTS = [0, 0.3, 1, 1.5, 2, 3.7, 8, 200]


def small_scene(seed, **ranges):
    """Draw one scene of scatterers or of paths, with unequal panels in random poses."""
    defaults = {
        "kind": ("paths", "scatterers")[seed % 2],
        "shapes": [(1, 1), (1, 2), (1, 3), (2, 2)],
        "counts": [1, 2, 3, 6],
        "directivities": EXPONENTS,
        "max_zeniths_deg": [0, 20, 60, 90],
        "snr_db": (-30, 50),
    }
    return Synthetic(**defaults | ranges).sample(1, seed)


def on_cap(rng, shape, max_zenith):
    """Draw boresights ``[..., 3, C]``, a fifth of them on the rim."""
    zenith = max_zenith * np.minimum(1.12 * np.sqrt(rng.random(shape)), 1)
    return direction(zenith, rng.uniform(0, 2 * math.pi, shape))
