"""What ``ratorch solve`` prints about a solution. The command imports this only when it runs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.cli.printing import print_table
from ratorch.model.batched import format_count
from ratorch.model.scenes import Scenes
from ratorch.solvers.solution import (
    Solution,
    Status,
    cell_values,
    describe_objective,
)
from ratorch.studies.slow_rotation import feasible_values
from ratorch.tasks.cell_checks import users_with_path
from ratorch.tasks.settings import objective_title
from ratorch.tasks.task import Task

# A bound that is this far above a solution may well be loose, and the summary says so.
_WIDE_GAP = 0.05
FIXED, OPTIMISED, PERFECT = "Fixed antennas", "Optimised", "Perfect knowledge"


class Row(NamedTuple):
    """A design, and what it achieves on the true scenes. Without errors, they are the same."""

    design: Solution
    scored: Solution


def print_summary(scenes: Scenes, rows: dict[str, Row], task: Task, seconds: float) -> None:
    """Print what was optimised, its value beside the baselines, and how the search ended.

    A single link counts as a cell of one user.

    Args:
        rows: ``FIXED``, ``OPTIMISED``, and any further baselines.
    """
    design, solution = rows[OPTIMISED]
    settings, unit, cells = solution.settings, _unit(task), len(scenes) // task.links
    heading = format_count(cells, unit)
    if task.is_cell:
        heading += f" of {task.layout.members} on the {task.direction}"
    print(
        f"{heading}, {scenes.tx.count} transmit and {scenes.rx.count} receive antennas, "
        f"method {settings['method']}, on {scenes.device} ({settings['backend']})"
    )
    print(f"Objective: {describe_objective(solution)}")
    if design is not solution:
        print(
            "Designed for the scenes as observed, and scored on the true ones with precoders held"
        )
    reached = users_with_path(task, scenes)
    user_has_path, cell_has_path = reached.flatten(), reached.any(1)
    # Every scene of a user has that user's rate and status, so those of station 0 are enough.
    user_rows = task.layout.by_user(torch.arange(len(scenes), device=scenes.device))
    _print_missing_paths(user_has_path, cell_has_path, task)
    if not user_has_path.any():
        return

    values = {name: feasible_values(row.scored) for name, row in rows.items()}
    values = _comparable(values, cell_has_path, task)
    _print_statistics(f"{objective_title(task)} ({_objective_unit(task)})", values)
    if not task.minimises and task.is_cell:
        _print_rates(rows, user_rows[reached])
    elif task.minimises and design is not solution:
        # Errors make most cells miss a target, so the rates show by how much.
        is_designed = torch.stack([row.design.feasible for row in rows.values()]).all(0)
        _print_rates(rows, user_rows[is_designed[user_rows]])
    _print_gain(values[FIXED], values[OPTIMISED], task)
    _print_convergence(design[user_rows[reached]], task)
    print(f"Time: {seconds:.2f} s, or {1e3 * seconds / cells:.2f} ms a {unit}")


def print_realisations(scenes: Scenes, means: dict[str, Tensor], count: int, task: Task) -> None:
    """Print each design's ``means`` ``[cells]`` over ``count`` fresh realisations."""
    means = _comparable(means, users_with_path(task, scenes).any(1), task)
    if all(map(len, means.values())):
        header = (
            f"On {count} fresh realisations",
            f"Mean {objective_title(task).lower()} ({_objective_unit(task)})",
        )
        print_table(header, [(name, f"{values.mean():.2f}") for name, values in means.items()])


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


def _objective_unit(task: Task) -> str:
    return "dBm" if task.minimises else "bit/s/Hz"


def _print_missing_paths(user_has_path: Tensor, cell_has_path: Tensor, task: Task) -> None:
    """Say how many users and cells have no path, and how the figures treat them."""
    users, cells = len(user_has_path), len(cell_has_path)
    users_without, cells_without = int((~user_has_path).sum()), int((~cell_has_path).sum())
    if users_without and users > cells:
        effect = (
            "They count with a rate of 0 in their cells, and are left out of the figures of users"
        )
        if task.minimises:
            effect = "Their cells are infeasible"
        print(f"{users_without} of {users} users have no path at all. {effect}")
    if cells_without:
        what = f"{cells} cells" if users > cells else str(cells)
        print(f"{cells_without} of {what} have no path at all, and are left out of these figures")


def _comparable(values: dict[str, Tensor], has_path: Tensor, task: Task) -> dict[str, Tensor]:
    """Keep the cells that count in the figures, and convert powers to dBm.

    A power counts only where every row is feasible. This prints how many cells that leaves out.
    """
    values = {name: of_cells[has_path] for name, of_cells in values.items()}
    if not task.minimises:
        return values
    counted = torch.stack(list(values.values())).isfinite().all(0)
    if not counted.all():
        counts = (
            f"{int((~each.isfinite()).sum())} ({name.lower()})" for name, each in values.items()
        )
        print(f"Infeasible, of {format_count(len(counted), _unit(task))}: {', '.join(counts)}")
        if counted.any():
            print(
                f"The powers are those of the {int(counted.sum())} that are feasible in all cases"
            )
        else:
            print("None is feasible in all cases, so no powers are compared")
    return {name: 30 + 10 * watts[counted].log10() for name, watts in values.items()}


def _print_rates(rows: dict[str, Row], users: Tensor) -> None:
    rates = {name: row.scored.capacity[users] for name, row in rows.items()}
    _print_statistics("Rate of a user (bit/s/Hz)", rates)


def _print_statistics(title: str, values: dict[str, Tensor]) -> None:
    if not all(map(len, values.values())):
        return
    rows = []
    for name, each in values.items():
        quantiles = each.nanquantile(each.new_tensor([0, 0.5, 1]))
        rows.append((name, *(f"{value:.2f}" for value in (each.nanmean(), *quantiles))))
    print_table((title, "Mean", "Lowest", "Median", "Highest"), rows)


def _print_gain(fixed: Tensor, optimised: Tensor, task: Task) -> None:
    if len(fixed) == 0:
        return
    change, fixed_mean = (optimised - fixed).nanmean(), fixed.nanmean()
    if task.minimises:
        print(f"Gain over fixed antennas: {0 - change:+.2f} dB")
    else:
        share = f" ({change / fixed_mean:+.1%})" if fixed_mean > 0 else ""
        print(f"Gain over fixed antennas: {change:+.2f} bit/s/Hz{share}")


def _print_convergence(solution: Solution, task: Task) -> None:
    total = f"{len(solution)} users" if task.is_cell else str(len(solution))
    for status in Status:
        if count := int((solution.status == status).sum()):
            print(f"{count} of {total}: {status.message}")
    iterations = solution.iterations
    print(f"Iterations: {iterations.double().mean():.1f} on average, {iterations.max()} at most")
