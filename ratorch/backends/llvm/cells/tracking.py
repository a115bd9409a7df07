"""Following an uplink's matrix ``E`` while one row of the base station changes at a time.

A row that hears the users as ``v`` adds ``v v^H`` to the loads. With ``u = E v``, Sherman and
Morrison give ``E - u u^H / (1 + v^H u)``, so a candidate costs ``K^2`` and not ``K^3``.
"""

from ratorch.backends.llvm.cells.powers import Powers
from ratorch.backends.llvm.cells.station import Station
from ratorch.backends.llvm.cells.uplink import ALL
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import Lanes, lanes, loop, when
from ratorch.backends.llvm.jit.functions import log1p
from ratorch.backends.llvm.jit.values import WIDTH, ZEROS, Value, Variable, maximum

# Taking a row out again loses as many digits as a user's SNR has. Past this one, E is not followed.
_LOUDEST = 1e7


class Tracker:
    """``E`` for each cell of a problem, and one less its diagonal."""

    def __init__(self, station: Station, powers: Powers) -> None:
        self.station, self.powers, self.users = station, powers, station.users
        self._errors = scratch(station.cells, self.users, self.users, kind=Complex)
        self._signal = scratch(station.cells, self.users)
        self._row, self._filtered = (scratch(self.users, kind=Complex) for _ in range(2))
        self._rows = scratch(self.users, WIDTH, kind=Complex)
        self._changes = scratch(self.users, WIDTH)

    def begin(self, weights: Array, amplitudes: Array) -> Value:
        """Take up the station's Gram matrices, and say whether they can be followed."""
        loudest = Variable(0.0)
        for cell in loop(self.station.cells):
            gram = self.station.gram[cell]
            self.powers.take_up(gram, weights[cell], amplitudes[cell])
            for k in loop(self.users):
                loudest.set(maximum(gram[k, k].real * amplitudes[cell, k] ** 2, loudest))
                self._signal[cell, k] = self.powers.uplinks.signal[k, 0]
                for j in lanes(self.users):
                    self._errors[cell, k, j] = self.powers.matrix[k, j]
        return loudest < _LOUDEST

    def add(self, table: Array, candidate: Value, amplitudes: Array, sign: float) -> None:
        """Put in, or take out, the row that one column of ``table`` ``[G K, C]`` holds."""
        row, filtered = self._row, self._filtered
        for cell in loop(self.station.cells):
            errors, share = self._errors[cell], Variable(ZEROS)
            for k in loop(self.users):
                row[k] = table[cell * self.users + k, candidate] * amplitudes[cell, k]
            for some in lanes(self.users):
                total = ComplexSum()
                for j in loop(self.users):
                    total.add(errors[j, some].conj(), row[j])
                filtered[some] = total
                share += total.real_of(row[some].conj())
            scale = -sign / (1.0 + sign * share.sum())
            for k in loop(self.users):
                own = filtered[k] * scale
                self._signal[cell, k] -= filtered[k].energy() * scale
                for some in lanes(self.users):
                    errors[k, some] = errors[k, some].plus(own, filtered[some].conj())

    def nats(self, cell: Value, table: Array, c: Lanes, weights: Array, amplitudes: Array) -> Value:
        """The objective with each of the rows ``c``. For the sum capacity, what they add to it."""
        errors, uplinks, share = self._errors[cell], self.powers.uplinks, Variable(ZEROS)
        for k in loop(self.users):
            self._rows[k, ALL] = table[cell * self.users + k, c] * amplitudes[k]
        for k in loop(self.users):
            total = ComplexSum()
            for j in loop(self.users):
                total.add(errors[k, j], self._rows[j, ALL])
            self._changes[k, ALL] = total.energy()
            share += total.real_of(self._rows[k, ALL].conj())
        value, linear = Variable(ZEROS), ~uplinks.merit.is_("sum-capacity")
        with when(~linear):
            value.set(log1p(maximum(share, 0.0)))
        with when(linear):
            scale = 1.0 / (1.0 + share)
            for k in loop(self.users):
                change = self._changes[k, ALL] * scale
                uplinks.errors[k, ALL] = errors[k, k].real - change
                uplinks.signal[k, ALL] = self._signal[cell, k] + change
            value.set(uplinks.of_rates(weights))
        return value.get()
