"""Making a few columns orthogonal by a unitary mixing, which diagonalises their Gram matrix.

Householder reflections make that matrix tridiagonal, and implicit QR steps with Wilkinson's shift
finish it. Each is applied to the columns as it is found, so no eigenvectors are formed.
"""

from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum, product
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import lanes, leave_if, loop, when
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import LANE, ZEROS, Value, Variable, minimum, where

_MOST_STEPS = 30
# An overlap of this share of the weaker column's energy changes the capacity by its square.
_ORTHOGONAL = 1e-6
_TINY = 1e-150


class Orthogonaliser:
    """For the first ``count`` of ``columns`` ``[K, N]``, whose energies sum to about one."""

    def __init__(self, columns: Array, count: Variable) -> None:
        self.columns, self.count, (most, self.length) = columns, count, columns.shape
        self._turned = scratch(self.length, most, kind=Complex)
        self._gram = scratch(most, most, kind=Complex)
        self._normal, self._image = (scratch(most, kind=Complex) for _ in range(2))
        self._diagonal, self._beside = scratch(most), scratch(most)

    def run(self) -> None:
        """Mix the columns in place."""
        self._find_gram()
        self._tridiagonalise()
        for done in loop(self.count - 1):
            last = self.count - 1 - done
            for _ in loop(_MOST_STEPS):
                first = Variable(0)
                for k in loop(last):
                    first.set(where(self._splits(k), k + 1, first))
                leave_if(first.equals(last))
                self._qr_step(first.get(), last)

    def _find_gram(self) -> None:
        columns, turned, count = self.columns, self._turned, self.count
        for n in loop(self.length):
            for k in lanes(count):
                turned[n, k] = columns[k, n].where(k.real)
        for j, k, total in product(
            count, self.length, count, lambda j, n: columns[j, n].conj(), turned.at
        ):
            self._gram[j, k] = total

    def _tridiagonalise(self) -> None:
        """Each column also takes the phase that makes the entry beside the diagonal real."""
        phase = Complex(Variable(1.0), Variable(0.0))
        for k in loop(self.count - 1):
            self._diagonal[k] = self._gram[k, k].real
            self._beside[k], turn = self._find_normal(k)
            self._reflect_gram(k + 1)
            turned = phase * turn
            self._reflect_columns(k + 1, turned)
            phase.real.set(turned.real)
            phase.imag.set(turned.imag)
        with when(self.count > 0):
            self._diagonal[self.count - 1] = self._gram[self.count - 1, self.count - 1].real

    def _find_normal(self, k: Value) -> tuple[Value, Complex]:
        """The ``v`` for which ``I - v v^H`` leaves one entry below the diagonal of column ``k``.

        Returns:
            That entry's size and phase.
        """
        energy = Variable(ZEROS)
        for j in lanes(self.count):
            energy += where(LANE + j.start > k, self._gram[k, j].energy(), 0.0)
        lead = self._gram[k, k + 1].conj() + Complex(_TINY, 0.0)
        size, lead_size = sqrt(energy.sum() + _TINY**2), sqrt(lead.energy())
        phase, scale = lead * (1.0 / lead_size), 1.0 / sqrt(size * (size + lead_size))
        for j in lanes(self.count):
            place = LANE + j.start
            head = (phase * (size + lead_size)).where(place.equals(k + 1))
            self._normal[j] = (self._gram[k, j].conj().where(place > k + 1) + head) * scale
        return size, phase * -1.0

    def _reflect_gram(self, first: Value) -> None:
        gram, normal, image, along = self._gram, self._normal, self._image, Variable(ZEROS)
        for i in lanes(self.count):
            total = ComplexSum()
            for j in loop(self.count, start=first):
                total.add(gram[j, i].conj(), normal[j])
            image[i] = total
            along += total.real_of(normal[i].conj())
        half = -0.5 * along.sum()
        for i in lanes(self.count):
            image[i] = image[i].plus(normal[i], half)
        for i in lanes(self.count):
            own_image, own_normal = image[i].conj() * -1.0, normal[i].conj() * -1.0
            for j in loop(self.count, start=first):
                gram[j, i] = gram[j, i].plus(own_image, normal[j]).plus(own_normal, image[j])

    def _reflect_columns(self, first: Value, phase: Complex) -> None:
        columns, normal = self.columns, self._normal
        for n in lanes(self.length):
            along = ComplexSum()
            for j in loop(self.count, start=first):
                along.add(columns[j, n], normal[j])
            change = along * -1.0
            for j in loop(self.count, start=first):
                columns[j, n] = columns[j, n].plus(change, normal[j].conj())
            columns[first, n] *= phase

    def _splits(self, k: Value) -> Value:
        weaker = minimum(abs(self._diagonal[k]), abs(self._diagonal[k + 1]))
        return abs(self._beside[k]) <= _ORTHOGONAL * weaker + 1e-30

    def _qr_step(self, first: Value, last: Value) -> None:
        """Chase the bulge of one shifted step from ``first`` down to ``last``."""
        diagonal, beside = self._diagonal, self._beside
        half, tail = 0.5 * (diagonal[last - 1] - diagonal[last]), beside[last - 1] ** 2
        radius = sqrt(half**2 + tail)
        shift = diagonal[last] - tail / (half + where(half < 0.0, -radius, radius))
        lead, bulge = Variable(diagonal[first] - shift), Variable(beside[first])
        a, b = Variable(diagonal[first]), Variable(beside[first])
        for k in loop(last, start=first):
            size = sqrt(lead**2 + bulge**2 + _TINY**2)
            cosine, sine, c = lead / size, bulge / size, diagonal[k + 1]
            with when(k > first):
                beside[k - 1] = size
            mixed = sine * (c - a) + 2.0 * cosine * b
            diagonal[k] = a + sine * mixed
            lead.set(cosine * mixed - b)
            a.set(c - sine * mixed)
            bulge.set(sine * beside[k + 1])
            b.set(cosine * beside[k + 1])
            for n in lanes(self.length):
                x, y = self.columns[k, n], self.columns[k + 1, n]
                self.columns[k, n] = (x * cosine).plus(y, sine)
                self.columns[k + 1, n] = (y * cosine).plus(x, -sine)
        diagonal[last], beside[last - 1] = a, lead
