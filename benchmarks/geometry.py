"""Antennas that move and arrays that tilt: beside a published code, Adam and the best known.

python -m benchmarks.geometry [--count 16] [--seed 1000]
"""

import argparse
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import ratorch
from benchmarks.draws import FIRST_TEST_SEED
from benchmarks.report import PeakMemory, cpu_timed, print_table, rounded
from ratorch.model import cap, packing
from ratorch.model.capacity import water_fill
from ratorch.solvers.solution import cell_values

MOVABLE = Path(__file__).parent / "scenes" / "movable.npz"
ISOTROPIC = {"pattern": "isotropic", "max_zenith": 0}
ADAM_STARTS, ADAM_STEPS, ADAM_RATE = 16, 300, 0.05


def link(
    paths: ratorch.Paths, shape: tuple[int, int], side: float, **antennas: Any
) -> ratorch.Scenes:
    """Put movable antennas at both ends. The wavelength is one, and the SNR is 25 dB."""
    elements = ratorch.planar_array(shape, 0.5)
    panel = ratorch.Panel(elements, region=(side, side), min_spacing=0.5, **antennas)
    return ratorch.Scenes(panel, panel, paths, wavelength=1.0, power=10**2.5, noise=1.0)


def draw_paths(count: int, paths: int, seed: int) -> ratorch.Paths:
    """Draw plane waves from the front half space. The first has half of the mean power."""
    random = torch.Generator().manual_seed(seed)
    powers = torch.tensor([0.5] + [0.5 / (paths - 1)] * (paths - 1)).double()
    gains = torch.randn(count, paths, dtype=torch.complex128, generator=random) * powers.sqrt()
    return ratorch.Paths(gains, *cap.sample((2, count, paths), math.pi / 2, random))


def adam(scenes: ratorch.Scenes) -> Tensor:
    """Return the best feasible capacity of Adam on the positions, with a penalty on overlaps."""
    paths, half = scenes.paths, scenes.tx.region[0] / 2
    directions = torch.stack([paths.departure, paths.arrival], 1)[..., :2].mT
    shape, random = (
        (ADAM_STARTS, len(scenes), 2, scenes.tx.count, 2),
        torch.Generator().manual_seed(0),
    )
    x = (half * (2 * torch.rand(shape, generator=random).double() - 1)).requires_grad_()

    def capacity() -> Tensor:
        phases = 2 * math.pi * x @ directions
        tx, rx = torch.complex(phases.cos(), phases.sin()).unbind(2)
        h = (rx * paths.gains[:, None]) @ tx.mT
        with torch.no_grad():
            gains, modes = torch.linalg.eigh(h.mH @ h)
            powers = water_fill(gains.flip(-1).relu() * scenes.power) * scenes.power
        y = h @ (modes.flip(-1) * powers.sqrt()[..., None, :])
        factor = torch.linalg.cholesky(torch.eye(h.shape[-1]) + y.mH @ y)
        return 2 * factor.diagonal(0, -2, -1).real.log2().sum(-1)

    optimiser = torch.optim.Adam([x], ADAM_RATE)
    for step in range(ADAM_STEPS):
        optimiser.param_groups[0]["lr"] = ADAM_RATE * (1 - step / ADAM_STEPS)
        optimiser.zero_grad()
        (20 * (0.503 - packing.distances(x)).relu().sum() - capacity().sum()).backward()
        optimiser.step()
        x.data.clamp_(-half, half)
    return capacity().detach().where(packing.distances(x).amin((-2, -1)) >= 0.5, 0).amax(0)


def print_published() -> None:
    data = {name: torch.from_numpy(array) for name, array in np.load(MOVABLE).items()}
    directions = (cap.from_angles(data[f"theta_{end}"], data[f"phi_{end}"]) for end in "tr")
    scenes = link(ratorch.Paths(data["a"], *directions), (2, 2), 3, **ISOTROPIC)
    ratorch.solve(scenes[:1])
    solution, seconds = cpu_timed(partial(ratorch.solve, scenes))
    by_adam, adam_seconds = cpu_timed(partial(adam, scenes))
    rows = [
        ["The published code", f"{data['published_capacity'].mean():.2f}", ""],
        ["Adam from 16 starts", f"{by_adam.mean():.2f}", rounded(1e3 * adam_seconds / len(scenes))],
        ["ratorch", f"{solution.capacity.mean():.2f}", rounded(1e3 * seconds / len(scenes))],
        ["The best known", f"{data['best_capacity'].mean():.2f}", ""],
    ]
    print_table(("Method", "Mean capacity (bit/s/Hz)", "ms for a link"), rows)
    lead = (solution.capacity - data["published_capacity"]).min()
    print(f"\nThe least lead over the published value is {lead:.3f} bit/s/Hz.")


def list_set_ups(count: int, seed: int) -> Iterator[tuple[str, ratorch.Scenes, ratorch.Task]]:
    few, links = draw_paths(count, 5, seed), ratorch.Task()
    yield "4 moving antennas", link(few, (2, 2), 3, **ISOTROPIC), links
    turning = {"pattern": ratorch.CosinePattern(2), "max_zenith": math.pi / 3}
    yield "4 that move and turn", link(few, (2, 2), 3, **turning), links
    yield "8 moving antennas", link(draw_paths(count // 2, 12, seed), (2, 4), 4, **ISOTROPIC), links
    cells = ratorch.Scenario.load("cells").sample(count, seed)
    pose, uplink = {"max_tilt": 0.8, "max_spin": math.pi}, ratorch.Task(4, direction="uplink")
    for name, limits in (
        ("A whole array's pose", {"max_zenith": 0}),
        ("Two subarrays", {"max_zenith": 0, "subarrays": "rows"}),
        ("A pose and turning elements", {"max_zenith": 0.5}),
    ):
        yield name, cells.replace(tx=cells.tx.replace(**pose, **limits)), uplink


def share_rows(count: int, seed: int) -> Iterator[list[str]]:
    for name, scenes, task in list_set_ups(count, seed):
        ratorch.solve(scenes[: task.links], task=task, max_iterations=1)
        solution, seconds = cpu_timed(partial(ratorch.solve, scenes, task=task))
        found = cell_values(solution)
        best = found.maximum(
            cell_values(ratorch.solve(scenes, task=task, effort="thorough", seed=1))
        )
        shares = f"{found.mean() / best.mean():.2%}", f"{(found / best).min():.1%}"
        yield [name, *shares, rounded(1e3 * seconds / len(found))]


def print_large(seed: int) -> None:
    scenes = link(draw_paths(2, 12, seed), (8, 8), 8, **ISOTROPIC)
    with PeakMemory() as peak:
        solution, seconds = cpu_timed(partial(ratorch.solve, scenes))
    fixed = ratorch.solve(scenes, rotate="none").capacity.mean()
    print(
        f"\n64 moving antennas at each end: {seconds / 2:.1f} s a link, {peak.megabytes:.0f} MB "
        f"more, and {solution.capacity.mean():.1f} bit/s/Hz, beside {fixed:.1f} on their grid."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=16)
    parser.add_argument("--seed", type=int, default=FIRST_TEST_SEED)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print_large(arguments.seed)
    print_published()
    header = ("Freedom", "Share of the best known", "Worst scene", "ms for a link or cell")
    print_table(header, share_rows(arguments.count, arguments.seed))
