"""Arguments that several commands share, and their conversion."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, CallbackParam, Context, Option

from ratorch.cluster import check_device
from ratorch.errors import InputError, warn


def _none_if_omitted(context: Context, parameter: CallbackParam, value: int) -> int | None:
    """Return None for an omitted flag, whose default must not overrule the scenario's key."""
    origin = context.get_parameter_source(str(parameter.name))
    return None if origin is None or origin.name == "DEFAULT" else value


ScenarioName = Annotated[
    str,
    Argument(
        metavar="SCENARIO",
        help="paper, paper-tilted, directive, narrow, street, street-polarised, cells, "
        "cells-air, cells-city, cell-free, or a YAML file.",
    ),
]
SceneFile = Annotated[
    str | None,
    Option(
        metavar="FILE",
        help="Read scenes from a .npz, .mat, .csv or .xlsx file or a DeepMIMO folder.",
    ),
]
Count = Annotated[
    int | None, Option(help="Scenes or cells to sample (256), or the most to take from a file.")
]
Folder = Annotated[
    Path | None, Option(metavar="DIR", help="Folder to write to; by default one under runs/.")
]
Transmitter = Annotated[
    int, Option(help="DeepMIMO: index of the transmitter.", callback=_none_if_omitted)
]
Receivers = Annotated[str | None, Option(help="Receivers or scenes to read: 3,5,8 or 0:100.")]
ReceiverSet = Annotated[int | None, Option(help="DeepMIMO: the set of receivers.")]
CarrierIncluded = Annotated[
    bool | None,
    Option(
        "--carrier-included/--carrier-omitted",
        help="Whether the phases of traced paths hold the carrier's; overrules their source.",
    ),
]
Seed = Annotated[int, Option(help="Seeds the sampled scenes and the starts.")]
Method = Annotated[str, Option(help="auto, ao (the paper's) or sepm (its low-SNR design).")]
MaxIterations = Annotated[int, Option(help="Limit for each scene; 0 keeps the start.")]
Tolerance = Annotated[float, Option(help="Improvement in bit/s/Hz below which a run stops.")]
Device = Annotated[str, Option(help="A torch device, such as cpu or cuda:0.")]
Backend = Annotated[str, Option(help="auto, compiled (machine code for the CPU) or torch.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]
TaskName = Annotated[
    str | None,
    Option(
        metavar="MODULE:NAME", help="Code to run for a ratorch.Task, in place of the scenario's."
    ),
]
CodebookName = Annotated[
    str | None,
    Option(help="Finite steps: grid:15,30 (degrees), fibonacci:32, or a .csv of angles."),
]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key of the YAML file; may be repeated."),
]


def changes(assignments: list[str] | None) -> dict[str, Any]:
    """Parse the flags ``--set KEY=VALUE`` into dotted keys and their values."""
    from ratorch.io.decoding.yaml_text import parse_yaml

    values: dict[str, Any] = {}
    for assignment in assignments or ():
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set needs KEY=VALUE, such as tx.directivity=4, not {assignment!r}")
        key, parsed = key.strip(), parse_yaml(value)
        # Removing the earlier entry also moves the key to the end, so that it is applied last.
        if values.pop(key, parsed) != parsed:
            warn(f"--set gives {key} twice, and the last value is used")
        values[key] = parsed
    return values


def folder(out: Path | None, command: str, name: str, ending: str = "") -> Path:
    """Return the folder given as ``--out``, or else one named after the command and its input."""
    return out or Path("runs") / f"{command}-{Path(name).stem}{ending}"


def usable(device: str, scheduler: str | None = None) -> str:
    """Check ``device`` and return it. With a cluster, only its name can be checked from here."""
    import torch

    try:
        torch.device(device)
    except RuntimeError as error:
        raise InputError(f"device {device!r} cannot be used: {error}") from None
    if not scheduler:
        check_device(device)
    return device


def choice(
    transmitter: int | None,
    receivers: str | None,
    receiver_set: int | None,
    carrier_included: bool | None,
) -> dict[str, Any]:
    """Convert the flags that choose from a source into arguments of ``Scenario.read``."""
    return {
        "transmitter": transmitter,
        "receivers": _parse_indices(receivers),
        "receiver_set": receiver_set,
        "carrier_included": carrier_included,
    }


def _parse_indices(text: str | None) -> list[int] | slice | None:
    """Parse ``3,5,8`` as a list, or ``0:100:2`` as a slice."""
    if text is None:
        return None
    try:
        if ":" in text:
            return slice(*(int(part) if part else None for part in text.split(":")))
        return [int(part) for part in text.split(",")]
    except (ValueError, TypeError):
        raise InputError(f"receivers must be like 3,5,8 or 0:100, not {text!r}") from None
