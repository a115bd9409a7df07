"""The torch backend for any objective: cells of users, custom functions and linked antennas."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ratorch.backends.torch.gradient_ascent import gradient, gradient_ascent, keep_fixed_ends
from ratorch.backends.torch.group_pass import GroupIndices, PanelRound, index_groups
from ratorch.backends.torch.manifold import CapManifold
from ratorch.backends.torch.subproblem import EffectiveChannel, group_mean
from ratorch.model.link import RX, TX, Link
from ratorch.model.linking import AntennaGroups
from ratorch.problem.objectives.base import Evaluation, Objective, Outcome
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem, grouped_link, scene_waves
from ratorch.problem.updates import AntennaUpdate, BestCandidate

# The widest cap on which a direction can be projected [rad].
_ALMOST_BEHIND = 3.14


class TorchGeneralProblem(Problem):
    """A problem whose :attr:`objective` sees the channels, and nothing of the antennas.

    A point's warm start is the objective's. Linked antennas all have the orientation of the first
    one in their group.
    """

    BATCHED = True

    @cached_property
    def _link(self) -> Link:
        """``[B, G, K]``."""
        link = self.cached(grouped_link)[self.rows]
        return link.map(lambda tensor: tensor.unflatten(1, (self.group, -1)))

    @cached_property
    def _objective(self) -> Objective:
        """The objective for the problems of this batch."""
        assert self.objective is not None
        return self.objective.select(self.rows).restrict_to(self.reachable)

    @property
    def reachable(self) -> Tensor:
        """``[B, G, K]`` whether any orientations would give a user a channel other than zero."""
        return self.cached(_find_reachable_users)[self.rows]

    def channel(self, point: Point) -> Tensor:
        """Compute the channels ``[B, G, K, M, N]`` at ``point``."""
        return self._link.channel(*self.view_by_scene(point))

    def tie(self, point: Point) -> Point:
        """Give each linked antenna of ``point`` the orientation of the first one in its group."""
        groups = self.cached(_groups_of_all_panels)
        return replace(point, tx=groups[TX].tie(point.tx), rx=groups[RX].tie(point.rx))

    def evaluate(self, point: Point) -> Point:
        if point.values is not None:
            return point
        point = self.tie(point)
        evaluation = self._objective.evaluate(self.channel(point), point.warm_start)
        return _with_evaluation(point, evaluation)

    def optimise_precoders(self, point: Point) -> Point:
        point = self.tie(point)
        evaluation = self._objective.optimise_precoders(self.channel(point), point.warm_start)
        return _with_evaluation(point, evaluation)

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
        result, predicted_improvement = gradient_ascent(
            self.value_and_gradient, manifold, point, steps, tolerance
        )
        return keep_fixed_ends(self.tie(result), point, self.rotates), predicted_improvement

    def value_and_gradient(self, point: Point) -> tuple[Point, Tensor]:
        """Evaluate ``point``, and give each antenna the mean gradient of its group."""
        cache = self._link.forward(*self.view_by_scene(point))
        evaluation, grad_channel = self._objective.value_and_gradient(cache.h, point.warm_start)
        by_scene = group_mean(gradient(self._link, cache, grad_channel))[:, 0]
        gradients = []
        for end, of_end in enumerate(by_scene.split([panel.count for panel in self.panels], 2)):
            if self.rotates[end]:
                groups = self.cached(_groups_of_all_panels)[end]
                gradients.append(groups.average(self.by_panel(of_end, end).sum(2).flatten(1, 2)))
            else:
                gradients.append(torch.zeros_like(point.boresights[end]))
        return _with_evaluation(point, evaluation), torch.cat(gradients, 1)

    def coordinate_pass(
        self, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate], power: Tensor | None = None
    ) -> Point:
        return self.run_pass(self._link, self._objective, point, rules, power)

    def run_pass(
        self,
        link: Link,
        objective: Objective,
        point: Point,
        rules: tuple[AntennaUpdate, AntennaUpdate],
        power: Tensor | None,
    ) -> Point:
        """Run :meth:`coordinate_pass` on the given ``link`` and ``objective``."""
        link = link if power is None else link.scaled(power.sqrt()[:, None, None])
        point = self.tie(point)
        h = link.channel(*self.view_by_scene(point))
        warm_start = objective.start_pass(h, point.warm_start, restart=power is not None)
        orientations = list(point.boresights)
        for end in (RX, TX):
            if not self.rotates[end]:
                continue
            rule = rules[end]
            # In every round, an antenna's current orientation is the one before the first round.
            start = Point(orientations[TX], orientations[RX])
            for round_index in range(rule.noise.shape[1] if isinstance(rule, BestCandidate) else 1):
                precoders = objective.fix_precoders(h, warm_start, end)
                by_panel = []
                for panel, current in enumerate(
                    start.boresights[end].chunk(self.panel_counts[end], 1)
                ):
                    scenes = self.scenes_of_panel(end, panel)
                    channel = self._effective_channel(link, start, end, scenes)
                    groups = self.cached(_index_groups)[end]
                    panel_round = PanelRound(objective, precoders, h, end, scenes, channel, groups)
                    by_panel.append(_run_round(panel_round, current, rule, panel, round_index))
                orientations[end] = torch.cat(by_panel, 1)
                warm_start = objective.finish_round(h, warm_start)
        return Point(orientations[TX], orientations[RX], warm_start=warm_start)

    def _effective_channel(
        self, link: Link, point: Point, end: int, scenes: slice
    ) -> EffectiveChannel:
        """Prepare the rows of one panel's ``scenes``, with the other end as in ``point``."""
        tx, rx = self.view_by_scene(point)
        link, far = (link, tx) if end == RX else (link.transposed(), rx)
        far = far.expand(len(self), self.group, self.links, -1, -1)[:, :, scenes].flatten(1, 2)
        return EffectiveChannel(link.map(lambda t: t[:, :, scenes].flatten(1, 2)), far)

    def view_by_scene(self, point: Point) -> tuple[Tensor, Tensor]:
        """View the orientations of both ends so that they broadcast to ``[B, G, K, A, W]``."""
        if self.stations > 1:
            return self.by_scene(point.tx, TX)[:, None], self.by_scene(point.rx, RX)[:, None]
        # The only base station need not be repeated for each user.
        tx = point.tx.unflatten(1, (1, self.panel_counts[TX], -1))
        rx = point.rx.unflatten(1, (1, self.panel_counts[RX], -1))
        return tx, rx

    def scenes_of_panel(self, end: int, panel: int) -> slice:
        """Find which of a cell's ``J K`` scenes contain panel number ``panel`` at ``end``."""
        if end == self.station_end:
            return slice(panel * self.users, (panel + 1) * self.users)
        return slice(panel, None, self.users)


