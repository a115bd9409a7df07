"""The torch backend's operations."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ratorch.kernels.eager import modes
from ratorch.kernels.eager.climb import Mover, climb, gradient
from ratorch.kernels.eager.frank_wolfe import frank_wolfe
from ratorch.kernels.eager.modes import Precoding
from ratorch.kernels.eager.turning import Reception, choose_each, group_mean, turn_each
from ratorch.kernels.problem import Choice, Point, Problem, Rule, grouped_link
from ratorch.model.link import Link


class EagerProblem(Problem):
    """A point's hints are the modes at the receiver, and its precoder once it is scored."""

    BATCHED = True

    @cached_property
    def _link(self) -> Link:
        return self.derived(grouped_link)[self.rows]

    def at(self, point: Point) -> Point:
        return _scored(
            point, modes.exact(_channel(self._link, *point.boresights), self.single_stream)
        )

    def precoded(self, point: Point) -> tuple[Point, Tensor]:
        point = self.at(point) if point.rates is None else point
        return point, modes.used(point.hints[1])

    def climb(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        if steps == 0:
            precoding = self._precoding(_channel(self._link, *point.boresights), point)
            return _scored(point, precoding), torch.zeros_like(precoding.rates[:, 0])
        reached, promise = climb(self._probe, Mover(self._link), point, steps, tolerance)
        # Projecting again would move a held panel by rounding.
        pairs = zip(reached.boresights, point.boresights, self.turns, strict=True)
        tx, rx = (new if turns else old for new, old, turns in pairs)
        return replace(reached, tx=tx, rx=rx), promise

    def sweep(self, point: Point, rules: tuple[Rule, Rule], power: Tensor | None = None) -> Point:
        link = self._link if power is None else self._link.scaled(power.sqrt()[:, None])
        if power is not None or point.rates is None:
            point = _scored(point, self._precoding(_channel(link, *point.boresights), point))
        (tx, rx), (left, root) = point.boresights, point.hints
        if self.turns[1]:
            rx = _turned(Reception(link, tx, rx, modes.used(root)), rules[1])
        if self.turns[0]:
            reverse = _channel(link, tx, rx).mT
            # The paper's algorithm water-fills exactly. A choice needs no such care.
            if isinstance(rules[0], Choice):
                far = modes.orthonormal(reverse @ left.conj())[0]
                dual = modes.followed(reverse, far, self.single_stream)
            else:
                dual = modes.exact(reverse, self.single_stream)
            tx = _turned(Reception(link.transposed(), rx, tx, modes.used(dual.root)), rules[0])
            left = dual.right.conj().resolve_conj()
        return Point(tx, rx, hints=(left,))

    def _precoding(self, h: Tensor, near: Point) -> Precoding:
        if near.hints:
            return modes.followed(h, near.hints[0], self.single_stream)
        return modes.exact(h, self.single_stream)

    def _probe(self, point: Point) -> tuple[Point, Tensor]:
        """The rate, and its gradient with the covariance held fixed."""
        sight = self._link.look(point.tx[:, None], point.rx[:, None])
        precoding = self._precoding(sight.h, point)
        uphill = group_mean(gradient(self._link, sight, modes.pull(sight.h, precoding)))[:, 0]
        for turns, rows in zip(
            self.turns, uphill.tensor_split([point.tx.shape[1]], 1), strict=True
        ):
            if not turns:
                rows.zero_()
        return _scored(point, precoding), uphill


def _channel(link: Link, tx: Tensor, rx: Tensor) -> Tensor:
    return link.channel(tx[:, None], rx[:, None])


def _scored(point: Point, precoding: Precoding) -> Point:
    return Point(point.tx, point.rx, precoding.rates, (precoding.left, precoding.root))


def _turned(reception: Reception, rule: Rule) -> Tensor:
    if isinstance(rule, Choice):
        return choose_each(reception, rule)
    return turn_each(reception, frank_wolfe)
