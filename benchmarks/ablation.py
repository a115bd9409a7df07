"""Compares short trainings that differ in one thing: the teacher, the loss, or the network.

python -m benchmarks.ablation [losses] [fast] [default]

losses: each loss by itself, and two cuts to the network.
fast, default: one epoch of that recipe, with the teacher's labels and without them.

Choices of design rest on these figures, so they come from fresh scenes and never from the benchmark
sets.
"""

import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import torch
from torch import Tensor

import ratorch
from benchmarks.report import print_table
from ratorch.nn import features

FOLDER = Path("runs/ablation")
FRESH_SEED = 2 * 10**6
NO_POSITIONS = "Capacity only, no positions"
# Changes to the recipe ``ablation``.
VARIANTS = {
    "Imitation only": {"losses.capacity": 0, "losses.imitation": 1},
    "Matching only": {"losses.capacity": 0, "losses.matching": 2},
    "Capacity only": {},
    "Capacity and matching": {"losses.matching": 2},
    "Capacity only, one round": {"network.rounds": 1},
    NO_POSITIONS: {},
}
# Changes to one epoch of each shipped recipe. In ``fast``, both variants see the same batches.
# In ``default``, the teacher labels every batch, so without it there is time for more steps.
TEACHER_VARIANTS = {
    "fast": {"With the teacher": {}, "Without": {"losses.imitation": 0, "losses.teacher": 0}},
    "default": {
        "With the teacher": {"batches_per_epoch": 300},
        "With five times its weight": {"batches_per_epoch": 300, "losses.matching": 10},
        "Without": {"batches_per_epoch": 410, "losses.matching": None, "losses.teacher": 0},
    },
}


def fresh_sets() -> dict[str, list[ratorch.Scenes]]:
    """Sample set-ups like those of the default recipe, from seeds that no training uses."""
    sources = ratorch.Recipe.load("default").train
    ranges = [source.synthetic for source in sources if source.synthetic]
    city = next(entry for entry in ranges if entry.kind == "city")
    wide = [entry for entry in ranges if entry.kind == "anywhere"] * 3
    return {
        "Narrow": [ratorch.Scenario.load("narrow").sample(96, FRESH_SEED)],
        "City": [city.sample(96, FRESH_SEED)],
        "Wide": [entry.sample(4, FRESH_SEED + index) for index, entry in enumerate(wide)],
    }


def share(set_ups: list[ratorch.Scenes], init: object, **limits: int) -> float:
    """Return AO's mean capacity as a share of the default solver's, averaged over ``set_ups``."""
    shares = []
    for scenes in set_ups:
        capacity = ratorch.solve(scenes, "ao", init, **limits).capacity.mean()
        shares.append(capacity / ratorch.solve(scenes).capacity.mean())
    return torch.stack(shares).mean().item()


def hide_positions():
    """Return a context in which the network sees every antenna at the centre of its panel."""
    position_features = features.position_features

    def at_centre(offsets: Tensor) -> tuple[Tensor, Tensor]:
        return position_features(torch.zeros_like(offsets))

    return patch.object(features, "position_features", at_centre)


def compare_losses() -> Iterator[list[str]]:
    recipe = ratorch.Recipe.load("ablation")
    (source,) = recipe.train
    narrow = ratorch.Scenario.load(source.scenario)
    ratorch.label(
        narrow, FOLDER / "labels", count=source.count, starts=source.label_starts, seed=10**6
    )
    recipe = recipe.with_values({"train": [{"dataset": str(FOLDER / "labels")}]})
    fresh = fresh_sets()["Narrow"]
    for index, (name, changes) in enumerate(VARIANTS.items()):
        with hide_positions() if name == NO_POSITIONS else nullcontext():
            network = ratorch.train(recipe.with_values(changes), FOLDER / str(index))
            with torch.no_grad():
                one_draw = share(fresh, network(fresh[0]), max_iterations=0)
            shares = (one_draw, share(fresh, network, max_iterations=0), share(fresh, network))
        yield [name, *(f"{value:.1%}" for value in shares)]


def compare_teacher(recipe_name: str) -> Iterator[list[str]]:
    fresh, folder = fresh_sets(), FOLDER / "timed"
    for seed in (1, 2):
        for name, changes in TEACHER_VARIANTS[recipe_name].items():
            recipe = ratorch.Recipe.load(recipe_name).with_values(
                changes | {"seed": seed, "trainer.max_epochs": 1}
            )
            shutil.rmtree(folder, ignore_errors=True)
            began = time.process_time()
            network = ratorch.train(recipe, folder)
            seconds = time.process_time() - began
            shares = [share(set_ups, network, max_iterations=0) for set_ups in fresh.values()]
            yield [name, str(seed), f"{seconds:.0f}", *(f"{value:.2%}" for value in shares)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    for section in sys.argv[1:] or ["losses", *TEACHER_VARIANTS]:
        if section == "losses":
            print_table(("Training", "One draw", "Best of 8 draws", "Then AO"), compare_losses())
        else:
            header = (f"Recipe `{section}`", "Seed", "CPU seconds", *fresh_sets())
            print_table(header, compare_teacher(section))
