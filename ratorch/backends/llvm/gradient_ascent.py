"""Joint steps, as in :mod:`ratorch.backends.torch.gradient_ascent`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ratorch.backends.llvm.cap import NORMAL, ZERO, tangent, unit
from ratorch.backends.llvm.geometry import End, Geometry
from ratorch.backends.llvm.jit.algebra import Orientation, Vector
from ratorch.backends.llvm.jit.arrays import Array, problems, scratch
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import lanes, leave_if, loop, when
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import (
    WIDTH,
    ZEROS,
    Value,
    Variable,
    clamp,
    maximum,
    minimum,
    where,
)
from ratorch.backends.llvm.link import Gradient, Links, for_each_port
from ratorch.backends.llvm.modes import Modes
from ratorch.problem.constants import MAX_IMPROVEMENT_RATIO, MAX_STEP_LENGTH, STEP_GROWTH


class Limits(NamedTuple):
    """How to climb. The flags are 0 or 1."""

    steps: Any
    tolerance: Any
    tx_turns: Any
    rx_turns: Any
    single_stream: Any


class AscentResult(NamedTuple):
    """Where the climbs end.

    Attributes:
        tx: ``[B, N, W]``.
        rx: ``[B, M, W]``.
        rates: ``[B, G]``.
        streams: ``[B, G]`` how many are in use.
        to_gain: ``[B]`` what the next step promises.
        root: ``[B, G, N, K]`` zeros, which get the precoders. ``K`` is zero if none are wanted.
    """

    tx: Any
    rx: Any
    rates: Any
    streams: Any
    to_gain: Any
    precoder: Any


@kernel
def gradient_ascent(
    scenes: Geometry, rows: Array, tx: Array, rx: Array, limits: Limits, out: AscentResult
) -> None:
    """Climb problem ``rows[b]`` from the orientations ``tx[b]`` and ``rx[b]``."""
    links = Links(scenes)
    panels = Moving(scenes.tx, limits.tx_turns), Moving(scenes.rx, limits.rx_turns)
    trial = _Trial(links, limits, panels)
    for b in problems(rows.shape[0]):
        links.build(rows[b])
        for panel, start in zip(panels, (tx, rx), strict=True):
            panel.begin(start.vectors(panel.kind)[b], limits.steps > 0)
        out.to_gain[b] = ascend(
            panels,
            lambda step, b=b: trial.evaluate(out.precoder[b]),
            lambda b=b: trial.report(out.rates[b], out.streams[b]),
            limits.steps,
            limits.tolerance,
        )
        for panel, end in zip(panels, (out.tx, out.rx), strict=True):
            panel.store(end.vectors(panel.kind)[b])


def ascend(
    panels: "Sequence[Moving]",
    evaluate: Callable[..., Value],
    keep: Callable[..., None],
    steps: Value,
    tolerance: Value,
) -> Value:
    """Take the steps, and return what the next one promises.

    Args:
        evaluate: From the step's number to the value at the panels' trial point. It finds their
            ascent there.
        keep: Called when that point is accepted.
    """
    value, length, promise = Variable(-math.inf), Variable(1.0), Variable(math.inf)
    for step in loop(steps + 1):
        reached = evaluate(step)
        gain = reached - value
        rose = (gain >= 0.0) | step.equals(0)
        with when(rose):
            value.set(reached)
            keep()
        length.set(where(step > 0, _next_length(panels, length, rose), 1.0))
        with when(rose):
            for panel in panels:
                panel.accept()
        promise.set(_promise(panels, length, rose, gain))
        leave_if(~(promise > tolerance * minimum(value, 1.0)))
        for panel in panels:
            panel.propose(length)
    return promise.get()


class Moving:
    """One panel's orientations, gradient and ascent: ``here``, and at the trial point ``there``."""

    def __init__(self, end: End, turns: Value) -> None:
        self.count, self.cap, self.turns = end.antennas, end.cap, turns > 0
        self.kind, self.ports, self.width = end.element.kind, end.element.ports, end.element.width
        self.here, self.uphill, self.turn, self.there, self.new_uphill, self.new_turn = (
            scratch(self.count, kind=self.kind) for _ in range(6)
        )
        # The trial point and its gradient, for each row of the channel.
        self.rows, self.rows_uphill = (
            scratch(end.elements.shape[1], kind=self.kind, spare=WIDTH) for _ in range(2)
        )

    def begin(self, orientations: Array, climbs: Value) -> None:
        """Make ``orientations`` the trial point."""
        for a in lanes(self.count):
            given = orientations[a]
            start = self.cap.project(given).where(climbs & self.turns, given)
            self.there[a] = start.where(a.real, NORMAL.like(given))

    def store(self, orientations: Array) -> None:
        """Write the point that was last accepted."""
        for a in loop(self.count):
            orientations[a] = self.here[a]

    def spread(self) -> None:
        """Copy the trial point to the rows, and clear their gradient."""
        for_each_port(self.there, self.ports, self.rows)
        for a in lanes(self.rows.shape[0]):
            self.rows_uphill[a] = ZERO.like(self.rows[a])

    def find_ascent(self, share: Value) -> None:
        """From ``share`` times the gradient in the rows."""
        for a in lanes(self.count):
            total = self.rows_uphill[a]
            if self.kind is Orientation:
                second = self.rows_uphill[a + (self.ports - 1) * self.count]
                total = total + second.where(self.ports > 1, ZERO.like(total))
            uphill = (total * share).where(a.real & self.turns, ZERO.like(total))
            self.new_uphill[a] = uphill
            turn = tangent(self.there[a], unit(self._stretched(uphill))) * self.width
            self.new_turn[a] = self._stretched(turn)

    def _stretched(self, vector: Vector) -> Vector:
        if not isinstance(vector, Orientation):
            return vector
        return Orientation.of(vector, vector.roll / sqrt(self.width))

    def accept(self) -> None:
        """Go to the trial point."""
        for a in lanes(self.count):
            self.here[a], self.uphill[a] = self.there[a], self.new_uphill[a]
            self.turn[a] = self.new_turn[a]

    def moved(self, a: Any, length: Value) -> Vector:
        """Antennas ``a`` after a step of ``length``."""
        return self.cap.project(self.here[a] + self.turn[a] * length)

    def propose(self, length: Value) -> None:
        """Make that the trial point."""
        for a in lanes(self.count):
            self.there[a] = self.moved(a, length).where(self.turns, self.here[a])


