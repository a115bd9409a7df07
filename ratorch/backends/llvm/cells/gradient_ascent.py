"""The kernel that maximises a cell's objective by gradient steps of all antennas at once.

This file has the objective and its gradient; :mod:`ratorch.backends.llvm.projected_gradient` has
the steps. The torch twin is the gradient ascent of :mod:`ratorch.backends.torch.general_problem`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ratorch.backends.llvm.cells.inputs import CellBatch
from ratorch.backends.llvm.cells.power_allocation import AllocationEffort, PowerAllocator
from ratorch.backends.llvm.cells.station import StationChannels
from ratorch.backends.llvm.jit.algebra import Complex, product
from ratorch.backends.llvm.jit.arrays import Array, problems, scratch
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import loop, when
from ratorch.backends.llvm.jit.values import Value, Variable, maximum, where
from ratorch.backends.llvm.projected_gradient import PanelAscent, ascend
from ratorch.problem.constants import MAX_CHANNEL_NORM
from ratorch.problem.objectives.min_power import POWER_UNIT


class CellAscentSettings(NamedTuple):
    """When the ascent stops, and how hard it optimises the amplitudes at each point.

    Attributes:
        first_effort: For the amplitudes at the start.
        later_effort: For the amplitudes after each step.
    """

    steps: Any
    tolerance: Any
    first_effort: AllocationEffort
    later_effort: AllocationEffort


@kernel
def ascend_cells(
    batch: CellBatch, settings: CellAscentSettings, values: Array, predicted_improvement: Array
) -> None:
    """Run the gradient ascent of each problem, and update ``batch`` in place.

    Args:
        values: ``[B, G]`` receives the objective of each cell [bit/s/Hz].
        predicted_improvement: ``[B]`` receives that of one more step [bit/s/Hz].
    """
    station = StationChannels(batch)
    will_step = settings.steps > 0
    panel = PanelAscent(batch.geometry.tx, rotates=will_step)
    objective = _MeanCellObjective(batch, station, panel, settings, values)
    for b in problems(batch.rows.shape[0]):
        station.build(b)
        panel.load(batch.station_orientations[b], will_step)
        predicted_improvement[b] = ascend(objective, b, settings.steps, settings.tolerance)
        panel.store(batch.station_orientations[b])


class _MeanCellObjective:
    """The objective of :func:`ascend`: that of the cells, averaged over them [bit/s/Hz]."""

    def __init__(
        self,
        batch: CellBatch,
        station: StationChannels,
        panel: PanelAscent,
        settings: CellAscentSettings,
        out: Array,
    ) -> None:
        self.panels: Sequence[PanelAscent] = [panel]
        self._batch, self._station, self._panel = batch, station, panel
        self._settings, self._out = settings, out
        self._allocator = PowerAllocator(batch.objective, batch.users)
        self._values, self._amplitudes = scratch(station.cells), scratch(station.cells, batch.users)
        self._weighted_filters = scratch(batch.users, station.n, kind=Complex)
        self._grad_channels = scratch(batch.users, station.n, kind=Complex)

    def evaluate(self, b: Value, step: Value) -> Value:
        station, settings, total = self._station, self._settings, Variable(0.0)
        effort = settings.first_effort.where(step.equals(0), settings.later_effort)
        station.compute_channels(self._panel.port_orientations)
        for cell in loop(station.cells):
            gram, weights = station.gram[cell], self._batch.objective.weights[b, cell]
            amplitudes, energy = self._amplitudes[cell], Variable(0.0)
            for k in loop(station.users):
                amplitudes[k] = self._batch.amplitudes[b, cell, k]
                energy += gram[k, k].real
            nats = self._allocator.optimise(gram, weights, amplitudes, effort)
            self._values[cell] = where(energy < MAX_CHANNEL_NORM, nats / math.log(2), math.nan)
            total += self._values[cell]
            with when(settings.steps > 0):
                # After several starts, the allocator describes the last one and not the best.
                with when(effort.last_start > effort.first_start):
                    self._allocator.evaluate(gram, weights, amplitudes)
                self._add_gradient(cell, amplitudes)
        mean, slope = Variable(total / station.cells), Variable(1.0)
        with when(self._batch.objective.is_named("min-power")):
            # So far, the values are powers over ln 2, and the gradient is that of their negative.
            power = maximum(POWER_UNIT**2, mean * math.log(2))
            mean.set(POWER_UNIT / power)
            slope.set(mean / power * math.log(2))
            for cell in loop(station.cells):
                self._values[cell] = mean
        self._panel.compute_direction(scale=slope / station.cells)
        return mean.get()

    def record(self, b: Value) -> None:
        for cell in loop(self._station.cells):
            self._out[b, cell] = self._values[cell]
            for k in loop(self._station.users):
                self._batch.amplitudes[b, cell, k] = self._amplitudes[cell, k]

    def _add_gradient(self, cell: Value, amplitudes: Array) -> None:
        """Add one cell's gradient, with its amplitudes ``P`` held fixed, to that of the ports.

        The gradient in ``H`` is ``2 / ln(2) conj(P W P H)``. For the sum capacity ``W = E``, and
        for a function of the rates ``W = E diag(grad_rates / mse) E``.
        """
        station, panel, uplinks = self._station, self._panel, self._allocator.uplinks
        users, mse_matrix = station.users, self._allocator.mse_matrix
        channels = station.channels.after(cell * users)
        for k, n, mmse_filter in product(
            users, users, station.n, lambda k, j: mse_matrix[k, j] * amplitudes[j], channels.at
        ):
            weight = uplinks.grad_rates[k, 0] / uplinks.mse[k, 0]
            self._weighted_filters[k, n] = mmse_filter * weight
            self._grad_channels[k, n] = mmse_filter.conj() * (amplitudes[k] * (2 / math.log(2)))
        with when(~self._batch.objective.is_named("sum-capacity")):
            for k, n, entry in product(
                users, users, station.n, mse_matrix.at, self._weighted_filters.at
            ):
                self._grad_channels[k, n] = entry.conj() * (amplitudes[k] * (2 / math.log(2)))
        for k in loop(users):
            scene, grad_channel = cell * users + k, self._grad_channels[k]
            station.add_gradient(scene, grad_channel, panel.port_orientations, panel.port_gradient)
