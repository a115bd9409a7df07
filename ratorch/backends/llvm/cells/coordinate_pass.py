"""Turning each of a base station's motors in turn, to the best of some candidates."""

import math
from dataclasses import replace

from ratorch.backends.llvm.cells.gradient_ascent import Cells
from ratorch.backends.llvm.cells.powers import Plan, Powers
from ratorch.backends.llvm.cells.station import Station, lower
from ratorch.backends.llvm.cells.tracking import Tracker
from ratorch.backends.llvm.cells.uplink import ALL
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum
from ratorch.backends.llvm.jit.arrays import Array, problems, scratch
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import Lanes, lanes, loop, when
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import WIDTH, ZEROS, Value, Variable, maximum, where
from ratorch.backends.llvm.link import for_each_port
from ratorch.backends.torch.general_problem import MIN_RELATIVE_SPREAD, TEMPERATURE_PER_SPREAD
from ratorch.problem.updates import BestCandidate


@kernel
def turn_cells(cells: Cells, plans: tuple[Plan, Plan], power: Array, rule: BestCandidate) -> None:
    """Sweep at a multiple ``power`` ``[B]`` of the true one.

    Args:
        plans: For the amplitudes: before the first round, and after each.
    """
    station, end = Station(cells.scenes, cells.users.shape[1], cells.sets), cells.scenes.tx
    powers = Powers(cells.merit, station.users)
    own = scratch(end.antennas, kind=end.element.kind)
    rows = scratch(station.n, kind=end.element.kind, spare=WIDTH)
    chooser = _Chooser(station, powers, rule)
    for b in problems(cells.rows.shape[0]):
        station.build(cells.rows[b], cells.users[b], sqrt(power[b]))
        base = cells.base.vectors(own.kind)[b]
        weights, amplitudes = cells.merit.weights[b], cells.amplitudes[b]
        for a in lanes(end.antennas):
            own[a] = base[a]
        for_each_port(own, end.element.ports, rows)
        station.look(rows)
        for number in loop(chooser.rounds + 1):
            plan = Plan(
                *(where(number > 0, later, first) for first, later in zip(*plans, strict=True))
            )
            for cell in loop(station.cells):
                powers.improve(station.gram[cell], weights[cell], amplitudes[cell], plan)
            with when(number < chooser.rounds):
                chooser.round(b, number, own, weights, amplitudes)
        chooser.store(base)


class _Chooser:
    """A :class:`BestCandidate`. The first round finds each candidate's channels, once."""

    def __init__(self, station: Station, powers: Powers, rule: BestCandidate) -> None:
        self.station, self.uplinks, self.sets = station, powers.uplinks, station.sets
        self.tracker = Tracker(station, powers)
        self.options, self.noise = rule.candidates, replace(rule.noise, padded=True)
        self.rounds, self.count = rule.noise.shape[1], rule.candidates.shape[1] + 1
        self.candidates = scratch(self.count, kind=station.element.kind)
        self.values, self.chosen = scratch(self.count), scratch(self.sets.motors, kind=int)
        # One round needs no table of all motors, which a large codebook could not afford.
        kept = where(self.rounds > 1, station.n, self.sets.widest * station.element.ports)
        self.table = scratch(kept, station.scenes.group, self.count, kind=Complex)

    def round(
        self, problem: Value, number: Value, own: Array, weights: Array, amplitudes: Array
    ) -> None:
        """Each motor takes its best candidate. The Gram matrices follow."""
        sets, ports = self.sets, self.station.element.ports
        for option in loop(where(number > 0, 0, self.count - 1)):
            self.candidates[option + 1] = self.options.vectors(own.kind)[problem, option]
        noise = self.noise[problem % self.noise.shape[0], number]
        tracks = self.tracker.begin(weights, amplitudes) & (sets.widest * ports).equals(1)
        for index in loop(sets.motors):
            first, rows = sets.order[sets.bounds[index]], sets.size(index) * ports
            table = self.table.after(where(self.rounds > 1, sets.bounds[index] * ports, 0))
            with when(number.equals(0)):
                self.candidates[0], self.chosen[index] = own[first], 0
                self._tabulate(index, table)
            self._add(table, rows, self.chosen[index], -1.0)
            with when(tracks):
                self.tracker.add(table[0], self.chosen[index], amplitudes, -1.0)
            self._weigh(table, rows, weights, amplitudes, tracks)
            self.chosen[index] = self._best(noise[where(noise.shape[0] > 1, first, 0)])
            self._add(table, rows, self.chosen[index], 1.0)
            with when(tracks):
                self.tracker.add(table[0], self.chosen[index], amplitudes, 1.0)

    def store(self, base: Array) -> None:
        """Write the orientations that changed."""
        for index in loop(self.sets.motors):
            with when(self.chosen[index] > 0):
                for antenna in self.sets.members(index):
                    base[antenna] = self.candidates[self.chosen[index]]

    def _tabulate(self, index: Value, table: Array) -> None:
        place = Variable(0)
        for row in self.station.rows(index):
            for c in lanes(self.count):
                self.station.listen(row, self.candidates[c], table[place], c)
            place += 1

    def _add(self, table: Array, rows: Value, candidate: Value, sign: float) -> None:
        station = self.station
        for cell in loop(station.cells):
            for row in loop(rows):
                own = table[row].after(cell * station.users)
                for i, j in lower(station.users):
                    station.gram[cell, i, j] += own[i, candidate] * own[j, candidate].conj() * sign

    def _weigh(
        self, table: Array, rows: Value, weights: Array, amplitudes: Array, tracks: Value
    ) -> None:
        for c in lanes(self.count):
            total = Variable(ZEROS)
            for cell in loop(self.station.cells):
                with when(tracks):
                    total += self.tracker.nats(cell, table[0], c, weights[cell], amplitudes[cell])
                with when(~tracks):
                    self._load(cell, table, rows, c, amplitudes[cell])
                    total += self.uplinks.nats(weights[cell])
            self.values[c] = where(c.real & (total >= 0.0), total, -math.inf)

    def _load(self, cell: Value, table: Array, rows: Value, c: Lanes, amplitudes: Array) -> None:
        first = cell * self.station.users
        for i, j in lower(self.station.users):
            gram = ComplexSum(self.station.gram[cell, i, j] + Complex(ZEROS, ZEROS))
            for row in loop(rows):
                gram.add(table[row, first + i, c], table[row, first + j, c].conj())
            self.uplinks.loads[i, j, ALL] = gram * (amplitudes[i] * amplitudes[j])

    def _best(self, noise: Array) -> Value:
        top, total = Variable(ZEROS), Variable(ZEROS)
        for c in lanes(self.count):
            top.set(maximum(self.values[c], top))
            total += maximum(self.values[c], 0.0)
        heat = (
            TEMPERATURE_PER_SPREAD * (top.max() - total.sum() / self.count)
            + MIN_RELATIVE_SPREAD * top.max()
        )
        best, record = Variable(0), Variable(-math.inf)
        for c in lanes(self.count):
            values = self.values[c] + heat * noise[c]
            highest = values.max()
            best.set(where(highest > record, c.start + (values >= highest).first(), best))
            record.set(maximum(highest, record))
        return best.get()