class _Trial:
    """The objective and its gradient at the panels' trial orientations."""

    def __init__(self, links: Links, limits: Limits, panels: tuple[Moving, Moving]) -> None:
        self.links, self.limits, self.panels = links, limits, panels
        self.group = links.scenes.group
        self.modes, self.gradient = Modes(links.m, links.n), Gradient(links)
        self.rates, self.streams = scratch(self.group), scratch(self.group, kind=int)

    def evaluate(self, roots: Array) -> Value:
        (tx, rx), modes, total = self.panels, self.modes, Variable(0.0)
        for panel in self.panels:
            panel.spread()
        for member in loop(self.group):
            link = self.links[member]
            link.channel(tx.rows, rx.rows, modes.h)
            self.rates[member] = rate = modes.water_fill(self.limits.single_stream)
            self.streams[member] = modes.streams
            total += rate
            for k in loop(minimum(modes.streams, roots.shape[2])):
                for n in loop(link.n):
                    roots[member, n, k] = modes.precoder[k, n]
            with when(self.limits.steps > 0):
                modes.pull(self.gradient.pull)
                self.gradient.add(link, (tx.rows, rx.rows), (tx.rows_uphill, rx.rows_uphill))
        for panel in self.panels:
            panel.find_ascent(1.0 / self.group)
        return total / self.group

    def report(self, rates: Array, streams: Array) -> None:
        for member in loop(self.group):
            rates[member], streams[member] = self.rates[member], self.streams[member]


def _next_length(panels: Sequence[Moving], length: Value, rose: Value) -> Value:
    """Barzilai and Borwein's length, within limits that shorten a step that failed."""
    distance, curvature = Variable(ZEROS), Variable(ZEROS)
    for panel in panels:
        for a in lanes(panel.count):
            shift = panel.there[a] - panel.here[a]
            weight = sqrt(panel.uphill[a].dot(panel.uphill[a]))
            distance += weight * shift.dot(shift)
            curvature += weight * shift.dot(panel.turn[a] - panel.new_turn[a])
    fitted = distance.sum() / maximum(curvature.sum(), 1e-300)
    shortest = length * where(rose, 1 / STEP_GROWTH, 0.5 / STEP_GROWTH)
    return minimum(clamp(fitted, shortest, length * where(rose, STEP_GROWTH, 0.5)), MAX_STEP_LENGTH)


def _promise(panels: Sequence[Moving], length: Value, rose: Value, gain: Value) -> Value:
    reach, total = where(rose, maximum(length, 1.0), length), Variable(ZEROS)
    for panel in panels:
        for a in lanes(panel.count):
            here = panel.here[a]
            total += tangent(here, panel.uphill[a]).dot(panel.moved(a, reach) - here)
    return where(rose, minimum(MAX_IMPROVEMENT_RATIO * gain, total.sum()), total.sum())
