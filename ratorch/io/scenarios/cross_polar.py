"""The polarisation matrices of scatterers, from a cross-polar ratio."""

import math

import numpy as np
from numpy.typing import NDArray


def draw_matrices(
    shape: tuple[int, ...], mean_db: float, spread_db: float, seed: int
) -> NDArray[np.complex128]:
    """``[*shape, 2, 2]`` as in TR 38.901, section 7.5: a log-normal ratio, and uniform phases.

    The first entry is one, as the scatterer's own phase multiplies all four. The numbers are not
    those of the positions and phases of the same ``seed``, and more scenes only add to them.
    """
    # Imported here since it is slow to load, and few scenarios come this way.
    from scipy.special import ndtri

    draws = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[1])).random((*shape, 4))
    leak = 10 ** (-(mean_db + spread_db * ndtri(draws[..., 0].clip(1e-16))) / 20)
    matrices = np.exp(2j * math.pi * draws)
    matrices[..., 0] = 1
    matrices[..., 1:3] *= leak[..., None]
    return matrices.reshape(*shape, 2, 2)
