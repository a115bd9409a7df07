"""The sum rate with fixed antennas, which is the baseline of every gain, beside exhaustive peers.

python -m benchmarks.fixed_antennas [--set-ups 8] [--first-seed 1000]
"""

import argparse
import itertools
import random
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import ratorch
from benchmarks.draws import FIRST_TEST_SEED
from benchmarks.report import print_table, rounded

CELLS = 8
# WMMSE runs from each start, and then for longer from the best ones.
WMMSE_STARTS, WMMSE_STEPS, WMMSE_FINALISTS, WMMSE_FINAL_STEPS = 64, 100, 4, 1000


def draw(seed: int, user_counts: list[int], user_antennas: int) -> tuple[ratorch.Scenes, int]:
    """Draw the downlink cells of one set-up, and return them with the number of their users."""
    pick = random.Random(seed).choice
    keys: dict[str, Any] = {
        "users.count": pick(user_counts),
        "tx.shape": pick([[1, 2], [2, 2], [2, 3], [2, 4]]),
        "tx.directivity": pick([1, 2, 4]),
        "rx.shape": [1, user_antennas],
        "noise_dbm": pick([-80, -95, -105]),
    }
    scenario = ratorch.Scenario.load("cells").with_values(keys)
    return scenario.sample(CELLS, seed=seed), keys["users.count"]


def best_on_off(h: Tensor) -> Tensor:
    """Return the best sum rate of uplinks ``[B, K, N, 1]`` in which each user is on or off."""
    choices = torch.tensor([*itertools.product([0, 1], repeat=h.shape[1])])[..., None]

    def sum_rates(cell: Tensor) -> Tensor:
        rows = choices * cell[..., 0]
        errors = torch.linalg.inv(torch.eye(len(cell)) + rows @ rows.mH)
        return -errors.diagonal(dim1=1, dim2=2).real.log2().sum(1)

    return torch.stack([sum_rates(cell).max() for cell in h])


def best_of_wmmse(h: Tensor) -> Tensor:
    """Return the best sum rate that WMMSE finds for downlinks ``[B, K, M, N]``.

    Two thirds of its random starts favour a random set of the streams.
    """
    cells, users, ports, antennas = h.shape
    source = torch.Generator().manual_seed(0)
    precoder = torch.randn(
        WMMSE_STARTS, cells, users, antennas, ports, generator=source, dtype=h.dtype
    )
    is_served = (
        torch.rand(WMMSE_STARTS, cells, users, 1, ports, generator=source)
        < antennas / users / ports
    )
    is_served[: WMMSE_STARTS // 3] = True
    precoder, identity = precoder * (is_served + 1e-3), torch.eye(ports)
    for step in range(WMMSE_STEPS + WMMSE_FINAL_STEPS):
        precoder = precoder / torch.linalg.vector_norm(precoder, dim=(2, 3, 4), keepdim=True)
        received, signal = h @ precoder.transpose(2, 3).flatten(3)[:, :, None], h @ precoder
        receivers = torch.linalg.solve(identity + received @ received.mH, signal)
        mse_weights = torch.linalg.inv(identity - receivers.mH @ signal)
        sum_rates = torch.linalg.det(mse_weights).real.log2().sum(-1).nan_to_num(0)
        effective = receivers.mH @ h
        targets = (effective.mH @ mse_weights).transpose(2, 3).flatten(3)
        # With the power limit folded into the noise, the multiplier has this closed form.
        multiplier = (receivers @ mse_weights * receivers.conj()).sum((2, 3, 4))[..., None, None]
        system = targets @ effective.flatten(2, 3) + multiplier * torch.eye(antennas)
        precoder = torch.linalg.solve(system, targets).unflatten(3, (users, ports)).transpose(2, 3)
        if step == WMMSE_STEPS:
            best = sum_rates.topk(WMMSE_FINALISTS, 0).indices
            precoder = precoder.take_along_dim(best[..., None, None, None], 0)
    return sum_rates.amax(0)


def compare(
    set_ups: list[tuple[ratorch.Scenes, int]], peer: Callable[[Tensor], Tensor], **options: Any
) -> Iterator[list[str]]:
    """Yield for each effort the mean and the lowest share of the peer, and the time for a cell."""
    best = []
    for effort in ("normal", "thorough"):
        values, seconds = [], 0.0
        for scenes, users in set_ups:
            began = time.process_time()
            solution = ratorch.solve(scenes, users=users, effort=effort, rotate="none", **options)
            seconds += time.process_time() - began
            assert solution.objective is not None
            values.append(solution.objective[::users])
            if effort == "normal":
                h = ratorch.Channel(scenes)(solution.tx, solution.rx) * scenes.snr().sqrt()
                best.append(peer(h.unflatten(0, (CELLS, users))))
        shares = torch.cat(values) / torch.cat(best)
        yield [
            effort,
            f"{shares.mean():.2%}",
            f"{shares.min():.2%}",
            rounded(1e3 * seconds / len(shares)),
        ]


def rows(seeds: range) -> Iterator[list[str]]:
    uplinks = [draw(seed, [4, 8, 12], 1) for seed in seeds]
    uplinks = [(scenes.reversed(), users) for scenes, users in uplinks]
    for row in compare(uplinks, best_on_off, direction="uplink", power_control=True):
        yield ["Uplink with power control", "Every on/off choice", *row]
    for name, user_counts, antennas in (
        ("one antenna", [4, 8, 12], 1),
        ("two antennas", [3, 4, 6], 2),
    ):
        downlinks = [draw(seed, user_counts, antennas) for seed in seeds]
        # The first solve loads the compiled kernels.
        ratorch.solve(downlinks[0][0], users=downlinks[0][1], rotate="none")
        for row in compare(downlinks, best_of_wmmse):
            yield [f"Downlink, {name} a user", f"{WMMSE_STARTS} WMMSE starts", *row]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set-ups", type=int, default=8)
    parser.add_argument("--first-seed", type=int, default=FIRST_TEST_SEED)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.set_ups)
    print_table(
        ("Sum rate", "Peer", "Effort", "Mean share", "Worst cell", "ms for a cell"), rows(seeds)
    )


if __name__ == "__main__":
    main()
