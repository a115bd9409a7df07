"""The sections of a scenario file: its panels, its scatterers, and how to read paths."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, model_validator
from torch import nn

from ratorch.errors import InputError, unknown_name
from ratorch.io.decoding import limits
from ratorch.io.patterns.load import DIGEST, PatternFile
from ratorch.io.scenarios.schema import Schema, Since
from ratorch.model.panel import PATTERNS, Panel, facing, planar_array
from ratorch.model.pattern import CosinePattern

Coordinate = Annotated[float, Field(ge=-1e9, le=1e9)]
Vector = tuple[Coordinate, Coordinate, Coordinate]
Length = Annotated[float, Field(gt=0, le=1e9)]
Width = Annotated[float, Field(ge=0, le=1e9)]
Count = Annotated[int, Field(ge=1)]
Index = Annotated[int, Field(ge=0)]
Frequency = Annotated[float, Field(ge=1e4, le=1e17)]
Axis = Literal["+x", "-x", "+y", "-y", "+z", "-z"]
Decibels = Annotated[float, Field(ge=-300, le=300)]

# Each tuple lists keys that give the same thing in different ways.
_LAYOUT = ("shape", "elements_m")
_SPACING = ("spacing_wavelengths", "spacing_m")
REGION_KEYS = ("region_wavelengths", "region_m")
MIN_SPACING_KEYS = ("min_spacing_wavelengths", "min_spacing_m")
POSE_KEYS = ("rotation", "normal", "look_at")
PANEL_ALTERNATIVES = (
    _LAYOUT,
    (*_SPACING, "elements_m"),
    POSE_KEYS,
    REGION_KEYS,
    MIN_SPACING_KEYS,
    ("polarisation", "polarization"),
)


def check_box(low: Vector | None, high: Vector | None) -> None:
    """Raise an error unless ``low_m`` and ``high_m`` are the corners of a box, or both absent."""
    if (low is None) != (high is None):
        raise InputError("give both low_m and high_m, or neither")
    if low and high and np.greater(low, high).any():
        raise InputError("low_m must not exceed high_m on any axis")


class PanelSection(Schema):
    """The section ``tx`` or ``rx``: a panel's layout, its pose, and its antennas."""

    shape: tuple[Count, Count] | None = None
    spacing_wavelengths: Length | tuple[Length, Length] | None = None
    spacing_m: Length | tuple[Length, Length] | None = None
    elements_m: Annotated[list[Vector], Field(min_length=1)] | None = None
    position_m: Vector = (0.0, 0.0, 0.0)
    rotation: tuple[Vector, Vector, Vector] | None = None
    normal: Vector | None = None
    look_at: Vector | None = None
    directivity: float = Field(1.0, ge=0, le=1e4)
    max_zenith_deg: float = Field(30.0, ge=0, le=90)
    pattern: Annotated[str | list[str], Since(2)] = "cosine"
    polarisation: Annotated[Literal["V", "H", "VH", "cross"] | None, Since(2)] = None
    mount: Annotated[Literal["arc", "pan-tilt"], Since(2)] = "arc"
    roll: Annotated[bool, Since(2)] = False
    up: Annotated[Vector | None, Since(2)] = None
    linked: Annotated[str | list[list[Index]] | None, Since(3)] = None
    pattern_boresight: Annotated[Axis, Since(4)] = "+x"
    pattern_frequency_hz: Annotated[Frequency | None, Since(4)] = None
    max_tilt_deg: Annotated[float, Field(ge=0, le=90), Since(5)] = 0.0
    max_spin_deg: Annotated[float, Field(ge=0, le=180), Since(5)] = 0.0
    subarrays: Annotated[str | list[list[Index]] | None, Since(5)] = None
    region_wavelengths: Annotated[Length | tuple[Width, Width] | None, Since(5)] = None
    region_m: Annotated[Length | tuple[Width, Width] | None, Since(5)] = None
    min_spacing_wavelengths: Annotated[Width | None, Since(5)] = None
    min_spacing_m: Annotated[Width | None, Since(5)] = None

    @model_validator(mode="before")
    @classmethod
    def _accept_american_spelling(cls, values: Any) -> Any:
        if not isinstance(values, dict) or "polarization" not in values:
            return values
        if "polarisation" in values:
            raise InputError("give only one of polarisation and polarization")
        return {"polarisation" if key == "polarization" else key: values[key] for key in values}

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of(*_LAYOUT, required=True)
        self.one_of(*_SPACING, "elements_m")
        for alternatives in (POSE_KEYS, REGION_KEYS, MIN_SPACING_KEYS):
            self.one_of(*alternatives)
        count = math.prod(self.shape) if self.shape else len(self.elements_m or ())
        if count > limits.ANTENNAS:
            key = "shape" if self.shape else "elements_m"
            raise InputError(f"{key} has {count:,} antennas, past the limit of {limits.ANTENNAS}")
        if self.up and self.rotation:
            raise InputError("up goes with normal or look_at: a rotation already sets it")
        if isinstance(self.pattern, list) and len(self.pattern) != count:
            raise InputError(f"pattern lists {len(self.pattern)} patterns for {count} elements")
        for name in self.pattern_files:
            if "\0" in name or not (Path(name).suffix or "/" in name or name.startswith(DIGEST)):
                raise InputError(
                    f"{unknown_name('pattern', name, PATTERNS)}, or give a file's path"
                )
        # Building the panel checks the other keys. The scenario judges a look_at that equals the
        # position, since users who are drawn in a region stand elsewhere.
        if self.look_at != self.position_m:
            self.panel()
        return self

    @property
    def patterns(self) -> list[str]:
        """The distinct names and files under ``pattern``."""
        return [self.pattern] if isinstance(self.pattern, str) else [*dict.fromkeys(self.pattern)]

    @property
    def pattern_files(self) -> list[str]:
        """Those of :attr:`patterns` that are files."""
        return [name for name in self.patterns if name not in PATTERNS]

    @property
    def roll_matters(self) -> bool:
        """Whether turning an element about its boresight can change the channel."""
        return bool(self.polarisation or set(self.patterns) - {"cosine", "isotropic"})

    @property
    def has_region(self) -> bool:
        """Whether the elements move in the panel's plane."""
        return self.region_m is not None or self.region_wavelengths is not None

    def region_limits(self, wavelength: float) -> dict[str, Any]:
        """Return the arguments ``region`` and ``min_spacing`` of the panel [m], if it has them."""
        if not self.has_region:
            return {}
        widths = self.region_m or np.multiply(self.region_wavelengths or 0, wavelength)
        spacing = self.min_spacing_m
        if spacing is None:
            given = self.min_spacing_wavelengths
            spacing = wavelength * (0.5 if given is None else given)
        return {"region": np.broadcast_to(widths, 2).tolist(), "min_spacing": spacing}

    def pattern_file(self, name: str) -> PatternFile:
        """Return one of :attr:`pattern_files` with the section's options for reading it."""
        return PatternFile(name, self.pattern_boresight, self.pattern_frequency_hz)

    def with_files(self, rename: Callable[[PatternFile], str]) -> Self:
        """Return a copy of the section in which each pattern file has another name."""
        names = {name: name for name in self.patterns}
        names |= {name: rename(self.pattern_file(name)) for name in self.pattern_files}
        return self.model_copy(update={"pattern": self._substitute_patterns(names)})

    def panel(
        self,
        wavelength: float | None = None,
        load: Callable[[PatternFile], nn.Module] | None = None,
        positions: Any = None,
    ) -> Panel:
        """Build the panel that the section describes.

        Args:
            wavelength: The unit of the keys that are in wavelengths [m]. Without it, those cannot
                be compared with metres, so the panel has no region.
            load: A function that reads a pattern file. Without one, an isotropic pattern stands
                for each file, which is enough to check the section.
            positions: ``[B, 3]`` in place of ``position_m`` [m].
        """
        position = self.position_m if positions is None else positions
        patterns: dict[str, nn.Module | str] = {name: name for name in self.patterns}
        patterns["cosine"] = CosinePattern(self.directivity)
        for name in self.pattern_files:
            patterns[name] = load(self.pattern_file(name)) if load else "isotropic"
        return Panel(
            self._element_positions(wavelength or 1.0),
            position,
            self._rotation(position),
            self._substitute_patterns(patterns),
            math.radians(self.max_zenith_deg),
            polarisation=self.polarisation,
            mount=self.mount,
            roll=self.roll,
            linked=self.linked,
            max_tilt=math.radians(self.max_tilt_deg),
            max_spin=math.radians(self.max_spin_deg),
            subarrays=self.subarrays,
            **self.region_limits(wavelength) if wavelength else {},
        )

    def _element_positions(self, wavelength: float) -> Any:
        """Return ``[A, 3]`` in the panel's frame [m]. The default spacing is half a wavelength."""
        if self.shape is None:
            return self.elements_m
        spacing: Any = self.spacing_m or np.multiply(self.spacing_wavelengths or 0.5, wavelength)
        return planar_array(self.shape, spacing)

    def _rotation(self, position: Any) -> Any:
        """Return the rotation of a panel at ``position``. By default it faces along +z."""
        if self.rotation:
            return self.rotation
        if not self.look_at:
            return facing(self.normal or (0, 0, 1), self.up)
        if np.equal(self.look_at, position).all(-1).any():
            raise InputError("look_at must differ from position_m")
        return facing(np.subtract(self.look_at, position), self.up)

    def _substitute_patterns(self, substitutes: Mapping[str, Any]) -> Any:
        """Return ``pattern``, which is one name or a list, with each name replaced."""
        if isinstance(self.pattern, str):
            return substitutes[self.pattern]
        return [substitutes[name] for name in self.pattern]


class ScattererSection(Schema):
    """The section ``scatterers``. The box defaults to the one between the panels' positions."""

    count: int = Field(ge=0, le=limits.SCATTERERS)
    low_m: Vector | None = None
    high_m: Vector | None = None
    rcs_m2: float | None = Field(None, ge=0, le=1e18)
    xpr_db: Annotated[Decibels | None, Since(2)] = None
    xpr_std_db: Annotated[float, Field(ge=0, le=100), Since(2)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_box(self.low_m, self.high_m)
        if self.count and self.rcs_m2 is None:
            raise InputError("give rcs_m2, the cross section of a scatterer")
        if self.xpr_std_db and self.xpr_db is None:
            raise InputError("xpr_std_db needs xpr_db, the mean that it spreads about")
        return self


class ReadingSection(Schema):
    """The section ``reading``: what to take from a source of scenes, and what it does not say."""

    transmitter: Index | tuple[Index, Index] | None = None
    receiver_set: Index | None = None
    carrier_included: bool | None = None
    gain_offset_db: Decibels | None = None
    strongest_paths: Count | None = None
    columns: Annotated[dict[str, str | StrictInt] | None, Since(4)] = None
    ignore_columns: Annotated[list[str] | None, Since(4)] = None
