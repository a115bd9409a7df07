"""A cell's objective, for a different uplink in each SIMD lane.

The torch twin is :mod:`ratorch.problem.objectives.uplink`. With the users' amplitudes on the
diagonal of ``P``, everything follows from the MSE matrix of the linear MMSE receiver,

    E = (I + P H H^H P)^-1.

User ``k`` has the SINR ``(1 - E_kk) / E_kk``, and the sum capacity is ``-log det E``. The
factorisation ``E^-1 = L D L^H`` gives ``E = T^H D^-1 T``, with ``T = L^-1``.
"""

import math
from typing import Any

from ratorch.backends.llvm.cells.inputs import ObjectiveSettings
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import loop, when
from ratorch.backends.llvm.jit.functions import exp, log, log1p
from ratorch.backends.llvm.jit.values import WIDTH, ZEROS, Value, Variable, maximum, minimum, where
from ratorch.backends.llvm.ldl import LaneFactorisation, lower_triangle
from ratorch.backends.llvm.subproblem import ALL_LANES
from ratorch.problem.objectives.cell_precoding import MIN_RATE
from ratorch.problem.objectives.min_power import PENALTY_POWER

# Terms of the soft minimum are at least the exponential of this, to avoid slow denormal numbers.
_MIN_LOG_TERM = -200.0


class UplinkLanes:
    """Evaluates one uplink in each lane. Fill ``gram``, and then call :meth:`evaluate`.

    Attributes:
        gram: ``[K, K, lanes]`` the lower triangle of ``P H H^H P``. Evaluating overwrites it.
        mse: ``[K, lanes]`` the diagonal of ``E``.
        one_minus_mse: ``[K, lanes]``, computed apart so that it keeps its digits at low SNR.
        rates: ``[K, lanes]`` [nat/s/Hz].
        grad_rates: ``[K, lanes]`` the derivative of the objective in each rate.
    """

    def __init__(self, objective: ObjectiveSettings, users: Value) -> None:
        self.objective, self._users = objective, users
        self._factors = LaneFactorisation(users)
        self.gram = self._factors.gram
        self._l_inverse = scratch(users, users, WIDTH, kind=Complex)
        self.mse, self.one_minus_mse = scratch(users, WIDTH), scratch(users, WIDTH)
        self.rates, self.grad_rates = scratch(users, WIDTH), scratch(users, WIDTH)

    def evaluate(self, weights: Array) -> Value:
        """Return the objective in each lane [nat/s/Hz], or minus infinity if it is not a number.

        The sum capacity needs none of the other attributes, and does not set them.
        """
        self._factors.factorise(self._users)
        value, is_sum_capacity = Variable(ZEROS), self.objective.is_named("sum-capacity")
        with when(is_sum_capacity):
            value.set(self._factors.log_det(self._users))
        with when(~is_sum_capacity):
            self._compute_mse()
            value.set(self.evaluate_from_mse(weights))
        return where(value >= 0.0, value, -math.inf)

    def evaluate_from_mse(self, weights: Array) -> Value:
        """Return the sum rate or the soft minimum rate, from ``mse`` and ``one_minus_mse``."""
        value = Variable(ZEROS)
        for k in loop(self._users):
            sinr = self.one_minus_mse[k, ALL_LANES] / self.mse[k, ALL_LANES]
            self.rates[k, ALL_LANES] = log1p(maximum(sinr, 0.0))
            self.grad_rates[k, ALL_LANES] = weights[k]
            value += self.rates[k, ALL_LANES] * weights[k]
        with when(self.objective.is_named("min-rate")):
            value.set(self._soft_minimum(weights))
        return value.get()

    def estimate_power(self, targets: Array, amplitudes: Array) -> Value:
        """Add up the powers that would meet ``targets`` at the last evaluation's interference."""
        total = Variable(ZEROS)
        for k in loop(self._users):
            sinr = self.one_minus_mse[k, ALL_LANES] / self.mse[k, ALL_LANES]
            total += minimum(amplitudes[k] ** 2 * targets[k] / maximum(sinr, 1e-200), PENALTY_POWER)
        return total.get()

    def write_mse_matrix(self, lane: Any, out: Array) -> None:
        """Write the whole of ``E`` to ``out`` ``[K, K]``, for one lane of the last evaluation."""
        with when(self.objective.is_named("sum-capacity")):
            self._compute_mse()
        for i, j in lower_triangle(self._users):
            entry = ComplexSum(Complex(0.0, 0.0))
            for k in loop(self._users, start=i):
                scaled = self._l_inverse[k, j, lane] * self._factors.d_inverse[k, lane]
                entry.add(self._l_inverse[k, i, lane].conj(), scaled)
            out[i, j], out[j, i] = entry, entry.conj()

    def _compute_mse(self) -> None:
        """Invert ``L`` by forward substitution, and find ``E_jj = sum_i |T_ij|^2 / D_i``."""
        lower = self._factors.lower
        for j in loop(self._users):
            self._l_inverse[j, j, ALL_LANES] = Complex(1.0, 0.0)
            off_diagonal = Variable(ZEROS)
            for i in loop(self._users, start=j + 1):
                entry = ComplexSum()
                for k in loop(i, start=j):
                    entry.add(lower[i, k, ALL_LANES], self._l_inverse[k, j, ALL_LANES])
                self._l_inverse[i, j, ALL_LANES] = entry * -1.0
                off_diagonal += entry.energy() * self._factors.d_inverse[i, ALL_LANES]
            d_inverse = self._factors.d_inverse[j, ALL_LANES]
            d_minus_one = self._factors.d_minus_one[j, ALL_LANES]
            self.mse[j, ALL_LANES] = d_inverse + off_diagonal
            self.one_minus_mse[j, ALL_LANES] = d_minus_one * d_inverse - off_diagonal

    def _soft_minimum(self, weights: Array) -> Value:
        """Return ``(sum_k rate_k^-p)^(-1/p)`` over the users who count, and set ``grad_rates``.

        The rates are divided by the lowest one first, so that no power overflows.
        """
        p = self.objective.sharpness
        lowest, total = Variable(ZEROS + math.inf), Variable(ZEROS)
        for k in loop(self._users):
            rate = maximum(self.rates[k, ALL_LANES], MIN_RATE)
            self.rates[k, ALL_LANES] = rate
            lowest.set(where(weights[k] > 0.0, minimum(rate, lowest), lowest))
        for k in loop(self._users):
            log_term = maximum(p * log(lowest / self.rates[k, ALL_LANES]), _MIN_LOG_TERM)
            term = where(weights[k] > 0.0, exp(log_term), 0.0)
            self.grad_rates[k, ALL_LANES] = term
            total += term
        value = where(total > 0.0, lowest * exp(log(total) / -p), 0.0)
        for k in loop(self._users):
            rate = self.rates[k, ALL_LANES]
            self.grad_rates[k, ALL_LANES] *= value / (maximum(total, 1.0) * rate)
        return value
