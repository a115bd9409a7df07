"""From the gains that any source gives to those of the model: offset, carrier, checks, pruning."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.readers.content import Traced, largest, strongest_entry, traced_paths
from ratorch.io.readers.doubts import doubt
from ratorch.model.propagation import Paths

Array = NDArray[Any]
# Even a link to a geostationary satellite and back takes less [s].
_LONGEST_DELAY = 1.0
# Of an amplitude against free space: 1 dB, which is more than a tracer's rounding and less than
# the gain of a dipole.
_ABOVE_FREE_SPACE = 10 ** (1 / 20)
# Standard deviations of a sum over uniform phases: chance passes it once in 10,000 files.
_CLUSTERED = 3.7


def finished(
    traced: Traced,
    frequency: float,
    carrier_included: bool | None = None,
    gain_offset_db: float | None = None,
    strongest_paths: int | None = None,
) -> Paths:
    """The model's paths, at ``frequency`` [Hz]. The other arguments are the user's statements."""
    included = traced.carrier_included if carrier_included is None else carrier_included
    if included is None and traced.phaseless:
        included = traced.delays is None
        taken = "all zero" if included else "those of the delays at the carrier"
        doubt(
            f"the paths have no phases, so they are taken to be {taken}: give phase_deg, "
            "or design for random phases with realisations"
        )
    gains, phases = traced.gains, traced.phases
    if included is False:
        carrier = np.expand_dims(_carrier_phases(traced, frequency), tuple(range(2, gains.ndim)))
        phases = (0 if phases is None else phases) - carrier
    if phases is not None:
        gains = gains * np.exp(1j * phases)
    if gain_offset_db:
        gains = gains * 10 ** (gain_offset_db / 20)
    elif gain_offset_db is None and traced.assumed_dbm is not None:
        doubt(
            f"its received powers are taken to come from a transmitter of {traced.assumed_dbm:g} "
            f"dBm: if it sent P dBm, set reading.gain_offset_db to {traced.assumed_dbm:g} - P"
        )
    paths = traced_paths(gains, traced.angles, traced.valid, traced.delays)
    power = _power(paths)
    _check_level(paths, frequency)
    _check_arrivals(paths, power)
    if included is None and _lacks_carrier(paths, power > 0, frequency):
        doubt(
            "the gains seem to lack the carrier phase, as Sionna's Paths.a does, and are used as "
            "they are: state carrier_included, in the file or as reading.carrier_included. "
            "With false, the phase is added from the delays"
        )
    return paths if strongest_paths is None else _strongest(paths, power, strongest_paths)


def against_free_space(gains: Array, delays: Array, frequency: float) -> NDArray[np.float64]:
    """Each amplitude over that of Friis' equation for a path of the same length."""
    return np.abs(gains) * 4 * math.pi * frequency * delays.astype(np.float64)


def _carrier_phases(traced: Traced, frequency: float) -> Array:
    if traced.delays is None:
        raise InputError("the carrier phase is to be added, which needs the delays: give 'tau'")
    live = traced.valid & (strongest_entry(traced.gains) != 0)
    if (longest := largest(traced.delays[live])) > _LONGEST_DELAY:
        raise InputError(f"a delay is {longest:.4g} s: give seconds, or name them delay_ns")
    return 2 * math.pi * frequency * traced.delays


def _power(paths: Paths) -> NDArray[np.float64]:
    """``[B, L]``, zero for padding. With matrices, the mean of the two polarisations sent."""
    power = paths.gains.abs().square()
    return (power.sum((2, 3)) / 2 if power.ndim == 4 else power).where(paths.valid, 0).numpy()


