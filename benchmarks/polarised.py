"""What polarisation and roll are worth on the canyon links, and what they cost, beside Adam.

python -m benchmarks.polarised
"""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

import ratorch
from benchmarks import sets
from benchmarks.report import print_table, timed
from ratorch.model import cap
from ratorch.model.capacity import water_filled_capacity

# For each set-up, its panel's keys and the name of its best known capacities.
SET_UPS = {
    "V, turning": ({}, "turn_capacity"),
    "V, turning and rolling": ({"roll": True}, "roll_capacity"),
    "Cross, turning": ({"polarisation": "cross"}, "cross_capacity"),
    "Cross, turning and rolling": ({"polarisation": "cross", "roll": True}, "cross_roll_capacity"),
}
ADAM_STEPS = 300


def load(name: str) -> tuple[ratorch.Scenes, np.ndarray]:
    """A set-up's scenes and their best known capacities. They are a test set."""
    keys, known = SET_UPS[name]
    changes = {f"{end}.{key}": value for end, (key, value) in product(("tx", "rx"), keys.items())}
    with np.load(sets.FOLDER / "canyon-polarised.expected.npz") as expected:
        return ratorch.Scenario.load("street-polarised").with_values(changes).read(), expected[
            known
        ]


def adam(scenes: ratorch.Scenes, start: ratorch.Solution) -> Tensor:
    """The best capacities that Adam meets through our channel, from the scalar model's answer."""
    link, width = scenes.snr_link(), 3 + scenes.tx.roll
    pair = [
        torch.nn.functional.pad(own, (0, width - 3)).requires_grad_()
        for own in (start.tx, start.rx)
    ]
    optimiser, best = torch.optim.Adam(pair, 0.1), scenes.power.new_zeros(len(scenes))
    for step in range(ADAM_STEPS):
        optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / ADAM_STEPS)
        optimiser.zero_grad()
        h = link.channel(*map(cap.normalised, pair))
        capacity = water_filled_capacity(torch.linalg.eigvalsh(h.mH @ h).flip(-1).relu())
        (-capacity.sum()).backward()
        optimiser.step()
        with torch.no_grad():
            best = best.maximum(capacity)
            for own in pair:
                own.copy_(cap.project(own, scenes.tx.max_zenith))
    return best


def solved(scenes: ratorch.Scenes) -> tuple[ratorch.Solution, float]:
    return min((timed(partial(ratorch.solve, scenes)) for _ in range(4)), key=lambda run: run[1])


def rows() -> Iterator[list[str]]:
    scalar = sets.load("canyon")[0]
    start, _ = solved(scalar)
    print(f"The scalar model claims {start.capacity.mean():.2f} bit/s/Hz.")
    for name in SET_UPS:
        scenes, best = load(name)
        (_, unit), (solution, seconds) = solved(scalar), solved(scenes)
        peer, peer_seconds = timed(partial(adam, scenes, start))
        fixed = ratorch.solve(scenes, rotate="none").capacity
        given = ratorch.solve(scenes, init=(start.tx, start.rx), max_iterations=0).capacity
        means = (f"{values.mean():.2f}" for values in (fixed, given, peer, solution.capacity))
        share = solution.capacity.mean() / best.mean()
        yield [
            name,
            *means,
            f"{share:.2%}",
            f"{seconds / unit:.1f}x",
            f"{peer_seconds / seconds:.0f}x",
        ]


if __name__ == "__main__":
    torch.set_num_threads(1)
    means = ("Upright", "Scalar model's boresights", "Adam from those", "ratorch")
    print_table(("Ports", *means, "Of best known", "Time over scalar", "Speed over Adam"), rows())
