"""The description of a study: which keys of a scenario to vary, and which schemes to compare."""

import math
import os
import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, PositiveInt, model_validator

from ratorch import bundled_files, user_code
from ratorch.errors import InputError, unknown_name, warn
from ratorch.io.codebooks import read_codebook
from ratorch.io.scenarios.scenario import Scenario
from ratorch.io.scenarios.schema import Document, Schema, Seed, Since, beside, flattened
from ratorch.model.panel import PATTERNS
from ratorch.studies import algorithms, setups
from ratorch.studies.schemes import BUILT_IN, DEFAULT_SCHEMES, RESERVED_NAMES, SCORE_ONLY, Scheme
from ratorch.tasks.task import Task

_QUICK_COUNT = 4
# These options change how a scheme is computed, but not what it is, so its label leaves them out.
_UNLABELLED_OPTIONS = ("backend", "chunk_size", "seed")


class SchemeEntry(Schema):
    """One item of a study's list of schemes.

    Attributes:
        use: A built-in scheme, a function of scenes, ``module:function``, or a file of boresights.
        name: For tables and legends. By default that of the scheme, the function or the file.
        options: Arguments of :func:`ratorch.solve`, and those of the scheme, such as ``precoding``.
        set: Keys of the scenario or of the data to change for this scheme, on the same paths.
    """

    use: Annotated[Any, Since(2)] = None
    name: str = ""
    options: dict[str, Any] = Field(default_factory=dict)
    set: Annotated[dict[str, Any], Since(4)] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.use is None:
            raise InputError("give use: a scheme, module:function, or a .npz or .mat file")
        # The model is frozen, so its defaults are filled in through vars().
        if isinstance(self.use, os.PathLike):
            vars(self)["use"] = os.fspath(self.use)
        if self.is_algorithm and not algorithms.is_algorithm(self.use):
            known = (*BUILT_IN, "module:function", "a .npz or .mat file")
            raise unknown_name("scheme", self.use, known)
        if not self.name:
            default = algorithms.default_name(self.use) if self.is_algorithm else self.use
            vars(self)["name"] = default
        if self.name in RESERVED_NAMES and self.name != self.use:
            raise InputError(f"{self.name!r} is a built-in scheme: give this one another name")
        return self

    @property
    def is_algorithm(self) -> bool:
        """Whether it uses a function or a file of the user's, and no built-in scheme."""
        return not (isinstance(self.use, str) and self.use in BUILT_IN)

    @property
    def built_in(self) -> bool:
        """Whether it is a built-in scheme under its usual name."""
        return not self.is_algorithm and self.name == self.use

    @property
    def label(self) -> str:
        """The text for legends and messages. A built-in scheme's says which options changed it."""
        if not self.built_in:
            return self.name
        label, options = BUILT_IN[self.name].label, dict(self.options)
        if (draws := options.pop("draws", None)) is not None:
            label = "Random" if draws == 1 else f"Best of {draws} random"
        changes = [
            f"{key}={Path(value).name}" if isinstance(value, str) else _describe(key, value)
            for key, value in options.items()
            if key not in _UNLABELLED_OPTIONS
        ]
        changes += [f"{key}={Path(format_value(value)).name}" for key, value in flattened(self.set)]
        return f"{label} with {', '.join(changes)}" if changes else label

    def scheme(self, value: Any) -> Scheme:
        """Build the scheme for one of a plot's values. This runs or reads the user's file."""
        if self.is_algorithm:
            source = self.use
            if algorithms.is_file(source):
                source = source.replace("{value}", format_value(value))
            scheme = Scheme(self.name, SCORE_ONLY, algorithm=algorithms.load_algorithm(source))
        else:
            scheme = BUILT_IN[self.use]._replace(label=self.label)
        options = dict(self.options)
        if isinstance(options.get("codebook"), str):
            options["codebook"] = read_codebook(options["codebook"])
        return scheme.with_options(options)

    def beside(self, folder: Path) -> Self:
        """Return the entry with its relative paths resolved against ``folder``."""
        options = dict(self.options)
        codebook = options.get("codebook")
        if isinstance(codebook, str) and (folder / codebook).is_file():
            options["codebook"] = beside(folder, codebook)
        use = algorithms.resolve_path(self.use, folder)
        changes = _resolve_pattern_files(folder, "", self.set)
        return self.model_copy(update={"use": use, "options": options, "set": changes})


