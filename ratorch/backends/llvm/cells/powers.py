"""Sharing a downlink's power among its users. The lanes hold the amplitudes that are tried."""

import math
from typing import Any, NamedTuple

from ratorch.backends.llvm.cells.station import lower
from ratorch.backends.llvm.cells.uplink import ALL, Merit, Uplinks
from ratorch.backends.llvm.jit.algebra import Complex
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import leave_if, loop, when
from ratorch.backends.llvm.jit.functions import exp, log, log1p, sqrt
from ratorch.backends.llvm.jit.values import (
    LANE,
    WIDTH,
    ZEROS,
    Value,
    Variable,
    constants,
    maximum,
    where,
)
from ratorch.problem.objectives.cell import (
    MIN_RATE,
    MUTED_AMPLITUDE,
    PRECODER_STEP_LENGTHS,
    PRECODER_TIE_TOLERANCE,
    PRECODER_TOLERANCE,
    PrecoderSearch,
)

GIVEN, EVEN, LONE = range(3)


class Plan(NamedTuple):
    """A :class:`PrecoderSearch`: the starts from ``first`` to ``stop``, and what each gets."""

    first: Any
    stop: Any
    reselects: Any
    steps: Any

    @classmethod
    def of(cls, effort: PrecoderSearch, hinted: bool, selects: bool) -> "Plan":
        """The plan where amplitudes are given or not, for an objective that may select users."""
        stop = LONE + 1 if effort.afresh and selects else GIVEN + 1 if hinted else EVEN + 1
        return cls(GIVEN if hinted else EVEN, stop, int(effort.reselects and selects), effort.steps)


