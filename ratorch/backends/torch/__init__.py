"""The backend in plain PyTorch. It runs on GPUs, and is the specification of the compiled one.

- :mod:`.link_problem` solves links whose antennas all rotate independently, as in the paper.
  :mod:`.coordinate_pass` has its loop over the antennas, and :mod:`.subproblem` the objective of
  one antenna.
- :mod:`.general_problem` solves cells, custom objectives and linked antennas. :mod:`.group_pass`
  has its loop over the antennas.
- Both use :mod:`.frank_wolfe`, which is the paper's Algorithm 1, and :mod:`.gradient_ascent`.

On a GPU, small problems cost as much as their kernel launches and their waits for the device. So
loops have fixed lengths, finished problems are masked, and inner loops use few operations.
"""
