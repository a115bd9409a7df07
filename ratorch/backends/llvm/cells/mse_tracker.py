"""Keeping an uplink's MSE matrix ``E`` current while one port of the base station turns.

A port that receives the users as the vector ``v`` adds ``v v^H`` to ``E^-1``. With ``u = E v``, the
Sherman-Morrison formula gives the new matrix ``E - u u^H / (1 + v^H u)``. So a candidate costs
``K^2`` operations, where a new factorisation costs ``K^3``. Torch has no twin of this shortcut.
"""

from ratorch.backends.llvm.cells.power_allocation import PowerAllocator
from ratorch.backends.llvm.cells.station import StationChannels
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import Lanes, lanes, loop, when
from ratorch.backends.llvm.jit.functions import log1p
from ratorch.backends.llvm.jit.values import WIDTH, ZEROS, Value, Variable, maximum
from ratorch.backends.llvm.subproblem import ALL_LANES

# Removing a port loses as many digits as a user's SNR has. Above this SNR, that is too many.
_MAX_SNR = 1e7


class MseTracker:
    """The matrix ``E`` of each cell of a problem, under rank-one updates."""

    def __init__(self, station: StationChannels, allocator: PowerAllocator) -> None:
        self._station, self._allocator, self._users = station, allocator, station.users
        self._mse_matrix = scratch(station.cells, self._users, self._users, kind=Complex)
        self._one_minus_mse = scratch(station.cells, self._users)
        self._v, self._u = scratch(self._users, kind=Complex), scratch(self._users, kind=Complex)
        # These are for one candidate in each lane.
        self._trial_v = scratch(self._users, WIDTH, kind=Complex)
        self._trial_u_squared = scratch(self._users, WIDTH)

    def start(self, weights: Array, amplitudes: Array) -> Value:
        """Compute ``E`` from the station's Gram matrices. Return whether updates will be accurate.

        Args:
            weights: ``[G, K]``.
            amplitudes: ``[G, K]``.
        """
        highest_snr = Variable(0.0)
        for cell in loop(self._station.cells):
            gram = self._station.gram[cell]
            self._allocator.evaluate(gram, weights[cell], amplitudes[cell])
            for k in loop(self._users):
                highest_snr.set(maximum(gram[k, k].real * amplitudes[cell, k] ** 2, highest_snr))
                self._one_minus_mse[cell, k] = self._allocator.uplinks.one_minus_mse[k, 0]
                for j in lanes(self._users):
                    self._mse_matrix[cell, k, j] = self._allocator.mse_matrix[k, j]
        return highest_snr < _MAX_SNR

    def update(self, sign: float, channels: Array, candidate: Value, amplitudes: Array) -> None:
        """Add (+1) or remove (-1) a port, which is one ``candidate`` of ``channels`` [G K, C]."""
        v, u = self._v, self._u
        for cell in loop(self._station.cells):
            matrix, quadratic_form = self._mse_matrix[cell], Variable(ZEROS)
            for k in loop(self._users):
                v[k] = channels[cell * self._users + k, candidate] * amplitudes[cell, k]
            for i in lanes(self._users):
                entry = ComplexSum()
                for j in loop(self._users):
                    entry.add(matrix[j, i].conj(), v[j])
                u[i] = entry
                quadratic_form += entry.real_of(v[i].conj())
            factor = -sign / (1.0 + sign * quadratic_form.sum())
            for k in loop(self._users):
                scaled = u[k] * factor
                self._one_minus_mse[cell, k] -= u[k].energy() * factor
                for i in lanes(self._users):
                    matrix[k, i] = matrix[k, i].plus(scaled, u[i].conj())

    def evaluate(
        self, cell: Value, channels: Array, block: Lanes, weights: Array, amplitudes: Array
    ) -> Value:
        """Return the objective of ``cell`` with each candidate port in a block of ``channels``.

        For the sum capacity, this is only what the port adds to it.

        Args:
            channels: ``[G K, C]``.
            weights: ``[K]``.
            amplitudes: ``[K]``.
        """
        for k in loop(self._users):
            self._trial_v[k, ALL_LANES] = channels[cell * self._users + k, block] * amplitudes[k]
        quadratic_form = self._multiply_trials(cell)
        uplinks, value = self._allocator.uplinks, Variable(ZEROS)
        is_sum_capacity = uplinks.objective.is_named("sum-capacity")
        with when(is_sum_capacity):
            value.set(log1p(maximum(quadratic_form, 0.0)))
        with when(~is_sum_capacity):
            factor = 1.0 / (1.0 + quadratic_form)
            for k in loop(self._users):
                decrease = self._trial_u_squared[k, ALL_LANES] * factor
                uplinks.mse[k, ALL_LANES] = self._mse_matrix[cell, k, k].real - decrease
                uplinks.one_minus_mse[k, ALL_LANES] = self._one_minus_mse[cell, k] + decrease
            value.set(uplinks.evaluate_from_mse(weights))
        return value.get()

    def _multiply_trials(self, cell: Value) -> Value:
        """Find ``|u_k|^2`` in each lane, and return ``v^H u``."""
        quadratic_form = Variable(ZEROS)
        for k in loop(self._users):
            u = ComplexSum()
            for j in loop(self._users):
                u.add(self._mse_matrix[cell, k, j], self._trial_v[j, ALL_LANES])
            self._trial_u_squared[k, ALL_LANES] = u.energy()
            quadratic_form += u.real_of(self._trial_v[k, ALL_LANES].conj())
        return quadratic_form.get()
