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
from ratorch.io.codebooks import read_codebook
from ratorch.io.scenarios.scenario import Scenario
from ratorch.model.scenes import Scenes, has_path
from ratorch.storage import PathLike
from ratorch.tasks.omitted_arguments import remembered_task
from ratorch.tasks.task import Task
from ratorch.training.dataset import Dataset
from ratorch.training.observation import (
    Observe,
    check_function,
    observed_scenes,
    warn_if_errors_repeat,
)
from ratorch.training.overlap import among, digest_set
from ratorch.training.recipe import Recipe, Source
from ratorch.training.task_solver import TaskSolver
from ratorch.training.tasks import arrange, load_task, require_same_for_all, scenario_for
from ratorch.training.teacher import label, run_teacher

# The first key of each independent stream of random numbers.
_STREAMS = {"train": 0, "validation": 1, "batches": 2, "errors": 3}
# How many problems validate by default. Any task but a link's capacity needs a solve for each.
_VALIDATION_LINKS, _VALIDATION_PROBLEMS = 256, 64


class Batch(NamedTuple):
    """Scenes for one step of a training or a validation.

    Attributes:
        scenes: The true ones, in the direction of the task.
        labels: The teacher's boresights ``(tx, rx)``, if there are any.
        draw: The seed of the network's random codes.
        capacity: ``[B]`` the capacity at the labels [bit/s/Hz].
        observed: The scenes that the network sees, if they are not the true ones.
        solver: That of the task.
    """

    scenes: Scenes
    labels: tuple[Tensor, Tensor] | None = None
    draw: int = 0
    capacity: Tensor | None = None
    observed: Scenes | None = None
    solver: TaskSolver = TaskSolver(Task())

    @property
    def seen(self) -> Scenes:
        """The scenes that the network sees."""
        return self.scenes if self.observed is None else self.observed


class _OpenSource(NamedTuple):
    """A source of a recipe, ready to give batches.

    Attributes:
        content: All its scenes, or a function from a count of cells and a seed to fresh ones.
        task: None for synthetic scenes, whose cells differ from batch to batch.
    """

    content: Batch | Callable[[int, int], Scenes]
    task: Task | None
    observe: Observe | None