def _describe(key: str, value: Any) -> str:
    """Write an option for a label. An array or a module is too long, and gets only its key."""
    return f"{key}={value}" if isinstance(value, int | float) else f"a given {key}"


def _parse_entry(item: Any) -> str | SchemeEntry:
    # A default scheme stays a plain name, so that a study which has only those stays version 1.
    if isinstance(item, SchemeEntry) or (isinstance(item, str) and item in DEFAULT_SCHEMES):
        return item
    keys = item if isinstance(item, dict) else {"use": item}
    return SchemeEntry(**{str(key): value for key, value in keys.items()})


def _check_file_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w .-]{0,60}", name):
        raise InputError(f"{name!r} names files, so keep to 60 letters, digits, spaces and dashes")
    return name


def format_value(value: Any) -> str:
    """Write one of a plot's values for a label or a file name. The shape ``[2, 8]`` is ``2x8``."""
    is_shape = isinstance(value, list | tuple) and [type(item) for item in value] == [int, int]
    return f"{value[0]}x{value[1]}" if is_shape else str(value)


SchemeList = Annotated[list[Annotated[Any, AfterValidator(_parse_entry)]], Field(min_length=1)]


class FigureSection(Schema):
    """The section ``figure``, which says how the figures are drawn.

    Attributes:
        style: ``"ieee"`` fits one column of a journal.
        panels: A second panel shows each scheme's improvement over FOA, if that is a scheme.
        bands: Whether to shade the 95% confidence intervals.
        legend: What to call each scheme, by its name.
    """

    style: Literal["screen", "ieee"] = "screen"
    panels: Literal[1, 2] = 2
    bands: bool = True
    legend: dict[str, str] = Field(default_factory=dict)


class Plot(Schema):
    """One figure of a study.

    Attributes:
        name: The name of its files.
        vary: A dotted scenario key or ``data.NAME``, or several that take each value together.
        set: Other keys to change for this figure.
        schemes: By default the study's.
        convergence: Plot capacity against iteration, with a line for each value.
        label: The name and unit of the varied quantity. Common keys have one already.
        figure: Keys of the study's ``figure`` to change for this one.
    """

    name: Annotated[str, AfterValidator(_check_file_name)]
    vary: str | Annotated[list[str], Field(min_length=1)]
    values: list[Any] = Field(min_length=1)
    set: dict[str, Any] = Field(default_factory=dict)
    schemes: SchemeList | None = None
    convergence: bool = False
    label: str | None = None
    figure: Annotated[dict[str, Any], Since(2)] = Field(default_factory=dict)

    @property
    def keys(self) -> list[str]:
        """The keys that vary."""
        return [self.vary] if isinstance(self.vary, str) else self.vary

    def position(self, value: Any) -> float | str:
        """Return where ``value`` goes on the axis: itself, a shape's antenna count, or its text."""
        if self.keys[0].endswith("shape"):
            return math.prod(value)
        return value if type(value) in (int, float) else str(value)


