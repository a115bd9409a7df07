"""Converts named arrays or columns to paths, from the forms and units that their names state."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.readers.content import (
    ANGLE_TOLERANCE,
    ANGLES,
    FULL_TURN,
    PathData,
    SourceData,
    as_booleans,
    check_radians,
    largest_magnitude,
    looks_like_degrees,
)
from ratorch.io.readers.path_names import STANDARD_NAMES, field_name, parse_name

_TO_SI = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "mhz": 1e6, "ghz": 1e9}
# A received power equals the path gain if the transmitter sends 1 mW, or 1 W. This is that [dBm].
_REFERENCE_DBM = {"dbm": 0.0, "mw": 0.0, "dbw": 30.0, "w": 30.0}
# Angles in radians may pass one turn, as when a spread is added to an azimuth, but not two.
_TWO_TURNS = 4 * math.pi
# Two levels in whole decibels may differ by this much from rounding alone [dB].
_LEVEL_TOLERANCE = 1.0
# The roles that every source needs, and other names to suggest for them.
_REQUIRED = {
    "a": "power_db with phase_deg",
    "theta_t": "zod_deg",
    "phi_t": "aod_deg",
    "theta_r": "zoa_deg",
    "phi_r": "aoa_deg",
}


@dataclass(frozen=True)
class PathFields:
    """The arrays of a file or the columns of a table, with one interface for both.

    Attributes:
        names: The source's names for each role, with the preferred one first.
        present: ``[B, L]``, false after the end of a scene.
        read: Returns the values ``[B, L]`` for a name and a dtype.
        read_scalar: Returns the one value that a name has for all paths.
        only_paths: Whether everything in the source describes the paths, as in a table. A saved
            workspace holds other variables too.
        stated: The names that the user has stated in ``reading.columns``.
    """

    names: dict[str, list[str]]
    present: NDArray[np.bool_]
    read: Callable[[str, type], Array]
    read_scalar: Callable[[str], float]
    only_paths: bool = False
    stated: Collection[str] = ()


def convert_paths(fields: PathFields) -> SourceData:
    """Convert a source's fields to amplitudes, radians, seconds and hertz."""
    for role, alternative in _REQUIRED.items():
        if role not in fields.names:
            raise InputError(f"{role!r} is missing: give it, or {alternative}")
    return _PathConverter(fields).convert()


def to_hertz(name: str, value: float) -> float:
    """Convert a carrier frequency to hertz. If ``name`` has no unit, the size shows it."""
    unit = parse_name(name).unit
    if not unit and value < 1e4:
        unit = "ghz" if value < 400 else "mhz"
    return value * _TO_SI.get(unit, 1)


