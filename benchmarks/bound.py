"""Measures how far the upper bound is above the best known capacities, and how long it takes.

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
    """Summarise the gaps, as fractions of the best known capacities, and the CPU times."""
    gaps, times = [], []
    for scene, best in known:
        start = time.process_time()
        bound = ratorch.upper_bound(scene, **cell)[0].item()
        times.append(time.process_time() - start)
        if bound < best:
            raise SystemExit(f"{name}: a bound of {bound} is below the known capacity {best}")
        if best > 0:
            gaps.append(bound / best - 1)
        else:
            gaps.append(np.inf if bound > 0 else 0.0)
    return [
        name,
        str(len(gaps)),
        *(f"{summary(gaps):.2%}" for summary in (np.mean, min, max)),
        *(f"{summary(times):.2f}" for summary in (np.mean, max)),
    ]


def link_rows() -> Iterator[list[str]]:
    for name in sets.SCENARIOS:
        scenes, expected = sets.load(name)
        yield row(f"`{name}`", zip(scenes, expected["best_capacity"], strict=True))


def cell_rows() -> Iterator[list[str]]:
    for name in cells.SETS:
        scenes, known = cells.load(name, "uplink", "sum-capacity")
        each = (scenes[first : first + cells.USERS] for first in range(0, len(scenes), cells.USERS))
        pairs = zip(each, known["best"], strict=True)
        yield row(f"`{name}`, uplink", pairs, users=cells.USERS, direction="uplink")


def wide_cap_rows() -> Iterator[list[str]]:
    """Bound the street links where lobe edges cross the cap. Gaps are to the default solver."""
    variants = {"p = 1": ("directivity", 1), "an 80-degree cap": ("max_zenith_deg", 80)}
    for name, (key, value) in variants.items():
        changes = {f"tx.{key}": value, f"rx.{key}": value}
        scenes = ratorch.Scenario.load("street").with_values(changes).read()
        capacities = ratorch.solve(scenes).capacity.tolist()
        yield row(f"`canyon` with {name}", zip(scenes, capacities, strict=True))


def wide_rows() -> Iterator[list[str]]:
    kinds = defaultdict(list)
    for set_up in sets.load_wide():
        kinds[set_up.kind] += zip(set_up.scenes, set_up.best, strict=True)
    return (row(kind, known) for kind, known in kinds.items())


if __name__ == "__main__":
    # The first call imports modules, and must not be timed.
    ratorch.upper_bound(ratorch.Scenario.load("paper").sample(1, seed=0))
    print_table(("Set", *HEADER), [*link_rows(), *wide_cap_rows(), *cell_rows()])
    print_table(("Kind of wide set-up", *HEADER), wide_rows())
