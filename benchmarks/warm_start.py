"""The shipped network on the benchmark scenes, and on set-ups that it never trained on.

python -m benchmarks.warm_start
"""

from collections.abc import Iterator

import ratorch
from benchmarks import sets
from benchmarks.report import print_table

# Transmit shape, receive shape, scatterers, directivity.
UNSEEN = [
    ([3, 5], [3, 5], 5, 6),
    ([5, 5], [5, 5], 9, 10),
    ([2, 7], [5, 5], 7, 20),
    ([3, 5], [2, 7], 20, 10),
    ([8, 8], [8, 8], 9, 6),
]


def benchmark_sets() -> Iterator[list[str]]:
    for name in sets.SCENARIOS:
        scenes, expected = sets.load(name)
        best, published = expected["best_capacity"].mean(), expected["ao_capacity"].mean()
        means = ratorch.solve(scenes, "ao", "learned", history=True).history.mean(0)
        shares = (means[0] / best, means[1] / published, means[-1] / best)
        yield [f"`{name}`", *(f"{share:.3%}" for share in shares)]


def unseen_set_ups() -> Iterator[list[str]]:
    for tx, rx, count, directivity in UNSEEN:
        changes = {"tx.shape": tx, "rx.shape": rx, "scatterers.count": count}
        changes |= dict.fromkeys(("tx.directivity", "rx.directivity"), directivity)
        scenes = ratorch.Scenario.load("narrow").with_values(changes).sample(48, seed=10**6)
        learned = ratorch.solve(scenes, "ao", "learned", history=True).history.mean(0)
        upright, spread = (
            ratorch.solve(scenes, "ao", i).capacity.mean() for i in ("upright", "spread")
        )
        gains = (learned[0] / upright, learned[-1] / upright, learned[-1] / spread)
        arrays = "{}x{}, {}x{}".format(*tx, *rx)
        yield [arrays, str(count), str(directivity), *(f"{gain - 1:+.1%}" for gain in gains)]


if __name__ == "__main__":
    print_table(
        (
            "Set",
            "Alone, of best known",
            "+ one AO iteration, of published AO",
            "+ AO, of best known",
        ),
        benchmark_sets(),
    )
    print_table(
        (
            "Arrays",
            "Scatterers",
            "p",
            "Alone, over upright + AO",
            "+ AO, over upright + AO",
            "+ AO, over spread + AO",
        ),
        unseen_set_ups(),
    )
