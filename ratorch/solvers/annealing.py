"""Annealing: noisy sweeps, at powers above and below the true one.

With narrow beams the problem is to deal antennas out over the paths, and noise lets them trade
places. But a stream opens or closes only if both panels change, which no move of one antenna does.
So a *hop* aims an antenna of each panel at one path, and sweeps at another power, where
water-filling uses more streams or fewer. It then climbs at the true power, and is kept if the
capacity rose. The constants were tuned on sampled scenes of all kinds.
"""

from collections.abc import Callable
from operator import mul
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.seeds import RandomStream
from ratorch.problem.constants import TIE_TOLERANCE
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.problem.updates import BestCandidate
from ratorch.solvers.path_directions import PathDirections

# The powers of successive hops, as multiples of the true one.
_POWERS = (30.0, 0.3, 10.0, 1.0, 0.15, 3.0, 0.5, 1.0)
# The scale of the noise in a sweep's first round. It falls to nothing by the last.
_HEAT = 0.1
# An antenna's options: at paths, where other antennas of its panel look, and anywhere on the cap.
# With its own boresight they fill two vectors of the compiled kernels.
_AT_PATHS, _AS_PEERS, _ANYWHERE = 7, 7, 1
_CANDIDATES = 1 + _AT_PATHS + _AS_PEERS + _ANYWHERE
# Boresights that would be equal are scattered over this many beam widths. Unequal gains across a
# panel are what opens further streams on one spherical wave.
_SCATTER = 1.5
# The edge of a beam is about this many widths from its peak, and at most a right angle.
_EDGE = 2.0
# Exactly on a right angle, rounding would decide whether a broad beam takes a path [rad].
_OFF_EDGE = 1e-2
# A hop moves one antenna in this many to its path, and at least one.
_MOVED_ONE_IN = 16
# Links with fewer antennas than this in all get more chains, which cost them little.
_ANTENNAS_PER_CHAIN = 48
_TOLERANCE = 1e-3

Snap = Callable[[Tensor, int], Tensor]
"""Rounds the boresights of the transmit (0) or the receive panel (1) to its codebook."""