def _run_round(
    panel_round: PanelRound, current: Tensor, rule: AntennaUpdate, panel: int, round_index: int
) -> Tensor:
    """Apply ``rule`` to a panel at ``current`` ``[B, A, W]``, with its candidates and noise."""
    if not isinstance(rule, BestCandidate):
        return panel_round.run_frank_wolfe(current)
    problems, antennas, _ = current.shape
    noise_rows = torch.arange(problems, device=current.device) % len(rule.noise)
    noise = rule.noise[noise_rows, round_index].expand(-1, antennas, -1)
    # Either each panel has its own candidates, or all share one set.
    by_panel = rule.candidates.unflatten(1, (-1, noise.shape[-1] - 1))
    candidates = by_panel[:, panel if by_panel.shape[1] > 1 else 0]
    return panel_round.select_candidates(current, candidates, noise)


def _with_evaluation(point: Point, evaluation: Evaluation) -> Point:
    return Point(point.tx, point.rx, evaluation.values, evaluation.warm_start)


# The functions below are arguments of Problem.cached.


def _find_reachable_users(problem: Problem) -> Tensor:
    """Test whether any path has power when both of its antennas aim at it as well as they can."""
    departures, arrivals, power = problem.cached(scene_waves).centre_paths(*problem.panels)
    for end, directions in ((TX, departures), (RX, arrivals)):
        max_zenith = min(problem.reach[end], _ALMOST_BEHIND)
        power = power * problem.elements[end].best_power_gain(directions, max_zenith)
    snr = power * problem.scenes.snr().reshape(-1, 1)
    return snr.ne(0).any(1).view(-1, problem.group, problem.links)


def _groups_of_all_panels(problem: Problem) -> list[AntennaGroups]:
    """Number the groups of each end as a point numbers its antennas, one panel after another."""
    return [
        AntennaGroups.concatenate([problem.antenna_groups[end]] * problem.panel_counts[end])
        for end in (TX, RX)
    ]


def _index_groups(problem: Problem) -> list[list[GroupIndices]]:
    return [
        index_groups(
            problem.antenna_groups[end], problem.elements[end].ports, problem.scenes.device
        )
        for end in (TX, RX)
    ]
