"""The kernel that updates each group of a base station's antennas in turn.

The torch twin is the coordinate pass of :mod:`ratorch.backends.torch.general_problem`.
"""

from ratorch.backends.llvm.cells.inputs import CellBatch
from ratorch.backends.llvm.cells.power_allocation import AllocationEffort, PowerAllocator
from ratorch.backends.llvm.cells.station import StationChannels
from ratorch.backends.llvm.cells.subproblem import StationSubproblem
from ratorch.backends.llvm.coordinate_pass import PanelOrientations
from ratorch.backends.llvm.group_pass import make_group_update
from ratorch.backends.llvm.jit.arrays import Array, problems
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import loop, when
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.problem.updates import AntennaUpdate


@kernel
def update_station_antennas(
    batch: CellBatch,
    first_effort: AllocationEffort,
    later_effort: AllocationEffort,
    power: Array,
    rule: AntennaUpdate,
) -> None:
    """Alternate between the amplitudes and rounds over the groups, and update ``batch`` in place.

    Args:
        first_effort: For the amplitudes before the first round.
        later_effort: For the amplitudes after each round.
        power: ``[B]`` the transmit power to assume, as a multiple of the true one.
    """
    station = StationChannels(batch)
    allocator = PowerAllocator(batch.objective, batch.users)
    subproblem = StationSubproblem(batch, station, allocator)
    orientations = PanelOrientations(batch.geometry.tx)
    update = make_group_update(subproblem, rule)
    for b in problems(batch.rows.shape[0]):
        station.build(b, sqrt(power[b]))
        orientations.load(batch.station_orientations[b])
        station.compute_channels(orientations.ports)
        weights, amplitudes = batch.objective.weights[b], batch.amplitudes[b]
        # The amplitudes are optimised once more than there are rounds.
        for round_index in loop(update.rounds + 1):
            effort = first_effort.where(round_index.equals(0), later_effort)
            for cell in loop(station.cells):
                allocator.optimise(station.gram[cell], weights[cell], amplitudes[cell], effort)
            with when(round_index < update.rounds):
                subproblem.start_round(b)
                update.run_round(b, round_index, orientations.antennas)
        orientations.store(batch.station_orientations[b])
