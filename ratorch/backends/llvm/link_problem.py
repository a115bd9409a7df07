"""The compiled :class:`~ratorch.problem.problem.Problem` for single links, which calls the kernels.

The torch twin is :mod:`ratorch.backends.torch.link_problem`. For linked antennas it is
:mod:`ratorch.backends.torch.general_problem`.
"""

import torch
from torch import Tensor

from ratorch.backends.llvm.candidates import prepare_rule
from ratorch.backends.llvm.coordinate_pass import PassInputs, update_receive_antennas
from ratorch.backends.llvm.geometry import Geometry
from ratorch.backends.llvm.gradient_ascent import AscentInputs, AscentResult, ascend_links
from ratorch.backends.llvm.jit.compiler import Packed
from ratorch.backends.llvm.linked_pass import update_receive_groups
from ratorch.backends.torch.link_problem import TorchLinkProblem
from ratorch.model.link import RX, TX
from ratorch.problem.objectives.base import Outcome
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.problem.updates import AntennaUpdate

# Most calls want no precoders. They share this tensor, which saves an allocation in each.
_NO_PRECODERS = torch.empty(0, 0, 0, 0, dtype=torch.complex128, device="cpu")


class CompiledLinkProblem(Problem):
    """The capacity of single links. Linked antennas follow the first one of their group.

    A point's ``warm_start`` holds one tensor ``[B, G]``: the number of streams in each scene.
    """

    BATCHED = False

    def evaluate(self, point: Point) -> Point:
        return point if point.values is not None else _to_point(self._ascend(point))

    def evaluate_with_precoder(self, point: Point) -> tuple[Point, Tensor]:
        (streams,) = self.evaluate(point).warm_start
        tx_ports = point.tx.shape[1] * self.elements[TX].ports
        shape = len(self), self.group, tx_ports, max(int(streams.max()), 1)
        precoder = point.tx.new_zeros(shape, dtype=torch.complex128)
        return _to_point(self._ascend(point, precoder=precoder)), precoder

    def outcome(self, point: Point) -> tuple[Point, Outcome]:
        if not any(element.custom for element in self.elements):
            return super().outcome(point)
        # The search saw samples of the pattern. What is reported comes from the pattern itself.
        return TorchLinkProblem(**vars(self)).outcome(Point(*self._tie(point)))

    def gradient_ascent(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        result = self._ascend(point, steps, tolerance)
        return _to_point(result), result.predicted_improvement

    def coordinate_pass(
        self, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate], power: Tensor | None = None
    ) -> Point:
        tx, rx = self._tie(point)
        if power is None:
            power = tx.new_ones(len(self))
        if self.rotates[RX]:
            rx = self._update_panel(RX, rx, tx, rules[RX], power)
        if self.rotates[TX]:
            tx = self._update_panel(TX, tx, rx, rules[TX], power)
        return Point(tx, rx)

    def _tie(self, point: Point) -> tuple[Tensor, Tensor]:
        """Return the orientations, with each linked antenna as the first one of its group."""
        tx_groups, rx_groups = self.antenna_groups
        return tx_groups.tie(point.tx), rx_groups.tie(point.rx)

    def _update_panel(
        self, end: int, orientations: Tensor, far: Tensor, rule: AntennaUpdate, power: Tensor
    ) -> Tensor:
        """Return the new ``orientations`` at ``end``, with those of the ``far`` end fixed."""
        # The kernels update receivers. A transmitter is the receiver of the transposed link.
        geometry = self.cached(_pack_geometry if end == RX else _pack_transposed)
        is_linked = self.antenna_groups[end].is_linked
        update = update_receive_groups if is_linked else update_receive_antennas
        inputs = PassInputs(self.rows, far, orientations, power, int(self.single_stream))
        updated = orientations.new_empty(orientations.shape)
        update(geometry, inputs, prepare_rule(rule), updated)
        return updated

    def _ascend(
        self, point: Point, steps: int = 0, tolerance: float = 0.0, precoder: Tensor = _NO_PRECODERS
    ) -> AscentResult:
        tx, rx = self._tie(point)
        problems = self.rows.shape[0]
        inputs = AscentInputs(
            rows=self.rows,
            tx=tx,
            rx=rx,
            steps=steps,
            tolerance=float(tolerance),
            tx_rotates=int(self.rotates[TX]),
            rx_rotates=int(self.rotates[RX]),
            single_stream=int(self.single_stream),
        )
        result = AscentResult(
            tx=tx.new_empty(tx.shape),
            rx=rx.new_empty(rx.shape),
            rates=tx.new_empty(problems, self.group),
            streams=self.rows.new_empty(problems, self.group),
            predicted_improvement=tx.new_empty(problems),
            precoder=precoder,
        )
        ascend_links(self.cached(_pack_geometry), inputs, result)
        return result


def _pack_geometry(problem: Problem) -> Packed:
    return Packed(Geometry.of(problem))


def _pack_transposed(problem: Problem) -> Packed:
    return Packed(problem.cached(_pack_geometry).argument.transposed())


def _to_point(result: AscentResult) -> Point:
    return Point(result.tx, result.rx, result.rates, warm_start=(result.streams,))
