"""What each rule of the default search earns, on freshly drawn set-ups and one thread.

python -m benchmarks.search_ablation [--set-ups 48] [--first-seed 1000]
"""

import argparse
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import ratorch
from benchmarks import draws, hard_cases
from benchmarks.hard_cases import SetUp, solve_values
from benchmarks.report import print_table
from ratorch.problem.problem import Problem
from ratorch.solvers import default_search
from ratorch.solvers.policy import Policy, select_policy

Changes = dict[str, Any]

PLAIN, REPEATS = Policy(), 3
NO_ABSOLUTE_LIMIT: Changes = {"min_absolute_improvement": math.inf}
WIDE_ABLATIONS: dict[str, Changes] = {
    "The test for agreeing starts": {"agreement": 0, "random_starts": 0},
    "Further iterations of basin hopping": {"min_improvement": math.inf, **NO_ABSOLUTE_LIMIT},
    "The absolute limit on improvement": NO_ABSOLUTE_LIMIT,
    "The least first prediction": {"min_first_prediction": 0},
    "Doubling the chains": {"max_chains": 1},
    "More starts and chains for small arrays": {"random_starts": 1, "chains": 1},
    "Other transmit powers": {"power_factors": (1.0,)},
    "Gumbel noise": {"temperature": 1e-6},
    "Candidates from other antennas": {"peer_candidates": 0},
    "Gradient steps in a hop": {"hop_steps": 0},
}
SCENARIO_ABLATIONS: dict[str, dict[str, Changes]] = {
    "paper": {"The test for agreeing starts": {"agreement": 0, "random_starts": 0}},
    "narrow": {"Ending that test early": {"multistart_steps": PLAIN.multistart_steps}},
}
SHARP_ABLATIONS: dict[str, Changes] = {
    "Candidates at a pattern's edge": {"edge_candidates": 0},
    "The longer search": {
        "chains": PLAIN.chains,
        "final_steps": PLAIN.final_steps,
        "min_improvement": PLAIN.min_improvement,
    },
}
OVERLOADED_ABLATIONS: dict[str, Changes] = {
    "More chains": {"chains": 4, "max_chains": 8},
    "More gradient steps in a hop": {"hop_steps": 4},
}


def solve_with(changes: Changes, set_ups: list[SetUp]) -> tuple[Tensor, float]:
    """Solve with these changes to the policy. Return each set-up's mean, and the time [s]."""

    def changed_policy(problem: Problem) -> Policy:
        return replace(select_policy(problem), **changes)

    with mock.patch.object(default_search, "select_policy", changed_policy):
        began = time.process_time()
        means = [solve_values(scenes, **options).mean() for scenes, options in set_ups]
    return torch.stack(means), time.process_time() - began


def ablate(name: str, set_ups: list[SetUp], ablations: dict[str, Changes]) -> Iterator[list[str]]:
    solve_with({}, set_ups[:2])
    for rule, changes in ablations.items():
        # The two take turns, and the fastest run of each counts.
        runs = [(solve_with({}, set_ups), solve_with(changes, set_ups)) for _ in range(REPEATS)]
        (full, full_seconds), (ablated, seconds) = (
            min(of_policy, key=lambda run: run[1]) for of_policy in zip(*runs, strict=True)
        )
        change = (ablated / full - 1)[full > 0]
        time_ratio = f"{seconds / full_seconds:.2f}x"
        yield [name, rule, f"{change.mean():+.2%}", f"{change.min():+.2%}", time_ratio]


def measure(first_seed: int, count: int) -> Iterator[list[str]]:
    seeds = range(first_seed, first_seed + count)
    yield from ablate("Wide", [(draws.draw_links(s, 8)[1], {}) for s in seeds], WIDE_ABLATIONS)
    for name, ablation in SCENARIO_ABLATIONS.items():
        scenes = ratorch.Scenario.load(name).sample(1024, seed=first_seed)
        yield from ablate(f"`{name}`", [(scenes, {})], ablation)
    few = seeds[: max(count // 6, 1)]
    sharp = [hard_cases.sharp_links(s, hard_cases.DIRECTIVITIES[s % 4]) for s in few]
    yield from ablate("p below 1", sharp, SHARP_ABLATIONS)
    yield from ablate("Min rate", list(map(hard_cases.overloaded_cells, few)), OVERLOADED_ABLATIONS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set-ups", type=int, default=48)
    parser.add_argument("--first-seed", type=int, default=draws.FIRST_TEST_SEED)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    header = ("Set-ups", "Without", "Mean value", "Worst set-up", "Time")
    print_table(header, measure(arguments.first_seed, arguments.set_ups))


if __name__ == "__main__":
    main()
