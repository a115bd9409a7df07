"""Reads traced paths from the folder of a DeepMIMO v4 scenario."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import ArrayFile
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.text import read_text
from ratorch.io.readers.content import PathData, SourceData, select_receivers
from ratorch.storage import reading

PATH_FILE = re.compile(r"power_(t(\d+)_tx(\d+)_r(\d+))\.(npz|mat|npy)")
# DeepMIMO's converter for MATLAB's rays adds these to each power [dB].
_OFFSETS = ("tx_power_dbw", "tx_gain_db", "rx_gain_db")


class _TracerConvention(NamedTuple):
    """The conventions of DeepMIMO's converter for one ray tracer.

    Attributes:
        carrier_included: Whether its phases hold the carrier's, if that is known.
        phase_is_lag: Whether the gain is ``exp(-j phase)``.
        arrivals_reversed: Whether arrivals point towards the receiver, and angles are elevations.
    """

    carrier_included: bool | None = None
    phase_is_lag: bool = False
    arrivals_reversed: bool = False


_TRACERS = {
    "sionna": _TracerConvention(carrier_included=False),
    "insite": _TracerConvention(carrier_included=True),
    "matlab": _TracerConvention(carrier_included=True, phase_is_lag=True),
    "aerial|aodt": _TracerConvention(arrivals_reversed=True),
}


def read(
    folder: Path,
    parameters: Path,
    transmitter: int | tuple[int, int],
    receivers: Any,
    receiver_set: int | None,
    carrier_included: bool | None,
) -> SourceData:
    """Read one scene for each receiver."""
    stated, frequency, tracer, offset = _read_parameters(parameters)
    matches = [name for name in _TRACERS if re.search(name, tracer, re.IGNORECASE)]
    convention = _TRACERS[matches[0]] if matches else _TracerConvention()
    if carrier_included is None and convention.carrier_included is None:
        raise InputError(
            f"it is not known whether the phases of the tracer {tracer!r} include the carrier "
            "phase: state carrier_included, as an argument or as reading.carrier_included"
        )
    tag = _choose_files(folder, transmitter, receiver_set)
    _check_antennas(stated, tag)
    power = _read_field(folder, "power", tag)
    rows = select_receivers(receivers, len(power))
    phase, delay, theta_t, phi_t, theta_r, phi_r = (
        _read_field(folder, key, tag, power.shape)[rows]
        for key in ("phase", "delay", "aod_el", "aod_az", "aoa_el", "aoa_az")
    )
    if convention.arrivals_reversed:
        theta_t, theta_r, phi_r = 90 - theta_t, 90 + theta_r, phi_r % 360 - 180
    paths = PathData(
        gains=10 ** ((power[rows] - offset) / 20),
        angles=[np.radians(angle) for angle in (theta_t, phi_t, theta_r, phi_r)],
        valid=~np.isnan(power[rows]),
        delays=delay,
        phases=np.radians(-phase if convention.phase_is_lag else phase),
        carrier_included=convention.carrier_included,
    )
    return SourceData(paths, frequency)


def _read_parameters(path: Path) -> tuple[dict[str, Any], float, str, float]:
    """Return the parsed file, the carrier [Hz], the ray tracer, and the powers' offset [dB]."""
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
    raw = _get_section(stated["rt_params"], "raw_params")
    for end, index in (("tx", tx_set), ("rx", rx_set)):
        antenna_set = _get_section(_get_section(stated, "txrx_sets"), f"txrx_set_{index}")
        antennas = (antenna_set.get("num_ant"), raw.get(f"{end}_array_num_ant"))
        if antenna_set.get("dual_pol") or any(count not in (None, 1) for count in antennas):
            defer_warning(
                f"params.json states several antennas at the {end} end, and the gains hold the "
                "position and the polarisation of one of them: trace with one isotropic antenna"
            )
        if antenna_set.get("array_orientation") not in (None, [0, 0, 0]):
            defer_warning(
                f"params.json states a turned antenna at the {end} end, whose pattern and "
                "polarisation are inside the gains: trace with an upright isotropic antenna"
            )


def _get_section(values: dict[str, Any], key: str) -> dict[str, Any]:
    return values[key] if isinstance(values.get(key), dict) else {}


def _choose_files(
    folder: Path, transmitter: int | tuple[int, int], receiver_set: int | None
) -> str:
    """Return the part of the file names that stands for the links, such as ``t000_tx000_r001``."""
    # For each transmitter, as (set, index), the tag of each set of receivers.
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


def _read_field(
    folder: Path, key: str, tag: str, shape: tuple[int, ...] | None = None
) -> NDArray[np.float64]:
    """Read the array ``[receivers, paths]`` of one quantity, and check it against ``shape``."""
    paths = [folder / f"{key}_{tag}{suffix}" for suffix in (".mat", ".npz", ".npy")]
    path = next((path for path in paths if path.exists()), paths[1])
    with reading(path.name):
        file = ArrayFile(path, npy_name=key)
        if key in file:
            stored = file.shapes[key]
            if len(stored) != 2 or stored != (shape or stored):
                raise InputError(f"it has shape {list(stored)}, not that of [receivers, paths]")
            limits.check_scenes(*stored)
        return file.numbers(key)
