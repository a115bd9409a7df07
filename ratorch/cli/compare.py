"""The command ``ratorch compare``, which times one solver from each kind of start."""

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

_DEFAULT_COUNT = 64
_MAX_SEEDS_TRIED = 100


def compare(
    scenario: shared.ScenarioName,
    scenes: shared.SceneFile = None,
    count: Annotated[
        int | None, Option(help="Scenes or cells to sample (64), or the most to take from a file.")
    ] = None,
    checkpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Your weights, beside the shipped networks.")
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
    task: shared.TaskName = None,
    codebook: shared.CodebookName = None,
    realisations: Annotated[
        int, Option(help="With the section errors: draws for the robust search; 0 leaves it out.")
    ] = 32,
) -> None:
    """Run one solver from the learned starts, from simple ones and from your own."""
    import ratorch
    from ratorch.io.codebooks import read_codebook
    from ratorch.storage import check_outputs
    from ratorch.studies.start_report import problem_noun, report_files
    from ratorch.training.overlap import known_scenes
    from ratorch.training.tasks import load_task, scenario_for

    setup = ratorch.Scenario.load(scenario).with_values(shared.changes(assignments))
    setup, stated = scenario_for(setup, load_task(task))
    source, folder = scenes or setup.scenes, shared.folder(out, "compare", scenario)
    check_outputs(
        report_files(folder),
        [scenario, source, checkpoint, dataset, codebook, *setup.pattern_files],
    )
    network = None if checkpoint is None else ratorch.load_network(checkpoint)
    labelled = None if dataset is None else ratorch.Dataset.load(dataset)
    if not source:
        count = _DEFAULT_COUNT if count is None else count
        if seed is None:
            seed = _find_unseen_seed(setup, count, known_scenes(network, labelled))
    choice = shared.choice(transmitter, receivers, receiver_set, carrier_included)
    batch = stated.orient(setup.scenes_from(scenes, count, seed or 0, **choice))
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
            task=stated,
            observe=setup.observe if setup.errors else None,
            realisations=realisations,
            codebook=read_codebook(codebook) if codebook else None,
        )
    comparison.settings.update(
        scenario=setup.record(),
        scenes=source,
        checkpoint=checkpoint and str(checkpoint),
        starts=starts,
        task=task,
    )
    _print_summary(comparison)
    comparison.save(folder)
    noun = problem_noun(stated)
    print(f"Wrote {folder}. Times are for one {noun}, and include finding the start.\n")
    print(comparison.verdict())


def _find_unseen_seed(setup: "Scenario", count: int, known: dict[str, frozenset[bytes]]) -> int:
    """Find the first seed that samples none of the scenes that a network or a dataset has seen.

    Args:
        known: The digests of those scenes, under the words that begin a warning about them.
    """
    from ratorch.training.overlap import among

    def overlaps(seed: int) -> list[str]:
        scenes = setup.scenes_from(None, count, seed)
        return [holder for holder, digests in known.items() if among(scenes, digests).any()]

    default_overlaps = overlaps(0)
    if not default_overlaps:
        return 0
    for seed in range(1, _MAX_SEEDS_TRIED):
        if not overlaps(seed):
            holder = default_overlaps[0]
            warn(f"{holder} scenes of the default seed 0: comparing on those of --seed {seed}")
            return seed
    # In a box of no size every seed gives the same scenes. Then compare itself warns.
    return 0


def _print_summary(comparison: "Comparison") -> None:
    from ratorch.studies.start_report import problem_noun
    from ratorch.studies.traces import SEARCHES
    from ratorch.training.task_solver import describe_mean, format_mean

    noun = problem_noun(comparison.task)
    table, total = comparison.summary(), len(comparison.best)
    method, seed = comparison.settings["method"], comparison.settings["seed"]
    print(f"{total} {noun}s, method {method}, seed {seed}. {describe_mean(comparison.task)}:")
    print_pathless(int(table["learned"]["scenes_without_path"]), total)

    header = (
        "Start",
        "At\nstart",
        "After\n1 it.",
        "At\nend",
        "End less\nupright (95%)",
        "End less best simple\nstart at equal time",
        "Median it. to 99%\nof best (never)",
        f"ms a\n{noun}",
    )
    digits = ".3g" if comparison.task.is_custom else ".2f"
    rows = []
    for name, row in table.items():
        means = [row[stage] for stage in ("start", "one_iteration", "converged")]
        differences = [
            f"{row[key]:+{digits}} +- {row[f'{key}_ci95']:{digits}}"
            for key in ("converged_vs_upright", "converged_vs_equal_time")
        ]
        median = row["iterations_to_99"]
        iterations = f"{'-' if math.isnan(median) else int(median)} ({row['never_99']:.0%})"
        cells = ["infeasible" if math.isnan(mean) else format_mean(mean) for mean in means]
        if name in SEARCHES:
            cells[:2], iterations = ["", ""], ""
        footnote = "*" if name in comparison.stored else ""
        time = f"{1e3 * row['seconds'] / total:.2f}{footnote}"
        rows.append((name, *cells, *differences, iterations, time))
    print_table(header, rows)
    if comparison.stored:
        print("* The solver's time only: these boresights were read from a file.")
