"""The kernels for cells: a base station with ``N`` ports, and ``K`` users with one fixed port each.

The torch twins are :mod:`ratorch.backends.torch.general_problem` and
:mod:`ratorch.problem.objectives.cell`. By duality, a downlink is solved as an uplink whose users
share the power. So a precoder is one real amplitude for each user, and the base station is the end
``tx`` of the geometry in both directions. A problem has ``G`` cells that share their orientations.

Read the files in this order:

- :mod:`.problem` takes tensors and calls the kernels. :mod:`.inputs` describes their arguments.
- :mod:`.station` computes the channels, and :mod:`.uplink` the objective.
- :mod:`.power_allocation` optimises the amplitudes, and :mod:`.min_power` finds the least ones.
- :mod:`.gradient_ascent` is the kernel that moves all antennas at once.
- :mod:`.coordinate_pass` is the kernel that solves the :mod:`.subproblem` of each group of linked
  antennas in turn. :mod:`.mse_tracker` makes that fast for groups of one port.
"""
