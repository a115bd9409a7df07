"""Short trainings that differ in one thing: the loss, or what breaks the antennas' symmetry.

python -m benchmarks.ablation
"""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import torch
from torch import Tensor

import ratorch
from benchmarks import sets
from benchmarks.report import print_table
from ratorch.model.link import Side
from ratorch.starts import features
from ratorch.starts.features import _identity

FOLDER = Path("runs/ablation")
VARIANTS = {
    "Teacher only": {"losses.capacity": 0, "losses.imitation": 1},
    "Capacity only": {"losses.imitation": 0},
    "Both": {},
    "Capacity only, one round": {"losses.imitation": 0, "network.rounds": 1},
    "Capacity only, no positions": {"losses.imitation": 0},
}


def without_positions(side: Side, places: Tensor) -> tuple[Tensor, Tensor]:
    return _identity(replace(side, offsets=0 * side.offsets), places)


def rows() -> Iterator[list[str]]:
    recipe = ratorch.Recipe.load("ablation")
    (source,) = recipe.train
    narrow = ratorch.Scenario.load(source.scenario)
    ratorch.label(
        narrow, FOLDER / "labels", count=source.count, starts=source.label_starts, seed=10**6
    )
    recipe = recipe.with_values({"train": [{"dataset": str(FOLDER / "labels")}]})
    scenes, expected = sets.load("narrow")
    for index, (name, changes) in enumerate(VARIANTS.items()):
        blind = "positions" in name
        with patch.object(features, "_identity", without_positions) if blind else nullcontext():
            network = ratorch.train(recipe.with_values(changes), FOLDER / str(index))
            with torch.no_grad():
                one = ratorch.solve(scenes, init=network(scenes), max_iterations=0)
            history = ratorch.solve(scenes, "ao", network, history=True).history
        stages = (one.capacity, history[:, 0], history[:, -1])
        yield [
            name,
            *(f"{stage.mean() / expected['best_capacity'].mean():.1%}" for stage in stages),
        ]


if __name__ == "__main__":
    print_table(("Training", "One draw", "Best of 8 draws", "Then AO"), rows())
