"""The compiled backend's operations, on tensors."""

import torch
from torch import Tensor

from ratorch.backends.llvm.coordinate_pass import Task, prepared, turn
from ratorch.backends.llvm.geometry import geometry
from ratorch.backends.llvm.gradient_ascent import AscentResult, Limits, gradient_ascent
from ratorch.backends.llvm.jit.compiler import Packed
from ratorch.backends.torch.link_problem import TorchLinkProblem
from ratorch.problem.objectives.base import Outcome
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.problem.updates import AntennaUpdate


class CompiledLinkProblem(Problem):
    """A point's one hint is ``[B, G]`` its numbers of streams."""

    BATCHED = False

    def evaluate(self, point: Point) -> Point:
        return point if point.values is not None else self.gradient_ascent(point, 0, 0.0)[0]

    def evaluate_with_precoder(self, point: Point) -> tuple[Point, Tensor]:
        summit = self._summit(point, 0, 0.0, max(int(self.evaluate(point).warm_start[0].max()), 1))
        return _point(summit), summit.precoder

    def outcome(self, point: Point) -> tuple[Point, Outcome]:
        if not any(element.custom for element in self.elements):
            return super().outcome(point)
        # The search saw samples of the pattern. What is reported comes from the pattern itself.
        return TorchLinkProblem(**vars(self)).outcome(Point(*point.boresights))

    def count_streams(self, point: Point) -> Tensor:
        return self.evaluate(point).warm_start[0][:, 0]

    def gradient_ascent(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        summit = self._summit(point, steps, tolerance, 0)
        return _point(summit), summit.to_gain

    def coordinate_pass(
        self, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate], power: Tensor | None = None
    ) -> Point:
        power = point.tx.new_ones(len(self)) if power is None else power
        task, pair = Task(self.rows, power, int(self.single_stream)), list(point.boresights)
        for end, scenes in ((1, _forward), (0, _backward)):
            if self.rotates[end]:
                out = pair[end].new_empty(pair[end].shape)
                turn(self.cached(scenes), task, pair[1 - end], pair[end], prepared(rules[end]), out)
                pair[end] = out
        return Point(pair[0], pair[1])

    def _summit(self, point: Point, steps: int, tolerance: float, streams: int) -> AscentResult:
        (tx, rx), shape = point.boresights, (len(self), self.group)
        rows = tx.shape[1] * self.elements[0].ports
        summit = AscentResult(
            tx=tx.new_empty(tx.shape),
            rx=rx.new_empty(rx.shape),
            rates=tx.new_empty(shape),
            streams=self.rows.new_empty(shape),
            to_gain=tx.new_empty(len(self)),
            precoder=tx.new_zeros((*shape, rows, streams), dtype=torch.complex128),
        )
        limits = Limits(steps, float(tolerance), *map(int, (*self.rotates, self.single_stream)))
        gradient_ascent(self.cached(_forward), self.rows, tx, rx, limits, summit)
        return summit


def _forward(problem: Problem) -> Packed:
    return Packed(geometry(problem))


def _backward(problem: Problem) -> Packed:
    return Packed(problem.cached(_forward).argument.transposed())


def _point(summit: AscentResult) -> Point:
    return Point(summit.tx, summit.rx, summit.rates, (summit.streams,))
