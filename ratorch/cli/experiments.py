"""``ratorch label``, ``train``, ``compare`` and ``sweep``."""

import math
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ratorch.cli import arguments as shared
from ratorch.cli.printing import print_table, progress_bar

Folder = Annotated[
    Path | None, Option(metavar="DIR", help="Folder to write to; by default one under runs/.")
]


def label(
    scenario: shared.ScenarioName,
    scenes: shared.SceneFile = None,
    count: Annotated[
        int | None, Option(help="Scenes to sample (256), or the most to take from a file.")
    ] = None,
    out: Folder = None,
    seed: shared.Seed = 0,
    starts: Annotated[int, Option(help="Runs of AO for each scene; the best is kept.")] = 4,
    max_iterations: shared.MaxIterations = 30,
    tolerance: Annotated[float, Option(help="Gain in bit/s/Hz at which a run stops.")] = 1e-3,
    shard_size: Annotated[int, Option(help="Scenes in a file.")] = 512,
    transmitter: shared.Transmitter = 0,
    receivers: shared.Receivers = None,
    receiver_set: shared.ReceiverSet = None,
    carrier_included: shared.CarrierIncluded = None,
    assignments: shared.Changes = None,
    device: shared.Device = "cpu",
    scheduler: shared.Scheduler = None,
) -> None:
    """Label scenes with the paper's AO. Run it again to resume."""
    import ratorch

    folder = _folder(out, "label", scenario)
    with progress_bar("Labelling") as progress:
        dataset = ratorch.label(
            ratorch.Scenario.load(scenario).with_values(shared.changes(assignments)),
            folder,
            count=count,
            source=scenes,
            seed=seed,
            starts=starts,
            max_iterations=max_iterations,
            tolerance=tolerance,
            shard_size=shard_size,
            device=shared.usable(device, scheduler),
            scheduler=scheduler,
            progress=progress,
            **shared.choice(transmitter, receivers, receiver_set, carrier_included),
        )
    print(
        f"{len(dataset)} labelled scenes, of mean capacity {dataset.capacity.mean():.2f} bit/s/Hz"
    )
    print(f"Wrote {folder}")


def train(
    recipe: Annotated[str, Argument(metavar="RECIPE", help="quick, default, or a YAML file.")],
    out: Folder = None,
    seed: Annotated[int | None, Option(help="Replaces the recipe's seed.")] = None,
    assignments: shared.Changes = None,
    device: Annotated[
        str | None, Option(help="cpu, cuda or cuda:1; replaces the recipe's accelerator.")
    ] = None,
) -> None:
    """Train or fine-tune the network. Run it again to resume."""
    import ratorch

    changes: dict[str, Any] = {} if seed is None else {"seed": seed}
    if device:
        kind, _, index = shared.usable(device).partition(":")
        changes["trainer.accelerator"] = kind
        if index and kind != "cpu":
            changes["trainer.devices"] = [int(index)]
    chosen = ratorch.Recipe.load(recipe).with_values(changes | shared.changes(assignments))

    from lightning.pytorch.utilities import rank_zero_only

    from ratorch.learn.train import curve_names, learning_curve

    folder = _folder(out, "train", recipe)
    ratorch.train(chosen, folder, progress=sys.stdout.isatty())
    if getattr(rank_zero_only, "rank", 0) == 0:
        names, curves = curve_names(chosen), learning_curve(folder)
        rows = [
            (name, *(f"{curves[key][epoch(curves[key])]:.2f}" for epoch in (min, max)))
            for key, name in names.items()
            if key in curves
        ]
        print_table(("Mean capacity (bit/s/Hz)", "First epoch", "Last epoch"), rows)
        print(f"Wrote {folder / 'weights.safetensors'}")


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
    out: Folder = None,
    method: shared.Method = "ao",
    max_iterations: shared.MaxIterations = 100,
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
    comparison.save(folder := _folder(out, "compare", scenario))
    print(f"Wrote {folder}")


def sweep(
    study: Annotated[str, Argument(metavar="STUDY", help="paper, or a YAML file.")],
    out: Folder = None,
    quick: Annotated[bool, Option("--quick", help="Four scenes, and three values a plot.")] = False,
    assignments: shared.Changes = None,
    device: shared.Device = "cpu",
    scheduler: shared.Scheduler = None,
) -> None:
    """Vary scenario keys over schemes, and plot. Run it again to resume."""
    import ratorch

    chosen = ratorch.Study.load(study).with_values(shared.changes(assignments))
    folder = _folder(out, "sweep", study, "-quick" * quick)
    with progress_bar("Sweeping") as progress:
        rows = ratorch.sweep(
            chosen.quick() if quick else chosen,
            folder,
            device=shared.usable(device, scheduler),
            scheduler=scheduler,
            progress=progress,
        )
    for plot in chosen.plots:
        # In a convergence plot, the last iteration's row replaces the others.
        means: dict[str, dict[str, str]] = {}
        for row in (row for row in rows if row["plot"] == plot.name):
            means.setdefault(row["scheme"], {})[str(row["value"])] = f"{row['capacity_mean']:.2f}"
        print(f"{plot.name}: mean capacity (bit/s/Hz) against {' and '.join(plot.keys)}")
        header = ("Scheme", *next(iter(means.values())))
        print_table(header, [(scheme, *values.values()) for scheme, values in means.items()])
    print(f"Wrote {folder}")


def _folder(out: Path | None, command: str, name: str, ending: str = "") -> Path:
    return out or Path("runs") / f"{command}-{Path(name).stem}{ending}"
