"""How far the upper bound is above the best known capacities, and what it costs.

python -m benchmarks.bound
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

import ratorch
from benchmarks import cells, sets
from benchmarks.report import print_table

HEADER = ("Links", "Mean gap", "Least", "Worst", "Mean time [s]", "Longest [s]")


def row(name: str, known: Iterable[tuple[ratorch.Scenes, float]], **cell: Any) -> list[str]:
    """Gaps are shares of each link's best known capacity. Times are the process's CPU time."""
    gaps, times = [], []
    for scene, best in known:
        began = time.process_time()
        bound = ratorch.upper_bound(scene, **cell)[0].item()
        times.append(time.process_time() - began)
        if bound < best:
            raise SystemExit(f"{name}: a bound of {bound} is below the known capacity {best}")
        gaps.append(bound / best - 1 if best > 0 else np.inf if bound > 0 else 0.0)
    return [
        name,
        str(len(gaps)),
        *(f"{summary(gaps):.2%}" for summary in (np.mean, min, max)),
        *(f"{summary(times):.2f}" for summary in (np.mean, max)),
    ]


def five_sets() -> Iterator[list[str]]:
    for name in sets.SCENARIOS:
        scenes, expected = sets.load(name)
        yield row(f"`{name}`", zip(scenes, expected["best_capacity"], strict=True))


def uplinks() -> Iterator[list[str]]:
    for name in cells.SETS:
        scenes, known = cells.load(name, "uplink", "sum-capacity")
        each = (scenes[first : first + cells.USERS] for first in range(0, len(scenes), cells.USERS))
        pairs = zip(each, known["best"], strict=True)
        yield row(f"`{name}`, uplink", pairs, users=cells.USERS, direction="uplink")


def wide_set() -> Iterator[list[str]]:
    kinds = defaultdict(list)
    for set_up in sets.load_wide():
        kinds[set_up.kind] += zip(set_up.scenes, set_up.best, strict=True)
    return (row(kind, known) for kind, known in kinds.items())


if __name__ == "__main__":
    # The first call also imports.
    ratorch.upper_bound(ratorch.Scenario.load("paper").sample(1, seed=0))
    print_table(("Set", *HEADER), [*five_sets(), *uplinks()])
    print_table(("Kind of wide set-up", *HEADER), wide_set())
