"""Sharing a downlink's power among its users. On an uplink, every user sends at full power.

The torch twin is :mod:`ratorch.problem.objectives.cell_precoding`. The SIMD lanes hold the trial
amplitudes, so one evaluation compares them all.
"""

import math
from typing import Any, NamedTuple

from ratorch.backends.llvm.cells.inputs import ObjectiveSettings
from ratorch.backends.llvm.cells.min_power import PowerMinimiser
from ratorch.backends.llvm.cells.uplink import UplinkLanes
from ratorch.backends.llvm.jit.algebra import Complex
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import leave_if, loop, when
from ratorch.backends.llvm.jit.functions import exp, log, log1p, sqrt
from ratorch.backends.llvm.jit.values import (
    WIDTH,
    ZEROS,
    Value,
    Variable,
    constants,
    maximum,
    where,
)
from ratorch.backends.llvm.ldl import lower_triangle
from ratorch.backends.llvm.subproblem import ALL_LANES
from ratorch.problem.objectives.cell_precoding import (
    MIN_RATE,
    PRECODER_STEP_LENGTHS,
    PRECODER_TIE_TOLERANCE,
    PRECODER_TOLERANCE,
    PrecoderSearch,
)
from ratorch.problem.objectives.selection import MUTED_AMPLITUDE

# The starting points of a search, in the order in which they are tried.
_WARM_START, _EQUAL_POWERS, _STRONGEST_USER = range(3)
# Lane 0 of a step keeps the present amplitudes. The step lengths follow, and then this lane.
_INVERSION_LANE = 1 + len(PRECODER_STEP_LENGTHS)


class AllocationEffort(NamedTuple):
    """A :class:`PrecoderSearch` as an argument of a kernel.

    Attributes:
        first_start: The first of the starting points to try.
        last_start: The last of them.
        reschedules: 1 to try switching each user off and on, before the steps; otherwise 0.
        steps: The largest number of steps from each start.
    """

    first_start: Any
    last_start: Any
    reschedules: Any
    steps: Any

    @classmethod
    def of(cls, search: PrecoderSearch, warm: bool, selects_users: bool) -> "AllocationEffort":
        """Describe ``search``.

        Args:
            warm: Whether there are amplitudes to start from.
            selects_users: Whether the objective may be best with only some users served.
        """
        first_start = _WARM_START if warm else _EQUAL_POWERS
        last_start = _STRONGEST_USER if search.add_starts and selects_users else first_start
        return cls(first_start, last_start, int(search.reselects and selects_users), search.steps)

    def where(self, condition: Value, other: "AllocationEffort") -> "AllocationEffort":
        """Return this effort if ``condition`` holds at run time, and otherwise ``other``."""
        return AllocationEffort(*(where(condition, a, b) for a, b in zip(self, other, strict=True)))


