"""Short trainings that differ in one thing: the teacher, the loss, or what tells antennas apart.

Choices rest on these figures, so they come from fresh scenes and not from the benchmark sets.

python -m benchmarks.ablation
"""

import shutil
import time
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import torch
from torch import Tensor

import ratorch
from benchmarks.report import print_table
from ratorch.model.link import Side
from ratorch.nn.features import _identity
from ratorch.solvers.initialisers import features

FOLDER = Path("runs/ablation")
FRESH_SEED = 2 * 10**6
VARIANTS = {
    "Imitation only": {"losses.capacity": 0, "losses.imitation": 1},
    "Matching only": {"losses.capacity": 0, "losses.matching": 2},
    "Capacity only": {},
    "Capacity and matching": {"losses.matching": 2},
    "Capacity only, one round": {"network.rounds": 1},
    "Capacity only, no positions": {},
}
# The default recipe, cut short. Without the teacher, the same time buys more batches.
AT_EQUAL_COST = {
    "With the teacher": {"batches_per_epoch": 300},
    "With five times its weight": {"batches_per_epoch": 300, "losses.matching": 10},
    "Without": {"batches_per_epoch": 410, "losses.matching": None},
}


def fresh_sets() -> dict[str, list[ratorch.Scenes]]:
    """Set-ups like those of the default recipe, which no training draws."""
    synthetic = [own.synthetic for own in ratorch.Recipe.load("default").train if own.synthetic]
    city = next(own for own in synthetic if own.kind == "city")
    wide = [own for own in synthetic if own.kind == "anywhere"] * 3
    return {
        "Narrow": [ratorch.Scenario.load("narrow").sample(96, FRESH_SEED)],
        "City": [city.sample(96, FRESH_SEED)],
        "Wide": [own.sample(4, FRESH_SEED + index) for index, own in enumerate(wide)],
    }


def share(set_ups: list[ratorch.Scenes], init: object, **limits: int) -> float:
    """The mean over ``set_ups`` of the mean capacity, as a share of the default solver's."""
    shares = [
        ratorch.solve(own, "ao", init, **limits).capacity.mean()
        / ratorch.solve(own).capacity.mean()
        for own in set_ups
    ]
    return torch.stack(shares).mean().item()


def without_positions(side: Side, places: Tensor) -> tuple[Tensor, Tensor]:
    return _identity(replace(side, offsets=0 * side.offsets), places)


def by_loss() -> Iterator[list[str]]:
    recipe = ratorch.Recipe.load("ablation")
    (source,) = recipe.train
    narrow = ratorch.Scenario.load(source.scenario)
    ratorch.label(
        narrow, FOLDER / "labels", count=source.count, starts=source.label_starts, seed=10**6
    )
    recipe = recipe.with_values({"train": [{"dataset": str(FOLDER / "labels")}]})
    fresh = fresh_sets()["Narrow"]
    for index, (name, changes) in enumerate(VARIANTS.items()):
        blind = "positions" in name
        with patch.object(features, "_identity", without_positions) if blind else nullcontext():
            network = ratorch.train(recipe.with_values(changes), FOLDER / str(index))
            with torch.no_grad():
                one = share(fresh, network(fresh[0]), max_iterations=0)
            shares = (one, share(fresh, network, max_iterations=0), share(fresh, network))
        yield [name, *(f"{own:.1%}" for own in shares)]


def at_equal_cost() -> Iterator[list[str]]:
    fresh, folder = fresh_sets(), FOLDER / "timed"
    for seed in (1, 2):
        for name, changes in AT_EQUAL_COST.items():
            recipe = ratorch.Recipe.load("default").with_values(
                changes | {"seed": seed, "trainer.max_epochs": 1}
            )
            shutil.rmtree(folder, ignore_errors=True)
            began = time.process_time()
            network = ratorch.train(recipe, folder)
            seconds = time.process_time() - began
            shares = (share(own, network, max_iterations=0) for own in fresh.values())
            yield [name, str(seed), f"{seconds:.0f}", *(f"{own:.2%}" for own in shares)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    print_table(("Training", "One draw", "Best of 8 draws", "Then AO"), by_loss())
    print_table(("Training", "Seed", "CPU seconds", *fresh_sets()), at_equal_cost())
