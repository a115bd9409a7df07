"""The search among the entries of codebooks."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ratorch.model.link import RX, TX
from ratorch.model.seeds import RandomStream
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.problem.updates import BestCandidate
from ratorch.solvers.ao import run_pass
from ratorch.solvers.basin_hopping import restart_chains
from ratorch.solvers.codebook import Codebook
from ratorch.solvers.loop import IterationState, Record, Run, StoppingRule, iterate
from ratorch.solvers.policy import THOROUGH_FACTOR, select_policy

# A codebook limits boresights alone. An antenna that rolls tries each entry at this many rolls.
_ROLLS = 12
# The most inner products that rounding to a codebook holds at once.
_MAX_PRODUCTS = 2**22


def search_codebooks(
    problem: Problem,
    near: Point,
    codebooks: tuple[Codebook, Codebook],
    stop: StoppingRule,
    thorough: bool,
    seed: int,
    record: Record | None,
) -> Run:
    """Run coordinate ascent over the entries from two starts, and return the better run.

    One start is the continuous solution ``near``, rounded. The other comes from basin hopping with
    rounded candidates. A panel that does not rotate keeps its boresights, whatever its codebook.
    """
    entries = [_entries(problem, codebooks[end], end).to(near.tx) for end in (TX, RX)]
    candidates = [_at_each_roll(problem, entries[end], end) for end in (TX, RX)]

    def quantise(orientations: Tensor, end: int) -> Tensor:
        boresights, roll = orientations[..., :3], orientations[..., 3:]
        return torch.cat([nearest_entries(entries[end], boresights), roll], -1)

    def step(problem: Problem, point: Point, state: IterationState) -> tuple[Point, Tensor]:
        tx, rx = (BestCandidate.greedy(each.expand(len(problem), -1, -1)) for each in candidates)
        return run_pass(problem, point, (tx, rx))

    rounded = Point(quantise(near.tx, TX), quantise(near.rx, RX), variables=near.variables)
    run = iterate(problem, rounded, step, stop, seed, record)
    if stop.max_iterations == 0 or not any(problem.rotates):
        return run
    policy = select_policy(problem)
    chains = count_chains(near.tx.shape[1] + near.rx.shape[1]) * (
        THOROUGH_FACTOR if thorough else 1
    )
    # More hops and rounds take the place of the gradient steps, which would leave the codebook.
    hops, rounds = policy.hops * 3 // 2, max(policy.rounds, 2)
    policy = replace(policy, chains=chains, hops=hops, rounds=rounds, hop_steps=0)
    policy = replace(policy, draws_variables=False, position_temperatures=())
    random = RandomStream(seed, near.tx.device)
    hopped = restart_chains(problem, near, policy, random, quantise)
    hopped = Point(*hopped.boresights, variables=hopped.variables)
    return run.better_of(iterate(problem, hopped, step, stop, seed, record))


def count_chains(antennas: int) -> int:
    """Return the number of chains. Small arrays need more of them, and can afford more."""
    return min(max(128 // antennas, 4), 32)


def _entries(problem: Problem, codebook: Codebook, end: int) -> Tensor:
    if not problem.rotates[end]:
        return torch.empty(0, 3, device="cpu")
    return codebook.entries(problem.panels[end].max_zenith)


def _at_each_roll(problem: Problem, entries: Tensor, end: int) -> Tensor:
    """Return the entries as orientations: each at several rolls, if the panel rolls."""
    count = _ROLLS if problem.elements[end].rolls else 1
    rolls = torch.arange(count, dtype=entries.dtype, device=entries.device) * (2 * math.pi / count)
    return problem.to_orientations(entries[:, None].expand(-1, count, -1), end, rolls).flatten(0, 1)


def nearest_entries(entries: Tensor, boresights: Tensor) -> Tensor:
    """Round each of ``boresights`` ``[..., 3]`` to the nearest of ``entries``, if there are any."""
    if len(entries) == 0:
        return boresights
    blocks = boresights.reshape(-1, 3).split(max(_MAX_PRODUCTS // len(entries), 1))
    nearest = torch.cat([(block @ entries.mT).argmax(-1) for block in blocks])
    return entries[nearest].view(boresights.shape)