class Study(Document):
    """Figures that compare schemes on one scenario. :func:`sweep` runs it.

    The fields are the keys of a study's YAML file.

    Attributes:
        task: What every scheme optimises and is scored by, in place of the scenario's own task. It
            is a :class:`Task`, a function from the scenario to one, or ``module:name`` of either.
            Keys of ``users`` that the study sets or varies change a given task too.
        objective: A function as :func:`solve` takes it, or ``module:function``. It replaces only
            the objective of the scenario's task.
        variables: The initial values of its variables, or a function from scenes to them.
        objective_label: Its name and unit, for the vertical axis.

    Example:
        >>> plot = {"name": "power", "vary": "power_dbm", "values": [0, 10, 20]}
        >>> Study(scenario="paper", count=8, schemes=["foa", "ao"], plots=[plot])
        Study of the scenario paper: count 8, seed 0, schemes foa, ao
          power: power_dbm = 0, 10, 20
    """

    BUILT_IN: ClassVar[Path] = bundled_files.STUDIES
    NEWEST: ClassVar[int] = 4

    scenario: str
    set: dict[str, Any] = Field(default_factory=dict)
    scenes: str | None = None
    count: PositiveInt = 100
    seed: Seed = 0
    schemes: SchemeList = Field(default_factory=lambda: list(DEFAULT_SCHEMES))
    plots: list[Plot] = Field(min_length=1)
    figure: Annotated[FigureSection, Since(2)] = FigureSection()
    objective: Annotated[Any, Since(3)] = None
    variables: Annotated[Any, Since(3)] = None
    objective_label: Annotated[str | None, Since(3)] = None
    task: Annotated[Any, Since(4)] = None

    @model_validator(mode="after")
    def _check_objective(self) -> Self:
        if self.objective is None and self.variables is not None:
            raise InputError("variables needs an objective; a task states its own")
        if self.objective is None and self.task is None:
            if self.objective_label is not None:
                raise InputError("objective_label needs an objective or a task")
            return self
        self.one_of("task", "objective")
        if self.objective is not None and not algorithms.is_function(self.objective):
            raise InputError(
                f"objective must be a function or module:function, not {self.objective!r}; "
                "for a built-in one, set users.objective"
            )
        if not (isinstance(self.task, Task | None) or algorithms.is_function(self.task)):
            raise InputError(
                "task must be a Task, a function from the scenario to one, or module:name, not "
                f"{self.task!r}"
            )
        # The model is frozen, so these are written to its dictionary.
        if hasattr(self.variables, "tolist"):
            vars(self)["variables"] = self.variables.tolist()
        if self.schemes == list(DEFAULT_SCHEMES):
            vars(self)["schemes"] = [name for name in DEFAULT_SCHEMES if name != "sepm"]
        return self

    @model_validator(mode="after")
    def _check(self) -> Self:
        plot_names = [plot.name for plot in self.plots]
        entries: dict[str, SchemeEntry] = {}
        for plot in self.plots:
            if plot_names.count(plot.name) > 1:
                raise InputError(f"plots: the name {plot.name!r} is used twice")
            for entry in self.entries(plot):
                if entries.setdefault(entry.name, entry) != entry:
                    raise InputError(
                        f"schemes: two are called {entry.name!r}; give each its own name"
                    )
        for plot in self.plots:
            for name in self.look(plot).legend:
                if name not in entries and name not in BUILT_IN:
                    raise unknown_name("scheme in figure.legend", name, entries)
        return self

    def __repr__(self) -> str:
        def list_schemes(items: list[Any]) -> str:
            return "schemes " + ", ".join(getattr(item, "name", item) for item in items)

        def list_changes(changes: dict[str, Any]) -> list[str]:
            return [f"{key} = {format_value(value)}" for key, value in flattened(changes)]

        settings = [f"count {self.count}", f"seed {self.seed}", *list_changes(self.set)]
        if self.scenes:
            settings.append(f"scenes from {self.scenes}")
        if self.objective is not None:
            settings.append(f"objective {algorithms.default_name(self.objective)}")
        if self.task is not None:
            is_task = isinstance(self.task, Task)
            settings.append(
                repr(self.task) if is_task else f"task {algorithms.default_name(self.task)}"
            )
        settings.append(list_schemes(self.schemes))
        lines = [f"Study of the scenario {self.scenario}: {', '.join(settings)}"]
        for plot in self.plots:
            values = ", ".join(format_value(value) for value in plot.values)
            parts = [f"{' and '.join(plot.keys)} = {values}", *list_changes(plot.set)]
            if plot.schemes:
                parts.append(list_schemes(plot.schemes))
            lines.append(f"  {plot.name}: {'; '.join(parts)}")
        return "\n".join(lines)

    def __str__(self) -> str:
        return repr(self)

    def model_dump(self, **arguments: Any) -> dict[str, Any]:
        """Return the keys and values. Functions have no JSON form, and stay as they are."""
        if self.version > 1:
            arguments["mode"] = "python"
        values = super().model_dump(**arguments)
        # Pydantic would turn a Task into a dict.
        return values | {"task": self.task} if "task" in values else values

    def entries(self, plot: Plot) -> list[SchemeEntry]:
        """List the schemes of ``plot``."""
        items = plot.schemes or self.schemes
        return [item if isinstance(item, SchemeEntry) else SchemeEntry(use=item) for item in items]

    def look(self, plot: Plot) -> FigureSection:
        """Return the study's section ``figure`` with the changes that ``plot`` makes to it."""
        merged = FigureSection(**self.figure.model_dump() | plot.figure)
        return merged.model_copy(update={"legend": self.figure.legend | merged.legend})

    def scenarios(self, plot: Plot) -> list[Scenario]:
        """Build the scenario for each of the plot's values. This runs the module of ``task``."""
        base, task = Scenario.load(self.scenario), load_task(self)
        self._warn_of_overridden_keys(plot)
        changes = [changes_at(self, plot, value) for value in plot.values]
        try:
            if isinstance(task, Task):
                base = setups.with_users_of(base, task, "users.count" in changes[0])
            return [setups.change_scenario(base, keys) for keys in changes]
        except InputError as error:
            raise InputError(f"plot {plot.name!r}: {error}") from None

    def quick(self) -> Self:
        """Return the study on a few scenes, at each plot's first, middle and last value."""
        plots = []
        for plot in self.plots:
            values = plot.values
            if len(values) > 3:
                values = [values[0], values[len(values) // 2], values[-1]]
            plots.append(plot.model_copy(update={"values": values}))
        return self.model_copy(update={"count": min(self.count, _QUICK_COUNT), "plots": plots})

    def _warn_of_overridden_keys(self, plot: Plot) -> None:
        for key, _ in flattened(plot.set):
            if key in plot.keys:
                warn(f"plot {plot.name!r}: set.{key} has no effect, as the plot varies it")
        for key, _ in flattened(self.set):
            if all(key in other.keys or key in dict(flattened(other.set)) for other in self.plots):
                warn(f"set.{key} has no effect, as every plot varies it or sets it again")

    def _beside(self, folder: Path) -> Self:
        plots = []
        for plot in self.plots:
            resolved = {
                "schemes": plot.schemes and _resolve_scheme_files(folder, plot.schemes),
                "set": _resolve_pattern_files(folder, "", plot.set),
                "values": _resolve_pattern_files(folder, plot.keys[0], plot.values),
            }
            plots.append(plot.model_copy(update=resolved))
        return self.model_copy(
            update={
                "scenario": beside(folder, self.scenario, bundled_files.SCENARIOS),
                "scenes": self.scenes and beside(folder, self.scenes, bundled_files.SCENES),
                "schemes": _resolve_scheme_files(folder, self.schemes),
                "set": _resolve_pattern_files(folder, "", self.set),
                "plots": plots,
                "objective": algorithms.resolve_path(self.objective, folder),
                "variables": algorithms.resolve_path(self.variables, folder),
                "task": user_code.resolve(self.task, folder),
            }
        )


def load_task(study: Study) -> Any:
    """Return the study's ``task``, and run its module if it is named as ``module:name``."""
    return user_code.load(study.task, Task, or_function=True)


def changes_at(study: Study, plot: Plot, value: Any) -> dict[str, Any]:
    """Merge the study's keys, the plot's and the varied ones, in the order that they apply."""
    changes: dict[str, Any] = {}
    for section in (study.set, plot.set, dict.fromkeys(plot.keys, value)):
        for key, new_value in flattened(section):
            changes.pop(key, None)  # A key that is set again moves to the end.
            changes[key] = new_value
    return changes


def _resolve_scheme_files(folder: Path, items: list[Any]) -> list[Any]:
    return [item.beside(folder) if isinstance(item, SchemeEntry) else item for item in items]


def _resolve_pattern_files(folder: Path, key: str, value: Any) -> Any:
    """Resolve against ``folder`` any pattern files in the ``value`` of a scenario's ``key``."""
    if isinstance(value, dict):
        return {
            inner_key: _resolve_pattern_files(folder, str(inner_key), inner_value)
            for inner_key, inner_value in value.items()
        }
    if isinstance(value, list):
        return [_resolve_pattern_files(folder, key, item) for item in value]
    is_file = key.endswith("pattern") and isinstance(value, str) and value not in PATTERNS
    return beside(folder, value) if is_file else value
