"""Running a study: its points, the tables and the figures."""

import hashlib
import json
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from ratorch.cluster import Progress, run_tasks
from ratorch.errors import expect, warn
from ratorch.files.decoding.arrays import ArrayFile, write_arrays
from ratorch.files.decoding.table import write_table
from ratorch.files.scenarios.scenario import Scenario
from ratorch.learn.dataset import fingerprint
from ratorch.model.channel import Channel
from ratorch.model.scenes import Scenes, has_path
from ratorch.storage import PathLike, check_outputs, reading, sole_writer
from ratorch.studies.schemes import SCHEMES
from ratorch.studies.statistics import mean_and_margin
from ratorch.studies.study import Plot, Study
from ratorch.studies.sweep_figures import draw
from ratorch.version import __version__

FORMAT, VERSION = "ratorch-sweep", 1
_FIELDS = ("capacity", "single_stream_rate", "iterations", "history")


class _Point(NamedTuple):
    plot: Plot
    value: Any
    scheme: str
    scenario: Scenario
    scenes: Scenes
    digest: str
    path: Path


def sweep(
    study: Study,
    out: PathLike,
    *,
    device: str = "cpu",
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    """Run ``study`` into the folder ``out``, reusing the points that are already there.

    The folder gets ``results.csv``, ``scenes.csv``, a PDF and a PNG of each plot, and ``points/``.

    Args:
        device: Where to solve.
        scheduler: Address of a Dask scheduler to solve on.
        progress: Called with the points done and their total.

    Returns:
        The rows of ``results.csv``.
    """
    expect("study", study, Study, "Study.load")
    folder = Path(out)
    points = list(_points(study, folder))
    tasks = {p.path: partial(run_scheme, p.scheme, p.scenes, study.seed, device) for p in points}
    check_outputs(
        [*report_files(study, folder), *(path for path in tasks if not path.exists())],
        {study.scenario, study.scenes, *(point.scenario.scenes for point in points)},
    )
    _warn_of_pathless(points)
    with sole_writer(folder):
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
    for plot in study.plots:
        for value, scenario in zip(plot.values, study.scenarios(plot), strict=True):
            scenes = scenario.scenes_from(study.scenes, study.count, study.seed)
            # The name holds all that decides a point, so a changed study never meets a stale one.
            key = json.dumps([scenario.record(), fingerprint(scenes), study.seed, __version__])
            digest = hashlib.sha256(key.encode()).hexdigest()[:20]
            for scheme in plot.schemes or study.schemes:
                path = folder / "points" / f"{scheme}-{digest}.npz"
                yield _Point(plot, value, scheme, scenario, scenes, digest, path)


def _warn_of_pathless(points: list[_Point]) -> None:
    # They stay in: which scenes have a path may change along a curve.
    counts = ((int((~has_path(point.scenes)).sum()), len(point.scenes)) for point in points)
    pathless, total = max(counts)
    if pathless:
        warn(f"{pathless} of {total} scenes have no path, and count as 0 bit/s/Hz in the means")


def _report(study: Study, points: list[_Point], folder: Path) -> list[dict[str, Any]]:
    """Write the tables and the figures of finished points, and return the rows of the means."""
    results = [(point, _read_point(point.path)) for point in points]
    fixed = {point.digest: arrays["capacity"] for point, arrays in results if point.scheme == "foa"}
    rows = [
        row
        for point, arrays in results
        for row in _summaries(study, point, arrays, fixed.get(point.digest, math.nan))
    ]
    write_table(folder / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
    write_table(
        folder / "scenes.csv",
        ("plot", "value", "scheme", "scene", *_FIELDS[:3]),
        (
            (point.plot.name, _cell(point.value), point.scheme, scene, *values)
            for point, arrays in results
            for scene, values in enumerate(
                zip(*(arrays[f].tolist() for f in _FIELDS[:3]), strict=True)
            )
        ),
    )
    for plot in study.plots:
        draw(plot, [row for row in rows if row["plot"] == plot.name], folder)
    return rows


def run_scheme(
    name: str, scenes: Scenes, seed: int, device: str = "cpu"
) -> dict[str, NDArray[Any]]:
    """Each scene's capacity, single-stream rate, iterations and history under a scheme."""
    scheme = SCHEMES[name]
    scenes = scheme.hardware(scenes.to(device))
    solution = scheme.design(scenes, seed)
    strongest = torch.linalg.matrix_norm(Channel(scenes)(solution.tx, solution.rx), 2)
    single = torch.log1p(strongest.square() * scenes.power / scenes.noise) / math.log(2)
    fields = vars(solution) | {"single_stream_rate": single}
    return {field: fields[field].numpy(force=True) for field in _FIELDS}


def _read_point(path: Path) -> dict[str, NDArray[Any]]:
    with reading(path):
        file = ArrayFile(path)
        file.require_format(FORMAT, VERSION)
        return {field: file.read(field) for field in _FIELDS}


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
            "value": _cell(point.value),
            "x": point.plot.position(point.value),
            "scheme": point.scheme,
            "iteration": iteration,
            "capacity_mean": mean,
            "capacity_ci95": margin,
            "gain_over_foa_mean": gain,
            "gain_over_foa_ci95": gain_margin,
            "single_stream_rate_mean": float(np.mean(arrays["single_stream_rate"])),
            "iterations_mean": float(np.mean(arrays["iterations"])),
            "scenes": len(capacity),
            "seed": study.seed,
            "format_version": VERSION,
            "ratorch_version": __version__,
            "scene_file": study.scenes or point.scenario.scenes,
            "settings": json.dumps(point.scenario.record()),
        }


def _cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value
