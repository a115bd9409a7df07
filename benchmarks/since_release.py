"""The quality and the speed of today's solvers against the last release, in one run.

python -m benchmarks.since_release [PART OF A ROW'S NAME ...]
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import ratorch
from benchmarks import cells, objectives, sets
from benchmarks.release import Prepare, open_release
from benchmarks.report import print_table, rounded

Work = Callable[[], Tensor]


def solve_links(scenes: ratorch.Scenes, **options: Any) -> Tensor:
    return ratorch.solve(scenes, **options).capacity


def link_set(name: str, count: int, **options: Any) -> Work:
    """Solve ``count`` scenes of a benchmark set, which is repeated if it has fewer."""
    scenes, _ = sets.load(name)
    return partial(solve_links, scenes[torch.arange(count) % len(scenes)], **options)


def one_scene_a_call(name: str, count: int) -> Work:
    scenes = list(sets.load(name)[0][:count])
    return lambda: torch.cat([solve_links(scene) for scene in scenes])


def wide_set() -> Work:
    set_ups = sets.load_wide()
    return lambda: torch.cat([solve_links(set_up.scenes) for set_up in set_ups])


def sampled_links(name: str, count: int, keys: dict[str, Any]) -> Work:
    scenes = ratorch.Scenario.load(name).with_values(keys).sample(count, seed=1000)
    return partial(solve_links, scenes)


def cell_set(name: str, direction: str, objective: str, count: int = 48, **options: Any) -> Work:
    scenes = cells.load(name, direction, objective)[0][: count * cells.USERS]
    options |= {"users": cells.USERS, "direction": direction, "objective": objective}
    return lambda: ratorch.solve(scenes, **options).objective[:: cells.USERS]


def custom_link_objective(count: int) -> Work:
    return link_set("narrow", count, objective=ratorch.Capacity(1.0, 1.0))


def custom_cell_objective(objective: Callable[[Tensor], Tensor]) -> Work:
    pairs = ratorch.Scenario.load("cells-air").read()[:64]
    return lambda: ratorch.solve(pairs, users=2, objective=objective).objective[::2]


def list_cases() -> Iterator[tuple[str, Prepare]]:
    for name in sets.SCENARIOS:
        yield f"`{name}`", partial(link_set, name, 2048 if name == "paper" else 256)
    yield "The 32 wide set-ups", wide_set
    yield "`narrow`, one scene a call", partial(one_scene_a_call, "narrow", 64)
    yield "`narrow` on torch", partial(link_set, "narrow", 32, backend="torch")
    for name, side, count in (("narrow", 8, 32), ("narrow", 16, 8), ("paper", 16, 16)):
        keys = {"tx.shape": [side, side], "rx.shape": [side, side]}
        yield f"`{name}` with {side**2} antennas", partial(sampled_links, name, count, keys)
    keys = {"tx.linked": "rows", "rx.linked": "rows"}
    yield "`narrow` with linked rows", partial(sampled_links, "narrow", 32, keys)
    yield "`narrow`, the capacity as a custom objective", partial(custom_link_objective, 16)
    yield "Custom objective: secrecy", partial(custom_cell_objective, objectives.secrecy_capacity)
    sensing = partial(custom_cell_objective, objectives.rate_and_illumination)
    yield "Custom objective: sensing", sensing
    for name in cells.SETS:
        for direction, objective in cells.GOALS:
            prepare = partial(cell_set, name, direction, objective)
            yield f"`{name}`, {direction} {objective}", prepare
    ao = partial(cell_set, "cells-air", "uplink", "min-rate", 16, method="ao")
    yield '`cells-air`, uplink min-rate, `method="ao"`', ao


def compare(wanted: list[str]) -> Iterator[list[str]]:
    with open_release() as release:
        for name, prepare in list_cases():
            if wanted and not any(part in name for part in wanted):
                continue
            today, before = release.race(prepare)
            yield [
                name,
                f"{today.values.mean() / before.values.mean() - 1:+.3%}",
                rounded(1e3 * today.seconds / len(today.values)),
                f"{before.seconds / today.seconds:.2f}x",
            ]


if __name__ == "__main__":
    header = ("Scenes", "Change in the mean value", "ms a link or cell", "Speed over the release")
    print_table(header, compare(sys.argv[1:]))
