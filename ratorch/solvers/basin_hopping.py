"""Basin hopping, whose local search is an annealed coordinate pass and a few gradient steps.

With narrow beams, the problem is to assign antennas to paths. The noise of an annealed pass lets
antennas exchange their paths. But a stream opens or closes only if both panels change, which no
move of one antenna does. So each hop

1. perturbs the point: it aims a few antennas of both panels at one path;
2. runs the coordinate pass at another transmit power, where water-filling uses more streams, or
   fewer;
3. takes gradient steps at the true power;
4. is kept if the objective has not fallen.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.link import RX, TX
from ratorch.model.seeds import RandomStream
from ratorch.problem.constants import TIE_TOLERANCE
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.problem.updates import BestCandidate
from ratorch.solvers.path_directions import PathDirections
from ratorch.solvers.policy import Policy
from ratorch.solvers.sampling import BoresightSampler

Quantiser = Callable[[Tensor, int], Tensor]
"""Rounds the orientations at one end to its codebook."""


def _keep(orientations: Tensor, end: int) -> Tensor:
    return orientations


def basin_hop(
    problem: Problem,
    point: Point,
    restarts: Tensor,
    policy: Policy,
    random: RandomStream,
    quantise: Quantiser = _keep,
) -> tuple[Point, Tensor]:
    """Run ``K`` chains of hops for each problem, side by side.

    Args:
        point: Where the chains start. It must be evaluated.
        restarts: ``[B, K]`` which chains start at random instead.

    Returns:
        The best chain's point, and ``[B, K hops]`` the value that each hop reached.
    """
    count = restarts.shape[1]
    chains, restarts = problem.repeat_interleave(count), restarts.flatten()
    paths = PathDirections.of(problem, point)
    shared = random.uniform(2, policy.hops * count, 1)
    panels = [
        _PanelMoves(BoresightSampler(problem, paths, end, random), policy, count, shared, quantise)
        for end in (TX, RX)
        if problem.rotates[end]
    ]
    powers = _power_factors(policy, count, point.tx).repeat(1, len(problem))

    best, values = point.repeat_interleave(count), []
    for hop in range(policy.hops):
        orientations, updates = list(best.boresights), []
        for panel in panels:
            current = orientations[panel.end]
            moved = panel.perturb(current, hop)
            if hop == 0:
                current = moved = panel.random_start().where(restarts[:, None, None], moved)
            orientations[panel.end] = moved
            updates.append(panel.update(current, hop))
        # A restart is far from the point that the warm start belongs to.
        warm_start = best.warm_start[:1] if hop and updates else ()
        trial = Point(orientations[TX], orientations[RX], None, warm_start, best.variables)
        if hop == 0 and policy.draws_variables:
            trial = chains.draw_variables(trial, count, restarts, random, hop=True)
        if updates:
            # A panel that does not rotate ignores its update, so it can have the other panel's.
            trial = chains.coordinate_pass(trial, (updates[0], updates[-1]), powers[hop])
        if temperatures := policy.position_temperatures:
            trial = chains.position_pass(trial, count, temperatures, random)
        trial, _ = chains.gradient_ascent(trial, policy.hop_steps, policy.hop_tolerance)
        accepted = trial.value >= best.value
        best = trial.where(accepted if hop else accepted | restarts, best)
        values.append(trial.value)
    return best.best_of(count), torch.stack(values, -1).view(len(problem), -1)


def restart_chains(
    problem: Problem,
    held: Point,
    policy: Policy,
    random: RandomStream,
    quantise: Quantiser = _keep,
) -> Point:
    """Return the best of the policy's chains, which all start at random.

    Args:
        held: Gives the orientations of a panel that does not rotate.
    """
    restarts = torch.ones(len(problem), policy.chains, dtype=torch.bool, device=held.tx.device)
    return basin_hop(problem, problem.evaluate(held), restarts, policy, random, quantise)[0]


def _power_factors(policy: Policy, chains: int, like: Tensor) -> Tensor:
    """Return ``[hops, chains]`` the powers. Each chain starts at another place in their series."""
    # Filled in on the device, they need no copy from the host.
    factors = torch.cat([like.new_full((1,), factor) for factor in policy.power_factors])
    hop, chain = (torch.arange(size, device=like.device) for size in (policy.hops, chains))
    return factors[(hop[:, None] + 3 * chain) % len(factors)]


class _PanelMoves:
    """The random moves at one end, for ``K`` chains. They are drawn for all hops at once.

    Orientations come and go in the layout of a :class:`Point` of all chains. Inside, they are
    ``[B, K, A, W]`` for ``B`` panels.

    Args:
        shared: ``[2, hops K, 1]`` random numbers that both ends have in common, so that they aim
            at the same paths: those of the perturbations, and those of the random starts.
    """

    def __init__(
        self,
        sampler: BoresightSampler,
        policy: Policy,
        chains: int,
        shared: Tensor,
        quantise: Quantiser,
    ) -> None:
        self.sampler, self.policy, self.chains, self.quantise = sampler, policy, chains, quantise
        self.problem, self.end, self.random = sampler.problem, sampler.end, sampler.random
        self.antennas = self.problem.panels[self.end].count
        self.groups = len(self.problem.antenna_groups[self.end])
        self.start_shift = shared[1, :chains]

        rows = policy.hops * chains
        directions = torch.cat([self._target(shared[0]), *self._candidates(rows)], 2)
        orientations = self._orient(directions).unflatten(1, (policy.hops, chains))
        self.targets, self.candidates = orientations[:, :, :, :1], orientations[:, :, :, 1:]
        share = max(policy.perturbed_share, 1 / self.groups)
        self.is_perturbed = self._stratified(self.antennas)[..., None] < share
        self.peers = (self._stratified(policy.peer_candidates) * self.antennas).long()
        self.noise = self._gumbel_noise(1 + self.candidates.shape[3] + policy.peer_candidates)

    def random_start(self) -> Tensor:
        """Assign the antennas to the strongest paths at random, in proportion to their weights."""
        shape = self.chains, self.antennas
        directions = self.sampler.assignment(self.start_shift)
        if self.policy.edge_candidates:
            # A quarter of the chains have no antenna at an edge, and a quarter have all there.
            at_edge = self.random.uniform(*shape) < 2 * self.start_shift - 0.5
            directions = self.sampler.at_edges(*shape).where(at_edge[..., None], directions)
        return self._merge(self._orient(directions))

    def perturb(self, orientations: Tensor, hop: int) -> Tensor:
        """Turn a few antennas to the target of this hop."""
        target = self.targets[:, hop]
        return self._merge(target.where(self.is_perturbed[hop], self._split(orientations)))

    def update(self, orientations: Tensor, hop: int) -> BestCandidate:
        """Return the candidates and the noise of this hop's coordinate pass."""
        peers = self._split(orientations).take_along_dim(self.peers[hop, None, :, :, None], 2)
        if (repeated := self.policy.peer_candidates - self.groups) > 0:
            peers[:, :, -repeated:, :3] += self.sampler.jitter(self.chains, repeated)
            peers = self._make_feasible(peers)
        candidates = torch.cat([self.candidates[:, hop], peers], 2)
        return BestCandidate(self._merge(candidates), self.noise[hop])

    def _target(self, quantiles: Tensor) -> Tensor:
        """Draw ``[B, hops K, 1, 3]`` where perturbed antennas look: along a path, or at an edge."""
        target = self.sampler.along_paths(quantiles)
        if not self.policy.edge_candidates:
            return target
        at_edge = self.random.uniform(len(quantiles), 1, 1) < 0.5
        return self.sampler.at_edges(len(quantiles), 1).where(at_edge, target)

    def _candidates(self, rows: int) -> list[Tensor]:
        """Draw the candidates that do not depend on the point, each kind as ``[B, rows, C, 3]``."""
        sampler, policy = self.sampler, self.policy
        kinds = [sampler.covering_paths(rows, policy.path_candidates), sampler.uniform(rows, 1)]
        if policy.edge_candidates:
            kinds.append(sampler.at_edges(rows, policy.edge_candidates))
        return kinds

    def _gumbel_noise(self, candidates: int) -> Tensor:
        """Draw ``[hops, K, rounds, A, candidates]``. The temperature falls over the rounds."""
        hops, rounds = self.policy.hops, self.policy.rounds
        noise = self.random.gumbel(hops, self.chains, rounds, self.antennas, candidates)
        # A trace of noise remains, so that rounding never decides between equal candidates.
        coldest = 10 * TIE_TOLERANCE
        temperatures = torch.linspace(
            self.policy.temperature, coldest, rounds, dtype=noise.dtype, device=noise.device
        )
        return noise * temperatures[:, None, None]

    def _stratified(self, count: int) -> Tensor:
        """Draw ``[hops, K, count]`` stratified numbers in ``(0, 1)``."""
        hops = self.policy.hops
        return self.random.stratified(hops * self.chains, count).view(hops, self.chains, count)

    def _orient(self, directions: Tensor) -> Tensor:
        return self._make_feasible(self.sampler.orient(directions))

    def _make_feasible(self, orientations: Tensor) -> Tensor:
        return self.quantise(cap.project(orientations, self.sampler.max_zenith), self.end)

    def _split(self, orientations: Tensor) -> Tensor:
        return self.problem.split_panels(orientations, self.chains, self.end)

    def _merge(self, orientations: Tensor) -> Tensor:
        return self.problem.merge_panels(orientations, self.end)
