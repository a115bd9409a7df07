"""What ``ratorch solve`` prints about a solution."""

from typing import TYPE_CHECKING, Any

from ratorch.cli.printing import print_table

if TYPE_CHECKING:
    from torch import Tensor

    from ratorch import Scenes, Solution


def summarise(
    scenes: "Scenes", solution: "Solution", seconds: float, cell: dict[str, Any], title: str
) -> None:
    """The rates beside those of fixed antennas, and how the search ended.

    Args:
        cell: The arguments of ``solve`` that made cells of the scenes, if any did.
        title: What was maximised.
    """
    import ratorch
    from ratorch.model.scenes import has_path
    from ratorch.studies.scoring import with_fixed_antennas
    from ratorch.studies.statistics import objective_values

    settings, served, users = solution.settings, has_path(scenes), cell.get("users", 1)
    unit, count = "cell" if cell else "scene", len(scenes) // users
    members = f" of {_counted(users, 'user')} on the {cell['direction']}" if cell else ""
    print(
        f"{_counted(count, unit)}{members}, {scenes.tx.count} transmit and "
        f"{scenes.rx.count} receive antennas, method {settings['method']}, "
        f"on {scenes.device} ({settings['backend']})"
    )
    whose = " users" if cell else ""
    active, apart = served.view(-1, users).any(1), int((~served).sum())
    _print_pathless(served, active)
    if apart == len(scenes):
        return
    pair = with_fixed_antennas(scenes, settings["backend"], **cell), solution
    fixed, optimised = (objective_values(own)[::users][active] for own in pair)
    _print_spread(title, fixed, optimised)
    if cell:
        _print_spread("Rate of a user", *(own.capacity[served] for own in pair))
    gain, base = (optimised - fixed).nanmean(), fixed.nanmean()
    share = f" ({gain / base:+.1%})" if base > 0 else ""
    print(f"Gain over fixed antennas: {gain:+.2f} bit/s/Hz{share}")
    for status in ratorch.Status:
        if number := int((solution.status[served] == status).sum()):
            print(f"{number} of {len(scenes) - apart}{whose}: {status.message}")
    used = solution.iterations[served]
    print(f"Iterations: {used.double().mean():.1f} on average, {used.max()} at most")
    print(f"Time: {seconds:.2f} s, or {1e3 * seconds / count:.2f} ms a {unit}")


def summarise_fresh(scenes: "Scenes", means: dict[str, "Tensor"], count: int, users: int) -> None:
    """Each design's ``means`` over ``count`` fresh realisations of a scene or a cell."""
    from ratorch.model.scenes import has_path

    if (active := has_path(scenes).view(-1, users).any(1)).any():
        rows = [(name, f"{values[active].mean():.2f}") for name, values in means.items()]
        print_table((f"On {count} fresh realisations", "Mean (bit/s/Hz)"), rows)


def summarise_gap(solution: "Solution", bounds: "Tensor") -> None:
    """How far the proven ``bounds`` are above the capacities, for the scenes that have any."""
    from ratorch.studies.statistics import objective_values

    values = objective_values(solution)
    if (found := values > 0).any():
        capacity, bounds = values[found], bounds[found]
        unit = "scene" if solution.objective is None else "cell"
        print(
            f"Upper bound: {bounds.mean():.2f} bit/s/Hz, {bounds.mean() / capacity.mean() - 1:.2%} "
            f"above the mean; {(bounds / capacity).max() - 1:.2%} on the worst {unit}"
        )


def _print_pathless(served: "Tensor", active: "Tensor") -> None:
    """Say what becomes of the scenes that are not ``served``, and the cells not ``active``."""
    left_out = "have no path at all, and are left out of these figures"
    if len(served) == len(active):
        if not served.all():
            print(f"{int((~served).sum())} of {len(served)} {left_out}")
        return
    if not served.all():
        print(
            f"{int((~served).sum())} of {len(served)} users have no path at all. They count with a "
            "rate of 0 in their cells, and are left out of the figures of users"
        )
    if not active.all():
        print(f"{int((~active).sum())} of {len(active)} cells {left_out}")


def _print_spread(title: str, fixed: "Tensor", optimised: "Tensor") -> None:
    rows = []
    for name, rates in (("Fixed antennas", fixed), ("Optimised", optimised)):
        quantiles = rates.nanquantile(rates.new_tensor([0, 0.5, 1]))
        rows.append((name, *(f"{value:.2f}" for value in (rates.nanmean(), *quantiles))))
    print_table((f"{title} (bit/s/Hz)", "Mean", "Lowest", "Median", "Highest"), rows)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count > 1)}"
