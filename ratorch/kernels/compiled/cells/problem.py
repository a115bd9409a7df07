"""The compiled operations for cells, on tensors. What they leave out is torch's."""

from itertools import accumulate, chain
from typing import Any

import torch
from torch import Tensor

from ratorch.jit.compiler import Packed
from ratorch.kernels.compiled.cells.climb import Cells, climb_cells
from ratorch.kernels.compiled.cells.powers import Plan
from ratorch.kernels.compiled.cells.station import Sets
from ratorch.kernels.compiled.cells.turning import turn_cells
from ratorch.kernels.compiled.cells.uplink import Merit
from ratorch.kernels.compiled.geometry import geometry
from ratorch.kernels.compiled.turning import prepared
from ratorch.kernels.eager.general import GeneralProblem, sets_of
from ratorch.kernels.objectives import cell
from ratorch.kernels.objectives.cell import Cell, Effort
from ratorch.kernels.problem import Choice, Point, Problem, Rule


class CompiledCells(GeneralProblem):
    """Cells whose users each have one port, which does not turn."""

    BATCHED = False

    def at(self, point: Point) -> Point:
        return point if point.rates is not None else self.climb(point, 0, 0.0)[0]

    def settled(self, point: Point) -> Point:
        point = self._climbed(point, cell.SETTLING, 0, 0.0)[0]
        if not self._cell.selects:
            return point
        start = Point(*point.boresights, hints=self._cell.choices(self.channel(point))[:1])
        other = self._climbed(start, cell.SETTLING._replace(afresh=False), 0, 0.0)[0]
        # Each cell of a group has precoders of its own.
        assert point.rates is not None
        assert other.rates is not None
        wins = other.rates > point.rates * (1 + cell.SLACK)
        hints = (other.hints[0].where(wins[..., None, None, None], point.hints[0]),)
        return Point(*point.boresights, other.rates.where(wins, point.rates), hints)

    def climb(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        return self._climbed(point, cell.FOLLOWING if point.hints else cell.FRESH, steps, tolerance)

    def sweep(self, point: Point, rules: tuple[Rule, Rule], power: Tensor | None = None) -> Point:
        if not isinstance(rule := rules[self._base], Choice):
            return super().sweep(point, rules, power)
        cells, hinted = self._cells(point), bool(point.hints) and power is None
        first = cell.OPENING if power is not None else cell.FOLLOWING if hinted else cell.FRESH
        plans = self._plan(first, hinted), self._plan(cell.RECONSIDERING, True)
        turn_cells(
            cells, plans, point.tx.new_ones(len(self)) if power is None else power, prepared(rule)
        )
        return self._point(cells, None)

    @property
    def _base(self) -> int:
        return self.copies.index(1)

    @property
    def _cell(self) -> Cell:
        assert isinstance(self._objective, Cell)
        return self._objective

    def _climbed(
        self, point: Point, effort: Effort, steps: int, tolerance: float
    ) -> tuple[Point, Tensor]:
        cells = self._cells(point)
        out = point.tx.new_empty(len(self), self.group), point.tx.new_empty(len(self))
        plans = self._plan(effort, bool(point.hints)), self._plan(cell.FOLLOWING, True)
        climb_cells(cells, plans, steps, float(tolerance), out)
        return self._point(cells, out[0]), out[1]

    def _plan(self, effort: Effort, hinted: bool) -> Plan:
        return Plan.of(effort, hinted, self._cell.selects)

    def _cells(self, point: Point) -> Cells:
        own, ends = self._cell, self.tied(point).boresights
        merit = Merit(cell.NAMES.index(own.name), int(own.downlink), own.sharpness, own.weights)
        amplitudes = point.hints[0].real[..., 0, 0] if point.hints else torch.ones_like(own.weights)
        base = ends[self._base].clone(memory_format=torch.contiguous_format)
        scenes, sets = self.derived(_packed)
        return Cells(scenes, sets, merit, self.rows, base, ends[1 - self._base], amplitudes.clone())

    def _point(self, cells: Cells, values: Tensor | None) -> Point:
        tx, rx = (cells.users, cells.base) if self._base else (cells.base, cells.users)
        return Point(tx, rx, values, (cells.amplitudes[..., None, None].to(torch.complex128),))


def _packed(problem: Problem) -> tuple[Any, Any]:
    base, scenes = problem.copies.index(1), geometry(problem)
    sets = problem.derived(sets_of)[base]
    order = problem.rows.new_tensor([*chain(*sets)])
    bounds = problem.rows.new_tensor([0, *accumulate(map(len, sets))])
    widest = max(map(len, sets))
    return Packed(scenes.transposed() if base else scenes), Packed(Sets(order, bounds, widest))
