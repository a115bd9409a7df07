"""Traced paths from the folder of a DeepMIMO v4 scenario."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.files.decoding import limits
from ratorch.files.decoding.arrays import ArrayFile
from ratorch.files.decoding.text import read_text
from ratorch.files.readers.content import Reading, select, traced_paths
from ratorch.storage import reading

_POWER_FILE = re.compile(r"power_(t(\d+)_tx(\d+)_r(\d+))\.(npz|mat|npy)")
# Whether a tracer's stored phase includes the carrier phase.
_CARRIER_INCLUDED = {"sionna": False, "insite": True}


def read_deepmimo(
    folder: Path,
    transmitter: int | tuple[int, int] = 0,
    receivers: Any = None,
    receiver_set: int | None = None,
    carrier_included: bool | None = None,
) -> Reading:
    """One scene for each receiver; see :meth:`ratorch.Scenario.read` for the arguments."""
    frequency, tracer = _parameters(folder / "params.json")
    if carrier_included is None:
        known = [value for name, value in _CARRIER_INCLUDED.items() if name in tracer.lower()]
        if not known:
            raise InputError(
                f"it is not known whether the phases of the tracer {tracer!r} include the carrier "
                "phase: pass carrier_included=True or False"
            )
        carrier_included = known[0]

    tag = _choose(folder, transmitter, receiver_set)
    power = _field(folder, "power", tag)
    rows = select(receivers, len(power))
    phase, delay, *angles = (
        _field(folder, key, tag, power.shape)[rows]
        for key in ("phase", "delay", "aod_el", "aod_az", "aoa_el", "aoa_az")
    )
    with np.errstate(all="ignore"):
        carrier = 0 if carrier_included else 2 * math.pi * frequency * delay
        gains = 10 ** (power[rows] / 20) * np.exp(1j * (np.radians(phase) - carrier))
    valid = ~np.isnan(power[rows])
    return Reading(traced_paths(gains, [np.radians(a) for a in angles], valid, delay), frequency)


def _parameters(path: Path) -> tuple[float, str]:
    if not path.exists():
        raise InputError("it has no params.json, so it is not a DeepMIMO v4 scenario")
    text = read_text(path, limits.CSV_BYTES)
    try:
        tracing = json.loads(text)["rt_params"]
        return float(tracing["frequency"]), str(tracing["raytracer_name"])
    except (ValueError, LookupError, TypeError, RecursionError, OverflowError):
        raise InputError(
            "params.json must be JSON that holds rt_params.frequency and rt_params.raytracer_name"
        ) from None


def _choose(folder: Path, transmitter: int | tuple[int, int], receiver_set: int | None) -> str:
    """The part of the file names that stands for this transmitter and this set of receivers."""
    tags: dict[tuple[int, int], dict[int, str]] = {}
    for path in folder.iterdir():
        if match := _POWER_FILE.fullmatch(path.name):
            tags.setdefault((int(match[2]), int(match[3])), {})[int(match[4])] = match[1]
    if not tags:
        raise InputError("it has no file named like power_t000_tx000_r001.npz")
    pairs = sorted(tags)
    choices: dict[object, tuple[int, int]] = {**dict(enumerate(pairs)), **{p: p for p in pairs}}
    key = tuple(transmitter) if isinstance(transmitter, list) else transmitter
    if key not in choices:
        raise InputError(
            f"transmitter must be 0 to {len(pairs) - 1}, or one of the (set, index) pairs {pairs}, "
            f"not {transmitter}"
        )
    sets = tags[choices[key]]
    # Base stations are often stored as receivers too, and are rarely the ones meant.
    users = set(sets) - {pair[0] for pair in pairs} or set(sets)
    if receiver_set is None and len(users) == 1:
        receiver_set = users.pop()
    if receiver_set is None or receiver_set not in sets:
        raise InputError(f"receiver_set must be one of {sorted(sets)}, not {receiver_set}")
    return sets[receiver_set]


def _field(
    folder: Path, key: str, tag: str, shape: tuple[int, ...] | None = None
) -> NDArray[np.float64]:
    paths = [folder / f"{key}_{tag}{suffix}" for suffix in (".mat", ".npz", ".npy")]
    path = next((path for path in paths if path.exists()), paths[1])
    with reading(path.name):
        file = ArrayFile(path, lone_name=key)
        if key in file:
            stored = file.shapes[key]
            if len(stored) != 2 or stored != (shape or stored):
                raise InputError(f"it has shape {list(stored)}, not that of [receivers, paths]")
            limits.check_scenes(*stored)
        return file.numbers(key)
