"""The torch backend's operations for any objective, several users, and linked antennas."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.backends.torch.coordinate_pass import NUMBERS_AT_ONCE, EffectiveChannel, Motor
from ratorch.backends.torch.frank_wolfe import ascend
from ratorch.backends.torch.gradient_ascent import CapManifold, gradient, gradient_ascent
from ratorch.model.link import Link
from ratorch.model.linking import AntennaGroups
from ratorch.problem.objectives.base import Objective, Outcome, RowUpdate, Score, WarmStartState
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem, grouped_link, scene_waves
from ratorch.problem.updates import AntennaUpdate, BestCandidate

# The noise of a sweep is in units of this many times the lead of a motor's best candidate over
# its mean one, since an objective may have any scale.
TEMPERATURE_PER_SPREAD = 2.0
# Candidates that tie still need some noise, or rounding would choose: this share of their value.
MIN_RELATIVE_SPREAD = 1e-5


class TorchGeneralProblem(Problem):
    """A point's hints are its objective's. Linked antennas follow the first of their set."""

    BATCHED = True

    @cached_property
    def _link(self) -> Link:
        """``[B, G, K]``."""
        return self.cached(grouped_link)[self.rows].map(lambda t: t.unflatten(1, (self.group, -1)))

    @cached_property
    def _objective(self) -> Objective:
        assert self.objective is not None
        return self.objective.restrict_to(self.reachable)

    @property
    def reachable(self) -> Tensor:
        """``[B, G, K]`` whether any orientations would give a user a channel."""
        return self.cached(_reached)[self.rows]

    def evaluate(self, point: Point) -> Point:
        if point.values is not None:
            return point
        point = self.tie(point)
        return _scored(point, self._objective.evaluate(self.channel(point), point.warm_start))

    def optimise_precoders(self, point: Point) -> Point:
        """``point`` under the best precoders that can be found."""
        point = self.tie(point)
        return _scored(
            point, self._objective.optimise_precoders(self.channel(point), point.warm_start)
        )

    def outcome(self, point: Point) -> tuple[Point, Outcome]:
        point = self.optimise_precoders(point)
        return point, self._objective.outcome(self.channel(point), point.warm_start)

    def evaluate_with_precoder(self, point: Point) -> tuple[Point, Tensor]:
        point, outcome = self.outcome(point)
        return point, outcome.precoder.flatten(1, 2)

    def gradient_ascent(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        if steps == 0:
            return self.evaluate(point), point.tx.new_zeros(len(self))
        point = self.tie(point)
        manifold = CapManifold(self._link, self.panel_counts)
        reached, promise = gradient_ascent(self._probe, manifold, point, steps, tolerance)
        pairs = zip(self.tie(reached).boresights, point.boresights, self.rotates, strict=True)
        tx, rx = (new if rotates else old for new, old, rotates in pairs)
        return replace(reached, tx=tx, rx=rx), promise

    def coordinate_pass(
        self, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate], power: Tensor | None = None
    ) -> Point:
        link = self._link if power is None else self._link.scaled(power.sqrt()[:, None, None])
        point, objective = self.tie(point), self._objective
        pair, h = list(point.boresights), link.channel(*self._by_user(point))
        warm_start = (
            objective.evaluate(h, point.warm_start).warm_start
            if power is None
            else objective.initial_precoders(h)
        )
        for end in (end for end in (1, 0) if self.rotates[end]):
            # In every round, a motor's own candidate is where it was before the first.
            rule, ends = rules[end], tuple(pair)
            for number in range(rule.noise.shape[1] if isinstance(rule, BestCandidate) else 1):
                pair[end] = self._round(
                    link, Point(ends[0], ends[1], warm_start=warm_start), h, end, rule, number
                )
                warm_start = objective.reschedule(h, warm_start).warm_start
        return Point(pair[0], pair[1], warm_start=warm_start)

    def channel(self, point: Point) -> Tensor:
        """``[B, G, K, M, N]``."""
        return self._link.channel(*self._by_user(point))

    def tie(self, point: Point) -> Point:
        """``point`` with each antenna as the first of its set."""
        tx, rx = map(AntennaGroups.tie, self.cached(_ties), point.boresights)
        return replace(point, tx=tx, rx=rx)

    def _by_user(self, point: Point) -> list[Tensor]:
        pairs = zip(point.boresights, self.panel_counts, strict=True)
        return [own.unflatten(1, (1, panel_counts, -1)) for own, panel_counts in pairs]

    def _probe(self, point: Point) -> tuple[Point, Tensor]:
        """The value, and for each antenna the mean gradient of its set."""
        cache = self._link.forward(*self._by_user(point))
        score, grad_channel = self._objective.value_and_gradient(cache.h, point.warm_start)
        by_user = (
            gradient(self._link, cache, grad_channel)
            .mean(1)
            .split([p.count for p in self.panels], 2)
        )
        parts = []
        for end, (own, ties) in enumerate(zip(by_user, self.cached(_ties), strict=True)):
            own = own.sum(1) if self.panel_counts[end] == 1 else own.flatten(1, 2)
            parts.append(ties.average(own) * self.rotates[end])
        return _scored(point, score), torch.cat(parts, 1)

    def _round(
        self, link: Link, point: Point, h: Tensor, end: int, rule: AntennaUpdate, number: int
    ) -> Tensor:
        """The orientations of one end after each motor has moved once. ``h`` follows in place."""
        link, ends = (link if end else link.transposed()), self._by_user(point)
        turned = ends[end][:, 0].clone()
        for copy in range(self.panel_counts[end]):
            users = slice(None) if self.panel_counts[end] == 1 else slice(copy, copy + 1)
            far = ends[1 - end].expand(
                -1, self.group, link.rx.array_response[:, :, users].shape[2], -1, -1
            )
            effective_channel = EffectiveChannel(
                link[:, :, users].map(lambda t: t.flatten(1, 2)), far.flatten(1, 2)
            )
            for first, members, rows in self.cached(_motors)[end]:
                change = RowUpdate(end, users, rows, h)
                motor = _Set(
                    effective_channel.side,
                    effective_channel,
                    members,
                    self._objective,
                    h,
                    point.warm_start,
                    change,
                )
                own = turned[:, copy, first, None, None]
                if isinstance(rule, BestCandidate):
                    own = motor.chosen(own, rule, copy, first, number)
                else:
                    own = ascend(motor, pad(own, (0, 4 - own.shape[-1])))[..., : own.shape[-1]]
                turned[:, copy].index_copy_(1, members, own[:, 0].expand(-1, len(members), -1))
                change.facing(h)[:, :, users].index_copy_(-2, rows, motor.lines(own)[0])
        return turned.flatten(1, 2)


@dataclass(frozen=True)
class _Set(Motor):
    """The subproblem of the antennas ``members``, which turn together."""

    effective_channel: EffectiveChannel
    members: Tensor
    objective: Objective
    h: Tensor
    warm_start: WarmStartState
    change: RowUpdate

    def lines(self, orientations: Tensor) -> Tensor:
        """As :class:`RowUpdate` has them, at ``orientations`` ``[B, 1, C, W]``."""
        each = orientations[:, :, None].expand(-1, -1, len(self.members), -1, -1)
        heard = self.effective_channel.heard(self.members, each).unflatten(1, (self.h.shape[1], -1))
        return heard.permute(4, 0, 1, 2, 5, 3, 6).flatten(4, 5)

    def values(self, orientations: Tensor) -> Tensor:
        rays = self.effective_channel.weights[:, :, 0].numel() * len(self.change.rows)
        width = max(NUMBERS_AT_ONCE // 8 // (self.h.numel() + rays), 1)
        changes = (self.change._replace(lines=self.lines(o)) for o in orientations.split(width, 2))
        values = torch.cat(
            [self.objective.evaluate_candidates(self.h, self.warm_start, own) for own in changes]
        )
        return values.mean(2).T[:, None].nan_to_num(-math.inf, neginf=-math.inf)

    def chosen(
        self, own: Tensor, rule: BestCandidate, copy: int, first: int, number: int
    ) -> Tensor:
        """``[B, 1, 1, W]`` the best of ``own`` and the options, under the noise of a round."""
        noise = rule.noise[:, number, min(first, rule.noise.shape[2] - 1)]
        noise = noise[torch.arange(len(own), device=own.device) % len(noise), None]
        options = rule.candidates.unflatten(1, (-1, noise.shape[-1] - 1))
        candidates = torch.cat([own, options[:, min(copy, options.shape[1] - 1), None]], 2)
        values = self.values(candidates)
        top = values.amax(-1, keepdim=True)
        lead = (top - values).where(values.isfinite(), math.nan).nanmean(-1, keepdim=True)
        heat = (TEMPERATURE_PER_SPREAD * lead + MIN_RELATIVE_SPREAD * top.abs()).nan_to_num(0, 0)
        return candidates.take_along_dim((values + heat * noise).argmax(-1)[..., None, None], 2)


def _scored(point: Point, score: Score) -> Point:
    return Point(point.tx, point.rx, score.values, score.warm_start)


def _reached(problem: Problem) -> Tensor:
    *directions, power = problem.cached(scene_waves).centre_paths(*problem.panels)
    for panel, element, own in zip(problem.panels, problem.elements, directions, strict=True):
        power = power * element.best_power_gain(own, panel.max_zenith)
    return (
        (power * problem.scenes.snr().reshape(-1, 1))
        .ne(0)
        .any(1)
        .view(-1, problem.group, problem.users)
    )


def _ties(problem: Problem) -> list[AntennaGroups]:
    """Those of each end of a point."""
    return [
        AntennaGroups.concatenate([groups] * count)
        for groups, count in zip(problem.antenna_groups, problem.panel_counts, strict=True)
    ]


def _motors(problem: Problem) -> list[list[tuple[int, Tensor, Tensor]]]:
    """For each set of each end: its first antenna, all of them, and their rows of the channel."""
    ends, device = [], problem.scenes.device
    for panel, element, groups in zip(
        problem.panels, problem.elements, problem.antenna_groups, strict=True
    ):
        sets = groups.members
        ports = torch.arange(element.ports, device=device)[:, None] * panel.count
        members = torch.tensor([*chain(*sets)], device=device).split(list(map(len, sets)))
        ends.append(
            [(s[0], own, (ports + own).flatten()) for s, own in zip(sets, members, strict=True)]
        )
    return ends
