"""Running a study: solve the points that are missing, then write the tables and the figures."""

import traceback
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ratorch.cluster import Progress, run_tasks
from ratorch.errors import InputError, expect, warn
from ratorch.storage import PathLike, check_outputs, lock_folder
from ratorch.studies.running import run_scheme
from ratorch.studies.study import Study
from ratorch.studies.sweep_figures import draw
from ratorch.studies.sweep_labels import describe_place
from ratorch.studies.sweep_points import UNRECORDED_SOLVER, SweepPoint, list_points, write_point
from ratorch.studies.sweep_report import SweepResult, report_files, tabulate_means, write_tables
from ratorch.tasks.cell_checks import users_with_path
from ratorch.user_code import is_library_path


def sweep(
    study: Study,
    out: PathLike,
    *,
    device: str = "cpu",
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> SweepResult:
    """Run ``study`` into the folder ``out``, and reuse the points that are already there.

    The folder gets ``results.csv``, ``scenes.csv``, a PDF and a PNG of each plot, and ``points/``.
    A study that names a ``module:function`` runs that code.

    Args:
        device: The torch device to solve on.
        scheduler: The address of a Dask scheduler to solve on.
        progress: Called with the number of points done and their total.

    Returns:
        The rows of ``results.csv``, as a list of dictionaries. Its attribute ``figures`` has each
        plot's matplotlib figure by name, which a notebook shows inline.

    Raises:
        InputError: If a scheme fails. The other schemes are finished and written first.
    """
    expect("study", study, Study, "Study.load")
    folder = Path(out)
    points = list(list_points(study, folder / "points"))
    _check_files(study, points, folder)
    _warn_of_scenes_without_path(points)
    _warn_of_unrecorded_solver(points, folder / "points")

    # Plots may share a point, which is then solved once.
    jobs = {
        point.path: partial(
            _attempt, point.scheme, point.scenes, study.seed, device, point.task, point.scenario
        )
        for point in points
    }
    failures: dict[Path, _Failure] = {}
    with lock_folder(folder):
        missing = {path: job for path, job in jobs.items() if not path.exists()}
        done = len(jobs) - len(missing)
        for path, outcome in run_tasks(missing, scheduler, device):
            if isinstance(outcome, _Failure):
                failures[path] = outcome
            else:
                write_point(path, outcome)
            done += 1
            if progress:
                progress(done, len(jobs))
        causes = {path: failure.cause for path, failure in failures.items()}
        result = _report(study, points, causes, folder)
    if failures:
        raise _describe_failures(points, failures, folder)
    return result


class _Failure(NamedTuple):
    """An error of a scheme as text, which any worker can send back."""

    cause: str
    traceback: str


def _attempt(*arguments: Any) -> dict[str, NDArray[Any]] | _Failure:
    """Call :func:`run_scheme`, and return its error in place of raising it."""
    try:
        return run_scheme(*arguments)
    except InputError as error:
        return _Failure(str(error), traceback.format_exc())
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        last = [frame for frame in frames if not is_library_path(frame.filename)] or frames
        place = f"{Path(last[-1].filename).name}, line {last[-1].lineno}"
        return _Failure(f"{type(error).__name__}: {error} ({place})", traceback.format_exc())


def _describe_failures(
    points: list[SweepPoint], failures: dict[Path, _Failure], folder: Path
) -> InputError:
    """Build the error that names each scheme that failed, with the first place where it did."""
    first: dict[str, SweepPoint] = {}
    for point in points:
        if point.path in failures:
            first.setdefault(point.entry.name, point)
    lines = [
        f"{name} failed at {describe_place(point)}: {failures[point.path].cause}"
        for name, point in first.items()
    ]
    lines.append(f"The tables and figures in {folder} have all other points.")
    error = InputError("\n".join(lines))
    error.add_note(failures[next(iter(first.values())).path].traceback)
    return error


def _report(
    study: Study, points: list[SweepPoint], failures: dict[Path, str], folder: Path
) -> SweepResult:
    result = SweepResult(write_tables(study, points, failures, folder))
    for plot in study.plots:
        rows = [row for row in result if row["plot"] == plot.name]
        of_plot = [point for point in points if point.plot is plot]
        result.figures[plot.name] = draw(study, of_plot, rows, folder)
        result.tables.append(tabulate_means(study, of_plot, rows))
    return result


def _check_files(study: Study, points: list[SweepPoint], folder: Path) -> None:
    """Refuse, before any work, outputs that cannot be written or that would replace an input."""
    inputs = {study.scenario, study.scenes}
    for point in points:
        inputs.update([point.scenario.scenes, *point.scenario.pattern_files])
    new_points = sorted({point.path for point in points if not point.path.exists()})
    check_outputs([*report_files(study, folder), *new_points], inputs)


def _warn_of_scenes_without_path(points: list[SweepPoint]) -> None:
    """Warn that such scenes stay in the means. Which ones they are may change along a curve."""

    def count_without_path(point: SweepPoint) -> int:
        return int((~users_with_path(point.task, point.scenes)).sum())

    worst = max(points, key=count_without_path)
    count, total = count_without_path(worst), len(worst.scenes) // worst.task.stations
    if count and (worst.task.is_custom or worst.task.minimises or worst.task.constraints):
        warn(f"{count} of {total} users have no path, so their channels are zero")
    elif count and worst.task.users > 1:
        warn(f"{count} of {total} users have no path, and count with a rate of 0 in their cells")
    elif count:
        warn(f"{count} of {total} scenes have no path, and count as 0 bit/s/Hz in the means")


def _warn_of_unrecorded_solver(points: list[SweepPoint], folder: Path) -> None:
    old_files = {point.path for point in points if point.solver == UNRECORDED_SOLVER}
    if old_files:
        warn(
            f"{len(old_files)} points of the paper's schemes are an earlier solver's, and are used "
            f"as they are: remove {folder} to solve them again"
        )
