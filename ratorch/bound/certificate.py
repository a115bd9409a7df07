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


def energy_forms(mix: Complex) -> Array:
    """``[A, R, R]`` forms that give ``|t mix|^2`` for real terms ``t``."""
    parts = mix.view(float)
    return parts @ parts.mT


def proven_energies(factors: Factors, weights: Weights, seen: list[Array]) -> list[float]:
    """Bounds on ``|R rx|^2`` and ``|T tx|^2``, whose rows are known to reach ``seen``."""
    return [
        float(factor.terms.maximum(energy_forms(factor.mix @ weight), reached).sum())
        for factor, weight, reached in zip(factors.panels, weights.panels, seen, strict=True)
    ]


def bound_by_count(factors: Factors, weights: Weights, energies: list[float]) -> Array:
    """Bounds [nat/s/Hz] for each count of streams, if ``|R rx|^2, |T tx|^2 <= energies``.

    The remainder is ``U S V^H = (U sqrt(c S)) (I / c) (sqrt(c S) V^H)``, with ``c`` its weight. So
    it adds columns to both factors, and singular values ``1 / c`` to the core.
    """
    core = weights.core
    # What the rounding of the inverses leaves out of R T^T joins the remainder.
    missed = np.abs(weights.rx @ core @ weights.tx.T - np.eye(len(core)))
    remainder = factors.remainder + factors.rx.norms @ missed @ factors.tx.norms
    values = np.linalg.svd(core, compute_uv=False)
    values = np.append(values + 1e-14 * values[0], np.full(factors.rank, 1 / weights.remainder))
    log_energy = sum(math.log(energy + weights.remainder * remainder) for energy in energies)
    log_snr = 2 * np.log(np.sort(values)[::-1][: factors.rank] / factors.boost) + log_energy
    return capacity_by_count(log_snr, weights.price)
