"""Water-filling one channel, at no more cost than its rank demands.

A pivoted Cholesky factorisation ``H^H H = F F^H`` stops once what is left could not matter.
A unitary mixing then makes the columns of ``F`` orthogonal, which makes them the right singular
vectors times the singular values.
"""

import math

from ratorch.backends.llvm.eigen import Orthogonaliser
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum, product
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import lanes, leave_if, loop, when
from ratorch.backends.llvm.jit.functions import log1p, sqrt
from ratorch.backends.llvm.jit.values import WIDTH, ZEROS, Value, Variable, maximum, minimum, where
from ratorch.problem.constants import GRAM_ROUNDOFF, MAX_CHANNEL_NORM, NEGLIGIBLE_NATS


class Modes:
    """The best precoder for a channel ``h`` ``[M, N]`` in units of SNR.

    Attributes:
        streams: How many streams ``K`` are in use.
        root: ``[K, N]``, whose rows are the precoder's columns.
        received: ``[M, K]`` what each antenna receives of each stream.
        load: ``[K]`` SNR of each stream.
    """

    def __init__(self, m: Value, n: Value) -> None:
        self.m, self.n, self.most = m, n, minimum(m, n)
        self.h = scratch(m, n, kind=Complex)
        self.precoder = scratch(self.most, n, kind=Complex)
        self.received = scratch(m, self.most, kind=Complex)
        self.load = scratch(self.most)
        self.streams, self._rank = Variable(0), Variable(0)
        self._factor = scratch(self.most, n, kind=Complex)
        self._energies, self._left = scratch(self.most), scratch(n)
        self._orthogonaliser = Orthogonaliser(self._factor, self._rank)
        self._columns = scratch(n, self.most, kind=Complex)

    def water_fill(self, single_stream: Value) -> Value:
        """Set the attributes for ``h``, and return its rate [bit/s/Hz]; NaN if it overflows."""
        total = self._column_energies()
        sound = total < MAX_CHANNEL_NORM**2
        self._rank.set(0)
        with when(sound & (total > 0.0)):
            self._factorise(total)
            self._orthogonaliser.run()
            for k in loop(self._rank):
                energy = Variable(ZEROS)
                for n in lanes(self.n):
                    energy += self._factor[k, n].energy()
                self._energies[k] = energy.sum()
        self._share_power(total, single_stream)
        return where(sound, self._measure(), math.nan)

    def pull(self, out: Array) -> None:
        """Write the rate's derivative in ``H``: it changes by ``Re sum(out * dH)``."""
        for k in lanes(self.streams):
            weight = 2 / math.log(2) / (1.0 + self.load[k])
            for m in loop(self.m):
                self.received[m, k] = self.received[m, k].conj() * weight
        for m, n, total in product(
            self.m, self.streams, self.n, self.received.at, self.precoder.at
        ):
            out[m, n] = total

    def _column_energies(self) -> Value:
        total = Variable(ZEROS)
        for n in lanes(self.n):
            self._left[n] = ZEROS
        for m in loop(self.m):
            for n in lanes(self.n):
                self._left[n] += self.h[m, n].energy()
        for n in lanes(self.n):
            total += self._left[n]
        return total.sum()

    def _factorise(self, total: Value) -> None:
        """The rows of ``_factor`` become the columns of ``F / sqrt(total)``."""
        scale = 1.0 / total
        # The water level is at most 1 + 1 / sigma^2, and the strongest mode has its share.
        level = 1.0 + self.most * scale
        for n in lanes(self.n):
            self._left[n] *= scale
        for index in loop(self.most):
            pivot, largest, rest = self._pivot()
            leave_if(
                (rest * total * level < NEGLIGIBLE_NATS) | (largest < GRAM_ROUNDOFF / self.most)
            )
            self._add_column(index, pivot, scale, 1.0 / sqrt(largest))
            self._rank += 1

    def _pivot(self) -> tuple[Value, Value, Value]:
        """Which antenna has the most energy left, how much, and how much all have."""
        tops, rest, pivot = Variable(ZEROS), Variable(ZEROS), Variable(0)
        for n in lanes(self.n):
            tops.set(maximum(self._left[n], tops))
            rest += self._left[n]
        largest = tops.max()
        for n in lanes(self.n):
            lane = (self._left[n] >= largest).first()
            pivot.set(where(lane < WIDTH, n.start + lane, pivot))
        return pivot.get(), largest, rest.sum()

    def _add_column(self, index: Value, pivot: Value, scale: Value, norm: Value) -> None:
        h, factor = self.h, self._factor
        column = factor[index]
        for n in lanes(self.n):
            column[n] = Complex(ZEROS, ZEROS)
        # Four rows at a time spare three of four loads and stores of the column.
        for first in loop(self.m, step=4):
            rows = [minimum(first + offset, self.m - 1) for offset in range(4)]
            own = [h[m, pivot] * where(first + k < self.m, scale, 0.0) for k, m in enumerate(rows)]
            for n in lanes(self.n):
                total = column[n]
                for m, weight in zip(rows, own, strict=True):
                    total = total.plus(h[m, n].conj(), weight)
                column[n] = total
        for n in lanes(self.n):
            known = ComplexSum()
            for k in loop(index):
                known.add(factor[k, n], factor[k, pivot].conj())
            column[n] = entries = (column[n] + known * -1.0) * norm
            self._left[n] -= entries.energy()
        self._left[pivot] = 0.0

    def _share_power(self, total: Value, single_stream: Value) -> None:
        """Fill ``root``. Floors count from the lowest, so that the level keeps its digits."""
        strongest = Variable(0.0)
        for k in loop(self._rank):
            strongest.set(maximum(self._energies[k], strongest))
        lowest = 1.0 / (strongest * total)

        def floor(k: Value) -> Value:
            energy = self._energies[k]
            height = (strongest / energy - 1.0) * lowest
            return where(energy > GRAM_ROUNDOFF * strongest, height, math.inf)

        level, used = Variable(1.0), Variable(0)
        for _ in loop(where(single_stream > 0, 0, self._rank)):
            water, count = Variable(1.0), Variable(0)
            for k in loop(self._rank):
                below = floor(k) < level
                water += where(below, floor(k), 0.0)
                count += where(below, 1, 0)
            level.set(water / count)
            leave_if(count.equals(used))
            used.set(count)

        self.streams.set(0)
        for k in loop(self._rank):
            alone = floor(k).equals(0.0) & self.streams.equals(0)
            with when(where(single_stream > 0, alone, floor(k) < level)):
                amplitude = sqrt((level - floor(k)) / self._energies[k])
                for n in lanes(self.n):
                    self.precoder[self.streams, n] = self._factor[k, n] * amplitude
                self.streams += 1

    def _measure(self) -> Value:
        """The rate. Measured on ``H``, a weak stream's SNR is free of the factor's rounding."""
        for n in loop(self.n):
            for k in lanes(self.streams):
                self._columns[n, k] = self.precoder[k, n]
        for m, k, total in product(self.m, self.n, self.streams, self.h.at, self._columns.at):
            self.received[m, k] = total
        nats = Variable(ZEROS)
        for k in lanes(self.streams):
            load = Variable(ZEROS)
            for m in loop(self.m):
                load += self.received[m, k].energy()
            self.load[k] = where(k.real, load, 0.0)
            nats += log1p(self.load[k])
        return nats.sum() / math.log(2)
