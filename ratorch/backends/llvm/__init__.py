"""The kernels as machine code for the CPU; :mod:`ratorch.backends.llvm.jit` explains the notation.

A kernel takes one problem at a time, so that its arrays stay in the cache and its result cannot
depend on the batch. The lanes of a vector are antennas, rays or candidate boresights.
"""
