"""Traced paths from named arrays or columns, in whichever forms and units their names say."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.readers.content import (
    ANGLES,
    FULL_TURN,
    ROUNDING,
    Reading,
    Traced,
    check_radians,
    largest,
    like_degrees,
)
from ratorch.io.readers.doubts import doubt
from ratorch.io.readers.path_names import OURS, last_part, meaning

Array = NDArray[Any]
_SCALES = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "mhz": 1e6, "ghz": 1e9}
# Received power is a gain only for a transmitter of one unit. This is that unit [dBm].
_RECEIVED = {"dbm": 0.0, "mw": 0.0, "dbw": 30.0, "w": 30.0}
_INSTEAD = dict(zip(ANGLES, ("zod_deg", "aod_deg", "zoa_deg", "aoa_deg"), strict=True))
_INSTEAD["a"] = "power_db with phase_deg"


class Fields(Protocol):
    """A source of paths.

    Attributes:
        named: Its names for each role, best first.
        present: ``[B, L]``, false where a scene has ended.
        strict: Whether all that it holds is about the paths. A saved workspace holds more.
    """

    named: dict[str, list[str]]
    present: NDArray[np.bool_]
    strict: bool

    def values(self, name: str, dtype: type = np.float64) -> Array:
        """``[B, L]``"""

    def scalar(self, name: str) -> float:
        """The one value that ``name`` has for all paths."""


def read_paths(fields: Fields) -> Reading:
    """The paths that ``fields`` hold."""
    for role in ("a", *ANGLES):
        if role not in fields.named:
            raise InputError(f"{role!r} is missing: give it, or {_INSTEAD[role]}")
    paths = _Paths(fields)
    angles = [paths.first(role, paths.angle) for role in ANGLES]
    gains, phases = paths.gains()
    delays, valid = paths.optional("tau", paths.delays), paths.valid
    if "valid" not in fields.named:
        valid = valid & ~_nan_padding([gains, *angles], [phases, delays])
    _, form, unit = meaning(fields.named["a"][0])
    powers = form in ("power", "path_loss") or unit == "db"
    traced = Traced(
        gains,
        angles,
        valid,
        delays,
        phases,
        carrier_included=paths.optional("carrier_included", paths.flag),
        phaseless=powers and phases is None,
        assumed_dbm=None if "tx_power" in fields.named else _RECEIVED.get(unit),
    )
    return Reading(traced, paths.optional("frequency", lambda n: in_hertz(n, fields.scalar(n))))


def in_hertz(name: str, value: float) -> float:
    """The carrier that is stated under ``name``. Without a unit, its size tells."""
    unit = meaning(name).unit
    if not unit:
        unit = "ghz" if value < 400 else "mhz" if value < 1e4 else "hz"
    return value * _SCALES.get(unit, 1)


def flags(name: str, values: Any) -> Any:
    """``values`` as true and false."""
    if not np.isin(values, (0, 1)).all():
        raise InputError(f"{name} must hold only true and false, or 1 and 0")
    return values == 1


class _Paths:
    """The conversion of each role to the units of the model."""

    def __init__(self, fields: Fields) -> None:
        self.fields, self.named = fields, fields.named
        self.valid = fields.present
        if "valid" in self.named:
            self.valid = self.valid & self.first("valid", lambda n: flags(n, fields.values(n)))
        self.angle_names = [self.named[role][0] for role in ANGLES]
        self.past_a_turn = any(largest(self._used(name)) > FULL_TURN for name in self.angle_names)
        units = {meaning(name).unit for name in self.angle_names}
        self.in_degrees = "deg" in units or ("" in units and self.past_a_turn)
        if units == {"deg"} and not self.past_a_turn and largest(self._used(self.angle_names[0])):
            doubt(f"{self.angle_names[0]} and the other angles are all small enough to be radians")

    def first(self, role: str, convert: Callable[[str], Any], compare: Any = np.asarray) -> Any:
        """The values under the best name for ``role``. Its other names should agree with them."""
        best, *others = self.named[role]
        values = convert(best)
        for other in others:
            try:
                same = np.isclose(compare(convert(other)), compare(values), 1e-3, 0, True)
                if (same | ~self.valid).all():
                    continue
            except InputError:
                pass
            if "." in best and last_part(best) == last_part(other):
                raise InputError(f"{best} and {other} differ: save only the one that is meant")
            doubt(f"{other} is not used, and does not agree with {best}, which is")
        return values

    def optional(self, role: str, convert: Callable[[str], Any]) -> Any:
        """As :meth:`first`, or None. Under another name than ours, it may be something else."""
        try:
            return self.first(role, convert) if role in self.named else None
        except InputError as error:
            best, in_struct = self.named[role][0], "." in self.named["a"][0]
            if self.fields.strict or (last_part(best) if in_struct else best) in OURS:
                raise
            doubt(f"{best} is not used: {error}")
            return None

    def flag(self, name: str) -> bool:
        return bool(flags(name, self.fields.scalar(name)))

    def delays(self, name: str) -> Array:
        return self.fields.values(name) * _SCALES.get(meaning(name).unit, 1)

    def angle(self, name: str) -> Array:
        """A zenith angle or an azimuth [rad]."""
        values = self.fields.values(name)
        role, form, unit = meaning(name)
        if last_part(name) in ANGLES:
            return values
        if not unit and not self.past_a_turn:
            raise InputError(
                f"{name} could be degrees or radians: name it {form}_deg or {form}_rad"
            )
        values = values if unit == "rad" else np.radians(values)
        low, high = (-2 * math.pi, 2 * math.pi) if role.startswith("phi") else (0, math.pi)
        elevation = form in ("eod", "eoa") or (form.endswith("_el") and self._elevations())
        values = math.pi / 2 - values if elevation else values
        if (self.valid & ((values < low - ROUNDING) | (values > high + ROUNDING))).any():
            span = "-360 to 360" if low else "-90 to 90" if elevation else "0 to 180"
            raise InputError(
                f"{name} must be within {span} degrees. Zenith angles from +z are zod and zoa, "
                "elevations are eod and eoa, and a name ends in _deg or _rad"
            )
        return values

    def gains(self) -> tuple[Array, Array | None]:
        """The amplitudes, and the phases to add to them."""
        name = self.named["a"][0]
        gains = self.first("a", self._amplitudes, compare=np.abs)
        real = not gains.imag[self.valid & np.isfinite(gains)].any()
        _, form, unit = meaning(name)
        if real and (gains.real[self.valid] < -1).any():
            raise InputError(
                f"{name} is real and below -1, so it looks like decibels: give amplitudes, "
                "or name it power_db"
            )
        if form == "power" and not unit:
            doubt(f"{name} has no unit, and is taken for a gain in dB: name it power_db")
        if form == "gain" and real and unit != "db":
            doubt(f"{name} is taken for an amplitude: name it amplitude, or power_linear")
        if "tx_power" in self.named and unit not in _RECEIVED:
            doubt(f"{self.named['tx_power'][0]} is not used: {name} is taken for a gain")
        if real and "imag" not in self.named and not (gains.real[self.valid] < 0).any():
            return gains, self._phases_of_magnitudes()
        self._check_against_gains(gains, name)
        return gains, None

    def _amplitudes(self, name: str) -> Array:
        _, form, unit = meaning(name)
        if form in ("amplitude", "gain", "real") and unit != "db":
            values = self.fields.values(name, np.complex128)
            if form == "real" and "imag" not in self.named:
                raise InputError(f"{name} needs its imaginary part, named like a_imag")
            if "imag" in self.named and not values.imag[np.isfinite(values)].any():
                return values + 1j * self.fields.values(self.named["imag"][0])
            return values
        values = self.fields.values(name)
        negative = (values[self.valid] < 0).any()
        if unit in ("w", "mw", "lin"):
            if negative:
                raise InputError(
                    f"{name} is negative, so it looks like decibels: say so in its name"
                )
            amplitudes = np.sqrt(values)
        elif form == "power" and not unit and not negative:
            raise InputError(f"{name} needs its unit: name it power_db, power_dbm or power_linear")
        else:
            self._check_zero_decibels(name, values)
            amplitudes = 10 ** (values / (-20 if form == "path_loss" else 20))
        if unit in _RECEIVED and "tx_power" in self.named:
            sent = self.fields.values(self.named["tx_power"][0])
            amplitudes = amplitudes * 10 ** ((_RECEIVED[unit] - sent) / 20)
        return amplitudes

    def _check_zero_decibels(self, name: str, values: Array) -> None:
        """Zeros pad an amplitude, but in decibels each would be the strongest path by far."""
        blank = self.valid & (values == 0)
        for angle in self.angle_names:
            blank = blank & (self.fields.values(angle) == 0)
        if blank.any():
            raise InputError(
                f"{name} is 0 dB where all angles are 0, which looks like padding: "
                "pad with NaN, or mark padding with the key 'valid'"
            )

    def _phases(self, name: str) -> Array:
        _, form, unit = meaning(name)
        values, used = self.fields.values(name), self._used(name)
        if unit == "deg" or (not unit and self.in_degrees and like_degrees(used)):
            values = np.radians(values)
        elif not unit:
            check_radians(name, used)
        return values if form == "phase" else -values

    def _phases_of_magnitudes(self) -> Array | None:
        if "phase" not in self.named:
            return None
        phases = self.first("phase", self._phases, compare=lambda turn: np.exp(1j * turn))
        _, form, unit = meaning(name := self.named["phase"][0])
        if form == "phase_shift":
            doubt(f"{name} is taken for a lag, as in MATLAB's rays: name it phase_lag, or phase")
        elif (
            not unit and self.in_degrees and largest(phases) and not like_degrees(self._used(name))
        ):
            doubt(
                f"{name} is taken for radians, beside angles in degrees: put its unit in its name"
            )
        return phases

    def _check_against_gains(self, gains: Array, name: str) -> None:
        """Gains with phases of their own leave nothing for other phases or imaginary parts."""
        live = self.valid & (np.abs(gains) > 0)
        unit = gains / np.abs(gains)
        tests = {
            "phase": lambda other: np.abs(np.exp(1j * self._phases(other)) - unit),
            "imag": lambda other: np.abs((self.fields.values(other) - gains.imag) / gains),
        }
        for role, gap in tests.items():
            for other in self.named.get(role, ()):
                try:
                    agrees = (gap(other)[live] < 0.02).all()
                except InputError:
                    agrees = False
                if not agrees:
                    doubt(f"{other} is not used, as {name} has phases of its own, which differ")

    def _elevations(self) -> bool:
        """Whether ``aod_el`` and ``aoa_el`` are elevations. In DeepMIMO they are zenith angles."""
        names = [name for name in self.angle_names if meaning(name).form.endswith("_el")]
        for name in names:
            values = (
                self._used(name) if meaning(name).unit == "rad" else np.radians(self._used(name))
            )
            if (values < -ROUNDING).any() or (values > math.pi / 2 + ROUNDING).any():
                return bool((values < -ROUNDING).any())
        raise InputError(
            f"{' and '.join(names)} could be elevations or zenith angles: "
            "name elevations eod and eoa, or zenith angles zod and zoa"
        )

    def _used(self, name: str) -> Array:
        return self.fields.values(name)[self.valid]


def _nan_padding(needed: list[Array], others: list[Array | None]) -> NDArray[np.bool_]:
    """Paths with a NaN, and with nothing else but zeros in ``needed``. Other NaN are faults."""
    blank = np.logical_and.reduce([np.isnan(part) | (part == 0) for part in needed])
    parts = [part for part in (*needed, *others) if part is not None]
    padding = blank & np.logical_or.reduce([np.isnan(part) for part in parts])
    return padding & ~padding.all()
