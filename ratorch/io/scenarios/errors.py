"""The section ``errors``, which says how well the propagation is known."""

import math

from pydantic import Field

from ratorch.io.scenarios.schema import Schema
from ratorch.model.observation import ErrorModel


class ErrorSection(Schema):
    """Standard deviations of the errors in what a design is based on. See :class:`ErrorModel`."""

    position_m: float = Field(0.0, ge=0, le=1e9)
    angle_deg: float = Field(0.0, ge=0, le=180)
    gain_db: float = Field(0.0, ge=0, le=100)
    unknown_phases: bool = False

    def to_model(self) -> ErrorModel:
        """Build the model that the section states."""
        angle = math.radians(self.angle_deg)
        return ErrorModel(self.position_m, angle, self.gain_db, self.unknown_phases)
