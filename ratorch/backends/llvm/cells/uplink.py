"""The objective of one uplink in each lane, as in :mod:`ratorch.problem.objectives.uplink`."""

import math
from typing import Any, NamedTuple

from ratorch.backends.llvm.cells.station import lower
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import Lanes, loop, when
from ratorch.backends.llvm.jit.functions import exp, log, log1p
from ratorch.backends.llvm.jit.values import WIDTH, ZEROS, Value, Variable, maximum, minimum, where
from ratorch.problem.objectives.cell import MIN_RATE, NAMES

ALL = Lanes(0, WIDTH)


class Merit(NamedTuple):
    """A :class:`CellObjective`, with its name as a place in ``NAMES``. ``downlink`` is 0 or 1."""

    name: Any
    downlink: Any
    sharpness: Any
    weights: Any

    def is_(self, name: str) -> Value:
        """Whether it is the one of that name."""
        return self.name.equals(NAMES.index(name))


class Uplinks:
    """Factors ``I + loads = L D L^H``, from which ``E = T^H D^-1 T`` with ``T = L^-1``.

    Attributes:
        loads: ``[K, K, lanes]`` to be filled on and below the diagonal before each :meth:`nats`.
        errors: ``[K, lanes]`` the diagonal of ``E``.
        signal: ``[K, lanes]`` one less that, with all its digits at any low SNR.
        slopes: ``[K, lanes]`` the objective's derivative in each rate.
    """

    def __init__(self, merit: Merit, users: Value) -> None:
        self.merit, self.users = merit, users
        self.loads, self._factor, self._inverse = (
            scratch(users, users, WIDTH, kind=Complex) for _ in range(3)
        )
        self._excess, self._reciprocal, self.errors, self.signal, self.rates, self.slopes = (
            scratch(users, WIDTH) for _ in range(6)
        )

    def nats(self, weights: Array) -> Value:
        """The objective in each lane. The sum capacity finds no rates on its way."""
        self._decompose()
        total = Variable(ZEROS)
        with when(self.merit.is_("sum-capacity")):
            for k in loop(self.users):
                total += log1p(self._excess[k, ALL])
        with when(~self.merit.is_("sum-capacity")):
            self.invert()
            total.set(self.of_rates(weights))
        return where(total >= 0.0, total, -math.inf)

    def of_rates(self, weights: Array) -> Value:
        """The sum rate or the min rate in each lane, from ``signal`` and ``errors``."""
        total = Variable(ZEROS)
        for k in loop(self.users):
            self.rates[k, ALL] = log1p(maximum(self.signal[k, ALL] / self.errors[k, ALL], 0.0))
            self.slopes[k, ALL] = weights[k]
            total += self.rates[k, ALL] * weights[k]
        with when(self.merit.is_("min-rate")):
            total.set(self._power_mean(weights))
        return total.get()

    def invert(self) -> None:
        """Find ``T`` and the diagonal of ``E``."""
        for j in loop(self.users):
            self._inverse[j, j, ALL] = Complex(1.0, 0.0)
            hidden = Variable(ZEROS)
            for i in loop(self.users, start=j + 1):
                total = ComplexSum()
                for k in loop(i, start=j):
                    total.add(self._factor[i, k, ALL], self._inverse[k, j, ALL])
                self._inverse[i, j, ALL] = total * -1.0
                hidden += total.energy() * self._reciprocal[i, ALL]
            self.errors[j, ALL] = self._reciprocal[j, ALL] + hidden
            self.signal[j, ALL] = self._excess[j, ALL] * self._reciprocal[j, ALL] - hidden

    def error_matrix(self, lane: Any, out: Array) -> None:
        """Write all of one lane's ``E`` to ``out`` ``[K, K]``."""
        with when(self.merit.is_("sum-capacity")):
            self.invert()
        for i, j in lower(self.users):
            total = ComplexSum(Complex(0.0, 0.0))
            for k in loop(self.users, start=i):
                scaled = self._inverse[k, j, lane] * self._reciprocal[k, lane]
                total.add(self._inverse[k, i, lane].conj(), scaled)
            out[i, j], out[j, i] = total, total.conj()

    def _decompose(self) -> None:
        """``loads`` is used up: below its diagonal, it ends as ``-L D``."""
        for j in loop(self.users):
            for i in loop(self.users, start=j):
                total = ComplexSum(self.loads[i, j, ALL])
                for k in loop(j):
                    total.add(self.loads[i, k, ALL], self._factor[j, k, ALL].conj())
                with when(i.equals(j)):
                    self._excess[j, ALL] = maximum(total.real, 0.0)
                    self._reciprocal[j, ALL] = 1.0 / (1.0 + self._excess[j, ALL])
                self._factor[i, j, ALL] = total * self._reciprocal[j, ALL]
                self.loads[i, j, ALL] = total * -1.0

    def _power_mean(self, weights: Array) -> Value:
        least, total, sharpness = Variable(ZEROS + math.inf), Variable(ZEROS), self.merit.sharpness
        for k in loop(self.users):
            self.rates[k, ALL] = maximum(self.rates[k, ALL], MIN_RATE)
            least.set(where(weights[k] > 0.0, minimum(self.rates[k, ALL], least), least))
        for k in loop(self.users):
            term = exp(maximum(sharpness * log(least / self.rates[k, ALL]), -200.0))
            self.slopes[k, ALL] = where(weights[k] > 0.0, term, 0.0)
            total += self.slopes[k, ALL]
        mean = where(total > 0.0, least * exp(log(total) / -sharpness), 0.0)
        for k in loop(self.users):
            self.slopes[k, ALL] *= mean / (maximum(total, 1.0) * self.rates[k, ALL])
        return mean
