"""``ratorch compare``."""

import math
from pathlib import Path
from typing import Annotated

from typer import Option

from ratorch.cli import arguments as shared
from ratorch.cli.printing import print_table, progress_bar


def compare(
    scenario: shared.ScenarioName,
    scenes: shared.SceneFile = None,
    count: Annotated[
        int | None, Option(help="Scenes to sample (64), or the most to take from a file.")
    ] = None,
    checkpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Weights; by default the shipped ones.")
    ] = None,
    dataset: Annotated[
        Path | None, Option(metavar="DIR", help="Labelled scenes, for the nearest-neighbour start.")
    ] = None,
    out: shared.Folder = None,
    method: shared.Method = "ao",
    max_iterations: shared.MaxIterations = 100,
    tolerance: shared.Tolerance = 1e-3,
    seed: shared.Seed = 0,
    transmitter: shared.Transmitter = 0,
    receivers: shared.Receivers = None,
    receiver_set: shared.ReceiverSet = None,
    carrier_included: shared.CarrierIncluded = None,
    assignments: shared.Changes = None,
    device: shared.Device = "cpu",
) -> None:
    """Run one solver from the learned start and from simple ones."""
    import ratorch
    from ratorch.learn.dataset import fingerprint

    setup = ratorch.Scenario.load(scenario).with_values(shared.changes(assignments))
    sampled = count is None and not (scenes or setup.scenes)
    choice = shared.choice(transmitter, receivers, receiver_set, carrier_included)
    batch = setup.scenes_from(scenes, 64 if sampled else count, seed, **choice)
    labelled = None if dataset is None else ratorch.Dataset.load(dataset)
    if labelled and fingerprint(labelled.scenes[:1]) == fingerprint(batch[:1]):
        print(
            "The dataset holds these very scenes, so the nearest neighbour looks up the answer: "
            "use another --seed."
        )
    with progress_bar("Comparing") as progress:
        comparison = ratorch.compare(
            batch.to(shared.usable(device)),
            network=None if checkpoint is None else ratorch.load_network(checkpoint),
            dataset=labelled,
            method=method,
            max_iterations=max_iterations,
            tolerance=tolerance,
            seed=seed,
            progress=progress,
        )
    comparison.settings.update(
        scenario=setup.record(),
        scenes=scenes or setup.scenes,
        checkpoint=checkpoint and str(checkpoint),
    )

    def reach(row: dict[str, float], target: str) -> str:
        needed = row[f"iterations_to_{target}"]
        return f"{'-' if math.isnan(needed) else f'{needed:.1f}'} ({row[f'never_{target}']:.0%})"

    print(f"{len(batch)} scenes, method {method}. Capacities are means in bit/s/Hz.")
    header = ("Start", "At\nstart", "After\n1 it.", "At\nend", "End less\nlearned (95%)")
    rows = [
        (
            name,
            *(f"{row[stage]:.2f}" for stage in ("start", "one_iteration", "converged")),
            f"{row['converged_vs_learned']:+.2f} +- {row['converged_ci95']:.2f}"
            * (name != "learned"),
            reach(row, "99"),
            reach(row, "99.9"),
            f"{1e3 * row['seconds'] / len(batch):.1f}",
        )
        for name, row in comparison.summary().items()
    ]
    print_table((*header, "It. to 99%\n(never)", "To 99.9%\n(never)", "ms a\nscene"), rows)
    print(comparison.verdict())
    comparison.save(folder := shared.folder(out, "compare", scenario))
    print(f"Wrote {folder}")
