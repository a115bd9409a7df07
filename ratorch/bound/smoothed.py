"""A smooth estimate of the bound and its gradient in the weights, for L-BFGS to minimise.

Every maximum becomes a log-sum-exp, and a few candidates stand in for all boresights. No proof
depends on this module.
"""

import math
from typing import NamedTuple

import numpy as np

from ratorch.bound import certificate
from ratorch.bound.certificate import PanelEnergy, Weights, panel_energies
from ratorch.bound.factors import Factorisation
from ratorch.bound.gains import ComplexArray, RealArray, evaluate_forms

# The temperature of an energy is relative to its size. A stream's value is a few nats, so its
# temperature is this many times the relative one.
_STREAM_TEMPERATURE = 3.0
# An unused stream has no energy, but the bound still curves in its weight, by about this much.
_MIN_CURVATURE = 0.2

# A point is a vector: the entries of two real matrices [2, P, P], followed by these four scalars.
LOG_RESIDUAL, LOG_MULTIPLIER, COUNT_MULTIPLIER, SQRT_RANK_MULTIPLIER = -4, -3, -2, -1
_SCALARS = 4


def soft_maximum(values: RealArray, temperature: float) -> tuple[RealArray, RealArray]:
    """Return ``T log sum exp(values / T)`` over the last axis, and its gradient, the softmax."""
    largest = values.max(-1, keepdims=True)
    # The floor keeps denormal numbers, which are slow, out of later products.
    exponentials = np.exp(np.maximum((values - largest) / temperature, -50))
    total = exponentials.sum(-1, keepdims=True)
    return (largest + temperature * np.log(total))[..., 0], exponentials / total


class _EnergyResult(NamedTuple):
    value: float
    grad_update: ComplexArray
    grad_log_residual: float


class _StreamResult(NamedTuple):
    value: float
    grad_log_gains: RealArray
    grad_count_multiplier: float
    grad_sqrt_rank_multiplier: float


class _SmoothedEnergy:
    """The soft maximum of each antenna's energy over its candidates, summed over one panel.

    Args:
        candidates: ``[A, R, C]`` values of the basis functions at ``C`` boresights.
        temperature: Relative to the mean of the antennas' maxima.
    """

    def __init__(self, energy: PanelEnergy, candidates: RealArray, temperature: float) -> None:
        self.shape = energy.coefficients.shape
        self.coefficients = energy.coefficients.reshape(-1, self.shape[-1])
        self.coefficients_adjoint = self.coefficients.conj().T
        self.penalty = energy.penalty
        # Contiguous copies make the products faster.
        self.candidates = candidates.copy()
        self.candidates_transposed = candidates.mT.copy()
        maxima = evaluate_forms(candidates, energy.forms()).max(-1)
        self.temperature = temperature * maxima.mean() + 1e-12

    def __call__(self, update: ComplexArray, residual_ratio: float) -> _EnergyResult:
        """Evaluate the energy with the weights multiplied by ``update`` ``[P, P]`` and a ratio."""
        coefficients = (self.coefficients @ update).reshape(self.shape)
        penalty = residual_ratio * self.penalty
        energies = evaluate_forms(self.candidates, PanelEnergy(coefficients, penalty).forms())
        maxima, softmax = soft_maximum(energies, self.temperature)

        second_moments = (self.candidates * softmax[:, None]) @ self.candidates_transposed
        grad_coefficients = (second_moments @ coefficients.view(float)).view(complex)
        grad_update = 2 * self.coefficients_adjoint @ grad_coefficients.reshape(-1, self.shape[-1])
        return _EnergyResult(maxima.sum(), grad_update, float(penalty @ second_moments[:, -1, -1]))