class Schedule(NamedTuple):
    """How much to anneal.

    Attributes:
        chains: Runs for each problem, side by side.
        hops: How many make a cycle. After each cycle, the worse half of the chains copy the better.
        rounds: Over the antennas, in a sweep.
        steps: Joint steps after a sweep.
    """

    chains: int
    hops: int
    rounds: int
    steps: int

    @classmethod
    def suiting(cls, problem: Problem) -> "Schedule":
        """Compiled code gains most from more rounds. On a GPU, chains are what is nearly free."""
        antennas = sum(panel.count for panel in problem.panels)
        if problem.objective and problem.BATCHED:
            # Here each round evaluates all its candidates anew.
            chains = _ANTENNAS_PER_CHAIN // (sum(map(len, problem.antenna_groups)) * problem.users)
            return cls(min(max(chains, 2), 6), hops=3, rounds=1, steps=4)
        if problem.objective:
            # With more users than antennas, each choice of whom to favour has its own optimum.
            chains = 8 if problem.users > antennas else 3
            return cls(chains if antennas < _ANTENNAS_PER_CHAIN else 1, hops=3, rounds=3, steps=4)
        if problem.BATCHED:
            return cls(chains=8, hops=3, rounds=1, steps=0)
        if problem.large:
            # Among so many, it matters little which antenna takes which path.
            return cls(chains=1, hops=2, rounds=2, steps=2)
        return cls(chains=max(_ANTENNAS_PER_CHAIN // antennas, 1), hops=4, rounds=6, steps=3)

    def times(self, factor: int) -> "Schedule":
        """The schedule with ``factor`` times the chains."""
        return self._replace(chains=self.chains * factor)


class _Plan(NamedTuple):
    """What is random in one hop, for one panel of ``A`` antennas in each of ``K`` chains."""

    end: int
    candidates: Tensor  # [B, K, C, W]
    aim: Tensor  # [B, K, 1, W], at the hop's path
    moves: Tensor  # [K, A], which antennas take that aim
    peers: Tensor  # [K, _AS_PEERS], whose orientations are options too
    noise: Tensor  # [K, rounds, A, _CANDIDATES]


class BasinHopping:
    """Anneals ``problem``. A panel that does not turn stays as in ``held``."""

    def __init__(
        self,
        problem: Problem,
        held: Point,
        schedule: Schedule,
        draws: RandomStream,
        snap: Snap | None = None,
    ) -> None:
        self.schedule, self.draws, self.snap = schedule, draws, snap
        self.count, self.chains = len(problem), problem.repeat_interleave(schedule.chains)
        self.aims, self.held = (
            PathDirections.at_ends(problem, held),
            held.repeat_interleave(schedule.chains),
        )
        self._widths = [element.width(held.tx).sqrt() for element in problem.elements]

    def afresh(self, cycles: int) -> Point:
        """The best chain after some cycles, from antennas dealt out over the strongest paths."""
        chains, counts = self.schedule.chains, [panel.count for panel in self.chains.panels]
        streams = min(map(mul, counts, self.chains.panel_counts))
        aims = [own._replace(claims=own.claims[:, :streams]) for own in self.aims]
        # One shift for both panels makes them start on the same paths.
        shift = self.draws.uniform(chains, 1)
        tx, rx = (
            self._aimed(
                aims[end].pick(end, self.draws.stratified(chains, count, shift))
                + self._scatter(end, chains, count),
                end,
            )
            for end, count in enumerate(counts)
        )
        tx, rx = self.chains.merge_panels(tx, 0), self.chains.merge_panels(rx, 1)
        start = self.chains.project_start(tx, rx, self.held)
        return self._run(Point(self._snapped(start.tx, 0), self._snapped(start.rx, 1)), 0, cycles)

    def onward(self, cycle: int) -> Point:
        """The best chain after cycle number ``cycle``, from ``held``."""
        return self._run(self.held, cycle, cycle + 1)

    def _run(self, best: Point, first: int, stop: int) -> Point:
        chains, hops = self.schedule.chains, self.schedule.hops
        # Each chain is at another place in the series of powers.
        places = torch.arange(chains, device=best.tx.device).repeat(self.count) * 3
        powers = torch.cat([best.tx.new_full((1,), power) for power in _POWERS])
        turning = [end for end, rotates in enumerate(self.chains.rotates) if rotates]
        for cycle in range(first, stop):
            best = _better_half_twice(best, chains) if cycle > first else best
            places_of_paths = self.draws.uniform(hops * chains)
            series = zip(*(self._plans(end, places_of_paths) for end in turning), strict=True)
            for hop, plans in enumerate(series, cycle * hops):
                # A panel that is held ignores its rule, and may as well get the other's.
                choices = [self._choice(plan, best.boresights[plan.end]) for plan in plans]
                rules, start = (choices[0], choices[-1]), self._moved(best, plans) if hop else best
                swept = self.chains.coordinate_pass(
                    start, rules, powers[(places + hop) % len(powers)]
                )
                trial, _ = self.chains.gradient_ascent(swept, self.schedule.steps, _TOLERANCE)
                best = best.better_of(trial) if hop else trial
        return best.best_of(chains)

    def _plans(self, end: int, places: Tensor) -> list[_Plan]:
        """One panel's part in each hop of a cycle. Drawn together, they cost a hop's operations."""
        draws, (chains, hops, rounds, _) = self.draws, self.schedule
        rows, antennas = hops * chains, self.chains.panels[end].count
        anywhere = cap.from_square(draws.uniform(rows, _ANYWHERE, 2), self.chains.max_zeniths[end])
        at_paths = self._at_paths(end, rows)
        directions = [at_paths, anywhere.expand(len(at_paths), -1, -1, -1)]
        directions.append(self.aims[end].pick(end, places)[:, :, None])
        aimed = self._on_cap(self._aimed(torch.cat(directions, 2), end), end)

        gumbel = -(-draws.uniform(rows, rounds, antennas, _CANDIDATES).log()).log()
        first = _HEAT if rounds > 1 else _HEAT / 2
        heat = torch.linspace(
            first, 10 * TIE_TOLERANCE, rounds, dtype=gumbel.dtype, device=gumbel.device
        )
        one_in = min(len(self.chains.antenna_groups[end]), _MOVED_ONE_IN)
        parts = (
            *(own.split(chains, 1) for own in (aimed[:, :, :-1], aimed[:, :, -1:])),
            (draws.stratified(rows, antennas) < 1 / one_in).split(chains),
            (draws.stratified(rows, _AS_PEERS) * antennas).long().split(chains),
            (gumbel * heat[:, None, None]).split(chains),
        )
        return [_Plan(end, *own) for own in zip(*parts, strict=True)]

    def _moved(self, point: Point, plans: tuple[_Plan, ...]) -> Point:
        """``point`` with a few antennas of both panels aimed at one path."""
        pair = list(point.boresights)
        for end, _, aim, moves, *_ in plans:
            moved = aim.where(moves[..., None], self._by_chain(pair[end], end))
            pair[end] = self.chains.merge_panels(moved, end)
        return Point(pair[0], pair[1], warm_start=point.warm_start[:1])

    def _choice(self, plan: _Plan, orientations: Tensor) -> BestCandidate:
        end = plan.end
        as_peers = self._by_chain(orientations, end).take_along_dim(plan.peers[None, ..., None], 2)
        if (motors := len(self.chains.antenna_groups[end])) < _AS_PEERS:
            as_peers[:, :, motors:, :3] += self._scatter(end, len(plan.peers), _AS_PEERS - motors)
            as_peers = self._on_cap(as_peers, end)
        return BestCandidate(
            self.chains.merge_panels(torch.cat([plan.candidates, as_peers], 2), end), plan.noise
        )

    def _at_paths(self, end: int, rows: int) -> Tensor:
        """``[B, rows, C, 3]`` directions of paths, as long as there are others to take.

        The remaining options lie between two paths, or have a path at the edge of the beam. Such an
        edge across a near panel tells its antennas apart, and so opens streams.
        """
        aims, (first, other, blend) = self.aims[end], self.draws.uniform(3, rows, _AT_PATHS)
        order, count = (
            torch.arange(_AT_PATHS, device=first.device).repeat(rows),
            aims.reachable_count,
        )
        # Where there are more paths than options, they take turns.
        paths = order.where((order < count) & (count <= _AT_PATHS), aims.holders(first))
        own, partner = aims.take(end, paths), aims.take(end, aims.holders(other))
        between = own.lerp(partner, blend.view(-1, 1) / 2)
        aside = self._scatter(end, rows, _AT_PATHS).flatten(0, 1)
        widest = torch.pi / 2 + _OFF_EDGE * (2 * other.view(-1, 1) - 1)
        angle = (_EDGE * self._widths[end] * (0.5 + blend.view(-1, 1))).minimum(widest)
        at_edge = own * angle.cos() + cap.unit(cap.tangent(own, aside)) * angle.sin()
        spare = at_edge.where((own == partner).all(-1, keepdim=True), between + aside)
        return own.where((order < count)[..., None], spare).unflatten(1, first.shape)

    def _aimed(self, directions: Tensor, end: int) -> Tensor:
        """Orientations that look along ``directions`` ``[B, rows, C, 3]``, at random rolls."""
        rolls = self.chains.elements[end].rolls
        roll = 2 * torch.pi * self.draws.uniform(*directions.shape[-3:-1]) if rolls else None
        return self.chains.steer(directions, end, roll)

    def _scatter(self, end: int, rows: int, count: int) -> Tensor:
        """``[rows, count, 3]`` small random vectors."""
        cube = self.draws.uniform(rows, count, 3) - 0.5
        return cube * (_SCATTER * self._widths[end])

    def _by_chain(self, values: Tensor, end: int) -> Tensor:
        return self.chains.split_panels(values, self.schedule.chains, end)

    def _on_cap(self, vectors: Tensor, end: int) -> Tensor:
        return self._snapped(cap.project(vectors, self.chains.max_zeniths[end]), end)

    def _snapped(self, boresights: Tensor, end: int) -> Tensor:
        return self.snap(boresights, end) if self.snap else boresights


def _better_half_twice(point: Point, chains: int) -> Point:
    if chains == 1:
        return point
    values = point.value.nan_to_num(-torch.inf).view(-1, chains)
    # Rounded, so that chains at one optimum keep their order.
    order = values.float().argsort(dim=1, descending=True, stable=True)
    kept = order[:, torch.arange(chains, device=order.device) % ((chains + 1) // 2)]
    return point[
        (kept + torch.arange(0, values.numel(), chains, device=kept.device)[:, None]).flatten()
    ]
