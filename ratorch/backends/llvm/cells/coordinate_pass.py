"""The kernel that updates each group of a base station's antennas in turn.

The torch twin is :mod:`ratorch.backends.torch.group_pass`.
"""

from ratorch.backends.llvm.candidates import CandidateTable
from ratorch.backends.llvm.cells.inputs import CellBatch
from ratorch.backends.llvm.cells.power_allocation import AllocationEffort, PowerAllocator
from ratorch.backends.llvm.cells.station import StationChannels
from ratorch.backends.llvm.cells.subproblem import StationSubproblem
from ratorch.backends.llvm.coordinate_pass import PanelOrientations
from ratorch.backends.llvm.element import differentiate
from ratorch.backends.llvm.frank_wolfe import frank_wolfe
from ratorch.backends.llvm.jit.algebra import Complex, Vector
from ratorch.backends.llvm.jit.arrays import Array, problems, scratch
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import lanes, loop, when
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import WIDTH, ZEROS, Value, Variable, maximum
from ratorch.backends.llvm.subproblem import ALL_LANES
from ratorch.problem.constants import MIN_RELATIVE_SPREAD, TEMPERATURE_PER_SPREAD
from ratorch.problem.updates import AntennaUpdate, BestCandidate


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
    update: _CandidateUpdate | _FrankWolfeUpdate
    if isinstance(rule, BestCandidate):
        update = _CandidateUpdate(subproblem, rule)
    else:
        update = _FrankWolfeUpdate(subproblem)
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


class _CandidateUpdate:
    """The rule :class:`BestCandidate`. The table has an entry ``[G K, C]`` for each port."""

    def __init__(self, subproblem: StationSubproblem, rule: BestCandidate) -> None:
        self._subproblem, panel = subproblem, subproblem.panel
        self._table = CandidateTable(
            rule,
            panel.element.orientation_type,
            panel.antenna_count,
            entries=panel.port_count,
            entries_per_update=subproblem.max_ports,
            entry_shape=(subproblem.scenes,),
        )
        self.rounds = self._table.rounds

    def run_round(self, b: Value, round_index: Value, orientations: Array) -> None:
        """Give each group its best candidate. The last round writes them to ``orientations``."""
        subproblem, table, groups = self._subproblem, self._table, self._subproblem.groups
        with when(round_index.equals(0)):
            table.load_candidates(b)
        for group in loop(groups.group_count):
            subproblem.select(group)
            antenna = groups.first_member(group)
            channels = table.entries_from(groups.offsets[group] * subproblem.panel.element.ports)
            with when(round_index.equals(0)):
                table.start_antenna(antenna, orientations[antenna])
                for c in lanes(table.count):
                    subproblem.write_channels(table.orientations[c], channels, c)
            subproblem.remove(channels, table.chosen[antenna])
            for c in lanes(table.count):
                table.values[c] = subproblem.evaluate(channels, c)
            best = table.noisy_argmax(b, round_index, antenna, self._temperature())
            table.chosen[antenna] = best
            subproblem.add(channels, best)
            with when(round_index.equals(self.rounds - 1) & (best > 0)):
                for member in groups.members(group):
                    orientations[member] = table.orientations[best]

    def _temperature(self) -> Value:
        """Scale the noise by how far the best candidate is above the mean one."""
        table, lane_maxima, total = self._table, Variable(ZEROS), Variable(ZEROS)
        for c in lanes(table.count):
            lane_maxima.set(maximum(table.values[c], lane_maxima))
            total += maximum(table.values[c], 0.0)
        highest = lane_maxima.max()
        spread = highest - total.sum() / table.count
        return TEMPERATURE_PER_SPREAD * spread + MIN_RELATIVE_SPREAD * highest


class _FrankWolfeUpdate:
    """The rule :class:`FrankWolfe`, with gradients by finite differences.

    This is also the objective that :func:`frank_wolfe` maximises for the selected group.
    """

    rounds = 1

    def __init__(self, subproblem: StationSubproblem) -> None:
        self._subproblem, self.cap = subproblem, subproblem.panel.cap
        shape = (subproblem.max_ports, subproblem.scenes, WIDTH)
        # The channels at the group's orientation are in lane 0.
        self._channels = scratch(*shape, kind=Complex)
        self._trial_channels = scratch(*shape, kind=Complex)

    def run_round(self, b: Value, round_index: Value, orientations: Array) -> None:
        """Run Algorithm 1 on each group, and update ``orientations`` in place."""
        subproblem, groups = self._subproblem, self._subproblem.groups
        for group in loop(groups.group_count):
            subproblem.select(group)
            antenna = groups.first_member(group)
            in_every_lane = orientations[antenna].map(lambda coordinate: coordinate + ZEROS)
            subproblem.write_channels(in_every_lane, self._channels, ALL_LANES)
            subproblem.remove(self._channels, 0)
            frank_wolfe(self, orientations, antenna)
            subproblem.add(self._channels, 0)
            for member in groups.members(group):
                orientations[member] = orientations[antenna]

    def value_and_gradient(self, orientation: Vector) -> tuple[Value, Vector]:
        return differentiate(self.evaluate, orientation, self._subproblem.panel.element.rolls)

    def evaluate(self, orientations: Vector) -> Value:
        self._subproblem.write_channels(orientations, self._trial_channels, ALL_LANES)
        return self._subproblem.evaluate(self._trial_channels, ALL_LANES)

    def accept(self, lane: Value) -> None:
        for port in loop(self._subproblem.ports):
            for scene in loop(self._subproblem.scenes):
                self._channels[port, scene, 0] = self._trial_channels[port, scene, lane]
