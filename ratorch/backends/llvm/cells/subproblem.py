"""The subproblem of one group of linked antennas, with the amplitudes and all other groups fixed.

Each port adds its own term ``h h^H`` to the Gram matrix of a cell. So the group's terms are removed
once, and each candidate adds its own to the rest. The torch twin is
:mod:`ratorch.backends.torch.group_pass`.
"""

from collections.abc import Iterator
from typing import Any

from ratorch.backends.llvm.cells.inputs import CellBatch
from ratorch.backends.llvm.cells.mse_tracker import MseTracker
from ratorch.backends.llvm.cells.power_allocation import PowerAllocator
from ratorch.backends.llvm.cells.station import StationChannels
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum
from ratorch.backends.llvm.jit.arrays import Array
from ratorch.backends.llvm.jit.flow import Lanes, each, lanes, loop, when
from ratorch.backends.llvm.jit.values import ZEROS, Value, Variable, maximum
from ratorch.backends.llvm.ldl import lower_triangle
from ratorch.backends.llvm.subproblem import ALL_LANES
from ratorch.problem.objectives.min_power import POWER_UNIT


class StationSubproblem:
    """The :class:`GroupObjective` of a base station: the sum over a problem's cells [nat/s/Hz].

    For the least power, it is the inverse of that sum.

    An antenna's entry of the channels is ``[ports, G K, C]``.
    """

    def __init__(
        self, batch: CellBatch, station: StationChannels, allocator: PowerAllocator
    ) -> None:
        self.panel = batch.geometry.tx
        self.entry_shape: tuple[Any, ...] = (self.panel.element.ports, station.scenes)
        self._batch, self._station, self._uplinks = batch, station, allocator.uplinks
        self._tracker = MseTracker(station, allocator)
        self._b, self._uses_tracker = Variable(0), Variable(False)

    def start_round(self, b: Value) -> None:
        """Fix the amplitudes that problem ``b`` of the batch has now."""
        self._b.set(b)
        is_accurate = self._tracker.start(self._weights, self._amplitudes)
        ports_per_group = self.panel.groups.max_size * self.panel.element.ports
        self._uses_tracker.set(is_accurate & ports_per_group.equals(1))

    def write_channels(self, antenna: Value, orientations: Array, out: Array) -> None:
        for port in each(self.panel.element.ports):
            n = antenna + port * self.panel.antenna_count
            for c in lanes(orientations.shape[0]):
                self._station.write_port_channels(n, orientations[c], out[port], c)

    def update(self, sign: float, channels: Array, size: Value, candidate: Any) -> None:
        station = self._station
        for cell in loop(station.cells):
            for h in self._each_port(channels, size, cell):
                for i, j in lower_triangle(station.users):
                    station.gram[cell, i, j] += h[i, candidate] * h[j, candidate].conj() * sign
        with when(self._uses_tracker):
            self._tracker.update(sign, channels[0, 0], candidate, self._amplitudes)

    def evaluate(self, channels: Array, size: Value, block: Lanes) -> Value:
        total, is_min_power = Variable(ZEROS), self._batch.objective.is_named("min-power")
        for cell in loop(self._station.cells):
            weights, amplitudes = self._weights[cell], self._amplitudes[cell]
            value = Variable(ZEROS)
            with when(self._uses_tracker):
                value.set(self._tracker.evaluate(cell, channels[0, 0], block, weights, amplitudes))
            with when(~self._uses_tracker):
                self._write_trial_grams(cell, channels, size, block)
                value.set(self._uplinks.evaluate(weights))
            with when(is_min_power):
                value.set(self._uplinks.estimate_power(weights, amplitudes))
            total += value
        with when(is_min_power):
            total.set(POWER_UNIT / maximum(total, POWER_UNIT**2))
        return total.get()

    @property
    def _weights(self) -> Array:
        return self._batch.objective.weights[self._b]

    @property
    def _amplitudes(self) -> Array:
        return self._batch.amplitudes[self._b]

    def _each_port(self, channels: Array, size: Value, cell: Value) -> Iterator[Array]:
        """Loop over a group's ports, and yield each one's channels ``[K, C]`` in one cell."""
        for member in loop(size):
            for port in each(self.panel.element.ports):
                yield channels[member, port].after(cell * self._station.users)

    def _write_trial_grams(self, cell: Value, channels: Array, size: Value, block: Lanes) -> None:
        """Give each lane of the uplinks the matrix ``P H H^H P`` of one candidate."""
        amplitudes = self._amplitudes[cell]
        for i, j in lower_triangle(self._station.users):
            entry = ComplexSum(self._station.gram[cell, i, j] + Complex(ZEROS, ZEROS))
            for h in self._each_port(channels, size, cell):
                entry.add(h[i, block], h[j, block].conj())
            self._uplinks.gram[i, j, ALL_LANES] = entry * (amplitudes[i] * amplitudes[j])
