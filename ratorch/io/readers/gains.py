"""Builds the model's paths from the data of any source, and checks that they are physical."""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.readers.content import PathData, largest_magnitude, path_magnitudes, traced_paths
from ratorch.model.propagation import Paths

# Even a link to a geostationary satellite and back takes less [s].
_MAX_DELAY = 1.0
# An amplitude may pass that of free space by 1 dB, which is more than a ray tracer's rounding and
# less than the gain of a dipole.
_MAX_RATIO_TO_FREE_SPACE = 10 ** (1 / 20)
# A path that turns by less than 0.8 degrees is direct. This allows for the rounding of angles.
_MIN_DIRECT_COSINE = 1 - 1e-4
# A sum over uniform phases passes this many standard deviations once in 10,000 files.
_SIGNIFICANT_DEVIATIONS = 3.7


def build_paths(
    data: PathData,
    frequency: float,
    carrier_included: bool | None = None,
    gain_offset_db: float | None = None,
    strongest_paths: int | None = None,
) -> Paths:
    """Build the model's paths at the carrier ``frequency`` [Hz].

    The gain of a path is ``amplitude * exp(j phase) * 10^(gain_offset_db / 20)``. If the phases
    lack the carrier phase, it is also multiplied by ``exp(-j 2 pi frequency delay)``. The optional
    arguments are the keys of a scenario's section ``reading``.
    """
    if carrier_included is None:
        carrier_included = data.carrier_included
    if carrier_included is None and data.phaseless:
        carrier_included = data.delays is None
        assumed = "all zero" if carrier_included else "those of the delays at the carrier"
        defer_warning(
            f"the paths have no phases, so they are taken to be {assumed}: give phase_deg, "
            "or design for random phases with realisations"
        )
    gains, phases = data.gains, data.phases
    if carrier_included is False:
        phases = (0 if phases is None else phases) - _carrier_phases(data, frequency)
    if phases is not None:
        gains = gains * np.exp(1j * phases)
    if gain_offset_db:
        gains = gains * 10 ** (gain_offset_db / 20)
    elif gain_offset_db is None and data.assumed_dbm is not None:
        defer_warning(
            f"its received powers are taken to come from a transmitter of {data.assumed_dbm:g} "
            f"dBm: if it sent P dBm, set reading.gain_offset_db to {data.assumed_dbm:g} - P"
        )
    paths = traced_paths(gains, data.angles, data.valid, data.delays)
    power = _path_powers(paths)
    _check_passive(paths, frequency)
    if gain_offset_db or (gain_offset_db is None and not data.calibrated):
        # One ray, which may pass through a wall, does not speak against a stated offset.
        _check_direct_rays(paths, power, frequency, min_rays=2 if gain_offset_db else 1)
    _check_arrival_directions(paths, power)
    if carrier_included is None and _lacks_carrier_phase(paths, power, frequency):
        defer_warning(
            "the gains seem to lack the carrier phase, as Sionna's Paths.a does, and are used as "
            "they are: state carrier_included, in the file or as reading.carrier_included. "
            "With false, the phase is added from the delays"
        )
    return paths if strongest_paths is None else _keep_strongest(paths, power, strongest_paths)


def ratio_to_free_space(gains: Array, delays: Array, frequency: float) -> NDArray[np.float64]:
    """Divide each amplitude by that of Friis' equation, ``1 / (4 pi frequency delay)``."""
    return np.abs(gains) * 4 * math.pi * frequency * delays.astype(np.float64)


def _carrier_phases(data: PathData, frequency: float) -> Array:
    """Return the phase lag ``2 pi frequency delay``, shaped to go with the gains."""
    if data.delays is None:
        raise InputError("the carrier phase is to be added, which needs the delays: give 'tau'")
    nonzero = data.valid & (path_magnitudes(data.gains) != 0)
    longest = largest_magnitude(data.delays[nonzero])
    if longest > _MAX_DELAY:
        raise InputError(f"a delay is {longest:.4g} s: give seconds, or name them delay_ns")
    phases = 2 * math.pi * frequency * data.delays
    return phases[..., None, None] if data.gains.ndim == 4 else phases


def _path_powers(paths: Paths) -> NDArray[np.float64]:
    """Return power gains ``[B, L]``. A matrix gives the mean over the transmit polarisations."""
    power = paths.gains.abs().square()
    if power.ndim == 4:
        power = power.sum((2, 3)) / 2
    return power.where(paths.valid, 0).numpy()


def _check_passive(paths: Paths, frequency: float) -> None:
    """Warn about gains and delays that no passive channel has."""
    power = np.where(paths.valid.numpy(), path_magnitudes(paths.gains.numpy()) ** 2, 0)
    total = power.sum(1).max(initial=0)
    if total > 1 - 1e-3:
        defer_warning(
            f"the paths of a scene add up to a gain of {10 * np.log10(total):+.1f} dB, which no "
            "passive channel has: give amplitudes, not decibels, or put the path loss in "
            "reading.gain_offset_db"
        )
        return
    if paths.delays is None:
        return
    delays = paths.delays.numpy()[power > 0]
    longest = largest_magnitude(delays)
    ratio = ratio_to_free_space(np.sqrt(power[power > 0]), delays, frequency).max(initial=0)
    if longest > _MAX_DELAY:
        defer_warning(f"a delay is {longest:.4g} s: give seconds, or name them delay_ns")
    elif ratio > _MAX_RATIO_TO_FREE_SPACE:
        defer_warning(
            f"a path is {20 * np.log10(ratio):.1f} dB stronger than free space allows at its "
            "delay: the gains may hold the trace's transmit power or antenna pattern. Trace with "
            "isotropic antennas, or take a constant out with reading.gain_offset_db"
        )


