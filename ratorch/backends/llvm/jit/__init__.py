"""Vectorised machine code from Python functions, through LLVM. Nothing here knows of antennas.

A kernel is traced, as in JAX: its function runs once, and each operation on a ``Value`` writes an
instruction. So Python's own classes, calls and loops cost nothing at run time, and what happens at
run time is spelt out::

    @kernel
    def energies(matrices: Array, out: Array) -> None:
        rows = scratch(matrices.shape[1])             # memory comes first,
        for b in problems(out.shape[0]):              # then the loop over the batch
            total = Variable(ZEROS)                   # a loop changes only Variables
            for i in lanes(matrices.shape[1]):        # WIDTH indices at a time
                total += where(i.real, matrices[b, i], 0.0) ** 2
            with when(total.sum() > 0):
                out[b] = total.sum()

docs/benchmarks.md says why this is not left to Numba.
"""
