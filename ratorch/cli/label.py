"""``ratorch label``."""

from typing import Annotated

from typer import Option

from ratorch.cli import arguments as shared
from ratorch.cli.printing import progress_bar


def label(
    scenario: shared.ScenarioName,
    scenes: shared.SceneFile = None,
    count: shared.Count = None,
    out: shared.Folder = None,
    seed: shared.Seed = 0,
    starts: Annotated[int, Option(help="Runs of AO for each scene; the best is kept.")] = 4,
    max_iterations: shared.MaxIterations = 30,
    tolerance: shared.Tolerance = 1e-3,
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

    folder = shared.folder(out, "label", scenario)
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
