"""The entry points above the solvers: :func:`solve`, and the solver as a layer."""
