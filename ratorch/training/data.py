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
from ratorch.training.teacher import label, run_teacher

# The first key of each independent stream of random numbers.
_STREAMS = {"train": 0, "validation": 1, "batches": 2}
_DEFAULT_VALIDATION_COUNT = 256


class Batch(NamedTuple):
    """Scenes for one step of a training or a validation.

    Attributes:
        labels: The teacher's boresights ``(tx, rx)``, if there are any.
        draw: The seed of the network's random codes.
        capacity: ``[B]`` the capacity at the labels [bit/s/Hz].
    """

    scenes: Scenes
    labels: tuple[Tensor, Tensor] | None = None
    draw: int = 0
    capacity: Tensor | None = None


_OpenSource = Batch | Callable[[int, int], Scenes]
"""All scenes of a finite source, or a function from a count and a seed to fresh scenes."""


class SceneData(LightningDataModule):
    """Gives batches that depend only on the recipe's seed and on their place in the training.

    A resumed training therefore sees the batches of an uninterrupted one.

    Args:
        folder: Where the labels that the recipe asks for are kept. All nodes must share it.
    """

    def __init__(self, recipe: Recipe, folder: PathLike) -> None:
        super().__init__()
        self.recipe, self.folder = recipe, Path(folder)
        self.prepare_data_per_node = False

    def prepare_data(self) -> None:
        # Lightning runs this in one process, so that only that one labels.
        self.setup("fit")

    def setup(self, stage: str) -> None:
        if hasattr(self, "_digests"):
            return
        self._sources = {
            role: [self._open(role, index, source) for index, source in enumerate(sources)]
            for role, sources in (
                ("train", self.recipe.train),
                ("validation", self.recipe.validation),
            )
        }
        self._refuse_linked_antennas()
        finite = [source.scenes for source in self._sources["train"] if isinstance(source, Batch)]
        self._digests = digest_set(*finite)
        if self.trainer is None or self.trainer.is_global_zero:
            self._warn_of_misleading_scenes()

    def training_digests(self) -> frozenset[bytes]:
        """Return the digests of the training scenes that can recur: all but the fresh ones."""
        self.setup("fit")
        return self._digests

    def train_dataloader(self) -> data.DataLoader[Batch]:
        processes = self.trainer.world_size if self.trainer else 1
        batches = _LazyBatches(self.recipe.batches_per_epoch * processes, self._training_batch)
        return _loader(batches, _ResumingSampler(batches, self.trainer))

    def val_dataloader(self) -> list[data.DataLoader[Batch]]:
        return [_loader([source]) for source in self._sources["validation"]]

    def _training_batch(self, index: int) -> Batch:
        # Lightning's overfit_batches asks for the same batches in every epoch.
        overfit = getattr(self.trainer, "overfit_batches", 0)
        epoch = self.trainer.current_epoch if self.trainer and not overfit else 0
        rng = np.random.default_rng(self._seed("batches", epoch, index))
        weights = np.array([source.weight for source in self.recipe.train])
        chosen = rng.choice(len(weights), p=weights / weights.sum())
        source = self._sources["train"][chosen]
        size = self.recipe.train[chosen].batch_size or self.recipe.batch_size
        seed = int(rng.integers(2**62))
        if not isinstance(source, Batch):
            return self._batch_without_labels(source(size, seed), seed)
        rows = torch.from_numpy(rng.integers(len(source.scenes), size=size))
        if source.labels is None or source.capacity is None:
            return self._batch_without_labels(source.scenes[rows], seed)
        tx, rx = source.labels
        return Batch(source.scenes[rows], (tx[rows], rx[rows]), seed, source.capacity[rows])

    def _batch_without_labels(self, scenes: Scenes, seed: int) -> Batch:
        """Make a batch of unlabelled scenes. For the matching loss, the teacher labels them now."""
        if not self.recipe.losses.matching:
            return Batch(scenes, None, seed)
        # These labels serve once, and only to show which paths to take. Two iterations suffice.
        labels = run_teacher(scenes.to(self._device()), ["annealed"], seed, max_iterations=2)
        return Batch(scenes, (labels["tx"], labels["rx"]), seed, labels["capacity"])

    def _open(self, role: str, index: int, source: Source) -> _OpenSource:
        """Read, sample or label the source at ``index`` of the recipe's section ``role``."""
        if source.dataset:
            return _as_batch(Dataset.load(source.dataset))
        seed = self._seed(role, index)
        if source.synthetic:
            sample = source.synthetic.sample
        else:
            scenario = Scenario.load(str(source.scenario))
            scenario.require_links("training")
            if source.label_starts:
                dataset = label(
                    scenario,
                    self.folder / f"{role}-{index}",
                    count=source.count,
                    source=source.scenes,
                    seed=seed,
                    starts=source.label_starts,
                    device=self._device(),
                )
                return _as_batch(dataset)
            if source.scenes or scenario.scenes:
                return Batch(scenario.scenes_from(source.scenes, source.count))
            # A scenario that cannot be sampled should fail now, and not in the first step.
            scenario.sample(0)
            sample = scenario.sample
        count = source.count or (_DEFAULT_VALIDATION_COUNT if role == "validation" else None)
        return Batch(sample(count, seed)) if count else sample

    def _named_sources(self) -> Iterator[tuple[str, _OpenSource]]:
        for role, sources in self._sources.items():
            for index, source in enumerate(sources):
                yield f"{role}.{index}", source

    def _refuse_linked_antennas(self) -> None:
        for name, source in self._named_sources():
            scenes = source.scenes if isinstance(source, Batch) else source(1, 0)
            if scenes.tx.antenna_groups.is_linked or scenes.rx.antenna_groups.is_linked:
                raise InputError(
                    f"{name} has linked antennas, but a network turns each by itself: "
                    "train without linked"
                )

    def _warn_of_misleading_scenes(self) -> None:
        for name, source in self._named_sources():
            if not isinstance(source, Batch):
                continue
            total = len(source.scenes)
            if pathless := int((~has_path(source.scenes)).sum()):
                warn(f"{name}: {pathless} of {total} scenes have no path, and count as 0")
            if not name.startswith("validation"):
                continue
            if trained := among(source.scenes, self._digests).sum():
                warn(
                    f"{name}: {trained} of its {total} scenes are also trained on, so its "
                    "capacity is too good: validate on others"
                )

    def _device(self) -> str:
        return str(self.trainer.strategy.root_device) if self.trainer else "cpu"

    def _seed(self, stream: str, *keys: int) -> int:
        sequence = np.random.SeedSequence(self.recipe.seed, spawn_key=(_STREAMS[stream], *keys))
        return int(sequence.generate_state(1, np.uint64)[0] >> 2)