class _PathConverter:
    """Converts one source. It knows which paths are valid, and the unit of unlabelled angles."""

    def __init__(self, fields: PathFields) -> None:
        self.fields, self.names = fields, dict(fields.names)
        self.valid = fields.present
        if "valid" in self.names:
            mask = self._convert_role("valid", lambda name: as_booleans(name, self._read(name)))
            self.valid = self.valid & mask
        self.angle_names = [self.names[role][0] for role in ANGLES]
        self.angles_prove_degrees = self._angles_prove_degrees()
        units = {parse_name(name).unit for name in self.angle_names}
        self.angles_in_degrees = "deg" in units or ("" in units and self.angles_prove_degrees)
        self._warn_if_angles_may_be_radians(units)

    def convert(self) -> SourceData:
        angles = [self._convert_role(role, self._convert_angle) for role in ANGLES]
        self.names["a"] = self._prefer_received_power(self.names["a"])
        gains, phases = self._convert_gains()
        delays = self._convert_optional("tau", self._convert_delays)
        valid = self.valid
        if "valid" not in self.names:
            valid = valid & ~_find_nan_padding([gains, *angles], [phases, delays])
        _, form, unit = parse_name(self.names["a"][0])
        holds_powers = form in ("power", "path_loss") or unit == "db"
        paths = PathData(
            gains,
            angles,
            valid,
            delays,
            phases,
            carrier_included=self._convert_optional("carrier_included", self._convert_flag),
            phaseless=holds_powers and phases is None,
            assumed_dbm=None if "tx_power" in self.names else _REFERENCE_DBM.get(unit),
        )
        return SourceData(paths, self._convert_optional("frequency", self._convert_frequency))

    def _read(self, name: str) -> Array:
        return self.fields.read(name, np.float64)

    def _largest(self, name: str) -> float:
        return largest_magnitude(self._read(name)[self.valid])

    def _convert_role(
        self, role: str, convert: Callable[[str], Any], compared: Callable[[Any], Any] = np.asarray
    ) -> Any:
        """Convert the preferred name of a role, and check that its other names agree.

        Args:
            compared: Maps converted values to the quantity that must agree.
        """
        preferred, *others = self.names[role]
        values = convert(preferred)
        for other in others:
            try:
                close = np.isclose(
                    compared(convert(other)), compared(values), rtol=1e-3, atol=0, equal_nan=True
                )
                if (close | ~self.valid).all():
                    continue
            except InputError:
                pass
            if "." in preferred and field_name(preferred) == field_name(other):
                raise InputError(f"{preferred} and {other} differ: save only the one that is meant")
            message = f"{other} is not used, and does not agree with {preferred}, which is"
            if self.fields.only_paths:
                message += ": list the header of the wrong one in reading.ignore_columns"
            defer_warning(message)
        return values

    def _convert_optional(self, role: str, convert: Callable[[str], Any]) -> Any:
        """Convert a role that may be absent, in which case the result is None."""
        if role not in self.names:
            return None
        try:
            return self._convert_role(role, convert)
        except InputError as error:
            # In a saved workspace, a variable such as "delay" may be about something else.
            name = self.names[role][0]
            paths_in_struct = "." in self.names["a"][0]
            is_standard = (field_name(name) if paths_in_struct else name) in STANDARD_NAMES
            if self.fields.only_paths or is_standard:
                raise
            defer_warning(f"{name} is not used: {error}")
            return None

    def _convert_flag(self, name: str) -> bool:
        return bool(as_booleans(name, self.fields.read_scalar(name)))

    def _convert_frequency(self, name: str) -> float:
        return to_hertz(name, self.fields.read_scalar(name))

    def _convert_delays(self, name: str) -> Array:
        return self._read(name) * _TO_SI.get(parse_name(name).unit, 1)

    def _angles_prove_degrees(self) -> bool:
        """Tell whether the angles are too large to be radians."""
        theta_t, phi_t, theta_r, phi_r = (self._largest(name) for name in self.angle_names)
        polar, azimuth = max(theta_t, theta_r), max(phi_t, phi_r)
        if max(polar, azimuth) <= FULL_TURN:
            return False
        return polar > FULL_TURN / 2 or azimuth > _TWO_TURNS

    def _warn_if_angles_may_be_radians(self, units: set[str]) -> None:
        zod, _, zoa, _ = self.angle_names
        if units == {"deg"} and not self.angles_prove_degrees and self._largest(zod):
            defer_warning(f"{zod} and the other angles are all small enough to be radians")
        elif all(parse_name(name).form in ("zod", "zoa") for name in (zod, zoa)):
            # In degrees, these paths would go nearly straight up from both ends.
            is_small = 0 < max(self._largest(zod), self._largest(zoa)) <= FULL_TURN / 2
            if is_small and parse_name(zod).unit != "rad":
                defer_warning(f"{zod} and {zoa} are read as degrees, but look like radians")

    def _convert_angle(self, name: str) -> Array:
        """Convert to a zenith angle or an azimuth [rad]."""
        values = self._read(name)
        role, form, unit = parse_name(name)
        if field_name(name) in ANGLES:
            return values
        if not unit and not self.angles_prove_degrees:
            raise InputError(
                f"{name} could be degrees or radians: name it {form}_deg or {form}_rad"
                + (", in the file or in reading.columns" if self.fields.only_paths else "")
            )
        if unit != "rad":
            values = np.radians(values)
        if role.startswith("phi"):
            low, high, span = -2 * math.pi, 2 * math.pi, "-360 to 360"
            if unit == "rad" and self._largest(name) <= _TWO_TURNS:
                past_one_turn = np.abs(values) > high + ANGLE_TOLERANCE
                values = np.where(past_one_turn, values % high, values)
        elif form in ("eod", "eoa") or (form.endswith("_el") and self._el_means_elevation()):
            values = math.pi / 2 - values
            low, high, span = 0, math.pi, "-90 to 90"
        else:
            low, high, span = 0, math.pi, "0 to 180"
        outside = (values < low - ANGLE_TOLERANCE) | (values > high + ANGLE_TOLERANCE)
        if outside[self.valid].any():
            raise InputError(
                f"{name} must be within {span} degrees. Zenith angles from +z are zod and zoa, "
                "elevations are eod and eoa, and a name ends in _deg or _rad"
            )
        return values

    def _el_means_elevation(self) -> bool:
        """Tell whether ``aod_el`` and ``aoa_el`` are elevations. DeepMIMO's are zenith angles."""
        names = [name for name in self.angle_names if parse_name(name).form.endswith("_el")]
        for name in names:
            values = self._read(name)[self.valid]
            if parse_name(name).unit != "rad":
                values = np.radians(values)
            if (values < -ANGLE_TOLERANCE).any():
                return True
            if (values > math.pi / 2 + ANGLE_TOLERANCE).any():
                return False
        raise InputError(
            f"{' and '.join(names)} could be elevations or zenith angles: "
            "name elevations eod and eoa, or zenith angles zod and zoa"
        )

    def _prefer_received_power(self, names: list[str]) -> list[str]:
        """Put a received power before a path loss, unless they differ only by a constant.

        The constant would be the transmit power. Any other path loss is not that of each path: it
        may be the link's, or that of a beam which is steered along the path.
        """
        loss = names[0]
        received = [name for name in names if parse_name(name).unit in _REFERENCE_DBM]
        if parse_name(loss).form != "path_loss" or loss in self.fields.stated or not received:
            return names
        try:
            ratio = self._convert_amplitudes(received[0]) / self._convert_amplitudes(loss)
        except InputError:
            return names
        offsets = 20 * np.log10(ratio)
        known = self.valid & np.isfinite(offsets)
        highest = offsets.max(1, where=known, initial=-np.inf)
        lowest = offsets.min(1, where=known, initial=np.inf)
        if not (highest - lowest > _LEVEL_TOLERANCE).any():
            return names
        return [received[0], *(name for name in names if name != received[0])]

    def _convert_gains(self) -> tuple[Array, Array | None]:
        """Return the amplitudes, and the phases to add to them if they are magnitudes."""
        name = self.names["a"][0]
        _, form, unit = parse_name(name)
        gains = self._convert_role("a", self._convert_amplitudes, compared=np.abs)
        is_real = not gains.imag[self.valid & np.isfinite(gains)].any()
        if is_real and (gains.real[self.valid] < -1).any():
            raise InputError(
                f"{name} is real and below -1, so it looks like decibels: give amplitudes, "
                "or name it power_db"
            )
        if form == "power" and not unit:
            defer_warning(f"{name} has no unit, and is taken for a gain in dB: name it power_db")
        if form == "gain" and is_real and unit != "db":
            defer_warning(f"{name} is taken for an amplitude: name it amplitude, or power_linear")
        if "tx_power" in self.names and unit not in _REFERENCE_DBM:
            defer_warning(f"{self.names['tx_power'][0]} is not used: {name} is taken for a gain")
        if is_real and "imag" not in self.names and not (gains.real[self.valid] < 0).any():
            return gains, self._convert_phase_role()
        self._check_redundant_phases(gains, name)
        return gains, None

    def _convert_amplitudes(self, name: str) -> Array:
        _, form, unit = parse_name(name)
        if form in ("amplitude", "gain", "real") and unit != "db":
            values = self.fields.read(name, np.complex128)
            if form == "real" and "imag" not in self.names:
                raise InputError(f"{name} needs its imaginary part, named like a_imag")
            if "imag" in self.names and not values.imag[np.isfinite(values)].any():
                return values + 1j * self._read(self.names["imag"][0])
            return values
        values = self._read(name)
        has_negative = (values[self.valid] < 0).any()
        if unit in ("w", "mw", "lin"):
            if has_negative:
                raise InputError(
                    f"{name} is negative, so it looks like decibels: say so in its name"
                )
            amplitudes = np.sqrt(values)
        elif form == "power" and not unit and not has_negative:
            raise InputError(f"{name} needs its unit: name it power_db, power_dbm or power_linear")
        else:
            self._check_zero_padding(name, values)
            amplitudes = 10 ** (values / (-20 if form == "path_loss" else 20))
        if unit in _REFERENCE_DBM and "tx_power" in self.names:
            tx_power_dbm = self._read(self.names["tx_power"][0])
            amplitudes = amplitudes * 10 ** ((_REFERENCE_DBM[unit] - tx_power_dbm) / 20)
        return amplitudes

    def _check_zero_padding(self, name: str, decibels: Array) -> None:
        """Refuse zeros as padding of decibels, where each would be by far the strongest path."""
        all_zero = self.valid & (decibels == 0)
        for angle in self.angle_names:
            all_zero &= self._read(angle) == 0
        if all_zero.any():
            raise InputError(
                f"{name} is 0 dB where all angles are 0, which looks like padding: "
                "pad with NaN, or mark padding with the key 'valid'"
            )

    def _convert_phases(self, name: str) -> Array:
        """Convert to the phase ``p`` of ``exp(j p)`` [rad]."""
        _, form, unit = parse_name(name)
        values = self._read(name)
        if not unit and self.angles_in_degrees and looks_like_degrees(values[self.valid]):
            unit = "deg"
        if unit == "deg":
            values = np.radians(values)
        elif not unit:
            check_radians(name, values[self.valid])
        return values if form == "phase" else -values

    def _convert_phase_role(self) -> Array | None:
        """Return the phases if there are any, and say what was assumed about them."""
        if "phase" not in self.names:
            return None
        name = self.names["phase"][0]
        _, form, unit = parse_name(name)
        phases = self._convert_role("phase", self._convert_phases, lambda p: np.exp(1j * p))
        # Within two turns, the size of a phase does not prove that it is in degrees.
        largest = self._largest(name)
        is_ambiguous = not unit and largest > 0 and not _TWO_TURNS < largest <= 360
        if form == "phase_shift":
            defer_warning(
                f"{name} is taken for a lag, as in MATLAB's rays: name it phase_lag, or phase"
            )
        elif is_ambiguous and self.angles_in_degrees:
            assumed = "degrees" if FULL_TURN < largest <= 360 else "radians"
            defer_warning(
                f"{name} is taken for {assumed}, beside angles in degrees: put its unit in its name"
            )
        return phases

    def _check_redundant_phases(self, gains: Array, gains_name: str) -> None:
        """Warn about phases or imaginary parts that disagree with complex or signed gains."""
        nonzero = self.valid & (np.abs(gains) > 0)
        for role in ("phase", "imag"):
            for name in self.names.get(role, ()):
                try:
                    if role == "phase":
                        error = np.exp(1j * self._convert_phases(name)) - gains / np.abs(gains)
                    else:
                        error = (self._read(name) - gains.imag) / gains
                    if (np.abs(error[nonzero]) < 0.02).all():
                        continue
                except InputError:
                    pass
                defer_warning(f"{name} is not used, as {gains_name} already has other phases")


def _find_nan_padding(required: list[Array], optional: list[Array | None]) -> NDArray[np.bool_]:
    """Return the mask of paths that have a NaN, and only NaN or zero in the ``required`` arrays.

    Any other NaN is a mistake, and so is a source with nothing but NaN. Both are refused later.
    """
    arrays = [array for array in (*required, *optional) if array is not None]
    is_blank = np.logical_and.reduce([np.isnan(array) | (array == 0) for array in required])
    has_nan = np.logical_or.reduce([np.isnan(array) for array in arrays])
    padding = is_blank & has_nan
    return np.zeros_like(padding) if padding.all() else padding
