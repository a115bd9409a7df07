"""The scenes of a training, as a Lightning data module."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils import data

from ratorch.files.scenarios.scenario import Scenario
from ratorch.learn.dataset import Dataset
from ratorch.learn.recipe import Recipe, Source
from ratorch.learn.teacher import label
from ratorch.model.scenes import Scenes
from ratorch.storage import PathLike

_TRAIN, _VALIDATION, _BATCHES = range(3)
_VALIDATION_COUNT = 256


class Batch(NamedTuple):
    """Scenes, the teacher's ``(tx, rx)`` if it has any, and the draw of the antennas' codes."""

    scenes: Scenes
    labels: tuple[Tensor, Tensor] | None = None
    draw: int = 0


class SceneData(LightningDataModule):
    """Batches that depend on the recipe's seed and their own place in the training alone.

    A resumed training therefore sees the batches of an uninterrupted one.

    Args:
        folder: Where the labels that the recipe asks for are kept.
    """

    def __init__(self, recipe: Recipe, folder: PathLike) -> None:
        super().__init__()
        self.recipe, self.folder = recipe, Path(folder)

    def prepare_data(self) -> None:
        # Lightning runs this in one process, so that only it labels.
        self.setup("fit")

    def setup(self, stage: str) -> None:
        if hasattr(self, "_draws"):
            return
        self._draws = [self._open(_TRAIN, *entry) for entry in enumerate(self.recipe.train)]
        self._validation = [
            self._open(_VALIDATION, *entry) for entry in enumerate(self.recipe.validation)
        ]

    def train_dataloader(self) -> data.DataLoader[Batch]:
        trainer = self.trainer
        epoch, processes = (trainer.current_epoch, trainer.world_size) if trainer else (0, 1)
        length = self.recipe.batches_per_epoch * processes
        return _loader(_Lazy(length, partial(self._training_batch, epoch)))

    def val_dataloader(self) -> list[data.DataLoader[Batch]]:
        return [_loader(_Lazy(1, partial(_whole, source))) for source in self._validation]

    def _training_batch(self, epoch: int, index: int) -> Batch:
        rng = np.random.default_rng(self._seed(_BATCHES, epoch, index))
        weights = np.array([source.weight for source in self.recipe.train])
        source = self._draws[rng.choice(len(weights), p=weights / weights.sum())]
        size, seed = self.recipe.batch_size, int(rng.integers(2**62))
        if isinstance(source, Batch):
            rows = torch.from_numpy(rng.integers(len(source.scenes), size=size))
            labels = source.labels and (source.labels[0][rows], source.labels[1][rows])
            return Batch(source.scenes[rows], labels, seed)
        return Batch(source(size, seed), None, seed)

    def _open(self, role: int, index: int, source: Source) -> Batch | Callable[[int, int], Scenes]:
        """All scenes of a source, or the function that samples it if it has no end."""
        seed = self._seed(role, index)
        if source.dataset:
            return _labelled(Dataset.load(source.dataset))
        count = source.count or (_VALIDATION_COUNT if role == _VALIDATION else None)
        if source.synthetic:
            sample = source.synthetic.sample
        else:
            scenario = Scenario.load(str(source.scenario))
            if source.label_starts:
                folder = self.folder / f"{'train' if role == _TRAIN else 'validation'}-{index}"
                options = {"count": source.count, "source": source.scenes, "seed": seed}
                return _labelled(label(scenario, folder, starts=source.label_starts, **options))  # type: ignore[arg-type]
            if source.scenes or scenario.scenes:
                return Batch(scenario.scenes_from(source.scenes, source.count))
            scenario.sample(0)
            sample = scenario.sample
        return Batch(sample(count, seed)) if count else sample

    def _seed(self, *place: int) -> int:
        sequence = np.random.SeedSequence(self.recipe.seed, spawn_key=place)
        return int(sequence.generate_state(1, np.uint64)[0] >> 2)


class _Lazy(data.Dataset[Batch]):
    def __init__(self, length: int, make: Callable[[int], Batch]) -> None:
        self.length, self.make = length, make

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Batch:
        return self.make(index)


def _loader(batches: _Lazy) -> data.DataLoader[Batch]:
    # A generator of its own keeps the loader from drawing on the global one.
    return data.DataLoader(batches, batch_size=None, collate_fn=_same, generator=torch.Generator())


def _same(batch: Any) -> Any:
    return batch


def _whole(source: Any, index: int) -> Batch:
    return source


def _labelled(dataset: Dataset) -> Batch:
    return Batch(dataset.scenes, (dataset.tx, dataset.rx))