class Powers:
    """Improves the amplitudes of one cell at a time.

    Attributes:
        matrix: ``[K, K]`` room for the matrix ``E``.
    """

    def __init__(self, merit: Merit, users: Value) -> None:
        self.merit, self.users, self.uplinks = merit, users, Uplinks(merit, users)
        self.matrix = scratch(users, users, kind=Complex)
        self._trials = scratch(users, WIDTH)
        self._own, self._net, self._gross = (scratch(users) for _ in range(3))

    def improve(self, gram: Array, weights: Array, amplitudes: Array, plan: Plan) -> Value:
        """Change ``amplitudes`` ``[K]`` to the best that the plan finds, and return their nats."""
        best = Variable(-math.inf)
        for start in loop(plan.stop, start=plan.first):
            self._begin(start, gram, weights, amplitudes)
            for user in loop(self.users * plan.reselects):
                self._reselect(user)
                self._take_best(gram, weights)
            nats = self._ascend(gram, weights, plan.steps * self.merit.downlink)
            with when(nats > best * (1.0 + PRECODER_TIE_TOLERANCE)):
                best.set(nats)
                for k in loop(self.users):
                    amplitudes[k] = self._own[k]
        return best.get()

    def _begin(self, start: Any, gram: Array, weights: Array, given: Array) -> None:
        """Start from the given amplitudes, from even ones, or with the strongest user alone."""
        strongest, record = Variable(0), Variable(-1.0)
        for k in loop(self.users * where(start.equals(LONE), 1, 0)):
            alone = weights[k] * log1p(gram[k, k].real)
            strongest.set(where(alone > record, k, strongest))
            record.set(maximum(alone, record))
        for k in loop(self.users):
            fresh = where(start.equals(LONE) & ~k.equals(strongest), MUTED_AMPLITUDE, 1.0)
            self._trials[k, ALL] = where(start.equals(GIVEN), given[k], fresh)
        self._scale()
        self._take(0)

    def take_up(self, gram: Array, weights: Array, amplitudes: Array) -> None:
        """Leave the uplink of ``amplitudes`` in lane 0, and its ``E`` in ``matrix``.

        :meth:`improve` does that for its last start, which need not be its best.
        """
        for k in loop(self.users):
            self._own[k] = amplitudes[k]
        self._examine(gram, weights)

    def _examine(self, gram: Array, weights: Array) -> Value:
        for k in loop(self.users):
            self._trials[k, ALL] = self._own[k]
        nats = self._nats(gram, weights).lane(0)
        self.uplinks.error_matrix(0, self.matrix)
        return nats

    def _ascend(self, gram: Array, weights: Array, steps: Value) -> Value:
        nats, last = Variable(0.0), Variable(-math.inf)
        for step in loop(steps + 1):
            nats.set(self._examine(gram, weights))
            leave_if(step.equals(steps) | ~(nats > last * (1.0 + PRECODER_TOLERANCE)))
            last.set(nats)
            self._propose()
            self._take_best(gram, weights)
        return nats.get()

    def _propose(self) -> None:
        """Steps of each length. All terms are times the user's power, which keeps their digits."""
        uplinks, linear, price = self.uplinks, ~self.merit.is_("sum-capacity"), Variable(0.0)
        for k in loop(self.users):
            harm = Variable(0.0)
            for j in loop(where(linear, self.users, 0)):
                leak = uplinks.slopes[j, 0] * self.matrix[j, k].energy() / uplinks.errors[j, 0]
                harm += where(j.equals(k), 0.0, leak)
            gain = where(linear, uplinks.slopes[k, 0], 1.0) * uplinks.signal[k, 0]
            self._net[k], self._gross[k] = gain - harm, gain + harm
            price += gain - harm
        lengths = constants(
            [0.0, *PRECODER_STEP_LENGTHS, *[0.0] * (WIDTH - 1 - len(PRECODER_STEP_LENGTHS))]
        )
        for k in loop(self.users):
            cost = price * self._own[k] ** 2
            step = (self._net[k] - cost) / (self._gross[k] + abs(cost) + 1e-300)
            stiffness = (self.merit.sharpness + 1.0) * uplinks.signal[k, 0] / uplinks.rates[k, 0]
            step = where(self.merit.is_("min-rate"), step / (1.0 + stiffness), step)
            self._trials[k, ALL] = self._own[k] * (1.0 + lengths * step)
            with when(self.merit.is_("min-rate")):
                self._trials[k, len(PRECODER_STEP_LENGTHS) + 1] = self._inverting(k)

    def _inverting(self, k: Value) -> Value:
        sinr = self.uplinks.signal[k, 0] / self.uplinks.errors[k, 0]
        exponent = self.merit.sharpness / (self.merit.sharpness + 1.0) / 2
        cost = maximum(self._own[k] ** 2 / maximum(sinr, MIN_RATE), 1e-300)
        return where(sinr > MIN_RATE, exp(log(cost) * exponent), MUTED_AMPLITUDE)

    def _reselect(self, user: Value) -> None:
        most = Variable(0.0)
        for k in loop(self.users):
            self._trials[k, ALL] = self._own[k]
            most.set(maximum(abs(self._own[k]), most))
        kept = where(LANE.equals(1), MUTED_AMPLITUDE, self._own[user])
        self._trials[user, ALL] = where(LANE.equals(2), most, kept)

    def _take_best(self, gram: Array, weights: Array) -> None:
        self._scale()
        nats = self._nats(gram, weights)
        first = (nats >= nats.max() * (1.0 - PRECODER_TIE_TOLERANCE)).first()
        self._take(where(first < WIDTH, first, 0))

    def _take(self, lane: Any) -> None:
        for k in loop(self.users):
            self._own[k] = self._trials[k, lane]

    def _scale(self) -> None:
        total = Variable(ZEROS)
        for k in loop(self.users):
            total += self._trials[k, ALL] ** 2
        scale = where(self.merit.downlink > 0, 1.0 / sqrt(maximum(total, 1e-300)), 1.0)
        for k in loop(self.users):
            self._trials[k, ALL] *= scale

    def _nats(self, gram: Array, weights: Array) -> Value:
        for i, j in lower(self.users):
            self.uplinks.loads[i, j, ALL] = gram[i, j] * (
                self._trials[i, ALL] * self._trials[j, ALL]
            )
        return self.uplinks.nats(weights)
