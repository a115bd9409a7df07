"""The torch backend for the paper's problem: one link, whose antennas rotate independently."""

from functools import cached_property

from torch import Tensor

from ratorch.backends.torch.coordinate_pass import update_receive_antennas
from ratorch.backends.torch.gradient_ascent import gradient, gradient_ascent, keep_fixed_ends
from ratorch.backends.torch.manifold import CapManifold
from ratorch.backends.torch.subproblem import group_mean
from ratorch.model.link import RX, TX, Link
from ratorch.problem.linalg import orthonormalise
from ratorch.problem.point import Point
from ratorch.problem.precoding import (
    Precoding,
    drop_unused_streams,
    grad_channel,
    track_modes,
    water_filling,
)
from ratorch.problem.problem import Problem, grouped_link
from ratorch.problem.updates import AntennaUpdate, BestCandidate


class TorchLinkProblem(Problem):
    """The capacity of links, in batched PyTorch operations.

    A point's warm start holds the left singular vectors ``[B, G, M, S]`` of its channel, or of a
    nearby one. Once the point has been evaluated, its precoder ``[B, G, N, S]`` follows them.
    """

    BATCHED = True

    @cached_property
    def _link(self) -> Link:
        """``[B, G]``."""
        return self.cached(grouped_link)[self.rows]

    def evaluate(self, point: Point) -> Point:
        h = _channel(self._link, point.tx, point.rx)
        return _with_precoding(point, water_filling(h, self.single_stream))

    def evaluate_with_precoder(self, point: Point) -> tuple[Point, Tensor]:
        if point.values is None:
            point = self.evaluate(point)
        _, precoder = point.warm_start
        return point, drop_unused_streams(precoder)

    def gradient_ascent(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        if steps == 0:
            return self._evaluate_cheaply(self._link, point), point.tx.new_zeros(len(self))
        result, predicted_improvement = gradient_ascent(
            self.value_and_gradient, CapManifold(self._link), point, steps, tolerance
        )
        return keep_fixed_ends(result, point, self.rotates), predicted_improvement

    def value_and_gradient(self, point: Point) -> tuple[Point, Tensor]:
        """Evaluate ``point``, and compute the gradient ``[B, N + M, W]`` under its precoder."""
        cache = self._link.forward(point.tx[:, None], point.rx[:, None])
        precoding = self._precode(cache.h, point)
        by_link = gradient(self._link, cache, grad_channel(cache.h, precoding))
        mean = group_mean(by_link)[:, 0]
        for rotates, of_end in zip(
            self.rotates, mean.tensor_split([point.tx.shape[1]], 1), strict=True
        ):
            if not rotates:
                of_end.zero_()
        return _with_precoding(point, precoding), mean

    def coordinate_pass(
        self, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate], power: Tensor | None = None
    ) -> Point:
        link = self._link if power is None else self._link.scaled(power.sqrt()[:, None])
        # Algorithm 2 first updates the covariance Q, equation (21).
        if power is not None or point.values is None:
            point = self._evaluate_cheaply(link, point)
        tx, rx = point.boresights
        left, precoder = point.warm_start

        # It then solves problem (35) for each receive antenna.
        if self.rotates[RX]:
            rx = update_receive_antennas(link, tx, rx, drop_unused_streams(precoder), rules[RX])

        # Last, it finds the reverse link's covariance S, equation (56), and solves problem (62) for
        # each transmit antenna.
        if self.rotates[TX]:
            reverse = self._precode_reverse_link(_channel(link, tx, rx).mT, left, rules[TX])
            precoder = drop_unused_streams(reverse.precoder)
            tx = update_receive_antennas(link.transposed(), rx, tx, precoder, rules[TX])
            left = reverse.right.conj().resolve_conj()
        return Point(tx, rx, warm_start=(left,))

    def _evaluate_cheaply(self, link: Link, point: Point) -> Point:
        return _with_precoding(point, self._precode(_channel(link, point.tx, point.rx), point))

    def _precode(self, h: Tensor, point: Point) -> Precoding:
        """Track the eigenmodes from the point's warm start, or without one, find them exactly."""
        if point.warm_start:
            return track_modes(h, point.warm_start[0], self.single_stream)
        return water_filling(h, self.single_stream)

    def _precode_reverse_link(self, h: Tensor, left: Tensor, rule: AntennaUpdate) -> Precoding:
        """Water-fill the transposed channel ``h``, given the forward link's vectors ``left``."""
        if not isinstance(rule, BestCandidate):
            return water_filling(h, self.single_stream)
        # Choosing among candidates does not need the exact eigenmodes.
        reverse_left, _ = orthonormalise(h @ left.conj())
        return track_modes(h, reverse_left, self.single_stream)


def _channel(link: Link, tx: Tensor, rx: Tensor) -> Tensor:
    return link.channel(tx[:, None], rx[:, None])


def _with_precoding(point: Point, precoding: Precoding) -> Point:
    return Point(point.tx, point.rx, precoding.rates, (precoding.left, precoding.precoder))
