"""The factorisation ``I + A = L D L^H``, for a different matrix ``A`` in each SIMD lane.

The torch twin is :func:`ratorch.problem.linalg.log_det_plus_identity`.
"""

from collections.abc import Iterator

from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum
from ratorch.backends.llvm.jit.arrays import scratch
from ratorch.backends.llvm.jit.flow import loop, when
from ratorch.backends.llvm.jit.functions import log1p
from ratorch.backends.llvm.jit.values import WIDTH, ZEROS, Value, Variable, maximum
from ratorch.backends.llvm.subproblem import ALL_LANES


class LaneFactorisation:
    """Factorises matrices of up to ``max_size`` rows. Fill ``gram``, then :meth:`factorise`.

    Attributes:
        gram: ``[size, size, lanes]`` the lower triangle of ``A``, which is positive semidefinite.
        lower: ``[size, size, lanes]`` the entries of ``L`` below its diagonal of ones.
        d_minus_one: ``[size, lanes]`` the diagonal of ``D - I``, which keeps its digits at low SNR.
        d_inverse: ``[size, lanes]`` the diagonal of ``D^-1``.
    """

    def __init__(self, max_size: Value) -> None:
        self.gram = scratch(max_size, max_size, WIDTH, kind=Complex)
        self.lower = scratch(max_size, max_size, WIDTH, kind=Complex)
        self.d_minus_one, self.d_inverse = scratch(max_size, WIDTH), scratch(max_size, WIDTH)

    def factorise(self, size: Value) -> None:
        """Find ``L`` and ``D``, column by column. This overwrites ``gram`` with ``-L D``."""
        for j in loop(size):
            for i in loop(size, start=j):
                entry = ComplexSum(self.gram[i, j, ALL_LANES])
                for k in loop(j):
                    entry.add(self.gram[i, k, ALL_LANES], self.lower[j, k, ALL_LANES].conj())
                with when(i.equals(j)):
                    d_minus_one = maximum(entry.real, 0.0)
                    self.d_minus_one[j, ALL_LANES] = d_minus_one
                    self.d_inverse[j, ALL_LANES] = 1.0 / (1.0 + d_minus_one)
                self.lower[i, j, ALL_LANES] = entry * self.d_inverse[j, ALL_LANES]
                self.gram[i, j, ALL_LANES] = entry * -1.0

    def log_det(self, size: Value) -> Value:
        """Return ``log det(I + A)`` in each lane, after :meth:`factorise`."""
        total = Variable(ZEROS)
        for k in loop(size):
            total += log1p(self.d_minus_one[k, ALL_LANES])
        return total.get()


def lower_triangle(size: Value) -> Iterator[tuple[Value, Value]]:
    """Loop over the rows and columns of a square matrix, on and below its diagonal."""
    for i in loop(size):
        for j in loop(i + 1):
            yield i, j
