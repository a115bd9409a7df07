"""The least power under SINR targets: beside a convex solver, the best known, and the min rate.

python -m benchmarks.least_power [--cells 32] [--seed 1000]
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxpy
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import ratorch
from benchmarks.adam import maximise_with_adam
from benchmarks.draws import FIRST_TEST_SEED
from benchmarks.report import print_table, rounded
from ratorch.model import cap

# The base station's shape, its users, and their target [dB].
SET_UPS = (([2, 4], 4, 10.0), ([4, 4], 8, 10.0), ([4, 4], 12, 5.0), ([2, 2], 6, -3.0))
THOROUGH_RUNS, ADAM_RUNS, ADAM_STEPS, ADAM_RATE = 4, 4, 150, 0.1
FIXED_POINT_STEPS = 30


def convex_optimum(h: NDArray, sinr_db: Any) -> float:
    """Return a downlink's least power for channels ``[K, N]`` at unit noise, by a cone program."""
    # The solver's tolerances are absolute, so the weakest user is scaled to a gain of one.
    scale = np.linalg.norm(h, axis=1).min()
    beams = cvxpy.Variable(h.T.shape, complex=True)
    received, targets = h / scale @ beams, 10 ** (np.broadcast_to(sinr_db, len(h)) / 10)
    constraints = [
        cvxpy.norm(cvxpy.hstack([received[k], np.ones(1)]))
        <= math.sqrt(1 + 1 / target) * cvxpy.real(received[k, k])
        for k, target in enumerate(targets)
    ]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(beams, "fro")), constraints)
    return float((problem.solve(solver=cvxpy.CLARABEL) / scale) ** 2)


def channels(scenes: ratorch.Scenes, solution: ratorch.Solution) -> NDArray:
    """Return a downlink's channels ``[cells, K, N]`` at unit noise, for a power of one watt."""
    h = ratorch.Channel(scenes)(solution.tx, solution.rx) / scenes.noise.sqrt().reshape(-1, 1, 1)
    return h.detach().view(-1, solution.task.users, scenes.tx.count).resolve_conj().numpy()


def adam(scenes: ratorch.Scenes, users: int, sinr_db: float, seed: int) -> Tensor:
    """Return the least power [dBW] that Adam meets, through the uplink's fixed-point iteration."""
    link, upright = scenes.replace(power=1.0).snr_link(), cap.normal(scenes.device)
    cells, target = len(scenes) // users, 10 ** (sinr_db / 10)

    def value(boresights: Tensor, _: Tensor) -> Tensor:
        tx = boresights.repeat_interleave(users, 0)
        h = link.channel(tx, upright.expand(len(tx), 1, 3)).view(cells, users, -1)
        gram = h @ h.mH
        # From above, each iterate that meets the targets is followed by others that do.
        powers = 1e3 * target / gram.diagonal(dim1=1, dim2=2).real
        for _step in range(FIXED_POINT_STEPS):
            errors = torch.linalg.inv(torch.eye(users) + powers[..., None] * gram)
            shortfalls = target / (1 / errors.diagonal(dim1=1, dim2=2).real - 1)
            powers = powers * shortfalls
        penalty = (shortfalls.amax(1) - 1 - 1e-5).relu() * 1e3
        return -10 * powers.sum(1).log10() - penalty

    random = torch.Generator().manual_seed(seed)
    start = cap.sample((cells, scenes.tx.count), scenes.tx.max_zenith, random)
    unused = start.new_zeros(1)
    return -maximise_with_adam(value, start, unused, scenes.tx.max_zenith, ADAM_STEPS, ADAM_RATE)


def dbw(solution: ratorch.Solution) -> Tensor:
    assert solution.objective is not None
    return 10 * solution.layout.by_cell(solution.objective).log10()


def cpu_seconds(work: Callable[[], object]) -> float:
    """Return the least processor time of three runs."""
    times = []
    for _ in range(3):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def rows(cells: int, seed: int) -> Iterator[list[str]]:
    for shape, users, sinr_db in SET_UPS:
        scenario = ratorch.Scenario.load("cells").with_values(
            {"tx.shape": shape, "users.count": users}
        )
        scenes = scenario.sample(cells, seed=seed)
        task = ratorch.Task(users, "min-power", sinr_db=sinr_db)
        solve = partial(ratorch.solve, scenes, task=task)
        fixed = solve(rotate="none")
        convex = [convex_optimum(h, sinr_db) for h in channels(scenes, fixed)]
        error = (dbw(fixed) - 10 * torch.tensor(convex).log10()).abs().max()

        found = dbw(solve())
        thorough = [dbw(solve(effort="thorough", seed=run)) for run in range(THOROUGH_RUNS)]
        peer = torch.stack([adam(scenes, users, sinr_db, run) for run in range(ADAM_RUNS)])
        peer = peer.nan_to_num(math.inf).amin(0)
        best = torch.stack([found, peer, *thorough]).amin(0)
        min_rate = partial(ratorch.solve, scenes, task=ratorch.Task(users, "min-rate"))
        seconds = cpu_seconds(solve)
        yield [
            f"{math.prod(shape)}, {users}, {sinr_db:g} dB",
            f"{error:.0e}",
            f"{(dbw(fixed) - found).mean():.1f}",
            *(f"{(values - best).mean():.3f}" for values in (found, thorough[0], peer)),
            rounded(1e3 * seconds / cells),
            f"{seconds / cpu_seconds(min_rate):.1f}x",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=32)
    parser.add_argument("--seed", type=int, default=FIRST_TEST_SEED)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    header = (
        "Antennas, users, target",
        "Fixed: largest gap to CVXPY (dB)",
        "Gain from rotation (dB)",
        *(f"{name} above the best known (dB)" for name in ("Default", "Thorough", "Adam")),
        "ms for a cell",
        "Time over `min-rate`'s",
    )
    print_table(header, rows(arguments.cells, arguments.seed))


if __name__ == "__main__":
    main()