def _check_level(paths: Paths, frequency: float) -> None:
    """Warn of gains and delays that no passive channel has."""
    power = np.where(paths.valid.numpy(), strongest_entry(paths.gains.numpy()) ** 2, 0)
    if (total := power.sum(1).max(initial=0)) > 1 - 1e-3:
        doubt(
            f"the paths of a scene add up to a gain of {10 * np.log10(total):+.1f} dB, which no "
            "passive channel has: give amplitudes, not decibels, or put the path loss in "
            "reading.gain_offset_db"
        )
        return
    if paths.delays is None:
        return
    delays = paths.delays.numpy()[power > 0]
    excess = against_free_space(np.sqrt(power[power > 0]), delays, frequency).max(initial=0)
    if largest(delays) > _LONGEST_DELAY:
        doubt(f"a delay is {largest(delays):.4g} s: give seconds, or name them delay_ns")
    elif excess > _ABOVE_FREE_SPACE:
        doubt(
            f"a path is {20 * np.log10(excess):.1f} dB stronger than free space allows at its "
            "delay: the gains may hold the trace's transmit power or antenna pattern. Trace with "
            "isotropic antennas, or take a constant out with reading.gain_offset_db"
        )


def _straightness(paths: Paths) -> Array:
    """``[B, L]``: 1 for a path that arrives from where it departs to, as a direct ray does."""
    return -(paths.departure * paths.arrival).sum(-1).numpy()


def _check_arrivals(paths: Paths, power: Array) -> None:
    """Warn if direct rays show that the arrival angles are those of travel."""
    if not power.any():
        return
    (scenes,) = np.nonzero(power.any(1))
    straight = _straightness(paths)[scenes, power[scenes].argmax(1)]
    # A wall straight behind the receiver gives such a path too, but in few scenes.
    if np.mean(straight < -1 + 1e-6) > 0.25 and not (straight > 1 - 1e-6).any():
        doubt(
            "the strongest path has the same direction at both ends, so arrivals seem to point "
            "along the ray: give directions that point away from the receiver"
        )


def _lacks_carrier(paths: Paths, live: Array, frequency: float) -> bool:
    """Without the carrier's phase, a direct ray is real, and reflections lean that way."""
    if paths.delays is None:
        return False
    first = (paths.gains[..., 0, 0] if paths.gains.ndim == 4 else paths.gains).numpy()
    # The phase of a lone path changes nothing.
    live = live & (live.sum(1, keepdims=True) > 1) & (first != 0)
    gains, delays = first[live], paths.delays.numpy()[live]
    # Doubled phases make 0 and pi one.
    given = np.exp(2j * np.angle(gains))
    carrier = np.exp(-4j * math.pi * frequency * delays)
    # Where the delay is a whole number of half periods, the gain is real either way.
    telling = np.abs(carrier - 1) > 0.05
    free = np.abs(against_free_space(gains, delays, frequency) - 1) < 0.01
    if (direct := telling & free & (_straightness(paths)[live] > 1 - 1e-4)).any():
        return bool(np.median(np.abs(given[direct] - 1)) < 1e-3)
    as_given, without = given[telling].real.sum(), (given / carrier)[telling].real.sum()
    return bool(as_given > max(_CLUSTERED * math.sqrt(telling.sum() / 2), 2 * without))


def _strongest(paths: Paths, power: Array, count: int) -> Paths:
    """The ``count`` strongest paths of each scene, in their own order."""
    if power.shape[1] <= count:
        return paths
    order = np.argsort(np.where(paths.valid.numpy(), -power, 1), axis=1, kind="stable")
    dropped = np.take_along_axis(power, order[:, count:], 1).sum(1)
    if dropped.any():
        total = power.sum(1)
        shares = 100 * dropped[total > 0] / total[total > 0]
        doubt(
            f"kept the {count:,} strongest of up to {(power > 0).sum(1).max():,} paths a scene, "
            f"which drops {shares.mean():.3g}% of a scene's power on average, "
            f"and {shares.max():.3g}% at most. At a high SNR the capacity may fall by far more"
        )
    kept = torch.from_numpy(np.sort(order[:, :count], axis=1))
    scenes = torch.arange(len(kept), device=kept.device)[:, None]
    return paths.map(lambda tensor: tensor[scenes, kept])
