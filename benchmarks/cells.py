"""Cells of several users: the share of the best known, the speed beside Adam, and the cost by size.

python -m benchmarks.cells
"""

import math
import random
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import ratorch
from benchmarks import sets
from benchmarks.adam import maximise_with_adam
from benchmarks.report import print_table, rounded, timed
from ratorch.model import cap

SETS, USERS = ("cells-air", "cells-city"), 4
GOALS = (
    ("uplink", "sum-capacity"),
    ("uplink", "sum-rate"),
    ("uplink", "min-rate"),
    ("downlink", "sum-rate"),
)
ADAM_STEPS, ADAM_RATE = 300, 0.1
SETTINGS: tuple[dict[str, Any], ...] = ({"max_iterations": 2}, {}, {"effort": "thorough"})


def load(name: str, direction: str, objective: str) -> tuple[ratorch.Scenes, dict[str, NDArray]]:
    """A set's scenes in that direction, and its known values. They are a test set."""
    scenes = ratorch.Scenario.load(name).read()
    prefix = f"{direction}_{objective}_".replace("-", "_")
    with np.load(sets.FOLDER / f"{name}.expected.npz") as expected:
        known = {k.removeprefix(prefix): expected[k] for k in expected if k.startswith(prefix)}
    return scenes.reversed() if direction == "uplink" else scenes, known


def adam(
    scenes: ratorch.Scenes, users: int, direction: str, objective: str, steps: int = ADAM_STEPS
) -> Tensor:
    """The best values that Adam meets through our channel, from upright, with a falling rate.

    On the downlink it also moves the powers of the dual uplink, so it needs no inner loop.
    """
    scenes = scenes.reversed() if direction == "uplink" else scenes
    link, count, normal = scenes.snr_link(), len(scenes) // users, cap.normal(scenes.device)

    def value(boresights: Tensor, logits: Tensor) -> Tensor:
        tx = boresights.repeat_interleave(users, 0)
        h = link.channel(tx, normal.expand(len(tx), 1, 3)).view(count, users, -1)
        return _value(h if direction == "uplink" else h * logits.softmax(1).sqrt(), objective)

    upright, logits = normal.repeat(count, scenes.tx.count, 1), normal.new_zeros(count, users, 1)
    return maximise_with_adam(value, upright, logits, scenes.tx.max_zenith, steps, ADAM_RATE)


def _value(h: Tensor, objective: str) -> Tensor:
    covariance = torch.eye(h.shape[1]) + h @ h.mH
    if objective == "sum-capacity":
        return torch.linalg.slogdet(covariance)[1] / math.log(2)
    rates = -torch.linalg.inv(covariance).diagonal(dim1=1, dim2=2).real.log2()
    return rates.sum(1) if objective == "sum-rate" else rates.amin(1)


def solve_cells(scenes: ratorch.Scenes, **options: Any) -> Tensor:
    values = ratorch.solve(scenes, **options).objective
    assert values is not None
    return values[:: options["users"]]


def time_fastest_run(work: Callable[[], Tensor]) -> tuple[Tensor, float]:
    return min((timed(work) for _ in range(3)), key=lambda run: run[1])


def quality() -> Iterator[list[str]]:
    for name, (direction, objective) in product(SETS, GOALS):
        scenes, known = load(name, direction, objective)
        goal: dict[str, Any] = {"users": USERS, "direction": direction, "objective": objective}
        peer, peer_seconds = time_fastest_run(partial(adam, scenes, **goal))
        others = [time_fastest_run(partial(adam, scenes, **goal, steps=ADAM_STEPS // 3))]
        others += [
            time_fastest_run(partial(solve_cells, scenes, **goal, **options))
            for options in SETTINGS
        ]
        best = known["best"].mean()
        shares = (
            f"{values.mean() / best:.2%}, {peer_seconds / time:.1f}x" for values, time in others
        )
        yield [f"`{name}`", f"{direction} {objective}", f"{peer.mean() / best:.2%}", *shares]


def draw_cells(
    count: int, keys: dict[str, Any], paths: int = 6, snr_db: float = 10, seed: int = 0
) -> ratorch.Scenes:
    """Users with random paths, of this SNR in all between isotropic antennas."""
    source, shape = torch.Generator().manual_seed(seed), (count, paths)
    size = 1e-5 * math.sqrt(10 ** (snr_db / 10) / paths)
    gains = size * torch.randn(shape, generator=source, dtype=torch.complex128)
    directions = cap.sample(shape, math.radians(75), source)
    scenario = ratorch.Scenario.load("cells-air").with_values(keys)
    return scenario.build(ratorch.Paths(gains, directions, -directions))


def draw_set_up(seed: int) -> tuple[ratorch.Scenes, int]:
    """Eight cells of one drawn kind, and the number of their users."""
    pick = random.Random(seed).choice
    users, paths, snr_db = pick([2, 3, 4, 6, 8]), pick([1, 3, 8]), pick([-15, 0, 15, 30])
    keys = {
        "tx.shape": pick([[2, 2], [2, 4], [1, 8], [4, 4]]),
        "tx.directivity": pick([1, 2, 4, 8, 20]),
        "tx.max_zenith_deg": pick([30, 60, 90]),
    }
    return draw_cells(8 * users, keys, paths, snr_db, seed), users


def quality_on_drawn_set_ups() -> Iterator[list[str]]:
    set_ups = [draw_set_up(seed) for seed in range(1000, 1032)]
    for objective in ("sum-capacity", "sum-rate", "min-rate"):
        row = [f"`{objective}`"]
        for direction in ("uplink", "downlink"):
            shares = []
            for scenes, users in set_ups:
                oriented = scenes.reversed() if direction == "uplink" else scenes
                run = partial(
                    solve_cells, oriented, users=users, direction=direction, objective=objective
                )
                # A set-up whose every cell has a user out of reach has no min rate.
                if (best := run(effort="thorough").mean()) > 0:
                    shares.append(float(run().mean() / best))
            row += [f"{np.mean(shares):.2%}", f"{min(shares):.2%}"]
        yield row


def cost() -> Iterator[list[str]]:
    for side, users in ((4, 4), (4, 16), (8, 8), (8, 32), (16, 8), (16, 32)):
        cells, row = max(1024 // (side * users), 4), [f"{side**2}", f"{users}"]
        for direction in ("uplink", "downlink"):
            scenes = draw_cells(cells * users, {"tx.shape": [side, side]})
            scenes = scenes.reversed() if direction == "uplink" else scenes
            values, seconds = time_fastest_run(
                partial(solve_cells, scenes, users=users, direction=direction)
            )
            peer, peer_seconds = timed(partial(adam, scenes, users, direction, "sum-rate"))
            gain, speed = values.mean() / peer.mean() - 1, peer_seconds / seconds
            row += [rounded(1e3 * seconds / cells), f"{gain:+.1%}, {speed:.1f}x"]
        yield row


if __name__ == "__main__":
    torch.set_num_threads(1)
    solvers = ("Adam", "Adam, 100 steps", "Two iterations", "Default", "Thorough")
    print_table(("Set", "Objective", *solvers), quality())
    print_table(("Objective", "Uplink", "Worst", "Downlink", "Worst"), quality_on_drawn_set_ups())
    beside = "Sum rate and speed over Adam"
    print_table(("Antennas", "Users", "Uplink [ms]", beside, "Downlink [ms]", beside), cost())
