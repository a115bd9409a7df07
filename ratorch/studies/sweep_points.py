"""The points of a sweep, and their files. A point is one scheme at one value of one plot.

A point's file name holds a digest of everything that decides its result. So an interrupted or
extended sweep finds its finished points, and a changed one never finds a stale point.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ratorch import user_code
from ratorch.errors import InputError, prefix_errors
from ratorch.io.decoding.arrays import ArrayFile, write_arrays
from ratorch.io.scenarios.scenario import Scenario
from ratorch.io.scenarios.schema import flattened
from ratorch.model.propagation import Scatterers
from ratorch.model.scenes import Scenes
from ratorch.storage import reading
from ratorch.studies.algorithms import is_file
from ratorch.studies.digests import digest, solver_digest
from ratorch.studies.running import SchemeResult, check_scheme
from ratorch.studies.schemes import PAPER_SCHEMES, Scheme
from ratorch.studies.setups import build_task, change_scenario
from ratorch.studies.study import Plot, SchemeEntry, Study, changes_at, load_task
from ratorch.tasks.settings import objective_name, objective_unit
from ratorch.tasks.task import Task
from ratorch.training.dataset import fingerprint

FORMAT, VERSION = "ratorch-sweep", 2
# Stands for the solver's digest in points of release 0.1.0, whose names did not include one.
UNRECORDED_SOLVER = "unrecorded"


class SweepPoint(NamedTuple):
    """One scheme at one value of a plot.

    Attributes:
        scenario: With the study's changes, and those of the scheme.
        task: The scenario's or the study's, with the same changes.
        scenes_digest: Identifies the scenario, the scenes, the seed and the task before the
            scheme's changes. All schemes at one value share it.
        path: The file that holds the result, or that will.
        solver: The digest of the solver that made that file, or that will.
    """

    plot: Plot
    value: Any
    entry: SchemeEntry
    scheme: Scheme
    scenario: Scenario
    task: Task
    scenes: Scenes
    scenes_digest: str
    path: Path
    solver: str


class _Setup(NamedTuple):
    """What a scheme runs on, and a digest of it."""

    scenario: Scenario
    task: Task
    scenes: Scenes
    digest: str


def list_points(study: Study, folder: Path) -> Iterator[SweepPoint]:
    """Yield every point of ``study``, checked but not solved, with its file in ``folder``."""
    # The user's modules are run once.
    loaded = {name: user_code.load(getattr(study, name)) for name in ("objective", "variables")}
    study = study.model_copy(update=loaded | {"task": load_task(study)})
    schemes: dict[str, Scheme] = {}
    for plot in study.plots:
        scenarios = study.scenarios(plot)
        _check_layout_of_networks(study, plot, scenarios)
        points = []
        for value, scenario in zip(plot.values, scenarios, strict=True):
            changes = changes_at(study, plot, value)
            with prefix_errors(f"plot {plot.name!r}"):
                task = build_task(study.task, scenario, changes)
            common = _set_up(study, scenario, task)
            for entry in study.entries(plot):
                with prefix_errors(f"scheme {entry.name!r}"):
                    own = _set_up_for_entry(study, entry, common, changes)
                    # Each value may have its own file of boresights.
                    if entry.name not in schemes or is_file(entry.use):
                        schemes[entry.name] = entry.scheme(value)
                    scheme = schemes[entry.name]
                    check_scheme(scheme, own.scenes, own.task, own.scenario)
                file = _find_file(folder, entry, scheme, own.scenes, own.digest)
                points.append(
                    SweepPoint(plot, value, entry, scheme, *own[:3], common.digest, *file)
                )
        with prefix_errors(f"plot {plot.name!r}"):
            _check_comparable(plot, points)
        yield from points


def _set_up(study: Study, scenario: Scenario, task: Task) -> _Setup:
    scenes = scenario.scenes_from(study.scenes, study.count, study.seed)
    scenes_digest = _digest_scenes(scenario, scenes, study.seed)
    if study.objective is not None:
        variables = study.variables
        initial = variables(task.orient(scenes)) if callable(variables) else variables
        task = task.replace(objective=study.objective, variables=initial)
    if study.objective is not None or study.task is not None:
        scenes_digest = digest(scenes_digest, task)
    return _Setup(scenario, task, scenes, scenes_digest)


def _set_up_for_entry(
    study: Study, entry: SchemeEntry, common: _Setup, changes: dict[str, Any]
) -> _Setup:
    """Apply the keys that a scheme sets for itself, after the plot's ``changes``."""
    if not entry.set:
        return common
    own_changes = dict(flattened(entry.set))
    scenario = change_scenario(common.scenario, own_changes)
    own = _set_up(study, scenario, build_task(study.task, scenario, changes | own_changes))
    if not _have_same_paths(own.scenes, common.scenes):
        raise InputError(
            f"set ({', '.join(own_changes)}) changes the paths or the users, which all schemes "
            "must share; vary such keys in a plot"
        )
    return own


