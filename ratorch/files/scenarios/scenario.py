"""A scenario: the hardware and the link budget, and where its scenes come from."""

import math
import os
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ratorch import bundled_files
from ratorch.errors import InputError, whole_number
from ratorch.files.decoding import limits
from ratorch.files.decoding.text import locate
from ratorch.files.readers.content import Points, Reading, select
from ratorch.files.readers.deepmimo import read_deepmimo
from ratorch.files.readers.scatterer_csv import read_scatterer_csv
from ratorch.files.readers.scene_arrays import read_scene_arrays
from ratorch.files.readers.sionna import read_sionna
from ratorch.files.scenarios.schema import Document, beside
from ratorch.files.scenarios.sections import PANEL_RIVALS, PanelSection, ScattererSection
from ratorch.model.batched import as_tensor
from ratorch.model.propagation import Paths, Scatterers
from ratorch.model.scenes import SPEED_OF_LIGHT, Scenes
from ratorch.storage import reading

Decibels = Annotated[float, Field(ge=-300, le=300)]
_CARRIER = ("wavelength_m", "frequency_hz")


class Scenario(Document):
    """Two panels, a carrier and a link budget. The fields are the keys of its YAML file.

    Example:
        >>> scenario = Scenario.load("narrow").with_values({"tx.shape": [2, 3]})
        >>> scenario.sample(8, seed=0)
        Scenes(8 of 16 x 6 antennas, up to 6 scatterers, torch.float64, cpu)
    """

    BUILT_IN: ClassVar[Path] = bundled_files.SCENARIOS

    wavelength_m: float | None = Field(None, ge=1e-9, le=1e5)
    frequency_hz: float | None = Field(None, ge=1e4, le=1e17)
    power_dbm: Decibels
    noise_dbm: Decibels
    tx: PanelSection
    rx: PanelSection
    scatterers: ScattererSection | None = None
    scattering: Literal["radar", "printed"] = "radar"
    direct_ray: bool = True
    scenes: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of(*_CARRIER, required=True)
        return self

    @property
    def wavelength(self) -> float:
        """[m]"""
        return self.wavelength_m or SPEED_OF_LIGHT / (self.frequency_hz or math.nan)

    def sample(self, count: int, seed: int = 0) -> Scenes:
        """Scenes with scatterers uniform in the box, and with uniform phases.

        A scene depends on the seed and its own index, so a larger count only adds scenes.
        """
        count, seed = whole_number("count", count), whole_number("seed", seed)
        if (section := self.scatterers) is None:
            raise InputError(
                "scatterers: the scenario has no such section to sample from; "
                "add one, or read scenes from a file"
            )
        limits.check_scenes(count, section.count)
        corners = [section.low_m or self.tx.position_m, section.high_m or self.rx.position_m]
        low, high = np.sort(corners, axis=0)
        draws = np.random.default_rng(seed).random((count, section.count, 4))
        positions = low + (high - low) * draws[..., :3]
        return self.build(Points(positions, None, 2 * math.pi * draws[..., 3], True))

    def read(
        self,
        source: Any = None,
        *,
        transmitter: int | tuple[int, int] = 0,
        receivers: Any = None,
        receiver_set: int | None = None,
        carrier_included: bool | None = None,
    ) -> Scenes:
        """Scenes from a file, a DeepMIMO folder or Sionna RT, seen by this scenario's panels.

        Args:
            source: A ``.npz``, ``.mat`` or ``.csv`` file, a DeepMIMO v4 folder, a live
                ``sionna.rt.Paths``, or ``"canyon"``. The default is the scenario's key ``scenes``.
            transmitter: For DeepMIMO and Sionna, its index; for DeepMIMO also ``(set, index)``.
            receivers: Which receivers, or scenes of a file, to keep: indices, a slice or a mask.
            receiver_set: For a DeepMIMO folder with several sets of receivers, the one to read.
            carrier_included: Whether DeepMIMO's phases hold the carrier phase. By default the
                name of the tracer decides.
        """
        source = self.scenes if source is None else source
        if hasattr(source, "cir"):
            return self._checked(read_sionna(source, transmitter, receivers))  # type: ignore[arg-type]
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"source must be a file, a folder or Sionna's Paths, not {source!r}")
        path = locate(source, "set of scenes", bundled_files.SCENES, ".npz")
        with reading(path):
            if path.is_dir():
                options = (transmitter, receivers, receiver_set, carrier_included)
                return self._checked(read_deepmimo(path, *options))
            if (transmitter, receiver_set, carrier_included) != (0, None, None):
                raise InputError("transmitter, receiver_set and carrier_included are not for files")
            text = path.suffix.lower() in (".csv", ".tsv", ".txt")
            scenes = self._checked(read_scatterer_csv(path) if text else read_scene_arrays(path))
            return scenes if receivers is None else scenes[select(receivers, len(scenes))]

    def scenes_from(
        self, source: Any = None, count: int | None = None, seed: int = 0, **choice: Any
    ) -> Scenes:
        """The scenes that a command works on, and at least one.

        They are read from ``source``, or else from the key ``scenes``, or else sampled.
        ``count`` is the number to sample, 256 by default, or the most to keep of those read.
        Further arguments go to :meth:`read`.
        """
        if count is not None:
            whole_number("count", count, least=1)
        if source is None and self.scenes is None:
            if given := [name for name, value in choice.items() if value not in (None, 0)]:
                raise InputError(f"{given[0]} is for scenes that are read, not sampled")
            return self.sample(count or 256, seed)
        scenes = self.read(source, **choice)[:count]
        if len(scenes) == 0:
            raise InputError(f"{source or self.scenes}: it holds no scenes")
        return scenes

    def record(self) -> dict[str, Any]:
        """The keys and values for a stored file's settings, without the path ``scenes``."""
        return self.model_dump(mode="json", exclude_none=True, exclude={"scenes"})

    def build(self, content: Points | Scatterers | Paths) -> Scenes:
        """Scenes of this scenario's panels and link budget around ``content``."""
        if isinstance(content, Points):
            rcs: Any = self.scatterers and self.scatterers.rcs_m2
            rcs = rcs if content.rcs is None else content.rcs
            if rcs is None and content.positions.size:
                raise InputError("rcs is missing: give it here, or as scatterers.rcs_m2")
            positions = as_tensor("scatterers", content.positions)
            options = (content.phases, content.valid, self.direct_ray, self.scattering)
            content = Scatterers(positions, 0.0 if rcs is None else rcs, *options)
        if isinstance(content, Paths) and (not self.direct_ray or self.scattering != "radar"):
            raise InputError("direct_ray and scattering are for scatterers, not for traced paths")
        return Scenes(
            self.tx.panel(self.wavelength),
            self.rx.panel(self.wavelength),
            content,
            wavelength=self.wavelength,
            power=10 ** (self.power_dbm / 10 - 3),
            noise=10 ** (self.noise_dbm / 10 - 3),
        )

    def _checked(self, stated: Reading) -> Scenes:
        ours = SPEED_OF_LIGHT / self.wavelength
        # A wavelength is usually a rounded figure: 0.0857 m stands for 3.5 GHz.
        slack = 1e-3 if self.wavelength_m else 1e-6
        if stated.frequency is not None and not abs(stated.frequency - ours) <= slack * ours:
            raise InputError(
                f"its frequency is {stated.frequency / 1e9:.7g} GHz, "
                f"but the scenario's is {ours / 1e9:.7g} GHz"
            )
        return self.build(stated.content)

    def _beside(self, folder: Path) -> Self:
        if self.scenes is None:
            return self
        return self.model_copy(update={"scenes": beside(folder, self.scenes, bundled_files.SCENES)})

    @staticmethod
    def _assign(section: dict[str, Any], key: str, value: Any) -> None:
        for rivals in (*PANEL_RIVALS, _CARRIER):
            if key in rivals:
                for rival in rivals:
                    section.pop(rival, None)
        section[key] = value
