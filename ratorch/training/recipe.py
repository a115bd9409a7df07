"""A recipe, which describes one training: the network, the losses, the scenes and the trainer."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from ratorch import bundled_files, user_code
from ratorch.errors import InputError
from ratorch.io.decoding.table import SUFFIXES
from ratorch.io.scenarios.schema import Document, Schema, Seed, Since, beside
from ratorch.nn.weights import shipped_weights
from ratorch.training.synthetic import Synthetic

# The settings of a trained network that a fine-tuning may change.
_CHANGEABLE = {"channel_rounds", "draws"}


class Source(Schema):
    """Where training or validation scenes come from.

    Attributes:
        scenario: Sample this scenario, or read its ``scenes``.
        scenes: A file of scenes for that scenario.
        synthetic: Or draw from these ranges.
        dataset: Or read this folder, written by ``ratorch label``.
        count: Sample this many scenes or cells once. By default, each batch has fresh ones.
        label_starts: Have the teacher label the scenario's scenes first, from this many starts.
        weight: How often training draws a batch from here, relative to the other sources.
        batch_size: Replaces the recipe's for this training source, as large arrays may need.
    """

    scenario: str | None = None
    scenes: str | None = None
    synthetic: Synthetic | None = None
    dataset: str | None = None
    count: PositiveInt | None = None
    label_starts: PositiveInt | None = None
    weight: PositiveFloat = 1.0
    batch_size: Annotated[PositiveInt | None, Since(3)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("scenario", "synthetic", "dataset", required=True)
        self.one_of("scenes", "dataset", "count")
        if self.scenario is None and (self.scenes or self.label_starts):
            raise InputError("scenes and label_starts need a scenario")
        return self

    @property
    def labelled(self) -> bool:
        """Whether the scenes come with the teacher's boresights."""
        return bool(self.dataset or self.label_starts)

    def beside(self, folder: Path) -> Self:
        """Return the source with its relative paths resolved against ``folder``."""
        built_in_folders = {
            "scenario": bundled_files.SCENARIOS,
            "scenes": bundled_files.SCENES,
            "dataset": None,
        }
        resolved = {
            key: beside(folder, getattr(self, key), built_in)
            for key, built_in in built_in_folders.items()
            if getattr(self, key)
        }
        return self.model_copy(update=resolved)


class NetworkSettings(Schema):
    """The arguments of :class:`ratorch.Network`. Those left out keep their defaults."""

    width: PositiveInt | None = None
    edge_width: PositiveInt | None = None
    rounds: PositiveInt | None = None
    max_paths: PositiveInt | None = None
    channel_rounds: Annotated[NonNegativeInt | None, Since(2)] = None
    extended_features: Annotated[bool | None, Since(3)] = None
    draws: Annotated[PositiveInt | None, Since(3)] = None
    cells: Annotated[bool | None, Since(4)] = None


class LossWeights(Schema):
    """The weight of each loss. For ``matching``, the teacher labels any batch without labels.

    Attributes:
        capacity: That of the task's objective, through its gradient.
        teacher: That of the distance to AO's correction. By default it follows from the task.
    """

    capacity: NonNegativeFloat = 1.0
    imitation: NonNegativeFloat = 0.0
    matching: Annotated[NonNegativeFloat | None, Since(2)] = None
    teacher: Annotated[NonNegativeFloat | None, Since(4)] = None


class Recipe(Document):
    """Everything that decides a training. The fields are the keys of its YAML file."""

    BUILT_IN: ClassVar[Path] = bundled_files.RECIPES
    NEWEST: ClassVar[int] = 4

    seed: Seed = 0
    network: NetworkSettings | None = None
    fine_tune: str | None = None
    task: Annotated[str | None, Since(4)] = None
    codebook: Annotated[str | None, Since(4)] = None
    losses: LossWeights = LossWeights()
    learning_rate: PositiveFloat = 2e-3
    batch_size: PositiveInt = 32
    batches_per_epoch: PositiveInt = 100
    train: list[Source] = Field(min_length=1)
    validation: list[Source] = Field(min_length=1)
    trainer: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        settings = self.network.model_dump(exclude_none=True) if self.network else {}
        if not settings or not settings.keys() <= _CHANGEABLE:
            self.one_of("network", "fine_tune")
        labelled = [source.labelled or bool(self.losses.matching) for source in self.train]
        if self.losses.imitation and not any(labelled):
            raise InputError("losses.imitation needs a source with a dataset or label_starts")
        uses_labels = self.losses.imitation or self.losses.matching
        if not (self.losses.capacity or self.losses.teacher or (uses_labels and all(labelled))):
            raise InputError(
                "without losses.capacity, give losses.teacher, or losses.imitation and label every "
                "source"
            )
        trained_on = {source.scenes or source.dataset for source in self.train} - {None}
        if any((source.scenes or source.dataset) in trained_on for source in self.validation):
            raise InputError("validation needs scenes of its own, apart from those in train")
        if any(source.batch_size for source in self.validation):
            raise InputError("batch_size is for sources in train: a validation source has a count")
        return self

    def _beside(self, folder: Path) -> Self:
        changes: dict[str, Any] = {
            "train": [source.beside(folder) for source in self.train],
            "validation": [source.beside(folder) for source in self.validation],
        }
        if self.fine_tune is not None and self.fine_tune not in shipped_weights():
            changes["fine_tune"] = beside(folder, self.fine_tune)
        if self.codebook and self.codebook.lower().endswith(SUFFIXES):
            changes["codebook"] = beside(folder, self.codebook)
        changes["task"] = user_code.resolve(self.task, folder)
        return self.model_copy(update=changes)
