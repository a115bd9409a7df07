"""The optimisation problem as a solver sees it, whichever backend computes it.

- :mod:`~ratorch.problem.problem` has ``Problem``, the interface between solvers and backends.
- :mod:`~ratorch.problem.point` has ``Point``, the variables and their objective value.
- :mod:`~ratorch.problem.updates` has the rules by which a coordinate pass updates one antenna.
- :mod:`~ratorch.problem.precoding` has water-filling for one link.
- :mod:`~ratorch.problem.objectives` has the objectives of cells and the custom ones.

Channels are in units of SNR throughout: the transmit power and the noise power are both one.
"""
