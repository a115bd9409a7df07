"""The compiled backend's operations, on tensors."""

import torch
from torch import Tensor

from ratorch.jit.compiler import Packed
from ratorch.kernels.compiled.climb import Limits, Summit, climb
from ratorch.kernels.compiled.geometry import geometry
from ratorch.kernels.compiled.turning import Task, prepared, turn
from ratorch.kernels.eager.problem import EagerProblem
from ratorch.kernels.objectives.base import Outcome
from ratorch.kernels.problem import Point, Problem, Rule


class CompiledProblem(Problem):
    """A point's one hint is ``[B, G]`` its numbers of streams."""

    BATCHED = False

    def at(self, point: Point) -> Point:
        return point if point.rates is not None else self.climb(point, 0, 0.0)[0]

    def precoded(self, point: Point) -> tuple[Point, Tensor]:
        summit = self._summit(point, 0, 0.0, max(int(self.at(point).hints[0].max()), 1))
        return _point(summit), summit.root

    def outcome(self, point: Point) -> tuple[Point, Outcome]:
        if not any(element.custom for element in self.elements):
            return super().outcome(point)
        # The search saw samples of the pattern. What is reported comes from the pattern itself.
        return EagerProblem(**vars(self)).outcome(Point(*point.boresights))

    def streams(self, point: Point) -> Tensor:
        return self.at(point).hints[0][:, 0]

    def climb(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        summit = self._summit(point, steps, tolerance, 0)
        return _point(summit), summit.to_gain

    def sweep(self, point: Point, rules: tuple[Rule, Rule], power: Tensor | None = None) -> Point:
        power = point.tx.new_ones(len(self)) if power is None else power
        task, pair = Task(self.rows, power, int(self.single_stream)), list(point.boresights)
        for end, scenes in ((1, _forward), (0, _backward)):
            if self.turns[end]:
                out = pair[end].new_empty(pair[end].shape)
                turn(
                    self.derived(scenes), task, pair[1 - end], pair[end], prepared(rules[end]), out
                )
                pair[end] = out
        return Point(pair[0], pair[1])

    def _summit(self, point: Point, steps: int, tolerance: float, streams: int) -> Summit:
        (tx, rx), shape = point.boresights, (len(self), self.group)
        rows = tx.shape[1] * self.elements[0].ports
        summit = Summit(
            tx=tx.new_empty(tx.shape),
            rx=rx.new_empty(rx.shape),
            rates=tx.new_empty(shape),
            streams=self.rows.new_empty(shape),
            to_gain=tx.new_empty(len(self)),
            root=tx.new_zeros((*shape, rows, streams), dtype=torch.complex128),
        )
        limits = Limits(steps, float(tolerance), *map(int, (*self.turns, self.single_stream)))
        climb(self.derived(_forward), self.rows, tx, rx, limits, summit)
        return summit


def _forward(problem: Problem) -> Packed:
    return Packed(geometry(problem))


def _backward(problem: Problem) -> Packed:
    return Packed(problem.derived(_forward).argument.transposed())


def _point(summit: Summit) -> Point:
    return Point(summit.tx, summit.rx, summit.rates, (summit.streams,))
