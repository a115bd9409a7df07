"""The subproblem of one group of linked antennas, with the amplitudes and all other groups fixed.

Each port adds its own term ``h h^H`` to the Gram matrix of a cell. So the group's terms are removed
once, and each candidate adds its own to the rest. The torch twin is
:mod:`ratorch.backends.torch.group_pass`.
"""

import math
from typing import Any

from ratorch.backends.llvm.cells.inputs import CellBatch
from ratorch.backends.llvm.cells.mse_tracker import MseTracker
from ratorch.backends.llvm.cells.power_allocation import PowerAllocator
from ratorch.backends.llvm.cells.station import StationChannels, lower_triangle
from ratorch.backends.llvm.inverse_covariance import ADD, REMOVE
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum, Vector
from ratorch.backends.llvm.jit.arrays import Array
from ratorch.backends.llvm.jit.flow import Lanes, each, loop, when
from ratorch.backends.llvm.jit.values import ZEROS, Value, Variable, where
from ratorch.backends.llvm.subproblem import ALL_LANES


class StationSubproblem:
    """The objective of a problem as a function of one group's orientation [nat/s/Hz].

    Call :meth:`start_round`. Then, for each group, :meth:`select` it, :meth:`remove` it,
    :meth:`evaluate` candidates, and :meth:`add` one of them. These take ``channels``
    ``[ports of the group, G K, C]``, which :meth:`write_channels` fills.
    """

    def __init__(
        self, batch: CellBatch, station: StationChannels, allocator: PowerAllocator
    ) -> None:
        self.panel, self.groups, self.scenes = batch.geometry.tx, batch.groups, station.scenes
        self.max_ports = batch.groups.max_size * self.panel.element.ports
        self._batch, self._station, self._uplinks = batch, station, allocator.uplinks
        self._tracker = MseTracker(station, allocator)
        self._b, self._group, self._uses_tracker = Variable(0), Variable(0), Variable(False)

    @property
    def ports(self) -> Value:
        """The number of ports in the selected group."""
        return self.groups.size(self._group) * self.panel.element.ports

    def start_round(self, b: Value) -> None:
        """Fix the amplitudes that problem ``b`` of the batch has now."""
        self._b.set(b)
        is_accurate = self._tracker.start(self._weights, self._amplitudes)
        self._uses_tracker.set(is_accurate & self.max_ports.equals(1))

    def select(self, group: Value) -> None:
        """Make ``group`` the one that the other methods act on."""
        self._group.set(group)

    def write_channels(self, orientations: Vector, out: Array, block: Lanes) -> None:
        """Write the group's channels at the orientation in each lane to a block of ``out``."""
        position = Variable(0)
        for antenna in self.groups.members(self._group):
            for port in each(self.panel.element.ports):
                n = antenna + port * self.panel.antenna_count
                self._station.write_port_channels(n, orientations, out[position], block)
                position += 1

    def remove(self, channels: Array, candidate: Any) -> None:
        """Take the group, which is at one ``candidate``, out of the Gram matrices."""
        self._update(REMOVE, channels, candidate)

    def add(self, channels: Array, candidate: Any) -> None:
        """Put the group back in the Gram matrices, at one ``candidate``."""
        self._update(ADD, channels, candidate)

    def evaluate(self, channels: Array, block: Lanes) -> Value:
        """Return the sum over the cells for a block of candidates; minus infinity for NaN."""
        total = Variable(ZEROS)
        for cell in loop(self._station.cells):
            weights, amplitudes = self._weights[cell], self._amplitudes[cell]
            with when(self._uses_tracker):
                total += self._tracker.evaluate(cell, channels[0], block, weights, amplitudes)
            with when(~self._uses_tracker):
                self._write_trial_grams(cell, channels, block, amplitudes)
                total += self._uplinks.evaluate(weights)
        return where(block.real & (total >= 0.0), total, -math.inf)

    @property
    def _weights(self) -> Array:
        return self._batch.objective.weights[self._b]

    @property
    def _amplitudes(self) -> Array:
        return self._batch.amplitudes[self._b]

    def _update(self, sign: float, channels: Array, candidate: Any) -> None:
        station = self._station
        for cell in loop(station.cells):
            for port in loop(self.ports):
                h = channels[port].after(cell * station.users)
                for i, j in lower_triangle(station.users):
                    station.gram[cell, i, j] += h[i, candidate] * h[j, candidate].conj() * sign
        with when(self._uses_tracker):
            self._tracker.update(sign, channels[0], candidate, self._amplitudes)

    def _write_trial_grams(
        self, cell: Value, channels: Array, block: Lanes, amplitudes: Array
    ) -> None:
        """Give each lane of the uplinks the matrix ``P H H^H P`` of one candidate."""
        first_user, ports = cell * self._station.users, self.ports
        for i, j in lower_triangle(self._station.users):
            entry = ComplexSum(self._station.gram[cell, i, j] + Complex(ZEROS, ZEROS))
            for port in loop(ports):
                h = channels[port].after(first_user)
                entry.add(h[i, block], h[j, block].conj())
            self._uplinks.gram[i, j, ALL_LANES] = entry * (amplitudes[i] * amplitudes[j])
