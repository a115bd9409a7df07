"""The numbers of the default search.

The search is one algorithm, in :mod:`.default_search`. The backend, the objective, the pattern and
the effort only choose its numbers. They were tuned on random set-ups, and
``benchmarks/search_ablation.py`` shows what each rule earns.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ratorch.model.element import Element
from ratorch.model.link import RX, TX
from ratorch.model.pattern import amplitude
from ratorch.model.scenes import Scenes
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem


@dataclass(frozen=True)
class Policy:
    """How hard the default search works. The defaults are for one link on the compiled backend.

    Attributes:
        random_starts: Random starts of the first iteration.
        strongest_path_start: Also start with all antennas aimed at the strongest path. At a low
            SNR, a downlink serves that path's user alone.
        multistart_steps: Gradient steps from each start, in stages; enough to converge on a
            unimodal scene. Starts that are far apart after a stage skip the next.
        far_apart: Starts are far apart if their values differ by more than this share.
        steps_ahead: An ascent that was cut short may improve by this many times its next step.
        agreement: The starts agree if their values differ by less than this share. With zero, every
            problem goes on to basin hopping.
        chains: Chains of basin hopping at first. Their number doubles in each iteration.
        max_chains: The limit of that doubling.
        hops: Hops of a chain in one iteration.
        perturbed_share: The share of a panel's antennas that a hop perturbs; at least one.
        power_factors: The transmit powers of successive hops, relative to the true one.
        rounds: Rounds over the antennas in a hop's coordinate pass.
        temperature: The scale of the Gumbel noise in the first round. It falls to zero.
        path_candidates: An antenna's candidate boresights along paths, or else near them.
        peer_candidates: Its candidates copied from other antennas of the panel.
        edge_candidates: Its candidates that have a path at the edge of the pattern.
        hop_steps: Gradient steps at the end of a hop.
        hop_tolerance: A hop's gradient steps stop at this predicted improvement [bit/s/Hz].
        final_steps: Gradient steps at the end of an iteration.
        min_improvement: Basin hopping goes on while it predicts this relative improvement.
        min_absolute_improvement: Basin hopping also goes on while it predicts this much [bit/s/Hz].
        min_first_prediction: The first prediction is at least this share of the value, since hops
            may agree only because their chain is stuck.
        decay: The prediction falls by at most this factor in an iteration.
        draws_variables: Whether random starts have random variables too.
        unequal_starts: Whether each random start favours one path.
        position_temperatures: The scale of the noise in each round of a hop's position pass.
    """

    random_starts: int = 1
    strongest_path_start: bool = False
    multistart_steps: tuple[int, ...] = (8,)
    far_apart: float = 0.05
    steps_ahead: int = 10
    agreement: float = 2.5e-3
    chains: int = 1
    max_chains: int = 4
    hops: int = 8
    perturbed_share: float = 1 / 16
    power_factors: tuple[float, ...] = (30.0, 0.3, 10.0, 1.0, 0.15, 3.0, 0.5, 1.0)
    rounds: int = 7
    temperature: float = 0.1
    # With the current boresight and a random one, the candidates fill two SIMD vectors of eight.
    path_candidates: int = 7
    peer_candidates: int = 7
    edge_candidates: int = 0
    hop_steps: int = 3
    hop_tolerance: float = 1e-3
    final_steps: int = 12
    min_improvement: float = 5e-3
    min_absolute_improvement: float = 0.3
    min_first_prediction: float = 3e-3
    decay: float = 0.5
    draws_variables: bool = False
    unequal_starts: bool = False
    position_temperatures: tuple[float, ...] = ()

    def is_worth_hopping(self, predicted_improvement: Tensor, point: Point) -> Tensor:
        """Tell for each problem whether the improvement that is predicted at ``point`` suffices."""
        threshold = self.min_improvement * point.magnitude
        return predicted_improvement > threshold.clamp_max(self.min_absolute_improvement)


# Compiled kernels gain most from rounds, which reuse the channels of their candidates.
_COMPILED_LINK = Policy()
# Where the cap holds many beams, the starts rarely agree, and two steps are enough to show it.
MANY_BEAMS = 3.0
_NARROW_BEAM_LINK = Policy(multistart_steps=(2, 6))
# The other policies may double their chains further, and judge an improvement only by its share.
_MANY_CHAINS = 8
_GENERAL = Policy(max_chains=_MANY_CHAINS, min_absolute_improvement=math.inf)
_COMPILED_CELL = replace(_GENERAL, multistart_steps=(4,), chains=4, hops=3, rounds=3, hop_steps=4)
# The least power gains more from deep chains, and its gradient steps are exact.
_COMPILED_POWER = replace(
    _COMPILED_CELL, chains=2, max_chains=2, hops=8, hop_steps=10, temperature=0.15
)
# On torch, chains are nearly free. But the whole batch waits for each scene that goes on.
_TORCH = replace(_GENERAL, multistart_steps=(7,), rounds=1, temperature=0.05)
_TORCH_LINK = replace(_TORCH, chains=8, hops=6, hop_steps=0, min_improvement=0.03)
_TORCH_CELL = replace(_TORCH, chains=2, hops=5, hop_steps=4)
_NETWORK_DOWNLINK = replace(_TORCH_CELL, hops=2, min_improvement=0.05)
# Each candidate costs a call of the user's function, and those of peers pay only in later rounds.
# The function may have any offset, so no share of its value measures agreement.
_CUSTOM = replace(
    _TORCH, agreement=0, max_chains=2, temperature=0.015, peer_candidates=0, min_improvement=0.015
)
# Variables must follow each turn of an antenna, which takes many steps of BFGS.
_VARIABLES = replace(
    _CUSTOM,
    draws_variables=True,
    unequal_starts=True,
    random_starts=15,
    multistart_steps=(200,),
    chains=8,
    max_chains=8,
    hops=2,
    hop_steps=60,
    final_steps=400,
    min_improvement=math.inf,
)
# With constraints, every ascent runs until it has converged. Hops are for infeasible problems.
_CONSTRAINTS = replace(
    _VARIABLES, random_starts=23, agreement=math.inf, power_factors=(1.0,), hops=1
)
# A pose has few optima, so short ascents from many starts find the best, with no hops.
_POSES = replace(
    _TORCH_CELL,
    draws_variables=True,
    random_starts=23,
    multistart_steps=(10,),
    agreement=math.inf,
    min_improvement=math.inf,
    final_steps=60,
    hop_steps=10,
)
_POSES_AND_BORESIGHTS = replace(
    _POSES, random_starts=31, multistart_steps=(30,), agreement=0, chains=4, hops=3, rounds=2
)
# Positions have many optima. Independent chains suit a few antennas, and deep chains suit more.
_POSITIONS = replace(
    _POSES, random_starts=0, multistart_steps=(0,), agreement=0, final_steps=40, rounds=2
)
_ANTENNAS_IN_POSITION_CHAINS, _ANTENNAS_IN_SHALLOW_CHAINS = 96, 8
_POSITION_ROUNDS, _POSITION_TEMPERATURE = 4, 0.2

# A thorough search has this many times the starts and the chains.
THOROUGH_FACTOR = 6
# A small array gets enough random starts, and enough chains, to hold this many antennas in all.
_ANTENNAS_IN_STARTS, _ANTENNAS_IN_CHAINS = 16, 48
# The chains of a network hold about this many links in all.
_LINKS_IN_CHAINS = 256
# Beyond this many antennas in all, a wrong assignment loses less, so the search stops sooner.
_ANTENNAS_AT_FULL_EFFORT = 36
# With this many antennas at each rotating end, it matters little which of them takes which path.
_LARGE_ARRAY = 100


def select_policy(problem: Problem, thorough: bool = False) -> Policy:
    """Return the policy for a problem. It never depends on the batch or on its padding."""
    if policy := _nonlinear_policy(problem):
        turning = sum(len(problem.antenna_groups[end]) * problem.rotates[end] for end in (TX, RX))
        if turning >= _LARGE_ARRAY:
            policy = replace(
                policy, chains=1, max_chains=1, random_starts=policy.random_starts // 3
            )
        return _make_thorough(policy) if thorough else policy
    policy = _scale_to_arrays(_base_policy(problem), problem)
    # Agreement proves little in a cell, which has many ways to share its antennas among the users.
    if problem.links > 1:
        policy = replace(policy, agreement=0, random_starts=0, strongest_path_start=True)
    # A sharp edge creates many optima that gradients do not reveal.
    if problem.cached(_has_sharp_pattern):
        policy = replace(policy, agreement=0, random_starts=0, edge_candidates=16, final_steps=48)
        chains = min(3 * policy.chains, _MANY_CHAINS)
        policy = replace(policy, chains=chains, max_chains=_MANY_CHAINS)
        policy = replace(policy, min_improvement=1.5e-3)
    # There, the optima of the min rate are many, and lie in narrow valleys.
    if _is_overloaded_min_rate(problem):
        policy = replace(policy, chains=4 * policy.chains, max_chains=8 * policy.max_chains)
        policy = replace(policy, hop_steps=40)
    return _make_thorough(policy) if thorough else policy


def beams_in_cap(scenes: Scenes) -> float:
    """Estimate how many main lobes fit in a cap. Return the larger of the two panels' numbers."""
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    return max(
        panel.max_zenith**2 / float(panel.element.width(like)) for panel in (scenes.tx, scenes.rx)
    )


