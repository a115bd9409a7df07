"""The command ``ratorch sweep``, which runs a study and prints its means."""

from typing import Annotated

from typer import Argument, Option

from ratorch.cli import arguments as shared
from ratorch.cli.printing import print_table, progress_bar


def sweep(
    study: Annotated[
        str, Argument(metavar="STUDY", help="paper, cells, antennas, or a YAML file.")
    ],
    out: shared.Folder = None,
    quick: Annotated[bool, Option("--quick", help="Four scenes, and three values a plot.")] = False,
    assignments: shared.Changes = None,
    device: shared.Device = "cpu",
    scheduler: shared.Scheduler = None,
) -> None:
    """Vary scenario keys over schemes, and plot. Run it again to resume.

    A study that names a module:function runs that code.
    """
    import ratorch
    from ratorch.storage import check_outputs
    from ratorch.studies.sweep_report import format_mean, report_files

    loaded = ratorch.Study.load(study).with_values(shared.changes(assignments))
    folder = shared.folder(out, "sweep", study, "-quick" if quick else "")
    check_outputs(report_files(loaded, folder), [study])
    with progress_bar("Sweeping") as progress:
        result = ratorch.sweep(
            loaded.quick() if quick else loaded,
            folder,
            device=shared.usable(device, scheduler),
            scheduler=scheduler,
            progress=progress,
        )
    for table in result.tables:
        print(table.title)
        rows = [(label, *map(format_mean, means)) for label, means in table.means]
        print_table(("Scheme", *table.values), rows)
        if table.shares:
            rows = [(label, *(f"{s:.0%}" for s in shares)) for label, shares in table.shares]
            counts = map("{} of {}".format, table.counts, table.total)
            print_table(("Feasible", *table.values), [*rows, ("Scenes in the means", *counts)])
    print(f"Wrote {folder}")
