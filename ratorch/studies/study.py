"""A study: which scenario keys to vary, over which schemes."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, Field, PositiveInt, model_validator

from ratorch import bundled_files
from ratorch.errors import InputError, unknown, warn
from ratorch.files.scenarios.scenario import Scenario
from ratorch.files.scenarios.schema import Document, Schema, Seed, beside, flattened
from ratorch.studies.schemes import SCHEMES

_QUICK_COUNT, _QUICK_VALUES = 4, 3


def _known_scheme(name: str) -> str:
    if name not in SCHEMES:
        raise unknown("scheme", name, SCHEMES)
    return name


def _file_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w .-]{0,60}", name):
        raise InputError(f"{name!r} names files, so keep to 60 letters, digits, spaces and dashes")
    return name


Schemes = Annotated[list[Annotated[str, AfterValidator(_known_scheme)]], Field(min_length=1)]


class Plot(Schema):
    """One figure.

    Attributes:
        name: Names its files.
        vary: A dotted scenario key, or several that take each value together.
        set: Other keys to change for this figure.
        schemes: The study's, unless given here.
        convergence: Plot capacity against iteration, with a line for each value.
        label: Of the varied quantity, with its unit. Known keys have one already.
    """

    name: Annotated[str, AfterValidator(_file_name)]
    vary: str | Annotated[list[str], Field(min_length=1)]
    values: list[Any] = Field(min_length=1)
    set: dict[str, Any] = Field(default_factory=dict)
    schemes: Schemes | None = None
    convergence: bool = False
    label: str | None = None

    @property
    def keys(self) -> list[str]:
        """The keys that vary."""
        return [self.vary] if isinstance(self.vary, str) else self.vary

    def position(self, value: Any) -> float | str:
        """Where ``value`` goes on the axis: a number, a shape's antenna count, or its text."""
        if self.keys[0].endswith("shape"):
            return math.prod(value)
        return value if type(value) in (int, float) else str(value)


class Study(Document):
    """Figures on one scenario. The fields are the keys of its YAML file."""

    BUILT_IN: ClassVar[Path] = bundled_files.STUDIES

    scenario: str
    set: dict[str, Any] = Field(default_factory=dict)
    scenes: str | None = None
    count: PositiveInt = 100
    seed: Seed = 0
    schemes: Schemes = Field(default_factory=lambda: list(SCHEMES))
    plots: list[Plot] = Field(min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [plot.name for plot in self.plots]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"plots: the name {twice[0]!r} is used twice")
        return self

    def scenarios(self, plot: Plot) -> list[Scenario]:
        """The scenario at each of the plot's values."""
        base = Scenario.load(self.scenario)
        self._check_overruled(plot)
        try:
            return [base.with_values(self._changes(plot, value)) for value in plot.values]
        except InputError as error:
            raise InputError(f"plot {plot.name!r}: {error}") from None

    def quick(self) -> Self:
        """The study on a few scenes, at each plot's first, middle and last value."""
        plots = [
            plot.model_copy(update={"values": [values[0], values[len(values) // 2], values[-1]]})
            if len(values := plot.values) > _QUICK_VALUES
            else plot
            for plot in self.plots
        ]
        return self.model_copy(update={"count": min(self.count, _QUICK_COUNT), "plots": plots})

    def _changes(self, plot: Plot, value: Any) -> dict[str, Any]:
        """The study's keys, the plot's and the varied ones, in the order in which they apply."""
        changes: dict[str, Any] = {}
        for layer in (self.set, plot.set, dict.fromkeys(plot.keys, value)):
            for key, own in flattened(layer):
                changes.pop(key, None)
                changes[key] = own
        return changes

    def _check_overruled(self, plot: Plot) -> None:
        for key, _ in flattened(plot.set):
            if key in plot.keys:
                warn(f"plot {plot.name!r}: set.{key} has no effect, as the plot varies it")
        for key, _ in flattened(self.set):
            if all(key in own.keys or key in dict(flattened(own.set)) for own in self.plots):
                warn(f"set.{key} has no effect, as every plot varies it or sets it again")

    def _beside(self, folder: Path) -> Self:
        scenario = beside(folder, self.scenario, bundled_files.SCENARIOS)
        scenes = self.scenes and beside(folder, self.scenes, bundled_files.SCENES)
        return self.model_copy(update={"scenario": scenario, "scenes": scenes})