class PowerAllocator:
    """Optimises the amplitudes of one cell at a time.

    Attributes:
        uplinks: Its lane 0 describes the amplitudes that were last evaluated.
        mse_matrix: ``[K, K]`` the matrix ``E`` of those amplitudes.
    """

    def __init__(self, objective: ObjectiveSettings, users: Value) -> None:
        self._objective, self._users = objective, users
        self.uplinks = UplinkLanes(objective, users)
        self.mse_matrix = scratch(users, users, kind=Complex)
        self._minimiser = PowerMinimiser(self.uplinks, self.mse_matrix, users)
        self._current, self._trials = scratch(users), scratch(users, WIDTH)
        self._benefits, self._losses = scratch(users), scratch(users)

    def optimise(
        self, gram: Array, weights: Array, amplitudes: Array, effort: AllocationEffort
    ) -> Value:
        """Replace ``amplitudes`` ``[K]`` by the best found, and return their value [nat/s/Hz].

        The attributes then describe the result of the last start, which need not be the best.
        For the least power, the value is that power [W].

        Args:
            gram: ``[K, K]`` the lower triangle of ``H H^H``.
        """
        best, is_min_power = Variable(-math.inf), self._objective.is_named("min-power")
        with when(is_min_power):
            is_warm = effort.first_start.equals(_WARM_START)
            best.set(self._minimiser.minimise(gram, weights, amplitudes, is_warm, effort.steps))
        for start in loop(where(is_min_power, 0, effort.last_start + 1), start=effort.first_start):
            self._initialise(start, gram, weights, amplitudes)
            for user in loop(self._users * effort.reschedules):
                self._propose_switching(user)
                self._accept_best_trial(gram, weights)
            value = self._ascend(gram, weights, effort.steps * self._objective.downlink)
            with when(value > best * (1.0 + PRECODER_TIE_TOLERANCE)):
                best.set(value)
                for k in loop(self._users):
                    amplitudes[k] = self._current[k]
        return best.get()

    def evaluate(self, gram: Array, weights: Array, amplitudes: Array) -> Value:
        """Set the attributes for ``amplitudes`` ``[K]``, and return their value [nat/s/Hz]."""
        for k in loop(self._users):
            self._trials[k, ALL_LANES] = amplitudes[k]
        value = self._evaluate_trials(gram, weights).lane(0)
        self.uplinks.write_mse_matrix(0, self.mse_matrix)
        return value

    def _initialise(self, start: Value, gram: Array, weights: Array, warm_start: Array) -> None:
        """Make one of the starting points the current amplitudes."""
        serves_one = start.equals(_STRONGEST_USER)
        strongest, highest_rate = Variable(0), Variable(-1.0)
        for k in loop(where(serves_one, self._users, 0)):
            rate_alone = weights[k] * log1p(gram[k, k].real)
            strongest.set(where(rate_alone > highest_rate, k, strongest))
            highest_rate.set(maximum(rate_alone, highest_rate))
        for k in loop(self._users):
            cold_start = where(serves_one & ~k.equals(strongest), MUTED_AMPLITUDE, 1.0)
            self._trials[k, ALL_LANES] = where(start.equals(_WARM_START), warm_start[k], cold_start)
        self._normalise_trials()
        self._accept_trial(0)

    def _ascend(self, gram: Array, weights: Array, steps: Value) -> Value:
        """Take steps until they stop improving the value, and return that value."""
        value, previous = Variable(0.0), Variable(-math.inf)
        for step in loop(steps + 1):
            value.set(self.evaluate(gram, weights, self._current))
            improved = value > previous * (1.0 + PRECODER_TOLERANCE)
            leave_if(step.equals(steps) | ~improved)
            previous.set(value)
            self._propose_steps()
            self._accept_best_trial(gram, weights)
        return value.get()

    def _compute_derivatives(self) -> Value:
        """Split the derivative in each user's log power into a benefit and a loss to the others.

        Returns:
            The sum of the derivatives, which is the Lagrange multiplier of the power limit.
        """
        uplinks, multiplier = self.uplinks, Variable(0.0)
        has_linear_receiver = ~self._objective.is_named("sum-capacity")
        for k in loop(self._users):
            loss = Variable(0.0)
            for j in loop(where(has_linear_receiver, self._users, 0)):
                weighted_coupling = uplinks.grad_rates[j, 0] * self.mse_matrix[j, k].energy()
                loss += where(j.equals(k), 0.0, weighted_coupling / uplinks.mse[j, 0])
            weight = where(has_linear_receiver, uplinks.grad_rates[k, 0], 1.0)
            benefit = weight * uplinks.one_minus_mse[k, 0]
            self._benefits[k], self._losses[k] = benefit, loss
            multiplier += benefit - loss
        return multiplier.get()

    def _propose_steps(self) -> None:
        """Fill the trials with steps of each length. At high SNR, length one is a Newton step."""
        uplinks, is_min_rate = self.uplinks, self._objective.is_named("min-rate")
        multiplier = self._compute_derivatives()
        lengths = constants([0.0, *PRECODER_STEP_LENGTHS] + [0.0] * (WIDTH - _INVERSION_LANE))
        for k in loop(self._users):
            benefit, loss = self._benefits[k], self._losses[k]
            cost = multiplier * self._current[k] ** 2
            step = (benefit - loss - cost) / (benefit + loss + abs(cost) + 1e-300)
            # A user's weight in the soft minimum falls steeply as its rate rises.
            exponent = self._objective.sharpness + 1.0
            curvature = exponent * uplinks.one_minus_mse[k, 0] / uplinks.rates[k, 0]
            step = where(is_min_rate, step / (1.0 + curvature), step)
            self._trials[k, ALL_LANES] = self._current[k] * (1.0 + lengths * step)
            with when(is_min_rate):
                self._trials[k, _INVERSION_LANE] = self._channel_inversion(k)

    def _channel_inversion(self, k: Value) -> Value:
        """Return the soft minimum's optimum at low SNR: the power ``(q / SINR)^(p / (p + 1))``."""
        p = self._objective.sharpness
        sinr = self.uplinks.one_minus_mse[k, 0] / self.uplinks.mse[k, 0]
        power_per_sinr = maximum(self._current[k] ** 2 / maximum(sinr, MIN_RATE), 1e-300)
        amplitude = exp(log(power_per_sinr) * (p / (p + 1.0) / 2))
        return where(sinr > MIN_RATE, amplitude, MUTED_AMPLITUDE)

    def _propose_switching(self, user: Value) -> None:
        """Fill the trials: ``user`` is muted in lane 1, and has the largest amplitude in lane 2."""
        largest = Variable(0.0)
        for k in loop(self._users):
            self._trials[k, ALL_LANES] = self._current[k]
            largest.set(maximum(abs(self._current[k]), largest))
        self._trials[user, 1] = MUTED_AMPLITUDE
        self._trials[user, 2] = largest

    def _accept_best_trial(self, gram: Array, weights: Array) -> None:
        self._normalise_trials()
        values = self._evaluate_trials(gram, weights)
        best = (values >= values.max() * (1.0 - PRECODER_TIE_TOLERANCE)).first()
        self._accept_trial(where(best < WIDTH, best, 0))

    def _accept_trial(self, lane: Any) -> None:
        for k in loop(self._users):
            self._current[k] = self._trials[k, lane]

    def _normalise_trials(self) -> None:
        """On a downlink, scale each trial to a total power of one."""
        power = Variable(ZEROS)
        for k in loop(self._users):
            power += self._trials[k, ALL_LANES] ** 2
        scale = where(self._objective.downlink > 0, 1.0 / sqrt(maximum(power, 1e-300)), 1.0)
        for k in loop(self._users):
            self._trials[k, ALL_LANES] *= scale

    def _evaluate_trials(self, gram: Array, weights: Array) -> Value:
        for i, j in lower_triangle(self._users):
            amplitudes = self._trials[i, ALL_LANES] * self._trials[j, ALL_LANES]
            self.uplinks.gram[i, j, ALL_LANES] = gram[i, j] * amplitudes
        return self.uplinks.evaluate(weights)
