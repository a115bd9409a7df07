"""Traced paths from the folder of a DeepMIMO v4 scenario."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import ArrayFile
from ratorch.io.decoding.text import read_text
from ratorch.io.readers.content import Reading, Traced, select
from ratorch.io.readers.doubts import doubt
from ratorch.storage import reading

PATH_FILE = re.compile(r"power_(t(\d+)_tx(\d+)_r(\d+))\.(npz|mat|npy)")
# What the converter of MATLAB's rays adds to each power [dB].
_OFFSETS = ("tx_power_dbw", "tx_gain_db", "rx_gain_db")


class _Convention(NamedTuple):
    """What the converter of one tracer stores.

    Attributes:
        carrier_included: Whether its phases hold the carrier's, if that is known.
        lags: The gain is ``exp(-j phase)``.
        along_rays: It stores elevations, and arrivals that point towards the receiver.
    """

    carrier_included: bool | None = None
    lags: bool = False
    along_rays: bool = False


_TRACERS = {
    "sionna": _Convention(carrier_included=False),
    "insite": _Convention(carrier_included=True),
    "matlab": _Convention(carrier_included=True, lags=True),
    "aerial|aodt": _Convention(along_rays=True),
}


def read(
    folder: Path,
    parameters: Path,
    transmitter: int | tuple[int, int],
    receivers: Any,
    receiver_set: int | None,
    carrier_included: bool | None,
) -> Reading:
    """One scene for each receiver."""
    stated, frequency, tracer, offset = _parameters(parameters)
    known = (own for name, own in _TRACERS.items() if re.search(name, tracer, re.IGNORECASE))
    convention = next(known, _Convention())
    if carrier_included is None and convention.carrier_included is None:
        raise InputError(
            f"it is not known whether the phases of the tracer {tracer!r} include the carrier "
            "phase: state carrier_included, as an argument or as reading.carrier_included"
        )
    tag = _choose(folder, transmitter, receiver_set)
    _check_antennas(stated, tag)
    power = _field(folder, "power", tag)
    rows = select(receivers, len(power))
    phase, delay, *degrees = (
        _field(folder, key, tag, power.shape)[rows]
        for key in ("phase", "delay", "aod_el", "aod_az", "aoa_el", "aoa_az")
    )
    if convention.along_rays:
        degrees = [90 - degrees[0], degrees[1], 90 + degrees[2], degrees[3] % 360 - 180]
    traced = Traced(
        10 ** ((power[rows] - offset) / 20),
        [np.radians(angle) for angle in degrees],
        ~np.isnan(power[rows]),
        delay,
        np.radians(-phase if convention.lags else phase),
        convention.carrier_included,
    )
    return Reading(traced, frequency)


def _parameters(path: Path) -> tuple[dict[str, Any], float, str, float]:
    """All that the file states; the carrier [Hz], the tracer, and the offset in the powers [dB]."""
    text = read_text(path, limits.CSV_BYTES)
    try:
        stated = json.loads(text)
        tracing = stated["rt_params"]
        frequency, tracer = float(tracing["frequency"]), str(tracing["raytracer_name"])
        return stated, frequency, tracer, sum(float(tracing.get(key) or 0) for key in _OFFSETS)
    except (ValueError, LookupError, TypeError, RecursionError, OverflowError):
        raise InputError(
            "params.json must be JSON that holds rt_params.frequency and rt_params.raytracer_name, "
            "and numbers for any offsets"
        ) from None


def _check_antennas(stated: dict[str, Any], tag: str) -> None:
    """Warn if the two ends were traced with anything but one upright antenna each."""
    tx_set, _, rx_set = map(int, re.findall(r"\d+", tag))
    raw = _section(stated["rt_params"], "raw_params")
    for end, index in (("tx", tx_set), ("rx", rx_set)):
        own = _section(_section(stated, "txrx_sets"), f"txrx_set_{index}")
        antennas = (own.get("num_ant"), raw.get(f"{end}_array_num_ant"))
        if own.get("dual_pol") or any(count not in (None, 1) for count in antennas):
            doubt(
                f"params.json states several antennas at the {end} end, and the gains hold the "
                "position and the polarisation of one of them: trace with one isotropic antenna"
            )
        if own.get("array_orientation") not in (None, [0, 0, 0]):
            doubt(
                f"params.json states a turned antenna at the {end} end, whose pattern and "
                "polarisation are inside the gains: trace with an upright isotropic antenna"
            )


def _section(values: dict[str, Any], key: str) -> dict[str, Any]:
    return values[key] if isinstance(values.get(key), dict) else {}


def _choose(folder: Path, transmitter: int | tuple[int, int], receiver_set: int | None) -> str:
    """The part of the file names that stands for this transmitter and this set of receivers."""
    tags: dict[tuple[int, int], dict[int, str]] = {}
    for path in folder.iterdir():
        if match := PATH_FILE.fullmatch(path.name):
            tags.setdefault((int(match[2]), int(match[3])), {})[int(match[4])] = match[1]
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
