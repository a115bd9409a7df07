"""Measures the capacity and the solve time of polarised canyon links, and compares with Adam.

python -m benchmarks.polarised
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

import ratorch
from benchmarks import sets
from benchmarks.report import print_table, timed
from ratorch.model import cap
from ratorch.model.capacity import water_filled_capacity

# For each set-up: the scenario keys of both panels, and the name of its best known capacities.
SET_UPS = {
    "V, turning": ({}, "turn_capacity"),
    "V, turning and rolling": ({"roll": True}, "roll_capacity"),
    "Cross, turning": ({"polarisation": "cross"}, "cross_capacity"),
    "Cross, turning and rolling": ({"polarisation": "cross", "roll": True}, "cross_roll_capacity"),
}
ADAM_STEPS = 300


def load(name: str) -> tuple[ratorch.Scenes, np.ndarray]:
    """Return a set-up's scenes and their best known capacities. They are a test set."""
    panel_keys, array_name = SET_UPS[name]
    changes = {f"{end}.{key}": value for end in ("tx", "rx") for key, value in panel_keys.items()}
    scenes = ratorch.Scenario.load("street-polarised").with_values(changes).read()
    with np.load(sets.FOLDER / "canyon-polarised.expected.npz") as expected:
        return scenes, expected[array_name]


def run_adam(scenes: ratorch.Scenes, start: ratorch.Solution) -> Tensor:
    """Run projected Adam from ``start``, and return the best capacity that each scene reaches."""
    link = scenes.snr_link()
    roll_padding = (0, 1 if scenes.tx.roll else 0)
    tx = torch.nn.functional.pad(start.tx, roll_padding).requires_grad_()
    rx = torch.nn.functional.pad(start.rx, roll_padding).requires_grad_()
    optimiser = torch.optim.Adam([tx, rx], 0.1)
    best = scenes.power.new_zeros(len(scenes))
    for step in range(ADAM_STEPS):
        optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / ADAM_STEPS)
        optimiser.zero_grad()
        h = link.channel(cap.normalised(tx), cap.normalised(rx))
        capacity = water_filled_capacity(torch.linalg.eigvalsh(h.mH @ h).flip(-1).relu())
        (-capacity.sum()).backward()
        optimiser.step()
        with torch.no_grad():
            best = best.maximum(capacity)
            tx.copy_(cap.project(tx, scenes.tx.max_zenith))
            rx.copy_(cap.project(rx, scenes.rx.max_zenith))
    return best


def time_solve(scenes: ratorch.Scenes) -> tuple[ratorch.Solution, float]:
    """Return the solution, and the shortest time of four solves [s]."""
    runs = [timed(partial(ratorch.solve, scenes)) for _ in range(4)]
    return runs[0][0], min(seconds for _, seconds in runs)


def rows() -> Iterator[list[str]]:
    scalar_scenes = sets.load("canyon")[0]
    start = ratorch.solve(scalar_scenes)
    print(f"The scalar model claims {start.capacity.mean():.2f} bit/s/Hz.")
    for name in SET_UPS:
        scenes, best_known = load(name)
        _, scalar_seconds = time_solve(scalar_scenes)
        solution, seconds = time_solve(scenes)
        adam, adam_seconds = timed(partial(run_adam, scenes, start))
        upright = ratorch.solve(scenes, rotate="none").capacity
        at_start = ratorch.solve(scenes, init=(start.tx, start.rx), max_iterations=0).capacity
        yield [
            name,
            *(f"{values.mean():.2f}" for values in (upright, at_start, adam, solution.capacity)),
            f"{solution.capacity.mean() / best_known.mean():.2%}",
            f"{seconds / scalar_seconds:.1f}x",
            f"{adam_seconds / seconds:.0f}x",
        ]


if __name__ == "__main__":
    torch.set_num_threads(1)
    means = ("Upright", "Scalar model's boresights", "Adam from those", "ratorch")
    print_table(("Ports", *means, "Of best known", "Time over scalar", "Speed over Adam"), rows())
