"""Joint steps of a base station's antennas."""

import math
from typing import Any, NamedTuple

from ratorch.backends.llvm.cap import ZERO
from ratorch.backends.llvm.cells.powers import Plan, Powers
from ratorch.backends.llvm.cells.station import Sets, Station
from ratorch.backends.llvm.cells.uplink import Merit
from ratorch.backends.llvm.geometry import Geometry
from ratorch.backends.llvm.gradient_ascent import Moving, ascend
from ratorch.backends.llvm.jit.algebra import Complex, product
from ratorch.backends.llvm.jit.arrays import Array, problems, scratch
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import each, loop, when
from ratorch.backends.llvm.jit.values import Value, Variable, where
from ratorch.problem.constants import MAX_CHANNEL_NORM


class Cells(NamedTuple):
    """``B`` problems, and where their search stands.

    Attributes:
        base: ``[B, N, W]`` the base station's orientations, which the kernel changes.
        users: ``[B, K, W]``.
        amplitudes: ``[B, G, K]``, which it changes too.
    """

    scenes: Geometry
    sets: Sets
    merit: Merit
    rows: Any
    base: Any
    users: Any
    amplitudes: Any


@kernel
def climb_cells(
    cells: Cells, plans: tuple[Plan, Plan], steps: Value, tolerance: Value, out: tuple[Array, Array]
) -> None:
    """Climb, and write the values ``[B, G]`` and what the next step promises ``[B]`` to ``out``.

    Args:
        plans: For the amplitudes: at the start, and at each later point.
    """
    station = Station(cells.scenes, cells.users.shape[1], cells.sets)
    panel = Moving(cells.scenes.tx, steps)
    trial = _Trial(station, cells.merit, panel, plans, steps > 0)
    for b in problems(cells.rows.shape[0]):
        station.build(cells.rows[b], cells.users[b])
        panel.begin(cells.base.vectors(panel.kind)[b], steps > 0)
        out[1][b] = ascend(
            [panel],
            lambda step, b=b: trial.evaluate(step, cells.merit.weights[b], cells.amplitudes[b]),
            lambda b=b: trial.report(out[0][b], cells.amplitudes[b]),
            steps,
            tolerance,
        )
        panel.store(cells.base.vectors(panel.kind)[b])


class _Trial:
    """The objective and its gradient at the panel's trial orientations."""

    def __init__(
        self, station: Station, merit: Merit, panel: Moving, plans: tuple[Plan, Plan], climbs: Value
    ) -> None:
        self.station, self.merit, self.panel, self.plans = station, merit, panel, plans
        self.climbs, self.powers = climbs, Powers(merit, station.users)
        self.values, self.amplitudes = scratch(station.cells), scratch(station.cells, station.users)
        self._filters, self._pull = (
            scratch(station.users, station.n, kind=Complex) for _ in range(2)
        )

    def evaluate(self, step: Value, weights: Array, amplitudes: Array) -> Value:
        station, total = self.station, Variable(0.0)
        plan = Plan(
            *(where(step > 0, later, first) for first, later in zip(*self.plans, strict=True))
        )
        self.panel.spread()
        station.look(self.panel.rows)
        for cell in loop(station.cells):
            gram, own, energy = station.gram[cell], self.amplitudes[cell], Variable(0.0)
            for k in loop(station.users):
                own[k] = amplitudes[cell, k]
                energy += gram[k, k].real
            nats = self.powers.improve(gram, weights[cell], own, plan)
            self.values[cell] = where(energy < MAX_CHANNEL_NORM, nats / math.log(2), math.nan)
            total += self.values[cell]
            with when(self.climbs):
                self._add_gradient(cell, weights[cell], plan)
        self._share_gradients()
        self.panel.find_ascent(1.0 / station.cells)
        return total / station.cells

    def report(self, values: Array, amplitudes: Array) -> None:
        for cell in loop(self.station.cells):
            values[cell] = self.values[cell]
            for k in loop(self.station.users):
                amplitudes[cell, k] = self.amplitudes[cell, k]

    def _add_gradient(self, cell: Value, weights: Array, plan: Plan) -> None:
        """``pull = 2 conj(P W P Y)``, where ``W`` is ``E``, or ``E (slopes / E_kk) E``."""
        station, powers, own = self.station, self.powers, self.amplitudes[cell]
        users, errors, linear = station.users, powers.matrix, ~self.merit.is_("sum-capacity")
        with when(plan.stop > plan.first + 1):
            powers.take_up(station.gram[cell], weights, own)
        channels = station.channels.after(cell * users)
        for k, n, total in product(
            users, users, station.n, lambda k, j: errors[k, j] * own[j], channels.at
        ):
            self._filters[k, n] = total * (
                powers.uplinks.slopes[k, 0] / powers.uplinks.errors[k, 0]
            )
            self._pull[k, n] = total.conj() * (own[k] * (2 / math.log(2)))
        for k, n, total in product(
            where(linear, users, 0), users, station.n, errors.at, self._filters.at
        ):
            self._pull[k, n] = total.conj() * (own[k] * (2 / math.log(2)))
        for k in loop(users):
            station.pull(cell * users + k, self._pull[k], self.panel.rows, self.panel.rows_uphill)

    def _share_gradients(self) -> None:
        """Each antenna takes the mean gradient of its set."""
        sets, uphill = self.station.sets, self.panel.rows_uphill
        for index in loop(where(sets.widest > 1, sets.motors, 0)):
            for port in each(self.panel.ports):
                shift, size = port * self.panel.count, sets.size(index)
                sums = [Variable(0.0) for _ in ZERO.like(uphill[0])]
                for antenna in sets.members(index):
                    for total, part in zip(sums, uphill[antenna + shift], strict=True):
                        total += part / size
                for antenna in sets.members(index):
                    uphill[antenna + shift] = self.panel.kind(*sums)