class _LazyBatches(data.Dataset[Batch]):
    """Makes each batch when it is asked for."""

    def __init__(self, length: int, make_batch: Callable[[int], Batch]) -> None:
        self.length, self.make_batch = length, make_batch

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Batch:
        return self.make_batch(index)


class _ResumingSampler(data.DistributedSampler[int]):
    """Gives this process's share of an epoch, from the batch at which the training stopped.

    Lightning leaves a ``DistributedSampler`` alone, and would shuffle any other sampler.
    """

    def __init__(self, batches: _LazyBatches, trainer: Trainer | None) -> None:
        rank, processes = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        super().__init__(batches, processes, rank, shuffle=False)
        self.trainer = trainer

    def __iter__(self) -> Iterator[int]:
        # Lightning counts the batches before a stop, but does not skip them. This is a generator,
        # so it reads the count only when the first batch is wanted, after a checkpoint was loaded.
        trainer = self.trainer
        first = trainer.fit_loop.batch_idx + 1 if trainer and trainer.training else 0
        yield from islice(super().__iter__(), first, None)


def _loader(batches: Any, sampler: _ResumingSampler | None = None) -> data.DataLoader[Batch]:
    # Without a generator, the loader would advance the global one.
    return data.DataLoader(
        batches, batch_size=None, sampler=sampler, collate_fn=_identity, generator=torch.Generator()
    )


def _identity(batch: Any) -> Any:
    return batch


def _as_batch(dataset: Dataset) -> Batch:
    return Batch(dataset.scenes, (dataset.tx, dataset.rx), capacity=dataset.capacity)
