"""What ``ratorch solve`` prints about a solution. The command imports this only when it runs."""

import torch
from torch import Tensor

from ratorch.cli.printing import print_table
from ratorch.model.batched import format_count
from ratorch.model.scenes import Scenes
from ratorch.solvers.imperfect_knowledge import score_on_truth
from ratorch.solvers.solution import (
    Solution,
    Status,
    cell_values,
    describe_objective,
)
from ratorch.solvers.solve import solve_fixed_antennas
from ratorch.tasks.cell_checks import users_with_path
from ratorch.tasks.settings import objective_title
from ratorch.tasks.task import Task

# A bound that is this far above a solution may well be loose, and the summary says so.
_WIDE_GAP = 0.05


def print_summary(
    scenes: Scenes, observed: Scenes, solution: Solution, task: Task, seconds: float
) -> None:
    """Print what was maximised, its value beside that of fixed antennas, and how the search ended.

    A single link counts as a cell of one user.
    """
    settings, unit, cells = solution.settings, _unit(task), len(scenes) // task.links
    heading = format_count(cells, unit)
    if task.is_cell:
        heading += f" of {task.layout.members} on the {task.direction}"
    print(
        f"{heading}, {scenes.tx.count} transmit and {scenes.rx.count} receive antennas, "
        f"method {settings['method']}, on {scenes.device} ({settings['backend']})"
    )
    print(f"Objective: {describe_objective(solution)}")
    reached = users_with_path(task, scenes)
    user_has_path, cell_has_path = reached.flatten(), reached.any(1)
    # Every scene of a user has that user's rate and status, so those of station 0 are enough.
    user_rows = task.layout.by_user(torch.arange(len(scenes), device=scenes.device))[reached]
    _print_missing_paths(user_has_path, cell_has_path)
    if not user_has_path.any():
        return

    baseline = solve_fixed_antennas(observed, settings["backend"], task=task)
    if observed is not scenes:
        print("Designed for the scenes as observed, and scored on the true ones")
        baseline = score_on_truth(scenes, baseline)
    fixed = cell_values(baseline)[cell_has_path]
    optimised = cell_values(solution)[cell_has_path]
    _print_statistics(objective_title(task), fixed, optimised)
    if task.is_cell:
        rates = baseline.capacity[user_rows], solution.capacity[user_rows]
        _print_statistics("Rate of a user", *rates)
    improvement, fixed_mean = (optimised - fixed).nanmean(), fixed.nanmean()
    share = f" ({improvement / fixed_mean:+.1%})" if fixed_mean > 0 else ""
    print(f"Gain over fixed antennas: {improvement:+.2f} bit/s/Hz{share}")
    _print_convergence(solution[user_rows], task)
    print(f"Time: {seconds:.2f} s, or {1e3 * seconds / cells:.2f} ms a {unit}")


def print_realisations(scenes: Scenes, means: dict[str, Tensor], count: int, task: Task) -> None:
    """Print each design's ``means`` ``[cells]`` over ``count`` fresh realisations."""
    cell_has_path = users_with_path(task, scenes).any(1)
    if cell_has_path.any():
        rows = [(name, f"{values[cell_has_path].mean():.2f}") for name, values in means.items()]
        header = (
            f"On {count} fresh realisations",
            f"Mean {objective_title(task).lower()} (bit/s/Hz)",
        )
        print_table(header, rows)


def print_bound(solution: Solution, bounds: Tensor, task: Task) -> None:
    """Print the interval in which the optimum lies, for the scenes or cells that have a signal."""
    values, bounds = cell_values(solution), task.layout.by_cell(bounds)
    has_signal = values > 0
    if not has_signal.any():
        return
    values, bounds, unit = values[has_signal], bounds[has_signal], _unit(task)
    gaps = bounds / values - 1
    print(
        f"The optimum lies between {values.mean():.2f} (this solution) and {bounds.mean():.2f} "
        f"bit/s/Hz (proved upper bound).\nThe bound is {bounds.mean() / values.mean() - 1:.2%} "
        f"above the mean, and {gaps.max():.2%} above the solution on the worst {unit}."
    )
    if wide := int((gaps > _WIDE_GAP).sum()):
        print(
            f"In {wide} of {format_count(len(gaps), unit)} the bound is more than {_WIDE_GAP:.0%} "
            "above the solution. There the bound may be loose:\na gap does not show that a better "
            "solution exists. To test those solutions, compare with --effort thorough."
        )


def _unit(task: Task) -> str:
    return task.layout.noun if task.is_cell else "scene"


def _print_missing_paths(user_has_path: Tensor, cell_has_path: Tensor) -> None:
    """Say how many users and cells have no path, and how the figures treat them."""
    users, cells = len(user_has_path), len(cell_has_path)
    users_without, cells_without = int((~user_has_path).sum()), int((~cell_has_path).sum())
    if users_without and users > cells:
        print(
            f"{users_without} of {users} users have no path at all. They count with a "
            "rate of 0 in their cells, and are left out of the figures of users"
        )
    if cells_without:
        what = f"{cells} cells" if users > cells else str(cells)
        print(f"{cells_without} of {what} have no path at all, and are left out of these figures")


def _print_statistics(title: str, fixed: Tensor, optimised: Tensor) -> None:
    rows = []
    for name, rates in (("Fixed antennas", fixed), ("Optimised", optimised)):
        quantiles = rates.nanquantile(rates.new_tensor([0, 0.5, 1]))
        rows.append((name, *(f"{value:.2f}" for value in (rates.nanmean(), *quantiles))))
    print_table((f"{title} (bit/s/Hz)", "Mean", "Lowest", "Median", "Highest"), rows)


def _print_convergence(solution: Solution, task: Task) -> None:
    total = f"{len(solution)} users" if task.is_cell else str(len(solution))
    for status in Status:
        if count := int((solution.status == status).sum()):
            print(f"{count} of {total}: {status.message}")
    iterations = solution.iterations
    print(f"Iterations: {iterations.double().mean():.1f} on average, {iterations.max()} at most")
