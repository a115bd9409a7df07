"""The default search where it has most optima, against the best of four thorough runs.

python -m benchmarks.hard_cases [--set-ups 3] [--first-seed 1000]
"""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import ratorch
from benchmarks import draws
from benchmarks.report import print_table, rounded, timed

DIRECTIVITIES = (0, 0.1, 0.25, 0.5)
THOROUGH_RUNS = 4

SetUp = tuple[ratorch.Scenes, dict[str, Any]]


def sharp_links(seed: int, directivity: float) -> SetUp:
    return draws.draw_sharp_links(seed, directivity), {}


def overloaded_cells(seed: int) -> SetUp:
    scenes, users = draws.draw_overloaded_cells(seed)
    return scenes, {"users": users, "direction": "uplink", "objective": "min-rate"}


def solve_values(scenes: ratorch.Scenes, **options: Any) -> Tensor:
    """Return the value that was maximised, once for each link or cell."""
    solution = ratorch.solve(scenes, **options)
    values = solution.capacity if solution.objective is None else solution.objective
    return values[:: options.get("users", 1)]


def summarise(set_ups: list[SetUp]) -> list[str]:
    """Return the mean share of the best, that of the worst set-up and scene, and the time."""
    set_up_shares, scene_shares, seconds = [], [], []
    for scenes, options in set_ups:
        run = partial(solve_values, scenes, **options)
        thorough = [run(effort="thorough", seed=seed) for seed in range(THOROUGH_RUNS)]
        best = torch.stack(thorough).amax(0)
        values, elapsed = timed(run)
        set_up_shares.append(values.mean() / best.mean())
        scene_shares.append((values / best)[best > 0].min())
        seconds.append(elapsed / len(values))
    shares = sum(set_up_shares) / len(set_ups), min(set_up_shares), min(scene_shares)
    return [*(f"{share:.1%}" for share in shares), rounded(1e3 * sum(seconds) / len(seconds))]


def measure(first_seed: int, count: int) -> Iterator[list[str]]:
    for index, directivity in enumerate(DIRECTIVITIES):
        seeds = range(first_seed + index * count, first_seed + (index + 1) * count)
        set_ups = [sharp_links(seed, directivity) for seed in seeds]
        yield [f"Links with p = {directivity}", *summarise(set_ups)]
    set_ups = [overloaded_cells(seed) for seed in range(first_seed, first_seed + 2 * count)]
    yield ["Uplink min rate, more users than antennas", *summarise(set_ups)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set-ups", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=draws.FIRST_TEST_SEED)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    header = ("Set-ups", "Mean", "Worst set-up", "Worst scene", "ms a link or cell")
    print_table(header, measure(arguments.first_seed, arguments.set_ups))


if __name__ == "__main__":
    main()
