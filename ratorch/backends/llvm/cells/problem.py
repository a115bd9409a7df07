"""The compiled operations for cells, on tensors. What they leave out is torch's."""

from itertools import accumulate, chain
from typing import Any

import torch
from torch import Tensor

from ratorch.backends.llvm.cells.coordinate_pass import turn_cells
from ratorch.backends.llvm.cells.gradient_ascent import Cells, climb_cells
from ratorch.backends.llvm.cells.powers import Plan
from ratorch.backends.llvm.cells.station import Sets
from ratorch.backends.llvm.cells.uplink import Merit
from ratorch.backends.llvm.coordinate_pass import prepared
from ratorch.backends.llvm.geometry import geometry
from ratorch.backends.llvm.jit.compiler import Packed
from ratorch.backends.torch.general_problem import TorchGeneralProblem
from ratorch.problem.objectives import cell
from ratorch.problem.objectives.cell import CellObjective, PrecoderSearch
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.problem.updates import AntennaUpdate, BestCandidate


class CompiledCellProblem(TorchGeneralProblem):
    """Cells whose users each have one port, which does not turn."""

    BATCHED = False

    def evaluate(self, point: Point) -> Point:
        return point if point.values is not None else self.gradient_ascent(point, 0, 0.0)[0]

    def optimise_precoders(self, point: Point) -> Point:
        point = self._climbed(point, cell.SETTLING, 0, 0.0)[0]
        if not self._cell.selects:
            return point
        start = Point(*point.boresights, warm_start=self._cell.choices(self.channel(point))[:1])
        other = self._climbed(start, cell.SETTLING._replace(afresh=False), 0, 0.0)[0]
        # Each cell of a group has precoders of its own.
        assert point.values is not None
        assert other.values is not None
        wins = other.values > point.values * (1 + cell.PRECODER_TIE_TOLERANCE)
        warm_start = (other.warm_start[0].where(wins[..., None, None, None], point.warm_start[0]),)
        return Point(*point.boresights, other.values.where(wins, point.values), warm_start)

    def gradient_ascent(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        return self._climbed(
            point, cell.FOLLOWING if point.warm_start else cell.FRESH, steps, tolerance
        )

    def coordinate_pass(
        self, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate], power: Tensor | None = None
    ) -> Point:
        if not isinstance(rule := rules[self._base], BestCandidate):
            return super().coordinate_pass(point, rules, power)
        cells, hinted = self._cells(point), bool(point.warm_start) and power is None
        first = cell.OPENING if power is not None else cell.FOLLOWING if hinted else cell.FRESH
        plans = self._plan(first, hinted), self._plan(cell.RECONSIDERING, True)
        turn_cells(
            cells, plans, point.tx.new_ones(len(self)) if power is None else power, prepared(rule)
        )
        return self._point(cells, None)

    @property
    def _base(self) -> int:
        return self.panel_counts.index(1)

    @property
    def _cell(self) -> CellObjective:
        assert isinstance(self._objective, CellObjective)
        return self._objective

    def _climbed(
        self, point: Point, effort: PrecoderSearch, steps: int, tolerance: float
    ) -> tuple[Point, Tensor]:
        cells = self._cells(point)
        out = point.tx.new_empty(len(self), self.group), point.tx.new_empty(len(self))
        plans = self._plan(effort, bool(point.warm_start)), self._plan(cell.FOLLOWING, True)
        climb_cells(cells, plans, steps, float(tolerance), out)
        return self._point(cells, out[0]), out[1]

    def _plan(self, effort: PrecoderSearch, hinted: bool) -> Plan:
        return Plan.of(effort, hinted, self._cell.selects)

    def _cells(self, point: Point) -> Cells:
        own, ends = self._cell, self.tie(point).boresights
        merit = Merit(cell.NAMES.index(own.name), int(own.downlink), own.sharpness, own.weights)
        amplitudes = (
            point.warm_start[0].real[..., 0, 0]
            if point.warm_start
            else torch.ones_like(own.weights)
        )
        base = ends[self._base].clone(memory_format=torch.contiguous_format)
        scenes, sets = self.cached(_packed)
        return Cells(scenes, sets, merit, self.rows, base, ends[1 - self._base], amplitudes.clone())

    def _point(self, cells: Cells, values: Tensor | None) -> Point:
        tx, rx = (cells.users, cells.base) if self._base else (cells.base, cells.users)
        return Point(tx, rx, values, (cells.amplitudes[..., None, None].to(torch.complex128),))


def _packed(problem: Problem) -> tuple[Any, Any]:
    base, scenes = problem.panel_counts.index(1), geometry(problem)
    sets = problem.antenna_groups[base].members
    order = problem.rows.new_tensor([*chain(*sets)])
    bounds = problem.rows.new_tensor([0, *accumulate(map(len, sets))])
    widest = max(map(len, sets))
    return Packed(scenes.transposed() if base else scenes), Packed(Sets(order, bounds, widest))
