"""Turning each receive antenna in turn, as in :mod:`ratorch.backends.torch.coordinate_pass`."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from torch.nn.functional import pad

from ratorch.backends.llvm.antenna import Antenna
from ratorch.backends.llvm.frank_wolfe import turn_each
from ratorch.backends.llvm.geometry import Geometry
from ratorch.backends.llvm.jit.algebra import Complex, Vector
from ratorch.backends.llvm.jit.arrays import Array, problems, scratch
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import Lanes, lanes, loop, when
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import WIDTH, Value, Variable, where
from ratorch.backends.llvm.link import Links, for_each_port
from ratorch.backends.llvm.modes import Modes
from ratorch.backends.llvm.reception import Reception
from ratorch.problem.updates import AntennaUpdate, BestCandidate


class Task(NamedTuple):
    """Which ``B`` problems to turn, at what multiple of their power, and whether for one stream."""

    rows: Any
    power: Any
    single_stream: Any


@kernel
def turn(
    scenes: Geometry, task: Task, tx: Array, rx: Array, rule: AntennaUpdate, out: Array
) -> None:
    """Water-fill each problem, and write its turned receive orientations to ``out``."""
    links = Links(scenes)
    modes = Modes(links.m, links.n)
    antenna = Antenna(links, Reception(links, modes))
    kind, ends = scenes.rx.element.kind, (scenes.tx, scenes.rx)
    sent, received = (scratch(end.antennas, kind=kind) for end in ends)
    rows = [scratch(end.elements.shape[1], kind=kind, spare=WIDTH) for end in ends]
    chooser = _Chooser(antenna, rule) if isinstance(rule, BestCandidate) else None
    for b in problems(task.rows.shape[0]):
        links.build(task.rows[b], sqrt(task.power[b]))
        for end, own, given, repeated in zip(ends, (sent, received), (tx, rx), rows, strict=True):
            for a in lanes(own.shape[0]):
                own[a] = given.vectors(kind)[b, a]
            for_each_port(own, end.element.ports, repeated)
        leverage = Variable(0.0)
        for member in loop(scenes.group):
            links[member].channel(rows[0], rows[1], modes.h)
            modes.water_fill(task.single_stream)
            leverage += antenna.reception.prepare(member) / (scenes.group * antenna.count)
            antenna.prepare(member)
        if chooser:
            chooser.choose_each(b, received, leverage.get())
        else:
            turn_each(antenna, received)
        for index in loop(antenna.count):
            out.vectors(kind)[b, index] = received[index]


def prepared(rule: AntennaUpdate) -> AntennaUpdate:
    """``rule`` with room in its noise for whole lanes, which :func:`turn` relies on."""
    if not isinstance(rule, BestCandidate):
        return rule
    return rule._replace(
        noise=pad(rule.noise, (0, -rule.noise.shape[-1] % (2 * WIDTH))).contiguous()
    )


class _Chooser:
    """A :class:`BestCandidate`. The first round finds each candidate's row, once."""

    def __init__(self, antenna: Antenna, rule: BestCandidate) -> None:
        self.antenna, self.reception, self.options = antenna, antenna.reception, rule.candidates
        self.noise = replace(rule.noise, padded=True)
        self.rounds, self.count = rule.noise.shape[1], rule.candidates.shape[1] + 1
        self.candidates = scratch(self.count, kind=antenna.element.kind)
        self.chosen = scratch(antenna.count, kind=int)
        # One round needs no table of all antennas, which a large codebook could not afford.
        self.kept = where(self.rounds > 1, antenna.count, 1)
        rows = antenna.group, antenna.element.ports, self.reception.modes.most
        self.table = scratch(self.kept, *rows, self.count, kind=Complex, spare=WIDTH)

    def choose_each(self, problem: Value, boresights: Array, leverage: Value) -> None:
        for option in loop(self.count - 1):
            self.candidates[option + 1] = self.options.vectors(self.candidates.kind)[
                problem, option
            ]
        noise = self.noise[problem % self.noise.shape[0]]
        for round_ in loop(self.rounds):
            for index in loop(boresights.shape[0]):
                rows = self.table[where(self.kept > 1, index, 0)]
                with when(round_.equals(0)):
                    self._tabulate(index, boresights[index], rows)
                self.reception.single_out(index)
                own_noise = noise[round_, where(noise.shape[1] > 1, index, 0)]
                best = self._best(rows, own_noise, leverage)
                with when(~best.equals(self.chosen[index])):
                    self.reception.replace(index, rows, best)
                    self.chosen[index] = best
        for index in loop(boresights.shape[0]):
            with when(self.chosen[index] > 0):
                boresights[index] = self.candidates[self.chosen[index]]

    def _tabulate(self, index: Value, boresight: Vector, rows: Array) -> None:
        self.candidates[0], self.chosen[index] = boresight, 0
        self.antenna.take(index)
        for c in lanes(self.count):
            self.antenna.listen(self.candidates[c], rows, c)

    def _best(self, rows: Array, noise: Array, leverage: Value) -> Value:
        best, record = Variable(0), Variable(-math.inf)
        for start in loop(self.count, step=2 * WIDTH):
            blocks = Lanes(start, self.count), Lanes(start + WIDTH, self.count)
            for c, worth in zip(blocks, self.reception.worth(rows, blocks), strict=True):
                values = where(c.real, worth + leverage * noise[c], -math.inf)
                top = values.max()
                best.set(where(top > record, c.start + (values >= top).first(), best))
                record.set(where(top > record, top, record))
        return best.get()