class SceneData(LightningDataModule):
    """Gives batches that depend only on the recipe's seed and on their place in the training.

    A resumed training therefore sees the batches of an uninterrupted one.

    Args:
        folder: Where the labels that the recipe asks for are kept. All nodes must share it.
        task: It and the arguments below are those of :func:`train`.
    """

    def __init__(
        self,
        recipe: Recipe,
        folder: PathLike,
        *,
        task: Task | None = None,
        observe: Observe | None = None,
        codebook: Any = None,
    ) -> None:
        super().__init__()
        check_function("observe", observe, "scenes")
        self.recipe, self.folder, self.observe = recipe, Path(folder), observe
        self.task = load_task(recipe.task if task is None else task)
        self.codebook = codebook
        if codebook is None and recipe.codebook:
            self.codebook = read_codebook(recipe.codebook)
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
        self._validation = [
            self._finish(source.content, source, self._seed("errors", index))
            for index, source in enumerate(self._sources["validation"])
            if isinstance(source.content, Batch)
        ]
        self._refuse_unsuitable_sources()
        contents = [source.content for source in self._sources["train"]]
        self._digests = digest_set(*(each.scenes for each in contents if isinstance(each, Batch)))
        if self.trainer is None or self.trainer.is_global_zero:
            self._warn_of_misleading_scenes()

    def validation_batches(self) -> list[Batch]:
        """Return all scenes of each validation source."""
        self.setup("fit")
        return self._validation

    def training_digests(self) -> frozenset[bytes]:
        """Return the digests of the training scenes that can recur: all but the fresh ones."""
        self.setup("fit")
        return self._digests

    def train_dataloader(self) -> data.DataLoader[Batch]:
        processes = self.trainer.world_size if self.trainer else 1
        batches = _LazyBatches(self.recipe.batches_per_epoch * processes, self._training_batch)
        return _loader(batches, _ResumingSampler(batches, self.trainer))

    def val_dataloader(self) -> list[data.DataLoader[Batch]]:
        return [_loader([batch]) for batch in self._validation]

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
        batch = self._finish(_draw(source, size, seed, rng), source, seed)
        if batch.labels or not self.recipe.losses.matching:
            return batch
        # These labels serve once, and only to show which paths to take. Two iterations suffice.
        scenes = batch.scenes.to(self._device())
        labels = run_teacher(scenes, batch.solver, ["annealed"], seed, max_iterations=2)
        return batch._replace(labels=(labels["tx"], labels["rx"]), capacity=labels["capacity"])

    def _finish(self, batch: Batch, source: _OpenSource, seed: int) -> Batch:
        """Give a batch its task, and the scenes as they are observed."""
        task = source.task or remembered_task(batch.scenes)
        scenes = arrange(batch.scenes, task)
        observed = source.observe and observed_scenes(source.observe, scenes, seed)
        solver = TaskSolver(task, self.codebook)
        return batch._replace(scenes=scenes, observed=observed, solver=solver)

    def _open(self, role: str, index: int, source: Source) -> _OpenSource:
        """Read, sample or label the source at ``index`` of the recipe's section ``role``."""
        seed, task, content = self._seed(role, index), self.task, None
        if source.synthetic:
            scenario, sample = None, source.synthetic.sample
        elif source.dataset:
            dataset = Dataset.load(source.dataset)
            scenario, task = Scenario(**dataset.settings["scenario"]), task or dataset.task
            if task.downlink != dataset.task.downlink:
                raise InputError(f"{role}.{index}: its labels are for the {dataset.task.direction}")
            content = _as_batch(dataset)
        else:
            scenario, task = scenario_for(Scenario.load(str(source.scenario)), task)
            sample = scenario.sample
            if source.label_starts:
                dataset = label(
                    scenario,
                    self.folder / f"{role}-{index}",
                    count=source.count and source.count * task.group,
                    source=source.scenes,
                    seed=seed,
                    starts=source.label_starts,
                    device=self._device(),
                    task=task,
                    codebook=self.codebook,
                )
                content = _as_batch(dataset)
            elif source.scenes or scenario.scenes:
                count = source.count and source.count * task.group
                content = Batch(scenario.scenes_from(source.scenes, count))
        if task:
            require_same_for_all(task)
        observe = self.observe or (scenario.observe if scenario and scenario.errors else None)
        count = source.count
        if content is None and role == "validation" and not count:
            is_plain = TaskSolver(task or remembered_task(sample(1, 0)), self.codebook).is_plain
            count = _VALIDATION_LINKS if is_plain else _VALIDATION_PROBLEMS
        if content is None and count:
            content = Batch(sample(count * (task.group if task else 1), seed))
        return _OpenSource(content or sample, task, observe)

    def _named_sources(self) -> Iterator[tuple[str, _OpenSource]]:
        for role, sources in self._sources.items():
            for index, source in enumerate(sources):
                yield f"{role}.{index}", source

    def _refuse_unsuitable_sources(self) -> None:
        """Draw a small batch of each source, so that a fault shows now and not at some step."""
        for name, source in self._named_sources():
            batch = self._finish(_draw(source, 1, 0, np.random.default_rng(0)), source, 0)
            if any(panel.antenna_groups.is_linked for panel in batch.scenes.panels):
                raise InputError(
                    f"{name} has linked antennas, but a network turns each by itself: "
                    "train without linked"
                )
            if self.recipe.losses.matching and not batch.solver.is_plain:
                raise InputError("losses.matching is for the capacity of links: use losses.teacher")

    def _warn_of_misleading_scenes(self) -> None:
        for batch in self._validation:
            warn_if_errors_repeat(batch.scenes, batch.seen)
        for name, source in self._named_sources():
            if not isinstance(source.content, Batch):
                continue
            scenes = source.content.scenes
            if pathless := int((~has_path(scenes)).sum()):
                warn(f"{name}: {pathless} of {len(scenes)} scenes have no path, and count as 0")
            if not name.startswith("validation"):
                continue
            if trained := among(scenes, self._digests).sum():
                warn(
                    f"{name}: {trained} of its {len(scenes)} scenes are also trained on, so its "
                    "capacity is too good: validate on others"
                )

    def _device(self) -> str:
        return str(self.trainer.strategy.root_device) if self.trainer else "cpu"

    def _seed(self, stream: str, *keys: int) -> int:
        sequence = np.random.SeedSequence(self.recipe.seed, spawn_key=(_STREAMS[stream], *keys))
        return int(sequence.generate_state(1, np.uint64)[0] >> 2)


def _draw(source: _OpenSource, size: int, seed: int, rng: np.random.Generator) -> Batch:
    """Sample ``size`` fresh problems, or choose them among those of a finite source."""
    whole, group = source.content, source.task.group if source.task else 1
    if not isinstance(whole, Batch):
        return Batch(whole(size * group, seed), draw=seed)
    width = whole.scenes.layout.links * group
    if len(whole.scenes) % width:
        raise InputError(f"group is {group}, which does not divide the cells of a source")
    problems = torch.from_numpy(rng.integers(len(whole.scenes) // width, size=size))
    rows = (problems[:, None] * width + torch.arange(width, device="cpu")).flatten()
    if whole.labels is None or whole.capacity is None:
        return Batch(whole.scenes[rows], draw=seed)
    tx, rx = whole.labels
    return Batch(whole.scenes[rows], (tx[rows], rx[rows]), seed, whole.capacity[rows])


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
