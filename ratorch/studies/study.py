"""A study: which scenario keys to vary, over which schemes."""

import math
import os
import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, PositiveInt, model_validator

from ratorch import bundled_files
from ratorch.errors import InputError, unknown_name, warn
from ratorch.io.codebooks import read_codebook
from ratorch.io.scenarios.scenario import Scenario
from ratorch.io.scenarios.schema import Document, Schema, Seed, Since, beside, flattened
from ratorch.model.panel import PATTERNS
from ratorch.studies import algorithms
from ratorch.studies.schemes import BUILT_IN, RESERVED, SCHEMES, SCORE_ONLY, Scheme

_QUICK_COUNT, _QUICK_VALUES = 4, 3


def _file_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w .-]{0,60}", name):
        raise InputError(f"{name!r} names files, so keep to 60 letters, digits, spaces and dashes")
    return name


class Entry(Schema):
    """A scheme that is more than one of the usual names.

    Attributes:
        use: A built-in scheme, a function of scenes, ``module:function``, or stored boresights.
        name: In tables and legends. By default that of the scheme, the function or the file.
        options: Arguments of :func:`ratorch.solve`, and ``precoding``.
    """

    use: Annotated[Any, Since(2)] = None
    name: str = ""
    options: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        use = os.fspath(self.use) if isinstance(self.use, os.PathLike) else self.use
        built_in = isinstance(use, str) and use in BUILT_IN
        if use is None:
            raise InputError("give use: a scheme, module:function, or a .npz or .mat file")
        if not (built_in or algorithms.is_algorithm(use)):
            raise unknown_name("scheme", use, (*BUILT_IN, "module:function", "a .npz or .mat file"))
        name = self.name or (use if built_in else algorithms.name_of(use))
        if name in RESERVED and name != use:
            raise InputError(f"{name!r} is a built-in scheme: give this one another name")
        vars(self).update(use=use, name=name)
        return self

    @property
    def built_in(self) -> bool:
        """Whether this is a built-in scheme under its own name."""
        return self.name in BUILT_IN and self.name == self.use

    @property
    def label(self) -> str:
        """For legends and messages."""
        return BUILT_IN[self.name].label if self.built_in else self.name

    def scheme(self, value: Any) -> Scheme:
        """The scheme at a plot's ``value``. This runs the user's module, or reads their file."""
        if isinstance(self.use, str) and self.use in BUILT_IN:
            scheme = BUILT_IN[self.use]
        else:
            stored = algorithms.is_file(self.use)
            source = self.use.replace("{value}", as_text(value)) if stored else self.use
            scheme = Scheme(self.name, SCORE_ONLY, algorithm=algorithms.load(source))
        options = dict(self.options)
        if isinstance(options.get("codebook"), str):
            options["codebook"] = read_codebook(options["codebook"])
        return scheme._replace(label=self.label).with_options(options)

    def beside(self, folder: Path) -> Self:
        """The entry with its files taken from ``folder``."""
        options, book = dict(self.options), self.options.get("codebook")
        if isinstance(book, str) and (folder / book).is_file():
            options["codebook"] = beside(folder, book)
        use = algorithms.located(self.use, folder)
        return self.model_copy(update={"use": use, "options": options})


def _listed(given: Any) -> str | Entry:
    if isinstance(given, Entry) or (isinstance(given, str) and given in SCHEMES):
        return given
    keys = given if isinstance(given, dict) else {"use": given}
    return Entry(**{str(key): value for key, value in keys.items()})


def as_text(value: Any) -> str:
    """A plot's value as a label or a file's name has it: the shape ``[2, 8]`` is ``2x8``."""
    whole = isinstance(value, list | tuple) and [type(own) for own in value] == [int, int]
    return "x".join(map(str, value)) if whole else str(value)


Schemes = Annotated[list[Annotated[Any, AfterValidator(_listed)]], Field(min_length=1)]


class Look(Schema):
    """How figures are drawn.

    Attributes:
        style: ``"ieee"`` fits one column of a journal.
        panels: The second has each scheme's gain over FOA, if that is among the schemes.
        bands: Whether to shade the 95% intervals.
        legend: What to call each scheme, by its name.
    """

    style: Literal["screen", "ieee"] = "screen"
    panels: Literal[1, 2] = 2
    bands: bool = True
    legend: dict[str, str] = Field(default_factory=dict)