def _nonlinear_policy(problem: Problem) -> Policy | None:
    """Return the policy for a problem with constraints, or with more variables than boresights."""
    kind, moving = problem.search, problem.moving_antennas
    if kind not in ("variables", "constraints", "geometry"):
        return None
    policy = _CONSTRAINTS if kind == "constraints" else _VARIABLES
    if not moving and kind == "geometry":
        return _POSES_AND_BORESIGHTS if any(problem.rotates) else _POSES
    if not moving:
        return policy
    is_shallow = sum(moving) <= _ANTENNAS_IN_SHALLOW_CHAINS
    rounds = _POSITION_ROUNDS + (not is_shallow)
    hottest = _POSITION_TEMPERATURE / max(*moving, 4)
    temperatures = tuple(hottest * (1 - step / (rounds - 1)) ** 2 for step in range(rounds))
    if kind != "geometry":
        return replace(policy, position_temperatures=temperatures, agreement=0, hops=2)
    chains = min(
        max(_ANTENNAS_IN_POSITION_CHAINS // sum(moving) // (1 if is_shallow else 2), 1), 12
    )
    return replace(
        _POSITIONS,
        chains=chains,
        max_chains=chains,
        hops=1 if is_shallow else 6,
        position_temperatures=temperatures,
    )


def _base_policy(problem: Problem) -> Policy:
    """Return the policy for the problem's objective and backend."""
    kind = problem.search
    if kind == "function":
        groups = sum(map(len, problem.antenna_groups))
        return replace(_CUSTOM, hops=min(max(groups // 4, 2), _CUSTOM.hops))
    if kind == "network":
        chains = min(max(_LINKS_IN_CHAINS // problem.links, 2), 16)
        return replace(_NETWORK_DOWNLINK, chains=chains, max_chains=chains)
    if problem.BATCHED:
        return _TORCH_CELL if problem.objective else _TORCH_LINK
    if kind == "power":
        return _COMPILED_POWER
    if problem.users > 1:
        return _COMPILED_CELL
    return _NARROW_BEAM_LINK if beams_in_cap(problem.scenes) > MANY_BEAMS else _COMPILED_LINK


def _scale_to_arrays(policy: Policy, problem: Problem) -> Policy:
    """Shorten the search of large arrays, and give small ones more starts and chains."""
    groups = [len(problem.antenna_groups[end]) for end in (TX, RX)]
    fewest = min((groups[end] for end in (TX, RX) if problem.rotates[end]), default=1)
    antennas = groups[problem.station_end] * (problem.stations - 1) + sum(groups)
    share = min(_ANTENNAS_AT_FULL_EFFORT / antennas, 1)
    policy = replace(
        policy,
        min_first_prediction=share * policy.min_first_prediction,
        min_absolute_improvement=policy.min_absolute_improvement / share,
    )
    if fewest >= _LARGE_ARRAY:
        policy = replace(policy, chains=1, max_chains=1, hops=4, rounds=min(policy.rounds, 2))
        return replace(policy, multistart_steps=(2, 8), hop_steps=2)
    chains = max(policy.chains, min(_ANTENNAS_IN_CHAINS // antennas, _MANY_CHAINS))
    return replace(
        policy,
        random_starts=math.ceil(_ANTENNAS_IN_STARTS / fewest),
        chains=chains,
        max_chains=max(chains, policy.max_chains),
    )


def _make_thorough(policy: Policy) -> Policy:
    chains = THOROUGH_FACTOR * policy.chains
    return replace(
        policy,
        random_starts=THOROUGH_FACTOR * policy.random_starts,
        multistart_steps=(THOROUGH_FACTOR * sum(policy.multistart_steps),),
        agreement=policy.agreement / 2 if policy.agreement < 1 else 0,
        chains=chains,
        max_chains=max(chains, policy.max_chains),
        min_improvement=policy.min_improvement / THOROUGH_FACTOR,
        min_absolute_improvement=policy.min_absolute_improvement / THOROUGH_FACTOR,
    )


def _is_overloaded_min_rate(problem: Problem) -> bool:
    """Whether the min rate is wanted in a cell that has more users than antennas."""
    is_min_rate = bool(problem.objective and problem.objective.next_approximation())
    antennas = problem.stations * problem.panels[problem.station_end].count
    return is_min_rate and problem.users > antennas


def _has_sharp_pattern(problem: Problem) -> bool:
    """Whether a pattern ends more steeply than a cosine does at 90 degrees, as for p < 1."""

    def is_sharp(element: Element) -> bool:
        if not element.symmetric:
            return False
        offset = 1e-3
        cosines = torch.tensor([1, offset, -offset], dtype=torch.float64, device="cpu")
        peak, inside, outside = amplitude(element.pattern, cosines).abs().tolist()
        return inside - outside > 2.01 * offset * peak

    pairs = zip(problem.elements, problem.rotates, strict=True)
    return any(rotates and is_sharp(element) for element, rotates in pairs)
