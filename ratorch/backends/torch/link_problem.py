"""The torch backend's operations."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ratorch.backends.torch.coordinate_pass import Reception, choose_each, group_mean, turn_each
from ratorch.backends.torch.frank_wolfe import frank_wolfe
from ratorch.backends.torch.gradient_ascent import CapManifold, gradient, gradient_ascent
from ratorch.model.link import Link
from ratorch.problem import precoding as modes
from ratorch.problem.point import Point
from ratorch.problem.precoding import Precoding
from ratorch.problem.problem import Problem, grouped_link
from ratorch.problem.updates import AntennaUpdate, BestCandidate


class TorchLinkProblem(Problem):
    """A point's hints are the modes at the receiver, and its precoder once it is scored."""

    BATCHED = True

    @cached_property
    def _link(self) -> Link:
        return self.cached(grouped_link)[self.rows]

    def evaluate(self, point: Point) -> Point:
        return _scored(
            point, modes.water_filling(_channel(self._link, *point.boresights), self.single_stream)
        )

    def evaluate_with_precoder(self, point: Point) -> tuple[Point, Tensor]:
        point = self.evaluate(point) if point.values is None else point
        return point, modes.drop_unused_streams(point.warm_start[1])

    def gradient_ascent(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        if steps == 0:
            precoding = self._precoding(_channel(self._link, *point.boresights), point)
            return _scored(point, precoding), torch.zeros_like(precoding.rates[:, 0])
        reached, promise = gradient_ascent(
            self._probe, CapManifold(self._link), point, steps, tolerance
        )
        # Projecting again would move a held panel by rounding.
        pairs = zip(reached.boresights, point.boresights, self.rotates, strict=True)
        tx, rx = (new if rotates else old for new, old, rotates in pairs)
        return replace(reached, tx=tx, rx=rx), promise

    def coordinate_pass(
        self, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate], power: Tensor | None = None
    ) -> Point:
        link = self._link if power is None else self._link.scaled(power.sqrt()[:, None])
        if power is not None or point.values is None:
            point = _scored(point, self._precoding(_channel(link, *point.boresights), point))
        (tx, rx), (left, precoder) = point.boresights, point.warm_start
        if self.rotates[1]:
            rx = _turned(Reception(link, tx, rx, modes.drop_unused_streams(precoder)), rules[1])
        if self.rotates[0]:
            reverse = _channel(link, tx, rx).mT
            # The paper's algorithm water-fills exactly. A choice needs no such care.
            if isinstance(rules[0], BestCandidate):
                far = modes.orthonormal(reverse @ left.conj())[0]
                dual = modes.track_modes(reverse, far, self.single_stream)
            else:
                dual = modes.water_filling(reverse, self.single_stream)
            tx = _turned(
                Reception(link.transposed(), rx, tx, modes.drop_unused_streams(dual.precoder)),
                rules[0],
            )
            left = dual.right.conj().resolve_conj()
        return Point(tx, rx, warm_start=(left,))

    def _precoding(self, h: Tensor, near: Point) -> Precoding:
        if near.warm_start:
            return modes.track_modes(h, near.warm_start[0], self.single_stream)
        return modes.water_filling(h, self.single_stream)

    def _probe(self, point: Point) -> tuple[Point, Tensor]:
        """The rate, and its gradient with the covariance held fixed."""
        cache = self._link.forward(point.tx[:, None], point.rx[:, None])
        precoding = self._precoding(cache.h, point)
        uphill = group_mean(gradient(self._link, cache, modes.grad_channel(cache.h, precoding)))[
            :, 0
        ]
        for rotates, rows in zip(
            self.rotates, uphill.tensor_split([point.tx.shape[1]], 1), strict=True
        ):
            if not rotates:
                rows.zero_()
        return _scored(point, precoding), uphill


def _channel(link: Link, tx: Tensor, rx: Tensor) -> Tensor:
    return link.channel(tx[:, None], rx[:, None])


def _scored(point: Point, precoding: Precoding) -> Point:
    return Point(point.tx, point.rx, precoding.rates, (precoding.left, precoding.precoder))


def _turned(reception: Reception, rule: AntennaUpdate) -> Tensor:
    if isinstance(rule, BestCandidate):
        return choose_each(reception, rule)
    return turn_each(reception, frank_wolfe)
