"""Networks of several base stations: the default search beside Adam, and its cost by size.

python -m benchmarks.networks [--set-ups 6] [--first-seed 1000]
"""

import argparse
import math
import random
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import ratorch
from benchmarks.adam import maximise_with_adam
from benchmarks.draws import FIRST_TEST_SEED
from benchmarks.report import print_table, rounded, timed
from ratorch.model import cap

ADAM_RUNS, ADAM_STEPS, ADAM_RATE = 24, 600, 0.05
SIZES = ((2, 2), (3, 4), (4, 8), (8, 8), (16, 16))


def draw_networks(
    seed: int, count: int = 8, stations: int = 3, users: int = 4, **keys: Any
) -> ratorch.Scenes:
    """Draw a set-up with its stations on a circle around the users, and ``count`` networks."""
    draw = random.Random(seed)
    radius, turn = draw.uniform(50, 120), draw.uniform(0, 1)
    angles = [2 * math.pi * (station + turn) / stations for station in range(stations)]
    values = {
        "stations": [
            {"position_m": [radius * math.cos(a), radius * math.sin(a), draw.uniform(6, 25)]}
            for a in angles
        ],
        "users.count": users,
        "tx.shape": draw.choice([[1, 2], [2, 2], [2, 2], [1, 4], [2, 3]]),
        "tx.directivity": draw.choice([1, 2, 4, 8]),
        "tx.max_zenith_deg": draw.choice([30, 45, 60, 90]),
        "power_dbm": draw.uniform(-5, 25),
        "scatterers.count": draw.choice([2, 6, 12]),
    }
    return ratorch.Scenario.load("cell-free").with_values(values | keys).sample(count, seed=seed)


def in_turn(stations: int, users: int) -> list[int]:
    """Assign the users to the stations in turn, as the argument ``serving``."""
    return [user % stations for user in range(users)]


def adam(scenes: ratorch.Scenes, stations: int, users: int, serving: Any, seed: int) -> Tensor:
    """Return the best sum rate that one Adam run on boresights and precoders meets."""
    random_numbers, count = torch.Generator().manual_seed(seed), len(scenes) // stations // users
    link, antennas, upright = scenes.snr_link(), scenes.tx.count, cap.normal(scenes.device)
    boresights = cap.sample((count, stations, antennas), scenes.tx.max_zenith, random_numbers)
    shape = count, stations, antennas, users
    precoder = torch.randn(shape, generator=random_numbers, dtype=torch.complex128) / antennas
    serves = torch.ones(stations, 1, users)
    if serving != "joint":
        serves = (torch.arange(stations)[:, None] == torch.tensor(serving))[:, None]

    def sum_rate(boresights: Tensor, precoder: Tensor) -> Tensor:
        tx = boresights.repeat_interleave(users, 1).flatten(0, 1)
        h = link.channel(tx, upright.expand(len(tx), 1, 3)).view(count, stations, users, antennas)
        sent = precoder * serves
        sent = sent / torch.linalg.matrix_norm(sent, keepdim=True).clamp_min(1)
        received = (h @ sent).sum(1).abs().square()
        total = 1 + received.sum(-1)
        return (total / (total - received.diagonal(dim1=1, dim2=2))).log2().sum(-1)

    max_zenith = scenes.tx.max_zenith
    return maximise_with_adam(sum_rate, boresights, precoder, max_zenith, ADAM_STEPS, ADAM_RATE)


def best_of_adam(scenes: ratorch.Scenes, **network: Any) -> Tensor:
    return torch.stack([adam(scenes, **network, seed=seed) for seed in range(ADAM_RUNS)]).amax(0)


def sum_rates(scenes: ratorch.Scenes, **options: Any) -> Tensor:
    values = ratorch.solve(scenes, **options).objective
    assert values is not None
    return values[:: options["stations"] * options["users"]]


def beside_adam(seeds: range) -> Iterator[list[str]]:
    for name, serving in (("Joint", "joint"), ("One station a user", in_turn(3, 4))):
        network = {"stations": 3, "users": 4, "serving": serving}
        shares, lowest, seconds, adam_seconds = [], [], 0.0, 0.0
        for scenes in map(draw_networks, seeds):
            values, elapsed = timed(partial(sum_rates, scenes, **network))
            peer, peer_elapsed = timed(partial(best_of_adam, scenes, **network))
            shares.append(float(values.mean() / peer.mean()))
            lowest.append(float((values / peer).min()))
            seconds, adam_seconds = seconds + elapsed, adam_seconds + peer_elapsed
        quality = sum(shares) / len(shares), min(shares), min(lowest)
        yield [name, *(f"{share:.1%}" for share in quality), f"1/{adam_seconds / seconds:.0f}"]


def cost(seed: int) -> Iterator[list[str]]:
    for stations, users in SIZES:
        count, row = max(128 // (stations * users), 1), [f"{stations}", f"{users}"]
        scenes = draw_networks(seed, count, stations, users, **{"tx.shape": [2, 2]})
        size = {"stations": stations, "users": users}
        for work in (
            partial(sum_rates, scenes, **size),
            partial(sum_rates, scenes, **size, serving=in_turn(stations, users)),
            partial(sum_rates, scenes.reversed(), **size, direction="uplink"),
        ):
            row.append(rounded(1e3 * timed(work)[1] / count))
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set-ups", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=FIRST_TEST_SEED)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.set_ups)
    shares = ("Mean, of Adam's best", "Worst set-up", "Worst network")
    print_table(("Downlink", *shares, "Time over Adam's"), beside_adam(seeds))
    times = ("Joint (ms)", "One station a user (ms)", "Uplink (ms)")
    print_table(("Stations", "Users", *times), cost(seeds[0]))


if __name__ == "__main__":
    main()
