"""Finds the version of a DeepMIMO scenario's folder, and reads it with that version's reader."""

import re
from pathlib import Path
from typing import Any

from ratorch.errors import InputError
from ratorch.io.readers import deepmimo_v3, deepmimo_v4
from ratorch.io.readers.content import SourceData

_V2_FILE = re.compile(r".*\.CIR\.mat")


def read_deepmimo(
    folder: Path,
    transmitter: Any = 0,
    receivers: Any = None,
    receiver_set: int | None = None,
    carrier_included: bool | None = None,
) -> SourceData:
    """Read one scene for each receiver. The arguments are those of ``Scenario.read``."""
    if _has_file(folder, deepmimo_v4.PATH_FILE):
        parameters = _find_parameters(folder, "params.json")
        return deepmimo_v4.read(
            folder, parameters, transmitter, receivers, receiver_set, carrier_included
        )
    if _has_file(folder, deepmimo_v3.PATH_FILE):
        parameters = _find_parameters(folder, "params.mat")
        return deepmimo_v3.read(folder, parameters, transmitter, receivers, receiver_set)
    if _has_file(folder, _V2_FILE):
        raise InputError(
            "it is in the layout of DeepMIMO v1 or v2, which is not read: "
            "download the scenario for v3 or v4"
        )
    files = (deepmimo_v4.PATH_FILE, deepmimo_v3.PATH_FILE, _V2_FILE)
    inner = [path for path in folder.iterdir() if path.is_dir() and _has_file(path, *files)]
    if inner:
        # Sorting by length first puts scene_2 before scene_10.
        names = sorted((path.name for path in inner), key=lambda name: (len(name), name))
        folders = f"{len(names)} folders" if len(names) > 1 else "1 folder"
        listed = ", ".join(names) if len(names) <= 3 else f"{names[0]} to {names[-1]}"
        raise InputError(
            f"its paths are in {folders} inside it ({listed}), "
            f"as the snapshots of a dynamic scenario are: read one, such as {folder / names[0]}"
        )
    raise InputError(
        "it is not a DeepMIMO scenario: it has no file named like power_t000_tx000_r001.npz (v4) "
        "or BS1_UE_0-100.mat (v3)"
    )


def _has_file(folder: Path, *patterns: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(path.name) for path in folder.iterdir() for pattern in patterns)


def _find_parameters(folder: Path, name: str) -> Path:
    """Find the file of parameters. The snapshots of a dynamic scenario may share their parent's."""
    for path in (folder / name, folder.resolve().parent / name):
        if path.exists():
            return path
    raise InputError(f"it has no {name}, which a DeepMIMO scenario needs")