def _check_direct_rays(paths: Paths, power: Array, frequency: float, min_rays: int) -> None:
    """Warn if all direct rays are weaker than in free space, and no wall seems to be the cause."""
    if paths.delays is None:
        return
    # A matrix may have only one polarisation, or may turn it.
    amplitudes = np.maximum(np.sqrt(power), path_magnitudes(paths.gains.numpy()))
    ratios = ratio_to_free_space(amplitudes, paths.delays.numpy(), frequency)
    used = (power > 0) & (ratios > 0)
    direct = used & (_deflection_cosines(paths) > _MIN_DIRECT_COSINE)
    # Delays that count from the first path say nothing about the distance.
    if direct.sum() < min_rays or (paths.delays.numpy()[power > 0] == 0).any():
        return
    # An offset weakens all paths alike, but reflections may go round a wall.
    best = ratios[direct].max()
    if ratios[used].max() <= best < 1 / _MAX_RATIO_TO_FREE_SPACE:
        defer_warning(
            f"every direct ray is at least {-20 * np.log10(best):.1f} dB weaker than in free space "
            "at its delay: the gains may hold an offset or the trace's antenna pattern. Correct a "
            "constant with reading.gain_offset_db, or set that to 0 if the rays pass through walls"
        )


def _deflection_cosines(paths: Paths) -> Array:
    """Return the cosine ``[B, L]`` of the angle by which each path turns: 1 for a direct ray."""
    return -(paths.departure * paths.arrival).sum(-1).numpy()


def _check_arrival_directions(paths: Paths, power: Array) -> None:
    """Warn if direct rays show that the arrival directions point towards the receiver."""
    if not power.any():
        return
    scenes = np.flatnonzero(power.any(1))
    cosines = _deflection_cosines(paths)[scenes, power[scenes].argmax(1)]
    # A wall straight behind the receiver also reverses a path, but only in a few scenes.
    if np.mean(cosines < -1 + 1e-6) > 0.25 and not (cosines > 1 - 1e-6).any():
        defer_warning(
            "the strongest path has the same direction at both ends, so arrivals seem to point "
            "along the ray: give directions that point away from the receiver"
        )


def _lacks_carrier_phase(paths: Paths, power: Array, frequency: float) -> bool:
    """Tell whether the gains seem to lack the carrier phase.

    Without it, the gain of a direct ray is real, and those of reflections are mostly near real.
    """
    if paths.delays is None:
        return False
    scalar_gains = (paths.gains[..., 0, 0] if paths.gains.ndim == 4 else paths.gains).numpy()
    # The phase of a scene's only path does not change its capacity.
    has_several_paths = (power > 0).sum(1, keepdims=True) > 1
    used = (power > 0) & has_several_paths & (scalar_gains != 0)
    gains, delays = scalar_gains[used], paths.delays.numpy()[used]
    # With doubled phases, a real gain of either sign has the phasor 1.
    phasors = np.exp(2j * np.angle(gains))
    carrier = np.exp(-4j * math.pi * frequency * delays)
    # Where the delay is a whole number of half periods, the gain is real in both cases.
    informative = np.abs(carrier - 1) > 0.05
    in_free_space = np.abs(ratio_to_free_space(gains, delays, frequency) - 1) < 0.01
    direct = informative & in_free_space & (_deflection_cosines(paths)[used] > _MIN_DIRECT_COSINE)
    if direct.any():
        return bool(np.median(np.abs(phasors[direct] - 1)) < 1e-3)
    sum_as_given = phasors[informative].real.sum()
    sum_without_carrier = (phasors / carrier)[informative].real.sum()
    deviation = math.sqrt(informative.sum() / 2)
    return bool(sum_as_given > max(_SIGNIFICANT_DEVIATIONS * deviation, 2 * sum_without_carrier))


def _keep_strongest(paths: Paths, power: Array, count: int) -> Paths:
    """Keep the ``count`` strongest paths of each scene, in their original order."""
    if power.shape[1] <= count:
        return paths
    order = np.argsort(np.where(paths.valid.numpy(), -power, 1), axis=1, kind="stable")
    dropped = np.take_along_axis(power, order[:, count:], 1).sum(1)
    if dropped.any():
        total = power.sum(1)
        percent = 100 * dropped[total > 0] / total[total > 0]
        defer_warning(
            f"kept the {count:,} strongest of up to {(power > 0).sum(1).max():,} paths a scene, "
            f"which drops {percent.mean():.3g}% of a scene's power on average, "
            f"and {percent.max():.3g}% at most. At a high SNR the capacity may fall by far more"
        )
    kept = torch.from_numpy(np.sort(order[:, :count], axis=1))
    scenes = torch.arange(len(kept), device=kept.device)[:, None]
    return paths.map(lambda tensor: tensor[scenes, kept])
