"""What ``ratorch solve`` prints about a solution."""

from typing import TYPE_CHECKING

from ratorch.cli.printing import print_table

if TYPE_CHECKING:
    from torch import Tensor

    from ratorch import Scenes, Solution


def summarise(scenes: "Scenes", solution: "Solution", seconds: float) -> None:
    """The capacities beside those of fixed antennas, and how the search ended."""
    import ratorch
    from ratorch.model.scenes import has_path

    settings, served = solution.settings, has_path(scenes)
    print(
        f"{len(scenes)} scene{'s' * (len(scenes) > 1)}, {scenes.tx.count} transmit and "
        f"{scenes.rx.count} receive antennas, method {settings['method']}, "
        f"on {scenes.device} ({settings['backend']})"
    )
    if apart := int((~served).sum()):
        print(f"{apart} of {len(scenes)} have no path at all, and are left out of these figures")
    if apart == len(scenes):
        return
    fixed = ratorch.solve(scenes, rotate="none", backend=settings["backend"]).capacity[served]
    optimised, rows = solution.capacity[served], []
    for name, capacity in (("Fixed antennas", fixed), ("Optimised", optimised)):
        quantiles = capacity.nanquantile(capacity.new_tensor([0, 0.5, 1]))
        rows.append((name, *(f"{value:.2f}" for value in (capacity.nanmean(), *quantiles))))
    print_table(("Capacity (bit/s/Hz)", "Mean", "Lowest", "Median", "Highest"), rows)
    gain, base = (optimised - fixed).nanmean(), fixed.nanmean()
    share = f" ({gain / base:+.1%})" if base > 0 else ""
    print(f"Gain over fixed antennas: {gain:+.2f} bit/s/Hz{share}")
    for status in ratorch.Status:
        if number := int((solution.status[served] == status).sum()):
            print(f"{number} of {len(fixed)}: {status.message}")
    used = solution.iterations[served]
    print(f"Iterations: {used.double().mean():.1f} on average, {used.max()} at most")
    print(f"Time: {seconds:.2f} s, or {1e3 * seconds / len(scenes):.2f} ms a scene")


def summarise_gap(solution: "Solution", bounds: "Tensor") -> None:
    """How far the proven ``bounds`` are above the capacities, for the scenes that have any."""
    found = solution.capacity > 0
    if found.any():
        capacity, bounds = solution.capacity[found], bounds[found]
        print(
            f"Upper bound: {bounds.mean():.2f} bit/s/Hz, {bounds.mean() / capacity.mean() - 1:.2%} "
            f"above the mean; {(bounds / capacity).max() - 1:.2%} on the worst scene"
        )
