"""The scenes of a training, as a Lightning data module."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor
from torch.utils import data

from ratorch.errors import InputError, warn
from ratorch.io.scenarios.scenario import Scenario
from ratorch.model.scenes import Scenes, has_path
from ratorch.storage import PathLike
from ratorch.training.dataset import Dataset
from ratorch.training.overlap import among, digest_set
from ratorch.training.recipe import Recipe, Source
from ratorch.training.teacher import label, teach

_TRAIN, _VALIDATION, _BATCHES = range(3)
_VALIDATION_COUNT = 256


class Batch(NamedTuple):
    """Scenes, the teacher's ``(tx, rx)`` if any, the draw of the codes, the teacher's capacity."""

    scenes: Scenes
    labels: tuple[Tensor, Tensor] | None = None
    draw: int = 0
    capacity: Tensor | None = None


class SceneData(LightningDataModule):
    """Batches that depend on the recipe's seed and their own place in the training alone.

    A resumed training therefore sees the batches of an uninterrupted one.

    Args:
        folder: Where the labels that the recipe asks for are kept. All nodes must share it.
    """

    def __init__(self, recipe: Recipe, folder: PathLike) -> None:
        super().__init__()
        self.recipe, self.folder = recipe, Path(folder)
        self.prepare_data_per_node = False

    def prepare_data(self) -> None:
        # Lightning runs this in one process, so that only it labels.
        self.setup("fit")

    def setup(self, stage: str) -> None:
        if hasattr(self, "_digests"):
            return
        self._draws = [self._open(_TRAIN, *entry) for entry in enumerate(self.recipe.train)]
        self._validation = [
            self._open(_VALIDATION, *entry) for entry in enumerate(self.recipe.validation)
        ]
        self._refuse_linked()
        self._digests = digest_set(*(s.scenes for s in self._draws if isinstance(s, Batch)))
        self._check_scenes()

    def training_digests(self) -> frozenset[bytes]:
        """Digests of the training scenes that can be met again: all but those sampled anew."""
        self.setup("fit")
        return self._digests

    def train_dataloader(self) -> data.DataLoader[Batch]:
        processes = self.trainer.world_size if self.trainer else 1
        batches = _Lazy(self.recipe.batches_per_epoch * processes, self._training_batch)
        return _loader(batches, _Remaining(batches, self.trainer))

    def val_dataloader(self) -> list[data.DataLoader[Batch]]:
        return [_loader([source]) for source in self._validation]

    def _training_batch(self, index: int) -> Batch:
        # To overfit is to see the same batches in every epoch.
        overfit = getattr(self.trainer, "overfit_batches", 0)
        epoch = self.trainer.current_epoch if self.trainer and not overfit else 0
        rng = np.random.default_rng(self._seed(_BATCHES, epoch, index))
        weights = np.array([source.weight for source in self.recipe.train])
        source = self._draws[rng.choice(len(weights), p=weights / weights.sum())]
        size, seed = self.recipe.batch_size, int(rng.integers(2**62))
        if not isinstance(source, Batch):
            return self._unlabelled(source(size, seed), seed)
        rows = torch.from_numpy(rng.integers(len(source.scenes), size=size))
        if source.labels is None or source.capacity is None:
            return self._unlabelled(source.scenes[rows], seed)
        tx, rx = source.labels
        return Batch(source.scenes[rows], (tx[rows], rx[rows]), seed, source.capacity[rows])

    def _unlabelled(self, scenes: Scenes, seed: int) -> Batch:
        """The batch of scenes that came without labels. For matching, the teacher adds them."""
        if not self.recipe.losses.matching:
            return Batch(scenes, None, seed)
        # The labels serve once, for their paths, so their last digits are not worth the time.
        taught = teach(scenes.to(self._device()), ["annealed"], seed, max_iterations=2)
        return Batch(scenes, (taught["tx"], taught["rx"]), seed, taught["capacity"])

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
            scenario._require_links("training")
            if source.label_starts:
                folder = self.folder / f"{'train' if role == _TRAIN else 'validation'}-{index}"
                options = {
                    "count": source.count,
                    "source": source.scenes,
                    "seed": seed,
                    "device": self._device(),
                }
                return _labelled(label(scenario, folder, starts=source.label_starts, **options))  # type: ignore[arg-type]
            if source.scenes or scenario.scenes:
                return Batch(scenario.scenes_from(source.scenes, source.count))
            scenario.sample(0)
            sample = scenario.sample
        return Batch(sample(count, seed)) if count else sample

    def _refuse_linked(self) -> None:
        for role, sources in (("train", self._draws), ("validation", self._validation)):
            for index, source in enumerate(sources):
                scenes = source.scenes if isinstance(source, Batch) else source(1, 0)
                if scenes.tx.antenna_groups.is_linked or scenes.rx.antenna_groups.is_linked:
                    raise InputError(
                        f"{role}.{index} has linked antennas, but a network turns each by itself: "
                        "train without linked"
                    )

    def _check_scenes(self) -> None:
        """Say where the logged capacities would mislead."""
        if self.trainer and not self.trainer.is_global_zero:
            return
        for role, sources in (("train", self._draws), ("validation", self._validation)):
            for index, source in enumerate(sources):
                if not isinstance(source, Batch):
                    continue
                name, total = f"{role}.{index}", len(source.scenes)
                if pathless := int((~has_path(source.scenes)).sum()):
                    warn(f"{name}: {pathless} of {total} scenes have no path, and count as 0")
                if role == "validation" and (seen := among(source.scenes, self._digests).sum()):
                    warn(
                        f"{name}: {seen} of its {total} scenes are also trained on, so its "
                        "capacity is too good: validate on others"
                    )

    def _device(self) -> str:
        return str(self.trainer.strategy.root_device) if self.trainer else "cpu"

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


class _Remaining(data.DistributedSampler[int]):
    """This process's share of an epoch, from the batch that the trainer has come to.

    Lightning leaves a sampler of this class alone, and would shuffle any other.
    """

    def __init__(self, batches: _Lazy, trainer: Trainer | None) -> None:
        rank, processes = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        super().__init__(batches, processes, rank, shuffle=False)
        self.trainer = trainer

    def __iter__(self) -> Iterator[int]:
        # Lightning counts the batches before a stop, but does not pass over them. As this is a
        # generator, it asks only when the first batch is wanted, after a checkpoint was loaded.
        trainer = self.trainer
        first = trainer.fit_loop.batch_idx + 1 if trainer and trainer.training else 0
        yield from islice(super().__iter__(), first, None)


def _loader(batches: Any, sampler: _Remaining | None = None) -> data.DataLoader[Batch]:
    # A generator of its own keeps the loader from drawing on the global one.
    return data.DataLoader(
        batches, batch_size=None, sampler=sampler, collate_fn=_same, generator=torch.Generator()
    )


def _same(batch: Any) -> Any:
    return batch


def _labelled(dataset: Dataset) -> Batch:
    return Batch(dataset.scenes, (dataset.tx, dataset.rx), capacity=dataset.capacity)