class Plot(Schema):
    """One figure.

    Attributes:
        name: Names its files.
        vary: A dotted scenario key, or several that take each value together.
        set: Other keys to change for this figure.
        schemes: The study's, unless given here.
        convergence: Plot capacity against iteration, with a line for each value.
        label: Of the varied quantity, with its unit. Known keys have one already.
        figure: Keys of the study's ``figure`` to change for this one.
    """

    name: Annotated[str, AfterValidator(_file_name)]
    vary: str | Annotated[list[str], Field(min_length=1)]
    values: list[Any] = Field(min_length=1)
    set: dict[str, Any] = Field(default_factory=dict)
    schemes: Schemes | None = None
    convergence: bool = False
    label: str | None = None
    figure: Annotated[dict[str, Any], Since(2)] = Field(default_factory=dict)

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
    NEWEST: ClassVar[int] = 2

    scenario: str
    set: dict[str, Any] = Field(default_factory=dict)
    scenes: str | None = None
    count: PositiveInt = 100
    seed: Seed = 0
    schemes: Schemes = Field(default_factory=lambda: list(SCHEMES))
    plots: list[Plot] = Field(min_length=1)
    figure: Annotated[Look, Since(2)] = Look()

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [plot.name for plot in self.plots]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"plots: the name {twice[0]!r} is used twice")
        named: dict[str, Entry] = {}
        for entry in (entry for plot in self.plots for entry in self.entries(plot)):
            if named.setdefault(entry.name, entry) != entry:
                raise InputError(f"schemes: two are called {entry.name!r}; give each its own name")
        for name in (name for plot in self.plots for name in self.look(plot).legend):
            if name not in named and name not in BUILT_IN:
                raise unknown_name("scheme in figure.legend", name, named)
        return self

    def model_dump(self, **how: Any) -> dict[str, Any]:
        """The keys and values. Functions have no JSON form, and stay as they are."""
        if self.version > 1:
            how["mode"] = "python"
        return super().model_dump(**how)

    def entries(self, plot: Plot) -> list[Entry]:
        """The schemes of ``plot``."""
        listed = plot.schemes or self.schemes
        return [own if isinstance(own, Entry) else Entry(use=own) for own in listed]

    def look(self, plot: Plot) -> Look:
        """How ``plot`` is drawn."""
        own = Look(**self.figure.model_dump() | plot.figure)
        return own.model_copy(update={"legend": self.figure.legend | own.legend})

    def scenarios(self, plot: Plot) -> list[Scenario]:
        """The scenario at each of the plot's values."""
        base = Scenario.load(self.scenario)
        self._check_overruled(plot)
        try:
            return [base.with_values(self._changes(plot, value)) for value in plot.values]
        except InputError as error:
            raise InputError(f"plot {plot.name!r}: {error}") from None

    def _objective(self, plot: Plot) -> str:
        """What a plot of cells shows, for a heading; nothing for one of single links."""
        base = Scenario.load(self.scenario)
        cells = (base.with_values(self._changes(plot, value))._cell for value in plot.values)
        titles = {cell.title for cell in cells if cell.options}
        return "Objective" if len(titles) > 1 else "".join(titles)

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

        def placed(schemes: list[Any] | None) -> dict[str, Any]:
            entries = [s.beside(folder) if isinstance(s, Entry) else s for s in schemes or ()]
            return {"schemes": entries or None}

        plots = [
            plot.model_copy(
                update=placed(plot.schemes)
                | {"set": _patterns_beside(folder, "", plot.set)}
                | {"values": _patterns_beside(folder, plot.keys[0], plot.values)}
            )
            for plot in self.plots
        ]
        files = {
            "set": _patterns_beside(folder, "", self.set),
            "scenario": scenario,
            "scenes": scenes,
            "plots": plots,
        }
        return self.model_copy(update=files | placed(self.schemes))


def _patterns_beside(folder: Path, key: str, value: Any) -> Any:
    """``value`` for a scenario's ``key``, with any pattern files in it taken from ``folder``."""
    if isinstance(value, dict):
        return {inner: _patterns_beside(folder, str(inner), own) for inner, own in value.items()}
    if isinstance(value, list):
        return [_patterns_beside(folder, key, own) for own in value]
    is_file = key.endswith("pattern") and isinstance(value, str) and value not in PATTERNS
    return beside(folder, value) if is_file else value
