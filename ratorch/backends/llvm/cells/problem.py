"""The compiled :class:`~ratorch.problem.problem.Problem` for cells, which calls the kernels.

It inherits from its torch twin, which still computes the reported rates and precoders.
"""

import torch
from torch import Tensor

from ratorch.backends.llvm.candidates import prepare_rule
from ratorch.backends.llvm.cells.coordinate_pass import update_station_antennas
from ratorch.backends.llvm.cells.gradient_ascent import CellAscentSettings, ascend_cells
from ratorch.backends.llvm.cells.inputs import CellBatch, ObjectiveSettings
from ratorch.backends.llvm.cells.power_allocation import AllocationEffort
from ratorch.backends.llvm.geometry import Geometry
from ratorch.backends.llvm.jit.compiler import Packed
from ratorch.backends.torch.general_problem import TorchGeneralProblem
from ratorch.model.link import TX
from ratorch.problem.objectives import cell_precoding
from ratorch.problem.objectives.base import Evaluation
from ratorch.problem.objectives.cell import CellObjective
from ratorch.problem.objectives.cell_precoding import PrecoderSearch
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.problem.updates import AntennaUpdate


class CompiledCellProblem(TorchGeneralProblem):
    """Cells whose users each have one port, which does not turn.

    A point's ``warm_start`` holds the users' amplitudes, as complex precoders ``[B, G, K, 1, 1]``.
    """

    BATCHED = False

    def evaluate(self, point: Point) -> Point:
        return point if point.values is not None else self.gradient_ascent(point, 0, 0.0)[0]

    def optimise_precoders(self, point: Point) -> Point:
        point, _ = self._ascend(point, cell_precoding.FINAL)
        if not self._cell_objective.selects:
            return point
        # Also start from the best choice of users, and keep the better result for each cell.
        h = self.channel(point)
        best_choice = self._cell_objective.select_streams(h)[:1]
        start = Point(point.tx, point.rx, warm_start=best_choice)
        other, _ = self._ascend(start, cell_precoding.FINAL._replace(add_starts=False))
        assert point.values is not None
        assert other.values is not None
        is_better = other.values > point.values * (1 + cell_precoding.PRECODER_TIE_TOLERANCE)
        precoders = other.warm_start[0].where(is_better[..., None, None, None], point.warm_start[0])
        found = Evaluation(other.values.where(is_better, point.values), (precoders,))
        return Point(point.tx, point.rx, *self._cell_objective.search_further(h, found))

    def gradient_ascent(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        search = cell_precoding.WARM if point.warm_start else cell_precoding.COLD
        return self._ascend(point, search, steps, tolerance)

    def coordinate_pass(
        self, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate], power: Tensor | None = None
    ) -> Point:
        if power is None:
            power = point.tx.new_ones(len(self))
            warm = bool(point.warm_start)
            first_effort = self._effort(cell_precoding.WARM if warm else cell_precoding.COLD, warm)
        else:
            # Amplitudes for the true power say little about those for another.
            first_effort = self._effort(cell_precoding.RESTART, warm=False)
        later_effort = self._effort(cell_precoding.AFTER_ROUND, warm=True)
        batch, rule = self._to_batch(point), prepare_rule(rules[self.station_end])
        update_station_antennas(batch, first_effort, later_effort, power, rule)
        return self._to_point(batch, values=None)

    @property
    def _cell_objective(self) -> CellObjective:
        assert isinstance(self._objective, CellObjective)
        return self._objective

    def _ascend(
        self, point: Point, search: PrecoderSearch, steps: int = 0, tolerance: float = 0.0
    ) -> tuple[Point, Tensor]:
        """Optimise the amplitudes by ``search``, and then take up to ``steps`` gradient steps."""
        settings = CellAscentSettings(
            steps=steps,
            tolerance=float(tolerance),
            first_effort=self._effort(search, warm=bool(point.warm_start)),
            later_effort=self._effort(cell_precoding.WARM, warm=True),
        )
        batch = self._to_batch(point)
        values = point.tx.new_empty(len(self), self.group)
        predicted_improvement = point.tx.new_empty(len(self))
        ascend_cells(batch, settings, values, predicted_improvement)
        return self._to_point(batch, values), predicted_improvement

    def _effort(self, search: PrecoderSearch, warm: bool) -> AllocationEffort:
        return AllocationEffort.of(search, warm, self._cell_objective.selects)

    def _to_batch(self, point: Point) -> CellBatch:
        """Return the argument of a kernel, with copies of the tensors that it updates in place."""
        objective, end = self._cell_objective, self.station_end
        station, users = (point.tx, point.rx) if end == TX else (point.rx, point.tx)
        station = self.antenna_groups[end].tie(station)
        if point.warm_start:
            precoders = point.warm_start[0].clone()
        else:
            precoders = station.new_ones(*objective.weights.shape, 1, 1, dtype=torch.complex128)
        return CellBatch(
            geometry=self.cached(_pack_geometry),  # type: ignore[arg-type]
            objective=ObjectiveSettings.of(objective),
            rows=self.rows,
            station_orientations=station.clone(memory_format=torch.contiguous_format),
            user_orientations=users,
            precoders=precoders,
        )

    def _to_point(self, batch: CellBatch, values: Tensor | None) -> Point:
        station, users = batch.station_orientations, batch.user_orientations
        tx, rx = (station, users) if self.station_end == TX else (users, station)
        return Point(tx, rx, values, warm_start=(batch.precoders,))


def _pack_geometry(problem: Problem) -> Packed:
    geometry = Geometry.of(problem)
    return Packed(geometry if problem.station_end == TX else geometry.transposed())
