"""The least powers at which the users of an uplink reach their SINR targets.

The torch twin is :mod:`ratorch.problem.objectives.min_power`, which explains the iteration. The
targets are the objective's weights, and the channels are those of a power of one watt.
"""

from ratorch.backends.llvm.cells.uplink import UplinkLanes
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import leave_if, loop, when
from ratorch.backends.llvm.jit.functions import exp, log, sqrt
from ratorch.backends.llvm.jit.values import Value, Variable, clamp, maximum, minimum, where
from ratorch.backends.llvm.ldl import lower_triangle
from ratorch.backends.llvm.subproblem import ALL_LANES
from ratorch.problem.objectives.min_power import (
    BOOST,
    DAMPING,
    MAX_POWER_FACTOR,
    MAX_STEPS,
    PENALTY_POWER,
    POWER_TOLERANCE,
    PROBING_POWER,
)


class PowerMinimiser:
    """Finds the least powers of one cell at a time, and leaves their uplink in its arguments.

    Args:
        uplinks: Its ``grad_rates`` become the power [W] that more of each user's rate saves.
        mse_matrix: ``[K, K]``.
    """

    def __init__(self, uplinks: UplinkLanes, mse_matrix: Array, users: Value) -> None:
        self._uplinks, self._mse_matrix, self._users = uplinks, mse_matrix, users
        # A user without signal has a limit of zero.
        self._powers, self._limits, self._shortfalls = (scratch(users) for _ in range(3))
        # Newton's system, followed by the two columns that become the factors and the multipliers.
        self._system = scratch(users, users + 2)

    def minimise(
        self, gram: Array, targets: Array, amplitudes: Array, is_warm: Value, steps: Value
    ) -> Value:
        """Replace ``amplitudes`` ``[K]`` by the least ones. Return their power and penalties."""
        users, system, blocked = self._users, self._system, Variable(0.0)
        for k in loop(users):
            has_signal = (targets[k] > 0.0) & (gram[k, k].real * PENALTY_POWER > targets[k])
            blocked += where((targets[k] > 0.0) & ~has_signal, 1.0, 0.0)
            alone = targets[k] / gram[k, k].real
            limit = alone * MAX_POWER_FACTOR / minimum(targets[k], 1.0)
            start = clamp(where(is_warm, amplitudes[k] ** 2, 0.0), alone, limit)
            self._limits[k] = where(has_signal, limit, 0.0)
            self._powers[k] = where(has_signal, start, PROBING_POWER)

        is_solved, is_limited = Variable(False), Variable(False)
        for _ in loop(maximum(steps, MAX_STEPS)):
            lowest_shortfall = self._evaluate(gram, targets)
            leave_if(~(lowest_shortfall >= 0.0) | (is_limited & (lowest_shortfall > 1.0)))
            is_valid, change = self._solve_system(), Variable(0.0)
            for k in loop(users):
                boosted = BOOST * exp(DAMPING * log(maximum(self._shortfalls[k], 1e-300)))
                factor = where(is_valid, system[k, users], boosted)
                self._powers[k] *= where(self._limits[k] > 0.0, factor, 1.0)
                change.set(maximum(abs(system[k, users] - 1.0), change))
            is_limited.set(self._limit_powers())
            is_solved.set(is_valid & (change < POWER_TOLERANCE))
            leave_if(is_solved)

        total = Variable(0.0)
        for k in loop(users):
            amplitudes[k] = sqrt(self._powers[k])
            total += where(self._limits[k] > 0.0, self._powers[k], 0.0)
            saving = system[k, users + 1] * self._uplinks.mse[k, 0]
            self._uplinks.grad_rates[k, ALL_LANES] = where(is_solved, saving, 0.0)
        return where(is_solved, total, PENALTY_POWER) + PENALTY_POWER * blocked

    def _evaluate(self, gram: Array, targets: Array) -> Value:
        """Set up Newton's system. Return the lowest shortfall, or less than zero on a failure."""
        users, uplinks, system = self._users, self._uplinks, self._system
        for i, j in lower_triangle(users):
            uplinks.gram[i, j, ALL_LANES] = gram[i, j] * sqrt(self._powers[i] * self._powers[j])
        is_finite = uplinks.evaluate(targets).lane(0) >= 0.0
        uplinks.write_mse_matrix(0, self._mse_matrix)
        lowest = Variable(1e300)
        for k in loop(users):
            mse, one_minus_mse = uplinks.mse[k, 0], uplinks.one_minus_mse[k, 0]
            has_signal, noise = self._limits[k] > 0.0, Variable(mse * one_minus_mse)
            for j in loop(users):
                couples = has_signal & (self._limits[j] > 0.0) & ~j.equals(k)
                system[k, j] = where(couples, -self._mse_matrix[k, j].energy(), 0.0)
                noise += system[k, j]
            self._shortfalls[k] = targets[k] * mse / maximum(one_minus_mse, 1e-200)
            system[k, k] = where(has_signal, one_minus_mse**2 / targets[k], 1.0)
            system[k, users] = where(has_signal, noise, 1.0)
            system[k, users + 1] = where(has_signal, self._powers[k], 0.0)
            lowest.set(where(has_signal, minimum(self._shortfalls[k], lowest), lowest))
        return where(is_finite, lowest, -1.0)

    def _solve_system(self) -> Value:
        """Run Gauss-Jordan elimination. Tell whether all pivots and all factors are positive."""
        users, system, is_valid = self._users, self._system, Variable(True)
        for k in loop(users):
            is_valid.set(is_valid & (system[k, k] > 0.0))
            inverse = 1.0 / system[k, k]
            for j in loop(users + 2, start=k + 1):
                system[k, j] *= inverse
            for i in loop(users):
                factor = system[i, k]
                with when(~i.equals(k)):
                    for j in loop(users + 2, start=k + 1):
                        system[i, j] -= factor * system[k, j]
        for k in loop(users):
            is_valid.set(is_valid & (system[k, users] > 0.0))
        return is_valid.get()

    def _limit_powers(self) -> Value:
        """Scale all powers down until none exceeds its limit, and tell whether one did."""
        excess = Variable(1.0)
        for k in loop(self._users):
            ratio = where(self._limits[k] > 0.0, self._powers[k] / self._limits[k], 0.0)
            excess.set(maximum(ratio, excess))
        for k in loop(self._users):
            self._powers[k] /= where(self._limits[k] > 0.0, excess, 1.0)
        return excess > 1.0
