"""The command ``ratorch label``."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from ratorch.cli import arguments as shared
from ratorch.cli.printing import print_pathless, progress_bar

if TYPE_CHECKING:
    from ratorch import Dataset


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
    task: shared.TaskName = None,
    codebook: shared.CodebookName = None,
) -> None:
    """Label scenes with the paper's AO. Run it again to resume."""
    import ratorch
    from ratorch.io.codebooks import read_codebook
    from ratorch.model.scenes import has_path
    from ratorch.training.tasks import load_task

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
            task=load_task(task),
            codebook=read_codebook(codebook) if codebook else None,
            **shared.choice(transmitter, receivers, receiver_set, carrier_included),
        )
    if dataset.feasible is not None:
        _print_objective(dataset)
        print(f"Wrote {folder}")
        return
    capacity = dataset.capacity[has_path(dataset.scenes)]
    mean = f", of mean capacity {capacity.mean():.2f} bit/s/Hz" if len(capacity) else ""
    print(f"{len(dataset)} labelled scenes{mean}")
    print_pathless(len(dataset) - len(capacity), len(dataset))
    print(f"Wrote {folder}")


def _print_objective(dataset: "Dataset") -> None:
    from ratorch.training.task_solver import Scores, describe_mean, format_mean

    task = dataset.task
    objective = dataset.capacity if dataset.objective is None else dataset.objective
    assert dataset.feasible is not None
    scores = Scores.of_scenes(task, objective, dataset.feasible)
    print(f"{len(dataset)} labelled scenes. {describe_mean(task)}: {format_mean(scores.mean())}")
    if infeasible := int((~scores.feasible).sum()):
        print(f"{infeasible} of {len(scores.values)} problems are infeasible, and left out of it.")
