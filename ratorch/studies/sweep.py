"""Running a study: solve the points that are missing, then write the tables and the figures."""

from functools import partial
from pathlib import Path

from ratorch.cluster import Progress, run_tasks
from ratorch.errors import expect, warn
from ratorch.storage import PathLike, check_outputs, lock_folder
from ratorch.studies.schemes import run_scheme
from ratorch.studies.study import Study
from ratorch.studies.sweep_figures import draw
from ratorch.studies.sweep_points import UNRECORDED_SOLVER, SweepPoint, list_points, write_point
from ratorch.studies.sweep_report import SweepResult, report_files, tabulate_means, write_tables
from ratorch.tasks.cell_checks import users_with_path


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
    """
    expect("study", study, Study, "Study.load")
    folder = Path(out)
    points = list(list_points(study, folder / "points"))
    _check_files(study, points, folder)
    _warn_of_scenes_without_path(points)
    _warn_of_unrecorded_solver(points, folder / "points")

    # Plots may share a point, which is then solved once.
    tasks = {}
    for point in points:
        has_users = point.scenario.users is not None
        tasks[point.path] = partial(
            run_scheme, point.scheme, point.scenes, study.seed, device, point.task, has_users
        )
    with lock_folder(folder):
        missing = {path: task for path, task in tasks.items() if not path.exists()}
        done = len(tasks) - len(missing)
        for path, arrays in run_tasks(missing, scheduler, device):
            write_point(path, arrays)
            done += 1
            if progress:
                progress(done, len(tasks))
        return _report(study, points, folder)


def _report(study: Study, points: list[SweepPoint], folder: Path) -> SweepResult:
    result = SweepResult(write_tables(study, points, folder))
    for plot in study.plots:
        rows = [row for row in result if row["plot"] == plot.name]
        cells = [point.task for point in points if point.plot is plot]
        result.figures[plot.name] = draw(study, plot, cells, rows, folder)
        result.tables.append(tabulate_means(study, plot, cells, rows))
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
    if count and worst.task.users > 1:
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
