"""The points of a sweep, and their files. A point is one scheme at one value of one plot.

A point's file name holds a digest of everything that decides its result. So an interrupted or
extended sweep finds its finished points, and a changed one never finds a stale point.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ratorch import user_code
from ratorch.errors import InputError
from ratorch.io.decoding.arrays import ArrayFile, write_arrays
from ratorch.io.scenarios.scenario import Scenario
from ratorch.model.scenes import Scenes
from ratorch.storage import reading
from ratorch.studies.algorithms import is_file
from ratorch.studies.digests import digest, solver_digest
from ratorch.studies.schemes import PAPER_SCHEMES, Scheme, SchemeResult
from ratorch.studies.study import Plot, SchemeEntry, Study
from ratorch.tasks.task import Task
from ratorch.training.dataset import fingerprint

FORMAT, VERSION = "ratorch-sweep", 1
# Stands for the solver's digest in points of release 0.1.0, whose names did not include one.
UNRECORDED_SOLVER = "unrecorded"


class SweepPoint(NamedTuple):
    """One scheme at one value of a plot.

    Attributes:
        task: The cells, with the scenario's objective or the study's.
        scenes_digest: Identifies the scenario, the scenes, the seed and the objective. All schemes
            at one value share it.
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


def list_points(study: Study, folder: Path) -> Iterator[SweepPoint]:
    """Yield every point of ``study``, checked but not solved, with its file in ``folder``."""
    schemes: dict[str, Scheme] = {}
    objective, variables = user_code.load(study.objective), user_code.load(study.variables)
    for plot in study.plots:
        scenarios = study.scenarios(plot)
        _check_layout_of_networks(study, plot, scenarios)
        for value, scenario in zip(plot.values, scenarios, strict=True):
            scenes = scenario.scenes_from(study.scenes, study.count, study.seed)
            scenes_digest = _digest_scenes(scenario, scenes, study.seed)
            task = scenario.task
            if objective is not None:
                initial = variables(task.orient(scenes)) if callable(variables) else variables
                task = replace(task, objective=objective, variables=initial)
                scenes_digest = digest(scenes_digest, objective, task.variables)
            for entry in study.entries(plot):
                try:
                    # The user's module is run once, but each value may have its own file.
                    if entry.name not in schemes or is_file(entry.use):
                        schemes[entry.name] = entry.scheme(value)
                    scheme = schemes[entry.name]
                    scheme.check(scenes, task)
                except InputError as error:
                    raise InputError(f"scheme {entry.name!r}: {error}") from None
                path, solver = _find_file(folder, entry, scheme, scenes, scenes_digest)
                yield SweepPoint(
                    plot,
                    value,
                    entry,
                    scheme,
                    scenario,
                    task,
                    scenes,
                    scenes_digest,
                    path,
                    solver,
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
    is_fixed_by_paper = entry.name in PAPER_SCHEMES and not entry.options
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
        return {field: file.read(field) for field in SchemeResult._fields}
