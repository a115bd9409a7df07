"""The top-level keys of a scenario file, and what follows from the keys alone."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ratorch import bundled_files
from ratorch.errors import InputError, prefix_errors
from ratorch.io.patterns.load import PatternFile
from ratorch.io.scenarios.errors import ErrorSection
from ratorch.io.scenarios.plane_waves import PathSection
from ratorch.io.scenarios.schema import Document, Since, beside
from ratorch.io.scenarios.sections import (
    PANEL_ALTERNATIVES,
    POSE_KEYS,
    Decibels,
    Frequency,
    PanelSection,
    ReadingSection,
    ScattererSection,
)
from ratorch.io.scenarios.stations import StationSection
from ratorch.io.scenarios.users import UserSection
from ratorch.model.scenes import SPEED_OF_LIGHT
from ratorch.tasks.task import Task

CARRIER_KEYS = ("wavelength_m", "frequency_hz")


class ScenarioKeys(Document):
    """The checked content of a scenario file. :class:`ratorch.Scenario` makes scenes from it."""

    BUILT_IN: ClassVar[Path] = bundled_files.SCENARIOS
    NEWEST: ClassVar[int] = 5

    wavelength_m: float | None = Field(None, ge=1e-9, le=1e5)
    frequency_hz: Frequency | None = None
    power_dbm: Decibels
    noise_dbm: Decibels
    tx: PanelSection
    rx: PanelSection
    scatterers: ScattererSection | None = None
    scattering: Literal["radar", "printed"] = "radar"
    direct_ray: bool = True
    scenes: str | None = None
    reading: Annotated[ReadingSection, Since(2)] = ReadingSection()
    users: Annotated[UserSection | None, Since(3)] = None
    stations: Annotated[list[StationSection] | None, Field(min_length=1), Since(4)] = None
    paths: Annotated[PathSection | None, Since(5)] = None
    errors: Annotated[ErrorSection | None, Since(5)] = None

    @model_validator(mode="before")
    @classmethod
    def _place_tx_at_first_station(cls, values: Any) -> Any:
        """Complete the pose of ``tx``, so that its ``look_at`` and ``up`` can be checked."""
        # Values of the wrong type are reported by the checks that follow.
        with suppress(AttributeError, LookupError, TypeError):
            stations, tx = values["stations"], values["tx"]
            keys = ["position_m"] if all("position_m" in station for station in stations) else []
            if not tx.keys() & POSE_KEYS and all(each.keys() & POSE_KEYS for each in stations):
                keys += ["normal", "look_at"]
            pose = {key: stations[0][key] for key in keys if stations[0].get(key) is not None}
            return values | {"tx": pose | tx}
        return values

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of(*CARRIER_KEYS, required=True)
        if self.paths and self.scatterers:
            raise InputError("give only one of scatterers and paths: set the other to null")
        if self.paths and (not self.direct_ray or self.scattering != "radar"):
            raise InputError(
                "direct_ray and scattering are for scatterers; paths has a direct ray only if it "
                "has a rician_factor_db"
            )
        if self.stations and not self.users:
            raise InputError("stations: give the section users too, with their count")
        for name, section in station_sections(self).items():
            if section.look_at == section.position_m:
                raise InputError(f"{name}: look_at must differ from position_m")
        try:
            _ = self.task
        except InputError as error:
            raise InputError(f"users: {error}") from None
        # Users who are drawn in a region do not stand at rx.position_m.
        if self.rx.look_at == self.rx.position_m and not has_user_region(self):
            raise InputError("rx: look_at must differ from position_m")
        for name, section in (("tx", self.tx), ("rx", self.rx)):
            if section.has_region:
                # Only the wavelength tells whether the antennas fit. The pose does not matter.
                with prefix_errors(name):
                    section.model_copy(update={"look_at": None, "up": None}).panel(self.wavelength)
        return self

    @property
    def wavelength(self) -> float:
        """The carrier's wavelength [m]."""
        return self.wavelength_m or SPEED_OF_LIGHT / (self.frequency_hz or math.nan)

    @property
    def task(self) -> Task:
        """The task that the section ``users`` states. Without one, each scene is a link."""
        if self.users is None:
            return Task()
        return self.users.to_task(len(self.stations) if self.stations else 1)

    @property
    def multi_user(self) -> Task:
        """An earlier name of :attr:`task`."""
        return self.task

    @property
    def pattern_files(self) -> list[str]:
        """The pattern files that the panels name."""
        return [*self.tx.pattern_files, *self.rx.pattern_files]

    def record(self) -> dict[str, Any]:
        """Return the keys and values for the settings of a stored file.

        The record holds no path: ``scenes`` is left out, and a digest of its content stands for
        each pattern file.
        """
        with_digests = self._rename_pattern_files(PatternFile.digest)
        return with_digests.model_dump(mode="json", exclude_none=True, exclude={"scenes"})

    def require_links(self, job: str) -> None:
        """Raise an error if the scenario has users, for a ``job`` that knows only single links."""
        if self.users:
            raise InputError(
                f"{job} is for single links, and this scenario has users: to take each scene as a "
                "link, leave that section out, as with --set users=null"
                + (" --set stations=null" if self.stations else "")
            )

    def _beside(self, folder: Path) -> Self:
        scenario = self._rename_pattern_files(lambda file: beside(folder, file.name))
        if self.scenes is None:
            return scenario
        scenes = beside(folder, self.scenes, bundled_files.SCENES)
        return scenario.model_copy(update={"scenes": scenes})

    def _rename_pattern_files(self, rename: Callable[[PatternFile], str]) -> Self:
        panels = {"tx": self.tx.with_files(rename), "rx": self.rx.with_files(rename)}
        return self.model_copy(update=panels)

    @staticmethod
    def _assign(section: dict[str, Any], key: str, value: Any) -> None:
        """Set a key, and remove the keys that give the same thing in another way."""
        for alternatives in (*PANEL_ALTERNATIVES, CARRIER_KEYS):
            if key in alternatives:
                for alternative in alternatives:
                    section.pop(alternative, None)
        section[key] = value


def station_sections(scenario: ScenarioKeys) -> dict[str, PanelSection]:
    """Return the section ``tx`` in the pose of each base station, by the key that places it."""
    if not scenario.stations:
        return {"tx": scenario.tx}
    sections = {}
    for index, station in enumerate(scenario.stations):
        try:
            sections[f"stations.{index}"] = station.place(scenario.tx)
        except InputError as error:
            raise InputError(f"stations.{index}: {error}") from None
    return sections


def has_user_region(scenario: ScenarioKeys) -> bool:
    """Tell whether the scenario gives a box in which to draw its users."""
    return scenario.users is not None and scenario.users.low_m is not None


def carrier_frequency(scenario: ScenarioKeys) -> float:
    """Return the scenario's carrier frequency [Hz]."""
    return scenario.frequency_hz or SPEED_OF_LIGHT / scenario.wavelength
