"""``ratorch sweep``."""

from typing import Annotated

from typer import Argument, Option

from ratorch.cli import arguments as shared
from ratorch.cli.printing import print_table, progress_bar


def sweep(
    study: Annotated[str, Argument(metavar="STUDY", help="paper, cells, or a YAML file.")],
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
    from ratorch.studies.sweep import report_files

    chosen = ratorch.Study.load(study).with_values(shared.changes(assignments))
    folder = shared.folder(out, "sweep", study, "-quick" * quick)
    check_outputs(report_files(chosen, folder), [study])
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
        shown = chosen._objective(plot).lower() or "capacity"
        print(f"{plot.name}: mean {shown} (bit/s/Hz) against {' and '.join(plot.keys)}")
        header = ("Scheme", *next(iter(means.values())))
        print_table(header, [(scheme, *values.values()) for scheme, values in means.items()])
    print(f"Wrote {folder}")
