"""``ratorch compare``."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ratorch.cli import arguments as shared
from ratorch.cli.printing import print_pathless, print_table, progress_bar
from ratorch.errors import warn

if TYPE_CHECKING:
    from ratorch import Scenario
    from ratorch.studies.start_report import Comparison

_SEEDS_TRIED = 100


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
    seed: Annotated[
        int | None,
        Option(help="Seeds the scenes and the starts: 0, or the first whose scenes are new."),
    ] = None,
    transmitter: shared.Transmitter = 0,
    receivers: shared.Receivers = None,
    receiver_set: shared.ReceiverSet = None,
    carrier_included: shared.CarrierIncluded = None,
    assignments: shared.Changes = None,
    device: shared.Device = "cpu",
    backend: shared.Backend = "auto",
    starts: Annotated[
        list[str] | None,
        Option(
            "--start",
            metavar="MODULE:FUNCTION|FILE",
            help="Your own start: code to run, or a .npz or .mat of tx and rx; may be repeated.",
        ),
    ] = None,
) -> None:
    """Run one solver from the learned start, from simple ones and from your own."""
    import ratorch
    from ratorch.storage import check_outputs
    from ratorch.studies.start_report import report_files
    from ratorch.training.overlap import known_scenes

    setup = ratorch.Scenario.load(scenario).with_values(shared.changes(assignments))
    setup._require_links("compare")
    source, folder = scenes or setup.scenes, shared.folder(out, "compare", scenario)
    check_outputs(
        report_files(folder), [scenario, source, checkpoint, dataset, *setup.pattern_files]
    )
    network = None if checkpoint is None else ratorch.load_network(checkpoint)
    labelled = None if dataset is None else ratorch.Dataset.load(dataset)
    if not source:
        count = 64 if count is None else count
        if seed is None:
            seed = _unseen_seed(setup, count, known_scenes(network, labelled))
    choice = shared.choice(transmitter, receivers, receiver_set, carrier_included)
    batch = setup.scenes_from(scenes, count, seed or 0, **choice)
    with progress_bar("Comparing") as progress:
        comparison = ratorch.compare(
            batch.to(shared.usable(device)),
            network=network,
            dataset=labelled,
            method=method,
            max_iterations=max_iterations,
            tolerance=tolerance,
            seed=seed or 0,
            progress=progress,
            backend=backend,
            starts=starts or (),
        )
    comparison.settings.update(
        scenario=setup.record(),
        scenes=source,
        checkpoint=checkpoint and str(checkpoint),
        starts=starts,
    )
    _print_summary(comparison)
    comparison.save(folder)
    print(f"Wrote {folder}")


def _unseen_seed(setup: "Scenario", number: int, known: dict[str, frozenset[bytes]]) -> int:
    """The first seed that samples none of the ``known`` scenes."""
    from ratorch.training.overlap import among

    def knowers(seed: int) -> list[str]:
        scenes = setup.scenes_from(None, number, seed)
        return [who for who, own in known.items() if among(scenes, own).any()]

    if not (first := knowers(0)):
        return 0
    # In a box of no size every seed gives the same scenes, and compare itself then warns.
    seed = next((seed for seed in range(1, _SEEDS_TRIED) if not knowers(seed)), 0)
    if seed:
        warn(f"{first[0]} scenes of the default seed 0: comparing on those of --seed {seed}")
    return seed


def _print_summary(comparison: "Comparison") -> None:
    def reach(row: dict[str, float], target: str) -> str:
        needed = row[f"iterations_to_{target}"]
        return f"{'-' if math.isnan(needed) else f'{needed:.0f}'} ({row[f'never_{target}']:.0%})"

    def milliseconds(name: str, column: str) -> str:
        seconds = table[name][column]
        mark = "*" * (name in comparison.stored)
        return "never" if math.isnan(seconds) else f"{1e3 * seconds / total:.2f}{mark}"

    table, total = comparison.summary(), len(comparison.best)
    method, seed = comparison.settings["method"], comparison.settings["seed"]
    print(f"{total} scenes, method {method}, seed {seed}. Capacities are means in bit/s/Hz.")
    print_pathless(int(table["learned"]["scenes_without_path"]), total)
    header = ("Start", "At\nstart", "After\n1 it.", "At\nend", "End less\nlearned (95%)")
    rows = [
        (
            name,
            *(f"{row[stage]:.2f}" for stage in ("start", "one_iteration", "converged")),
            f"{row['converged_vs_learned']:+.2f} +- {row['converged_ci95']:.2f}"
            * (name != "learned"),
            reach(row, "99"),
            reach(row, "99.9"),
            milliseconds(name, "seconds_to_upright"),
            milliseconds(name, "seconds"),
        )
        for name, row in table.items()
    ]
    iterations = ("Median it. to\n99% (never)", "To 99.9%\n(never)")
    print_table((*header, *iterations, "ms to reach\nupright's end", "ms a\nscene"), rows)
    if comparison.stored:
        print("* The solver's time only: these boresights were read from a file.")
    print(comparison.verdict())
