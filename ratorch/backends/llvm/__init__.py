"""The operations of :class:`~ratorch.problem.problem.Problem`, as machine code for the CPU.

This code is traced and compiled; :mod:`.jit` explains the notation. Each file names its torch twin,
which computes the same thing and is the easier one to read first. Equation numbers are the paper's.

A kernel solves one problem at a time, so its arrays stay in the cache and its result cannot depend
on the rest of the batch. The SIMD lanes hold antennas, rays or candidate orientations.

Read the files in this order:

- :mod:`.link_problem` takes tensors and calls the kernels. :mod:`.geometry` describes the scenes.
- :mod:`.link` computes the channel. It uses :mod:`.rays`, :mod:`.pattern` and :mod:`.element`.
- :mod:`.water_filling` finds the precoder, from the :mod:`.eigenmodes` of the channel.
- :mod:`.coordinate_pass` is the kernel for one half of Algorithm 2. It solves each antenna's
  :mod:`.subproblem` by :mod:`.frank_wolfe` (Algorithm 1) or by trying :mod:`.candidates`.
- :mod:`.linked_pass` is the same kernel for linked antennas, which :mod:`.group_pass` updates one
  group at a time.
- :mod:`.gradient_ascent` is the kernel that moves all antennas at once, by the steps of
  :mod:`.projected_gradient`.
- :mod:`.cells` has a coordinate pass and a gradient ascent for a base station with several users.

Shapes use these letters:

- ``B`` problems, each of ``G`` scenes that share their orientations.
- ``N`` transmit ports and ``M`` receive ports, or ``A`` at either end. An antenna has one port, or
  two if it is dual-polarised. Port ``p`` of antenna ``a`` has the index ``p * antennas + a``.
- ``L`` paths, ``R`` rays (the direct ones and then the paths), ``S`` streams, ``C`` candidates.
- ``W`` coordinates of an orientation: three for a boresight, and a fourth for the roll, if any.

Channels are in units of SNR, so the power and the noise are both one.
"""
