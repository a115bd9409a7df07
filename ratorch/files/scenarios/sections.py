"""The sections of a scenario file: its panels, its scatterers, and how to read paths."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ratorch.errors import InputError
from ratorch.files.decoding import limits
from ratorch.files.scenarios.schema import Schema
from ratorch.model.panel import Panel, facing, planar_array
from ratorch.model.pattern import CosinePattern

Coordinate = Annotated[float, Field(ge=-1e9, le=1e9)]
Vector = tuple[Coordinate, Coordinate, Coordinate]
Length = Annotated[float, Field(gt=0, le=1e9)]
Count = Annotated[int, Field(ge=1)]
Index = Annotated[int, Field(ge=0)]
Decibels = Annotated[float, Field(ge=-300, le=300)]

# Keys that say the same thing in different ways.
_LAYOUT = ("shape", "elements_m")
_SPACING = ("spacing_wavelengths", "spacing_m")
_POSE = ("rotation", "normal", "look_at")
CARRIER = ("wavelength_m", "frequency_hz")
PANEL_RIVALS = (_LAYOUT, (*_SPACING, "elements_m"), _POSE)


class PanelSection(Schema):
    """The section ``tx`` or ``rx``."""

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

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of(*_LAYOUT, required=True)
        self.one_of(*_SPACING, "elements_m")
        self.one_of(*_POSE)
        count = math.prod(self.shape) if self.shape else len(self.elements_m or ())
        if count > limits.ANTENNAS:
            key = "shape" if self.shape else "elements_m"
            raise InputError(f"{key} has {count:,} antennas, past the limit of {limits.ANTENNAS}")
        if self.look_at == self.position_m:
            raise InputError("look_at must differ from position_m")
        self.panel(wavelength=1.0)
        return self

    def panel(self, wavelength: float) -> Panel:
        """The panel that the section describes."""
        elements: Any = self.elements_m
        if self.shape:
            spacing = self.spacing_m or np.multiply(self.spacing_wavelengths or 0.5, wavelength)
            elements = planar_array(self.shape, spacing)  # type: ignore[arg-type]
        normal = np.subtract(self.look_at, self.position_m) if self.look_at else self.normal
        rotation = self.rotation or facing((0, 0, 1) if normal is None else normal)
        pattern, max_zenith = CosinePattern(self.directivity), math.radians(self.max_zenith_deg)
        return Panel(elements, self.position_m, rotation, pattern, max_zenith)


class ScattererSection(Schema):
    """The section ``scatterers``. The box defaults to the one between the panels' positions."""

    count: int = Field(ge=0, le=limits.SCATTERERS)
    low_m: Vector | None = None
    high_m: Vector | None = None
    rcs_m2: float | None = Field(None, ge=0, le=1e18)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.low_m is None) != (self.high_m is None):
            raise InputError("give both low_m and high_m, or neither")
        if self.low_m and self.high_m and np.greater(self.low_m, self.high_m).any():
            raise InputError("low_m must not exceed high_m on any axis")
        if self.count and self.rcs_m2 is None:
            raise InputError("give rcs_m2, the cross section of a scatterer")
        return self


class ReadingSection(Schema):
    """The section ``reading``: what to take from a source of traced paths, and what it omits."""

    transmitter: Index | tuple[Index, Index] | None = None
    receiver_set: Index | None = None
    carrier_included: bool | None = None
    gain_offset_db: Decibels | None = None
    strongest_paths: Count | None = None