def _have_same_paths(first: Scenes, second: Scenes) -> bool:
    """Compare where the paths run. Their gains may depend on the carrier and the polarisation."""

    def geometry(scenes: Scenes) -> list[Tensor]:
        paths = scenes.paths
        if isinstance(paths, Scatterers):
            return [paths.positions, paths.phases]
        return [paths.departure, paths.arrival]

    pairs = zip(geometry(first), geometry(second), strict=True)
    return all(a.nan_to_num().equal(b.nan_to_num()) for a, b in pairs)


def _check_comparable(plot: Plot, points: list[SweepPoint]) -> None:
    """Refuse a plot whose vertical axis would mean different things."""
    if len({(point.task.minimises, objective_unit(point.task)) for point in points}) > 1:
        names = " and the ".join(dict.fromkeys(objective_name(point.task) for point in points))
        raise InputError(f"one axis cannot show the {names}, in different units or directions")
    if plot.convergence and any(point.scenario.errors for point in points):
        raise InputError(
            "convergence does not go with errors: the iterations are scored on the observed scenes"
        )


def _check_layout_of_networks(study: Study, plot: Plot, scenarios: list[Scenario]) -> None:
    """Refuse to read one file as networks of several sizes, which would mix up its stations."""
    layouts: dict[str, set[tuple[int, int]]] = {}
    for scenario in scenarios:
        source, task = study.scenes or scenario.scenes, scenario.task
        # A DeepMIMO folder keeps each station's paths apart.
        if source and not Path(source).is_dir():
            layouts.setdefault(source, set()).add((task.stations, task.users))
    for source, sizes in layouts.items():
        if len(sizes) > 1 and any(stations > 1 for stations, _ in sizes):
            raise InputError(
                f"plot {plot.name!r}: the rows of {source} are in the order of one number of "
                "stations and users; make a file and a plot for each"
            )


def _digest_scenes(scenario: Scenario, scenes: Scenes, seed: int) -> str:
    # Release 0.1.0 named its points by exactly this digest, so it must never change.
    key = json.dumps([scenario.record(), fingerprint(scenes), seed, "0.1.0"])
    return hashlib.sha256(key.encode()).hexdigest()[:20]


def _find_file(
    folder: Path, entry: SchemeEntry, scheme: Scheme, scenes: Scenes, scenes_digest: str
) -> tuple[Path, str]:
    """Return a point's file, and the digest of the solver behind it."""
    tensors = [tensor for _, tensor, _ in scenes.tensors()]
    point_digest = digest(scenes_digest, tensors, solver_digest(), scheme._replace(label="")[:])
    stem = re.sub(r"[^\w-]", "_", entry.name, flags=re.ASCII)[:60]
    path = folder / f"{stem}-{point_digest}.npz"

    # A point from an unknown solver is only used where the paper fixes the algorithm.
    old_path = folder / f"{stem}-{scenes_digest}.npz"
    is_fixed_by_paper = entry.name in PAPER_SCHEMES and not (entry.options or entry.set)
    if is_fixed_by_paper and old_path.exists() and not path.exists():
        return old_path, UNRECORDED_SOLVER
    return path, solver_digest()


def write_point(path: Path, result: dict[str, NDArray[Any]]) -> None:
    """Store what :func:`run_scheme` returned."""
    write_arrays(path, result | {"format": FORMAT, "format_version": VERSION})


def read_point(path: Path) -> dict[str, NDArray[Any]]:
    """Read what :func:`write_point` stored."""
    with reading(path):
        file = ArrayFile(path)
        file.require_format(FORMAT, VERSION)
        arrays = {field: file.read(field) for field in SchemeResult._fields if field != "feasible"}
        # Version 1 knew no constraints.
        is_old = file.text("format_version") == "1"
        feasible = np.ones(len(arrays["capacity"])) if is_old else file.read("feasible")
        return arrays | {"feasible": feasible.astype(bool)}
