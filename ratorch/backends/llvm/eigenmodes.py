"""The eigenmodes of one channel, at a cost that grows with its rank and not with its size.

The torch twin is the decomposition in :mod:`ratorch.problem.precoding`. There are two stages:

1. A pivoted Cholesky factorisation ``H^H H = F F^H`` stops when the rest could not carry a stream.
   A channel with few paths leaves ``F`` with few columns.
2. A unitary matrix mixes the columns of ``F`` until they are orthogonal. They are then the right
   singular vectors of ``H``, times the singular values.
"""

from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum, product
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import lanes, leave_if, loop, when
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import (
    LANE,
    WIDTH,
    ZEROS,
    Value,
    Variable,
    maximum,
    minimum,
    where,
)
from ratorch.problem.constants import GRAM_ROUNDOFF, MAX_CHANNEL_NORM, NEGLIGIBLE_NATS

# Rows of H that are summed together, which saves most loads and stores of the sum.
_ROWS_AT_ONCE = 4
_MAX_QR_STEPS = 30
# Two columns count as orthogonal if their inner product is this share of the smaller energy. The
# error in the capacity is about the square of this.
_ORTHOGONALITY_TOLERANCE = 1e-6
_TINY = 1e-150


class Eigenmodes:
    """Finds the eigenmodes of ``channel`` ``[M, N]``, in no particular order.

    Attributes:
        rank: The number of modes found.
        energy_shares: ``[rank]`` the squared singular values, divided by ``|H|_F^2``.
        vectors: ``[rank, N]`` the right singular vectors. Their squared norms are those shares.
    """

    def __init__(self, channel: Array) -> None:
        self._channel = channel
        self._m, self._n = channel.shape
        self._max_rank = minimum(self._m, self._n)
        self.rank = Variable(0)
        self.vectors = scratch(self._max_rank, self._n, kind=Complex)
        self.energy_shares = scratch(self._max_rank)
        # The diagonal of H^H H - F F^H.
        self._residual = scratch(self._n)
        self._orthogonaliser = _Orthogonaliser(self.vectors, self.rank)

    def decompose(self) -> Value:
        """Set the attributes, and return ``|H|_F^2``. A channel that overflows has no modes."""
        energy = self._start_residual()
        self.rank.set(0)
        with when((energy < MAX_CHANNEL_NORM**2) & (energy > 0.0)):
            self._factorise(energy)
            self._orthogonaliser.run()
            for k in loop(self.rank):
                squared_norm = Variable(ZEROS)
                for n in lanes(self._n):
                    squared_norm += self.vectors[k, n].energy()
                self.energy_shares[k] = squared_norm.sum()
        return energy

    def _start_residual(self) -> Value:
        """Set the residual to the diagonal of ``H^H H``, and return its sum."""
        trace = Variable(ZEROS)
        for n in lanes(self._n):
            self._residual[n] = ZEROS
        for m in loop(self._m):
            for n in lanes(self._n):
                self._residual[n] += self._channel[m, n].energy()
        for n in lanes(self._n):
            trace += self._residual[n]
        return trace.sum()

    def _factorise(self, energy: Value) -> None:
        """Make ``vectors`` the columns of the Cholesky factor of ``H^H H / energy``."""
        scale = 1.0 / energy
        # The level is at most 1 + 1 / (strongest mode), and that mode has at least the mean energy.
        max_water_level = 1.0 + self._max_rank * scale
        for n in lanes(self._n):
            self._residual[n] *= scale
        for _ in loop(self._max_rank):
            pivot, largest, total = self._find_pivot()
            is_negligible = total * energy * max_water_level < NEGLIGIBLE_NATS
            is_roundoff = largest < GRAM_ROUNDOFF / self._max_rank
            leave_if(is_negligible | is_roundoff)
            self._write_gram_column(pivot, scale, self.vectors[self.rank])
            self._eliminate(pivot, 1.0 / sqrt(largest), self.vectors[self.rank])
            self.rank += 1

    def _find_pivot(self) -> tuple[Value, Value, Value]:
        """Return the index of the residual's largest entry, that entry, and the sum of all."""
        lane_maxima, total, pivot = Variable(ZEROS), Variable(ZEROS), Variable(0)
        for n in lanes(self._n):
            lane_maxima.set(maximum(self._residual[n], lane_maxima))
            total += self._residual[n]
        largest = lane_maxima.max()
        for n in lanes(self._n):
            lane = (self._residual[n] >= largest).first()
            pivot.set(where(lane < WIDTH, n.start + lane, pivot))
        return pivot.get(), largest, total.sum()

    def _write_gram_column(self, pivot: Value, scale: Value, out: Array) -> None:
        """Write column ``pivot`` of ``scale * H^H H`` to ``out`` ``[N]``."""
        for n in lanes(self._n):
            out[n] = Complex(ZEROS, ZEROS)
        for first in loop(self._m, step=_ROWS_AT_ONCE):
            rows, weights = [], []
            for offset in range(_ROWS_AT_ONCE):
                # Past the end, the last row is repeated with a weight of zero.
                row = self._channel[minimum(first + offset, self._m - 1)]
                rows.append(row)
                weights.append(row[pivot] * where(first + offset < self._m, scale, 0.0))
            for n in lanes(self._n):
                total = out[n]
                for row, weight in zip(rows, weights, strict=True):
                    total = total.plus(row[n].conj(), weight)
                out[n] = total

    def _eliminate(self, pivot: Value, scale: Value, column: Array) -> None:
        """Turn a ``column`` of the Gram matrix into the next column of the Cholesky factor."""
        for n in lanes(self._n):
            explained = ComplexSum()
            for k in loop(self.rank):
                explained.add(self.vectors[k, n], self.vectors[k, pivot].conj())
            entries = (column[n] + explained * -1.0) * scale
            column[n] = entries
            self._residual[n] -= entries.energy()
        self._residual[pivot] = 0.0


