"""Running a study: its points, the tables and the figures."""

import hashlib
import json
import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from ratorch.cluster import Progress, run_tasks
from ratorch.errors import InputError, expect, warn
from ratorch.io.decoding.arrays import ArrayFile, write_arrays
from ratorch.io.decoding.table import write_table
from ratorch.io.scenarios.scenario import Scenario
from ratorch.model.scenes import Scenes, has_path
from ratorch.plotting.sweep import cell, draw
from ratorch.solvers.codebook import Codebook
from ratorch.storage import PathLike, check_outputs, lock_folder, reading
from ratorch.studies.algorithms import is_file
from ratorch.studies.identity import digest, solver_digest
from ratorch.studies.schemes import FIELDS, PUBLISHED, Scheme, run_scheme
from ratorch.studies.statistics import mean_and_margin
from ratorch.studies.study import Entry, Plot, Study
from ratorch.training.dataset import fingerprint
from ratorch.version import __version__

FORMAT, VERSION = "ratorch-sweep", 1
_TABLE_VERSION = 2
_UNRECORDED = "unrecorded"
# The points that record no solver have this release in their names. For the others, the solver's
# digest tells releases apart.
_FIRST_RELEASE = "0.1.0"


class Rows(list[dict[str, Any]]):
    """The rows of ``results.csv``, with the matplotlib figure of each plot in ``figures``."""

    figures: dict[str, Figure]


class _Point(NamedTuple):
    plot: Plot
    value: Any
    entry: Entry
    scheme: Scheme
    scenario: Scenario
    scenes: Scenes
    digest: str  # of the scenes, which all schemes at a value share
    path: Path
    solver: str


