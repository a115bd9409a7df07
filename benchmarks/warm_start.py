"""The shipped network and the teacher on the benchmark scenes, and on set-ups held out.

python -m benchmarks.warm_start
"""

from collections.abc import Iterator
from tempfile import TemporaryDirectory

import torch
from torch import Tensor

import ratorch
from benchmarks import sets
from benchmarks.report import print_table
from ratorch.bundled_files import BASE_WEIGHTS

# Transmit shape, receive shape, scatterers, directivity.
UNSEEN = [
    ([3, 5], [3, 5], 5, 6),
    ([5, 5], [5, 5], 9, 10),
    ([2, 7], [5, 5], 7, 20),
    ([3, 5], [2, 7], 20, 10),
    ([8, 8], [8, 8], 9, 6),
]


def shares_by_stage(name: str, init: object, **limits: int) -> Tensor:
    """Shares of the best known at the start, after one iteration of AO and at its end.

    For ``wide``, these are means over its set-ups.
    """
    if name == "wide":
        set_ups = [(set_up.scenes, set_up.best) for set_up in sets.load_wide()]
    else:
        scenes, expected = sets.load(name)
        set_ups = [(scenes, expected["best_capacity"])]
    shares = []
    for scenes, best in set_ups:
        means = ratorch.solve(scenes, "ao", init, history=True, **limits).history.mean(0)
        shares.append(means[[0, min(1, len(means) - 1), -1]] / best.mean())
    return torch.stack(shares).mean(0)


def share_of_best(name: str, init: object) -> float:
    """That of the start alone."""
    return shares_by_stage(name, init, max_iterations=0)[0].item()


def benchmark_sets() -> Iterator[list[str]]:
    base, phase_free = ratorch.load_network(BASE_WEIGHTS), ratorch.load_network()
    phase_free.channel_round = None
    for name in (*sets.SCENARIOS, "wide"):
        shares = shares_by_stage(name, "learned").tolist()
        shares += [share_of_best(name, init) for init in (phase_free, base, "annealed")]
        yield [f"`{name}`", *(f"{share:.2%}" for share in shares)]


def teacher() -> Iterator[list[str]]:
    for name, scenario in sets.SCENARIOS.items():
        source = name if name == "canyon" else sets.FOLDER / f"{name}.npz"
        best, shares = sets.load(name)[1]["best_capacity"].mean(), []
        for starts in (1, 4):
            with TemporaryDirectory() as folder:
                setup = ratorch.Scenario.load(scenario)
                labels = ratorch.label(setup, folder, source=source, starts=starts)
            shares.append(labels.capacity.mean() / best)
        yield [f"`{name}`", *(f"{share:.2%}" for share in shares)]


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
    stages = ("Alone", "+ one AO iteration", "+ AO", "Without channel rounds", "Base", "Annealed")
    print_table(("Set", *stages), benchmark_sets())
    print_table(("Set", "Labels, one start", "Labels, four starts"), teacher())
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
