"""The bound that a choice of weights proves. Any choice proves one."""

import math
from dataclasses import dataclass

import numpy as np

from ratorch.bound.factors import Factors
from ratorch.bound.lobe import Array
from ratorch.bound.reading import Complex
from ratorch.bound.streams import capacity_by_count


@dataclass(frozen=True)
class Weights:
    """``R T^T = (R rx) core (T tx)^T``, for invertible ``rx`` and ``tx`` ``[P, P]``.

    Attributes:
        remainder: What a unit of the remainder's nuclear norm adds to each panel's energy.
        price: The multiplier of the transmit power.
    """

    rx: Complex
    tx: Complex
    remainder: float
    price: float

    @property
    def panels(self) -> tuple[Complex, Complex]:
        """The receiver's weight, and the transmitter's."""
        return self.rx, self.tx

    @property
    def core(self) -> Complex:
        """``rx^-1 tx^-T``."""
        return np.linalg.inv(self.rx) @ np.linalg.inv(self.tx).T


def energy_forms(mix: Complex, penalty: Array) -> Array:
    """``[A, R, R]`` forms that give ``|t mix|^2 + penalty t[-1]^2`` for real terms ``t``."""
    parts = mix.view(float)
    forms = parts @ parts.mT
    forms[:, -1, -1] = penalty
    return forms


def weighted(factors: Factors, weights: Weights) -> list[tuple[Complex, Array]]:
    """The arguments of :func:`energy_forms` for the receiver, and for the transmitter."""
    return [
        (factor.mix @ weight, 2 * weights.remainder * factor.errors)
        for factor, weight in zip(factors.panels, weights.panels, strict=True)
    ]


def proven_energy(factors: Factors, weights: Weights, seen: list[Array]) -> float:
    """The sum of bounds on all antennas' energies, which are known to reach ``seen``."""
    panels = zip(factors.panels, weighted(factors, weights), seen, strict=True)
    return sum(
        float(factor.terms.maximum(energy_forms(*parts), reached).sum())
        for factor, parts, reached in panels
    )


def bound_by_count(factors: Factors, weights: Weights, energy: float) -> Array:
    """Bounds [nat/s/Hz] for each count of streams, if the antennas' energies sum to ``energy``.

    ``E = U S V^H = (U sqrt(c S)) (I / c) (sqrt(c S) V^H)``, with ``c`` the remainder's weight. So
    it adds ``c`` times its nuclear norm to both factors' energies, and singular values ``1 / c`` to
    the core. For a given sum, the product of the two energies is greatest when they are equal.
    """
    core = weights.core
    # What the rounding of the inverses leaves out of R T^T joins the remainder.
    missed = np.abs(weights.rx @ core @ weights.tx.T - np.eye(len(core)))
    remainder = factors.remainder + factors.rx.norms @ missed @ factors.tx.norms
    values = np.linalg.svd(core, compute_uv=False)
    # Singular values are known to within rounding of the highest.
    values = np.append(values + 1e-14 * values[0], np.full(factors.rank, 1 / weights.remainder))
    half = energy / 2 + weights.remainder * remainder
    amplitudes = half * np.sort(values)[::-1][: factors.rank]
    log_snr = 2 * (np.log(amplitudes) - math.log(factors.boost))
    return capacity_by_count(log_snr, weights.price)