def sweep(
    study: Study,
    out: PathLike,
    *,
    device: str = "cpu",
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Rows:
    """Run ``study`` into the folder ``out``, reusing the points that are already there.

    The folder gets ``results.csv``, ``scenes.csv``, a PDF and a PNG of each plot, and ``points/``.
    A study that names a ``module:function`` runs that code.

    Args:
        device: Where to solve.
        scheduler: Address of a Dask scheduler to solve on.
        progress: Called with the points done and their total.

    Returns:
        The rows of ``results.csv``, as a list. Its ``figures`` has each plot's figure by name.
    """
    expect("study", study, Study, "Study.load")
    folder = Path(out)
    points = list(_points(study, folder))
    tasks = {
        p.path: partial(run_scheme, p.scheme, p.scenes, study.seed, device, p.scenario.users)
        for p in points
    }
    check_outputs(
        [*report_files(study, folder), *(path for path in tasks if not path.exists())],
        {study.scenario, study.scenes, *(point.scenario.scenes for point in points)}
        | {file for point in points for file in point.scenario.pattern_files},
    )
    _warn_of_pathless(points)
    if earlier := {point.path for point in points if point.solver == _UNRECORDED}:
        warn(
            f"{len(earlier)} points of the paper's schemes are an earlier solver's, and are used "
            f"as they are: remove {folder / 'points'} to solve them again"
        )
    with lock_folder(folder):
        missing = {path: task for path, task in tasks.items() if not path.exists()}
        for done, (path, arrays) in enumerate(run_tasks(missing, scheduler, device), 1):
            write_arrays(path, arrays | {"format": FORMAT, "format_version": VERSION})
            if progress:
                progress(len(tasks) - len(missing) + done, len(tasks))
        return _report(study, points, folder)


def report_files(study: Study, folder: Path) -> list[Path]:
    """The tables and figures that a sweep writes."""
    figures = (f"{plot.name}.{suffix}" for plot in study.plots for suffix in ("pdf", "png"))
    return [folder / name for name in ("results.csv", "scenes.csv", *figures)]


def _points(study: Study, folder: Path) -> Iterator[_Point]:
    loaded: dict[str, Scheme] = {}
    for plot in study.plots:
        for value, scenario in zip(plot.values, study.scenarios(plot), strict=True):
            scenes = scenario.scenes_from(study.scenes, study.count, study.seed)
            key = json.dumps([scenario.record(), fingerprint(scenes), study.seed, _FIRST_RELEASE])
            shared = hashlib.sha256(key.encode()).hexdigest()[:20]
            for entry in study.entries(plot):
                try:
                    if entry.name not in loaded or is_file(entry.use):
                        loaded[entry.name] = entry.scheme(value)
                    (scheme := loaded[entry.name]).check(scenes, scenario.users)
                except InputError as error:
                    raise InputError(f"scheme {entry.name!r}: {error}") from None
                place = _place(folder / "points", entry, scheme, scenes, shared)
                yield _Point(plot, value, entry, scheme, scenario, scenes, shared, *place)


def _place(
    folder: Path, entry: Entry, scheme: Scheme, scenes: Scenes, shared: str
) -> tuple[Path, str]:
    """A point's file, and the solver behind it.

    The name holds all that decides a point, so a changed study never meets a stale one. Names once
    left the solver out. Such a point serves only where the paper fixes the algorithm.
    """
    tensors = [tensor for _, tensor, _ in scenes.tensors()]
    own = digest(shared, tensors, solver_digest(), scheme[1:])
    stem = re.sub(r"[^\w-]", "_", entry.name, flags=re.ASCII)[:60]
    path, earlier = (folder / f"{stem}-{key}.npz" for key in (own, shared))
    if entry.name in PUBLISHED and not entry.options and earlier.exists() and not path.exists():
        return earlier, _UNRECORDED
    return path, solver_digest()


def _warn_of_pathless(points: list[_Point]) -> None:
    # They stay in: which scenes have a path may change along a curve.
    counts = (
        (int((~has_path(p.scenes)).sum()), len(p.scenes), p.scenario._cell.count) for p in points
    )
    pathless, total, users = max(counts)
    if pathless and users > 1:
        warn(f"{pathless} of {total} users have no path, and count with a rate of 0 in their cells")
    elif pathless:
        warn(f"{pathless} of {total} scenes have no path, and count as 0 bit/s/Hz in the means")


def _report(study: Study, points: list[_Point], folder: Path) -> Rows:
    """Write the tables and the figures of finished points, and return the rows of the means."""
    results = [(point, _read_point(point.path)) for point in points]
    fixed = {p.digest: arrays["capacity"] for p, arrays in results if p.entry.name == "foa"}
    rows = Rows(
        row
        for point, arrays in results
        for row in _summaries(study, point, arrays, fixed.get(point.digest, math.nan))
    )
    write_table(folder / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
    write_table(
        folder / "scenes.csv",
        ("plot", "value", "scheme", "scene", *FIELDS[:3]),
        (
            (point.plot.name, cell(point.value), point.entry.name, scene, *values)
            for point, arrays in results
            for scene, values in enumerate(
                zip(*(arrays[f].tolist() for f in FIELDS[:3]), strict=True)
            )
        ),
    )
    rows.figures = {plot.name: draw(study, plot, rows, folder) for plot in study.plots}
    return rows


def _read_point(path: Path) -> dict[str, NDArray[Any]]:
    with reading(path):
        file = ArrayFile(path)
        file.require_format(FORMAT, VERSION)
        return {field: file.read(field) for field in FIELDS}


def _summaries(
    study: Study, point: _Point, arrays: dict[str, NDArray[Any]], fixed: ArrayLike
) -> Iterator[dict[str, Any]]:
    """One row for a point, or one for each iteration in a convergence plot."""
    stages = (
        enumerate(arrays["history"].T) if point.plot.convergence else [(None, arrays["capacity"])]
    )
    for iteration, capacity in stages:
        mean, margin = mean_and_margin(capacity)
        gain, gain_margin = mean_and_margin(capacity - fixed)
        yield {
            "plot": point.plot.name,
            "key": " ".join(point.plot.keys),
            "value": cell(point.value),
            "x": point.plot.position(point.value),
            "scheme": point.entry.name,
            "iteration": iteration,
            "capacity_mean": mean,
            "capacity_ci95": margin,
            "gain_over_foa_mean": gain,
            "gain_over_foa_ci95": gain_margin,
            "single_stream_rate_mean": float(np.mean(arrays["single_stream_rate"])),
            "iterations_mean": float(np.mean(arrays["iterations"])),
            "scenes": len(capacity),
            "seed": study.seed,
            "format_version": _TABLE_VERSION,
            "ratorch_version": __version__,
            "scene_file": study.scenes or point.scenario.scenes,
            "settings": json.dumps(point.scenario.record()),
            "options": json.dumps(point.entry.options, default=_described),
            "solver": point.solver,
        }


def _described(option: Any) -> str:
    return repr(option) if isinstance(option, Codebook) else type(option).__name__
