"""Telling the layouts of DeepMIMO's folders apart."""

import re
from pathlib import Path
from typing import Any

from ratorch.errors import InputError
from ratorch.io.readers import deepmimo_v3, deepmimo_v4
from ratorch.io.readers.content import Reading

_V2_FILE = re.compile(r".*\.CIR\.mat")


def read_deepmimo(
    folder: Path,
    transmitter: Any = 0,
    receivers: Any = None,
    receiver_set: int | None = None,
    carrier_included: bool | None = None,
) -> Reading:
    """One scene for each receiver; see :meth:`ratorch.Scenario.read` for the arguments."""
    if _holds(folder, deepmimo_v4.PATH_FILE):
        parameters = _parameters(folder, "params.json")
        choice = (transmitter, receivers, receiver_set, carrier_included)
        return deepmimo_v4.read(folder, parameters, *choice)
    if _holds(folder, deepmimo_v3.PATH_FILE):
        parameters = _parameters(folder, "params.mat")
        return deepmimo_v3.read(folder, parameters, transmitter, receivers, receiver_set)
    if _holds(folder, _V2_FILE):
        raise InputError(
            "it is in the layout of DeepMIMO v1 or v2, which is not read: "
            "download the scenario for v3 or v4"
        )
    files = (deepmimo_v4.PATH_FILE, deepmimo_v3.PATH_FILE, _V2_FILE)
    inner = [path for path in folder.iterdir() if path.is_dir() and _holds(path, *files)]
    if names := sorted((path.name for path in inner), key=lambda name: (len(name), name)):
        listed = ", ".join(names) if len(names) <= 3 else f"{names[0]} to {names[-1]}"
        raise InputError(
            f"its paths are in {len(names)} folder{'s' * (len(names) > 1)} inside it ({listed}), "
            f"as the snapshots of a dynamic scenario are: read one, such as {folder / names[0]}"
        )
    raise InputError(
        "it is not a DeepMIMO scenario: it has no file named like power_t000_tx000_r001.npz (v4) "
        "or BS1_UE_0-100.mat (v3)"
    )


def _holds(folder: Path, *patterns: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(path.name) for path in folder.iterdir() for pattern in patterns)


def _parameters(folder: Path, name: str) -> Path:
    """The snapshots of a dynamic scenario may share the file at its root."""
    for path in (folder / name, folder.resolve().parent / name):
        if path.exists():
            return path
    raise InputError(f"it has no {name}, which a DeepMIMO scenario needs")