class SmoothedBound:
    """The function ``energy + m + sum value(log(k^2 / m))`` of the weights near an ``origin``.

    Here ``k`` are the singular values of the core, and ``m`` is the power's multiplier. A point
    holds a Hermitian update of each weight matrix, and the changes of the logarithms of the two
    scalar weights. It also holds two more Lagrange multipliers. One keeps the number of active
    streams at ``stream_count``, if that is given. The other limits all streams to the rank; it is
    stored as its square root, so that it cannot become negative.
    """

    def __init__(
        self,
        factorisation: Factorisation,
        origin: Weights,
        candidates: list[RealArray],
        temperature: float,
        stream_count: int | None,
    ) -> None:
        self.factorisation = factorisation
        self.origin = origin
        self.temperature = temperature
        self.stream_count = stream_count
        self.core = origin.core
        self.identity = np.eye(len(self.core), dtype=complex)
        self.energies = [
            _SmoothedEnergy(energy, values, temperature)
            for energy, values in zip(
                panel_energies(factorisation, origin), candidates, strict=True
            )
        ]
        # The curvature in an entry of an update grows with the energies of its row's and its
        # column's streams. Scaling by that is a diagonal preconditioner.
        gradients = [energy(self.identity, 1).grad_update for energy in self.energies]
        stream_energy = np.stack([gradient.diagonal().real / 2 for gradient in gradients])
        curvature = stream_energy[:, None] + stream_energy[..., None] + _MIN_CURVATURE
        self.preconditioner = 1 / np.sqrt(curvature)

    @property
    def size(self) -> int:
        """The length of a point. The point of zeros stands for the origin."""
        return self.preconditioner.size + _SCALARS

    def weights(self, point: RealArray) -> Weights:
        """Return the weights at ``point``."""
        rx, tx = np.stack(self.origin.matrices) @ self._updates(point)
        return Weights(rx, tx, *self._scalar_weights(point))

    def __call__(self, point: RealArray) -> tuple[float, RealArray]:
        """Return the value and the gradient at ``point``."""
        rx_update, tx_update = updates = self._updates(point)
        residual, multiplier = self._scalar_weights(point)
        rx_energy, tx_energy = self.energies
        rx = rx_energy(rx_update, residual / self.origin.residual)
        tx = tx_energy(tx_update, residual / self.origin.residual)
        fixed_energy = 2 * residual * self.factorisation.fixed_error

        rx_inverse, tx_inverse = inverses = np.linalg.inv(updates)
        left, singular_values, right = np.linalg.svd(rx_inverse @ self.core @ tx_inverse.T)
        singular_values = np.append(singular_values, 1 / residual)
        log_gains = 2 * np.log(singular_values + 1e-300) - math.log(multiplier)
        streams = self._streams(log_gains, point[COUNT_MULTIPLIER], point[SQRT_RANK_MULTIPLIER])
        value = rx.value + tx.value + fixed_energy + multiplier + streams.value

        vectors = np.stack([left, right.T])
        grad_log_core = (vectors * streams.grad_log_gains[:-1]) @ vectors.conj().mT
        grad = np.stack([rx.grad_update, tx.grad_update]) - 2 * inverses @ grad_log_core
        grad_entries = (grad.real + grad.imag + (grad.real - grad.imag).mT) / 2
        energy_in_residual = fixed_energy + rx.grad_log_residual + tx.grad_log_residual
        grad_scalars = [
            energy_in_residual - 2 * streams.grad_log_gains[-1],
            multiplier - streams.grad_log_gains.sum(),
            streams.grad_count_multiplier,
            streams.grad_sqrt_rank_multiplier,
        ]
        return value, np.append(grad_entries * self.preconditioner, grad_scalars)

    def _updates(self, point: RealArray) -> ComplexArray:
        """Return the Hermitian matrices ``[2, P, P]`` that multiply the origin's weights.

        The symmetric part of a real matrix gives the real part, and the rest the imaginary part.
        """
        entries = point[:-_SCALARS].reshape(self.preconditioner.shape) * self.preconditioner
        return self.identity + (0.5 + 0.5j) * entries + (0.5 - 0.5j) * entries.mT

    def _scalar_weights(self, point: RealArray) -> tuple[float, float]:
        residual = self.origin.residual * math.exp(point[LOG_RESIDUAL])
        multiplier = self.origin.multiplier * math.exp(point[LOG_MULTIPLIER])
        return residual, multiplier

    def _streams(
        self, log_gains: RealArray, count_multiplier: float, sqrt_rank_multiplier: float
    ) -> _StreamResult:
        """Sum the values of all streams. The last log-gain is that of the residual."""
        max_streams, count = self.factorisation.max_streams, self.stream_count or 0
        rank_multiplier = sqrt_rank_multiplier**2
        at_threshold = certificate.threshold_value(log_gains) - rank_multiplier
        concave_value, best_fraction = certificate.max_concave_value(log_gains)
        options = [
            np.zeros_like(log_gains),
            at_threshold,
            at_threshold - count_multiplier,
            concave_value - rank_multiplier - count_multiplier,
        ]
        values, softmax = soft_maximum(
            np.stack(options, -1), _STREAM_TEMPERATURE * self.temperature
        )
        # The residual can supply as many streams as the rank allows.
        values[-1] *= max_streams
        softmax[-1] *= max_streams

        _, barely_inactive, barely_active, strong = softmax.T
        active = barely_active.sum() + strong.sum()
        used = active + barely_inactive.sum()
        at_threshold_share = barely_inactive + barely_active
        return _StreamResult(
            value=values.sum() + count_multiplier * count + rank_multiplier * max_streams,
            grad_log_gains=certificate.ACTIVE_FRACTION * at_threshold_share
            + best_fraction * strong,
            grad_count_multiplier=0.0 if self.stream_count is None else count - active,
            grad_sqrt_rank_multiplier=2 * sqrt_rank_multiplier * (max_streams - used),
        )