class _Orthogonaliser:
    """Mixes the first ``count`` of ``vectors`` ``[K, N]`` until their Gram matrix is diagonal.

    This is the symmetric QR algorithm. Householder reflections make the Gram matrix tridiagonal,
    and implicit QR steps make it diagonal. Each transform is applied to the vectors at once, so no
    eigenvectors are formed. The squared norms of the vectors must sum to about one.
    """

    def __init__(self, vectors: Array, count: Variable) -> None:
        self._vectors, self._count = vectors, count
        max_count, self._length = vectors.shape
        self._transposed = scratch(self._length, max_count, kind=Complex)
        self._gram = scratch(max_count, max_count, kind=Complex)
        self._householder = scratch(max_count, kind=Complex)
        self._update = scratch(max_count, kind=Complex)
        self._diagonal, self._off_diagonal = scratch(max_count), scratch(max_count)

    def run(self) -> None:
        """Mix the vectors in place."""
        self._compute_gram()
        self._tridiagonalise()
        for converged in loop(self._count - 1):
            last = self._count - 1 - converged
            for _ in loop(_MAX_QR_STEPS):
                first = self._find_block_start(last)
                leave_if(first.equals(last))
                self._qr_step(first, last)

    def _compute_gram(self) -> None:
        vectors, count = self._vectors, self._count
        for n in loop(self._length):
            for k in lanes(count):
                self._transposed[n, k] = vectors[k, n].where(k.real)
        for j, k, inner_product in product(
            count, self._length, count, lambda j, n: vectors[j, n].conj(), self._transposed.at
        ):
            self._gram[j, k] = inner_product

    def _tridiagonalise(self) -> None:
        """Fill the two diagonals. Each vector takes the phase that makes the off-diagonal real."""
        phase = Complex(Variable(1.0), Variable(0.0))
        for k in loop(self._count - 1):
            self._diagonal[k] = self._gram[k, k].real
            self._off_diagonal[k], entry_phase = self._find_householder_vector(k)
            self._reflect_gram(k + 1)
            next_phase = phase * entry_phase
            self._reflect_vectors(k + 1, next_phase)
            phase.real.set(next_phase.real)
            phase.imag.set(next_phase.imag)
        last = self._count - 1
        with when(last >= 0):
            self._diagonal[last] = self._gram[last, last].real

    def _find_householder_vector(self, k: Value) -> tuple[Value, Complex]:
        """Find the ``v`` for which ``I - v v^H`` leaves one entry below the diagonal in column k.

        Returns:
            The magnitude and the phase of that entry.
        """
        squared_norm = Variable(ZEROS)
        for j in lanes(self._count):
            squared_norm += where(LANE + j.start > k, self._gram[k, j].energy(), 0.0)
        norm = sqrt(squared_norm.sum() + _TINY**2)
        entry = self._gram[k, k + 1].conj() + Complex(_TINY, 0.0)
        magnitude = sqrt(entry.energy())
        phase = entry * (1.0 / magnitude)
        scale = 1.0 / sqrt(norm * (norm + magnitude))
        for j in lanes(self._count):
            index = LANE + j.start
            head = (phase * (norm + magnitude)).where(index.equals(k + 1))
            tail = self._gram[k, j].conj().where(index > k + 1)
            self._householder[j] = (tail + head) * scale
        return norm, phase * -1.0

    def _reflect_gram(self, first: Value) -> None:
        """Apply ``G -= v w^H + w v^H`` from row ``first``, with ``w = G v - (v^H G v) v / 2``."""
        gram, v, w = self._gram, self._householder, self._update
        quadratic_form = Variable(ZEROS)
        for i in lanes(self._count):
            gram_times_v = ComplexSum()
            for j in loop(self._count, start=first):
                gram_times_v.add(gram[j, i].conj(), v[j])
            w[i] = gram_times_v
            quadratic_form += gram_times_v.real_of(v[i].conj())
        correction = -0.5 * quadratic_form.sum()
        for i in lanes(self._count):
            w[i] = w[i].plus(v[i], correction)
        for i in lanes(self._count):
            minus_conj_w, minus_conj_v = w[i].conj() * -1.0, v[i].conj() * -1.0
            for j in loop(self._count, start=first):
                gram[j, i] = gram[j, i].plus(minus_conj_w, v[j]).plus(minus_conj_v, w[j])

    def _reflect_vectors(self, first: Value, phase: Complex) -> None:
        """Mix the vectors by ``I - v v^H``, and multiply vector ``first`` by ``phase``."""
        vectors, v = self._vectors, self._householder
        for n in lanes(self._length):
            projection = ComplexSum()
            for j in loop(self._count, start=first):
                projection.add(vectors[j, n], v[j])
            change = projection * -1.0
            for j in loop(self._count, start=first):
                vectors[j, n] = vectors[j, n].plus(change, v[j].conj())
            vectors[first, n] *= phase

    def _find_block_start(self, last: Value) -> Value:
        """Return the first row of the block that ends at ``last`` and has no off-diagonal zero."""
        first = Variable(0)
        for k in loop(last):
            smaller = minimum(abs(self._diagonal[k]), abs(self._diagonal[k + 1]))
            is_zero = abs(self._off_diagonal[k]) <= _ORTHOGONALITY_TOLERANCE * smaller + 1e-30
            first.set(where(is_zero, k + 1, first))
        return first.get()

    def _wilkinson_shift(self, last: Value) -> Value:
        """Return the eigenvalue of the last 2 x 2 block that is nearer to its last entry."""
        half_gap = 0.5 * (self._diagonal[last - 1] - self._diagonal[last])
        coupling = self._off_diagonal[last - 1] ** 2
        radius = sqrt(half_gap**2 + coupling)
        return self._diagonal[last] - coupling / (half_gap + where(half_gap < 0.0, -radius, radius))

    def _qr_step(self, first: Value, last: Value) -> None:
        """Take one implicit QR step: Givens rotations chase a bulge from ``first`` to ``last``."""
        diagonal, off_diagonal = self._diagonal, self._off_diagonal
        # Each rotation turns (entry, bulge) into (norm, 0), and acts on the block [[a, b], [b, c]].
        entry = Variable(diagonal[first] - self._wilkinson_shift(last))
        bulge = Variable(off_diagonal[first])
        a, b = Variable(diagonal[first]), Variable(off_diagonal[first])
        for k in loop(last, start=first):
            c = diagonal[k + 1]
            norm = sqrt(entry**2 + bulge**2 + _TINY**2)
            cosine, sine = entry / norm, bulge / norm
            with when(k > first):
                off_diagonal[k - 1] = norm
            transfer = sine * (c - a) + 2.0 * cosine * b
            diagonal[k] = a + sine * transfer
            entry.set(cosine * transfer - b)
            a.set(c - sine * transfer)
            bulge.set(sine * off_diagonal[k + 1])
            b.set(cosine * off_diagonal[k + 1])
            self._rotate_vectors(k, cosine, sine)
        diagonal[last], off_diagonal[last - 1] = a, entry

    def _rotate_vectors(self, k: Value, cosine: Value, sine: Value) -> None:
        """Apply a Givens rotation to the vectors ``k`` and ``k + 1``."""
        for n in lanes(self._length):
            x, y = self._vectors[k, n], self._vectors[k + 1, n]
            self._vectors[k, n] = (x * cosine).plus(y, sine)
            self._vectors[k + 1, n] = (y * cosine).plus(x, -sine)
