"""The torch backend's operations for any objective, several users, and linked antennas."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.kernels.eager.climb import Mover, climb, gradient
from ratorch.kernels.eager.frank_wolfe import ascend
from ratorch.kernels.eager.turning import NUMBERS_AT_ONCE, Hearing, Motor
from ratorch.kernels.objectives.base import Change, Hints, Objective, Outcome, Score
from ratorch.kernels.problem import Choice, Point, Problem, Rule, grouped_link, waves_of
from ratorch.model.link import Link
from ratorch.model.linking import Ties

# The noise of a sweep is in units of this many times the lead of a motor's best candidate over
# its mean one, since an objective may have any scale.
HEAT_BY_LEAD = 2.0
# Candidates that tie still need some noise, or rounding would choose: this share of their value.
LEAST_LEAD = 1e-5


class GeneralProblem(Problem):
    """A point's hints are its objective's. Linked antennas follow the first of their set."""

    BATCHED = True

    @cached_property
    def _link(self) -> Link:
        """``[B, G, K]``."""
        return self.derived(grouped_link)[self.rows].map(lambda t: t.unflatten(1, (self.group, -1)))

    @cached_property
    def _objective(self) -> Objective:
        assert self.objective is not None
        return self.objective.serving(self.reached)

    @property
    def reached(self) -> Tensor:
        """``[B, G, K]`` whether any orientations would give a user a channel."""
        return self.derived(_reached)[self.rows]

    def at(self, point: Point) -> Point:
        if point.rates is not None:
            return point
        point = self.tied(point)
        return _scored(point, self._objective.score(self.channel(point), point.hints))

    def settled(self, point: Point) -> Point:
        """``point`` under the best precoders that can be found."""
        point = self.tied(point)
        return _scored(point, self._objective.settled(self.channel(point), point.hints))

    def outcome(self, point: Point) -> tuple[Point, Outcome]:
        point = self.settled(point)
        return point, self._objective.outcome(self.channel(point), point.hints)

    def precoded(self, point: Point) -> tuple[Point, Tensor]:
        point, outcome = self.outcome(point)
        return point, outcome.root.flatten(1, 2)

    def climb(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        if steps == 0:
            return self.at(point), point.tx.new_zeros(len(self))
        point = self.tied(point)
        mover = Mover(self._link, self.copies)
        reached, promise = climb(self._probe, mover, point, steps, tolerance)
        pairs = zip(self.tied(reached).boresights, point.boresights, self.turns, strict=True)
        tx, rx = (new if turns else old for new, old, turns in pairs)
        return replace(reached, tx=tx, rx=rx), promise

    def sweep(self, point: Point, rules: tuple[Rule, Rule], power: Tensor | None = None) -> Point:
        link = self._link if power is None else self._link.scaled(power.sqrt()[:, None, None])
        point, objective = self.tied(point), self._objective
        pair, h = list(point.boresights), link.channel(*self._by_user(point))
        hints = objective.score(h, point.hints).hints if power is None else objective.opening(h)
        for end in (end for end in (1, 0) if self.turns[end]):
            # In every round, a motor's own candidate is where it was before the first.
            rule, ends = rules[end], tuple(pair)
            for number in range(rule.noise.shape[1] if isinstance(rule, Choice) else 1):
                pair[end] = self._round(
                    link, Point(ends[0], ends[1], hints=hints), h, end, rule, number
                )
                hints = objective.reconsidered(h, hints).hints
        return Point(pair[0], pair[1], hints=hints)

    def channel(self, point: Point) -> Tensor:
        """``[B, G, K, M, N]``."""
        return self._link.channel(*self._by_user(point))

    def tied(self, point: Point) -> Point:
        """``point`` with each antenna as the first of its set."""
        tx, rx = map(Ties.tied, self.derived(_ties), point.boresights)
        return replace(point, tx=tx, rx=rx)

    def _by_user(self, point: Point) -> list[Tensor]:
        pairs = zip(point.boresights, self.copies, strict=True)
        return [own.unflatten(1, (1, copies, -1)) for own, copies in pairs]

    def _probe(self, point: Point) -> tuple[Point, Tensor]:
        """The value, and for each antenna the mean gradient of its set."""
        sight = self._link.look(*self._by_user(point))
        score, pull = self._objective.probe(sight.h, point.hints)
        by_user = gradient(self._link, sight, pull).mean(1).split([p.count for p in self.panels], 2)
        parts = []
        for end, (own, ties) in enumerate(zip(by_user, self.derived(_ties), strict=True)):
            own = own.sum(1) if self.copies[end] == 1 else own.flatten(1, 2)
            parts.append(ties.shared(own) * self.turns[end])
        return _scored(point, score), torch.cat(parts, 1)

    def _round(
        self, link: Link, point: Point, h: Tensor, end: int, rule: Rule, number: int
    ) -> Tensor:
        """The orientations of one end after each motor has moved once. ``h`` follows in place."""
        link, ends = (link if end else link.transposed()), self._by_user(point)
        turned = ends[end][:, 0].clone()
        for copy in range(self.copies[end]):
            users = slice(None) if self.copies[end] == 1 else slice(copy, copy + 1)
            far = ends[1 - end].expand(-1, self.group, link.rx.legs[:, :, users].shape[2], -1, -1)
            hearing = Hearing(link[:, :, users].map(lambda t: t.flatten(1, 2)), far.flatten(1, 2))
            for first, members, rows in self.derived(_motors)[end]:
                change = Change(end, users, rows, h)
                motor = _Set(
                    hearing.side, hearing, members, self._objective, h, point.hints, change
                )
                own = turned[:, copy, first, None, None]
                if isinstance(rule, Choice):
                    own = motor.chosen(own, rule, copy, first, number)
                else:
                    own = ascend(motor, pad(own, (0, 4 - own.shape[-1])))[..., : own.shape[-1]]
                turned[:, copy].index_copy_(1, members, own[:, 0].expand(-1, len(members), -1))
                change.facing(h)[:, :, users].index_copy_(-2, rows, motor.lines(own)[0])
        return turned.flatten(1, 2)


@dataclass(frozen=True)
class _Set(Motor):
    """The subproblem of the antennas ``members``, which turn together."""

    hearing: Hearing
    members: Tensor
    objective: Objective
    h: Tensor
    hints: Hints
    change: Change

    def lines(self, orientations: Tensor) -> Tensor:
        """As :class:`Change` has them, at ``orientations`` ``[B, 1, C, W]``."""
        each = orientations[:, :, None].expand(-1, -1, len(self.members), -1, -1)
        heard = self.hearing.heard(self.members, each).unflatten(1, (self.h.shape[1], -1))
        return heard.permute(4, 0, 1, 2, 5, 3, 6).flatten(4, 5)

    def values(self, orientations: Tensor) -> Tensor:
        rays = self.hearing.weights[:, :, 0].numel() * len(self.change.rows)
        width = max(NUMBERS_AT_ONCE // 8 // (self.h.numel() + rays), 1)
        changes = (self.change._replace(lines=self.lines(o)) for o in orientations.split(width, 2))
        values = torch.cat([self.objective.tried(self.h, self.hints, own) for own in changes])
        return values.mean(2).T[:, None].nan_to_num(-math.inf, neginf=-math.inf)

    def chosen(self, own: Tensor, rule: Choice, copy: int, first: int, number: int) -> Tensor:
        """``[B, 1, 1, W]`` the best of ``own`` and the options, under the noise of a round."""
        noise = rule.noise[:, number, min(first, rule.noise.shape[2] - 1)]
        noise = noise[torch.arange(len(own), device=own.device) % len(noise), None]
        options = rule.options.unflatten(1, (-1, noise.shape[-1] - 1))
        candidates = torch.cat([own, options[:, min(copy, options.shape[1] - 1), None]], 2)
        values = self.values(candidates)
        top = values.amax(-1, keepdim=True)
        lead = (top - values).where(values.isfinite(), math.nan).nanmean(-1, keepdim=True)
        heat = (HEAT_BY_LEAD * lead + LEAST_LEAD * top.abs()).nan_to_num(0, 0)
        return candidates.take_along_dim((values + heat * noise).argmax(-1)[..., None, None], 2)


def _scored(point: Point, score: Score) -> Point:
    return Point(point.tx, point.rx, score.values, score.hints)


def _reached(problem: Problem) -> Tensor:
    *directions, power = problem.derived(waves_of).central(*problem.panels)
    for panel, element, own in zip(problem.panels, problem.elements, directions, strict=True):
        power = power * element.reach(own, panel.max_zenith)
    return (
        (power * problem.scenes.snr().reshape(-1, 1))
        .ne(0)
        .any(1)
        .view(-1, problem.group, problem.users)
    )


def sets_of(problem: Problem) -> list[list[list[int]]]:
    """For each end, the antennas of a panel that each motor turns."""
    ends = []
    for panel in problem.panels:
        sets: dict[int, list[int]] = {}
        for antenna, leader in enumerate(panel._leaders or range(panel.count)):
            sets.setdefault(leader, []).append(antenna)
        ends.append(list(sets.values()))
    return ends


def _ties(problem: Problem) -> list[Ties]:
    """Those of each end of a point."""
    return [
        Ties([panel._leaders or range(panel.count)] * copies, problem.rows.device)
        for panel, copies in zip(problem.panels, problem.copies, strict=True)
    ]


def _motors(problem: Problem) -> list[list[tuple[int, Tensor, Tensor]]]:
    """For each set of each end: its first antenna, all of them, and their rows of the channel."""
    ends, device = [], problem.scenes.device
    for panel, element, sets in zip(
        problem.panels, problem.elements, problem.derived(sets_of), strict=True
    ):
        ports = torch.arange(element.ports, device=device)[:, None] * panel.count
        members = torch.tensor([*chain(*sets)], device=device).split(list(map(len, sets)))
        ends.append(
            [(s[0], own, (ports + own).flatten()) for s, own in zip(sets, members, strict=True)]
        )
    return ends
