"""A scenario: the hardware and the link budget, and where its scenes come from."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from ratorch import bundled_files, storage
from ratorch.errors import InputError, warn, whole_number
from ratorch.io.decoding import limits
from ratorch.io.decoding.text import locate
from ratorch.io.patterns.load import PatternStore, content_name
from ratorch.io.readers.content import Points, Reading, Traced, select
from ratorch.io.readers.deepmimo import read_deepmimo
from ratorch.io.readers.doubts import Doubts, doubt
from ratorch.io.readers.formats import read_file
from ratorch.io.readers.gains import finished
from ratorch.io.readers.sionna import read_sionna
from ratorch.io.scenarios import idle_keys
from ratorch.io.scenarios.cross_polar import draw_matrices
from ratorch.io.scenarios.schema import Document, Since, beside
from ratorch.io.scenarios.sections import (
    CARRIER,
    PANEL_RIVALS,
    Decibels,
    PanelSection,
    ReadingSection,
    ScattererSection,
)
from ratorch.io.scenarios.users import UserSection
from ratorch.model.batched import as_tensor
from ratorch.model.propagation import Paths, Scatterers
from ratorch.model.scenes import SPEED_OF_LIGHT, Scenes


class Scenario(Document):
    """Two panels, a carrier and a link budget. The fields are the keys of its YAML file.

    Example:
        >>> scenario = Scenario.load("narrow").with_values({"tx.shape": [2, 3]})
        >>> scenario.sample(8, seed=0)
        Scenes(8 of 16 x 6 antennas, up to 6 scatterers, torch.float64, cpu)
    """

    BUILT_IN: ClassVar[Path] = bundled_files.SCENARIOS
    NEWEST: ClassVar[int] = 3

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
    reading: Annotated[ReadingSection, Since(2)] = ReadingSection()
    users: Annotated[UserSection | None, Since(3)] = None
    _patterns: PatternStore = PrivateAttr(default_factory=PatternStore)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of(*CARRIER, required=True)
        for end, panel in (("tx", self.tx), ("rx", self.rx)):
            if panel.look_at == panel.position_m and not (end == "rx" and self._cell.low_m):
                raise InputError(f"{end}: look_at must differ from position_m")
        return self

    @property
    def _cell(self) -> UserSection:
        """The section ``users``. A single link is a cell of one user."""
        return self.users or UserSection()

    def _require_links(self, job: str) -> None:
        """Refuse a scenario of cells for a ``job`` that would take each user for a link."""
        if self.users:
            raise InputError(
                f"{job} is for single links, and this scenario has users: to take each scene as a "
                "link, leave that section out, as with --set users=null"
            )

    @property
    def wavelength(self) -> float:
        """[m]"""
        return self.wavelength_m or SPEED_OF_LIGHT / (self.frequency_hz or math.nan)

    def sample(self, count: int, seed: int = 0) -> Scenes:
        """Scenes with scatterers uniform in the box, and with uniform phases.

        A scene depends on the seed and its own index, so a larger count only adds scenes.
        With the section ``users``, these are ``count`` cells: each has a downlink scene for every
        user, who is uniform in the region and sees the cell's scatterers.
        """
        count, seed = whole_number("count", count), whole_number("seed", seed)
        if (section := self.scatterers) is None:
            raise InputError(
                "scatterers: the scenario has no such section to sample from; "
                "add one, or read scenes from a file"
            )
        if (cell := self._cell).count > 1 and not cell.low_m:
            raise InputError(
                "users: give the region to sample them in, as low_m and high_m, "
                "or read scenes from a file"
            )
        limits.check_scenes(count * cell.count, section.count, scatterers=True)
        for message in idle_keys.on_sampling(self):
            warn(message)
        far: Any = [cell.low_m, cell.high_m] if cell.low_m else [self.rx.position_m]
        corners: Any = [section.low_m, section.high_m]
        corners = corners if section.low_m else [self.tx.position_m, *far]
        low, high = np.min(corners, 0), np.max(corners, 0)
        draws = np.random.default_rng(seed).random((count, section.count, 4))
        positions = low + (high - low) * draws[..., :3]
        points = Points(positions, None, 2 * math.pi * draws[..., 3], True)
        points = self._with_matrices(points, seed)
        if not cell.low_m:
            return self.build(points)
        each: Any = (
            own.repeat(cell.count, 0) if isinstance(own, np.ndarray) else own for own in points
        )
        return self.build(Points(*each), cell.positions(count, seed))

    def read(
        self,
        source: Any = None,
        *,
        transmitter: int | tuple[int, int] | None = None,
        receivers: Any = None,
        receiver_set: int | None = None,
        carrier_included: bool | None = None,
        gain_offset_db: float | None = None,
        strongest_paths: int | None = None,
    ) -> Scenes:
        """Scenes from a file, a DeepMIMO folder or Sionna RT, seen by this scenario's panels.

        The arguments other than ``source`` and ``receivers`` overrule the section ``reading``.

        Args:
            source: A ``.npz``, ``.mat``, ``.csv`` or ``.xlsx`` file, a DeepMIMO folder, a live
                ``sionna.rt.Paths``, or ``"canyon"``. The default is the scenario's key ``scenes``.
            transmitter: For DeepMIMO and Sionna, its index, 0 by default; for DeepMIMO v4 also
                ``(set, index)``.
            receivers: Which receivers, or scenes of a file, to keep: indices, a slice or a mask.
            receiver_set: For a DeepMIMO folder with several sets of receivers, the one to read.
            carrier_included: Whether the paths' phases hold the carrier phase. If not, it is added
                from their delays. By default the source says, or the name of its tracer.
            gain_offset_db: Added to the gain of every path.
            strongest_paths: Keep so many paths of each scene. A warning gives the share of the
                power that was dropped.
        """
        given: dict[str, Any] = {
            "transmitter": transmitter,
            "receiver_set": receiver_set,
            "carrier_included": carrier_included,
            "gain_offset_db": gain_offset_db,
            "strongest_paths": strongest_paths,
        }
        given = {key: value for key, value in given.items() if value is not None}
        options = ReadingSection(**self.reading.model_dump() | given)
        if source is not None and str(source) != self.scenes and self._was_set("scenes"):
            warn("scenes has no effect: another source of scenes is given, and that is read")
        own, source = source is None, self.scenes if source is None else source
        # Overflows and NaN in a file are refused by name, after the arithmetic on them.
        with np.errstate(all="ignore"):
            if hasattr(source, "cir"):
                return self._read_sionna(source, receivers, options, own)
            if not isinstance(source, str | os.PathLike):
                raise InputError(
                    f"source must be a file, a folder or Sionna's Paths, not {source!r}"
                )
            path = locate(source, "set of scenes", bundled_files.SCENES, ".npz")
            with Doubts(path), storage.reading(path):
                if not path.is_dir():
                    return self._read_file(path, receivers, options, own)
                choice = (options.transmitter or 0, receivers, options.receiver_set)
                stated = read_deepmimo(path, *choice, options.carrier_included)
                return self._scenes(stated, options, own)

    def scenes_from(
        self, source: Any = None, count: int | None = None, seed: int = 0, **choice: Any
    ) -> Scenes:
        """The scenes that a command works on, and at least one.

        They are read from ``source``, or else from the key ``scenes``, or else sampled.
        ``count`` is the number to sample, 256 by default, or the most to keep of those read.
        With the section ``users`` it counts cells, and the scenes are those of the downlink.
        Further arguments go to :meth:`read`.
        """
        if count is not None:
            whole_number("count", count, least=1)
        if source is None and self.scenes is None:
            if given := [name for name, value in choice.items() if value not in (None, 0)]:
                raise InputError(f"{given[0]} is for scenes that are read, not sampled")
            for name in ("receivers", "receiver_set", "carrier_included"):
                if choice.get(name) is not None:
                    warn(f"{name} has no effect: these scenes are sampled, not read")
            return self.sample(count or 256, seed)
        users = self._cell.count
        scenes = self.read(source, **choice)[: count and count * users]
        if len(scenes) == 0:
            raise InputError(f"{source or self.scenes}: it holds no scenes")
        if len(scenes) % users:
            whole = len(scenes) // users
            raise InputError(
                f"{source or self.scenes}: its {len(scenes)} scenes are not whole cells of {users} "
                "users: choose other receivers" + f", or a count of {whole} or less" * (whole > 0)
            )
        return scenes

    def record(self) -> dict[str, Any]:
        """The keys and values for a stored file's settings, without the path ``scenes``.

        A digest of its content stands for each pattern file.
        """
        known = self._with_files(content_name)
        return known.model_dump(mode="json", exclude_none=True, exclude={"scenes"})

    @property
    def pattern_files(self) -> list[str]:
        """The pattern files that the panels name."""
        return [*self.tx.pattern_files, *self.rx.pattern_files]

    def build(self, content: Points | Scatterers | Paths, rx_positions: Any = None) -> Scenes:
        """Scenes of this scenario's panels and link budget around ``content``.

        Args:
            rx_positions: ``[B, 3]`` in place of ``rx.position_m`` [m].
        """
        if isinstance(content, Points):
            rcs: Any = self.scatterers and self.scatterers.rcs_m2
            rcs = rcs if content.rcs is None else content.rcs
            if rcs is None and content.positions.size:
                raise InputError("rcs is missing: give it here, or as scatterers.rcs_m2")
            positions = as_tensor("scatterers", content.positions)
            options = (content.phases, content.valid, self.direct_ray, self.scattering)
            content = Scatterers(positions, 0.0 if rcs is None else rcs, *options, content.matrices)
        if isinstance(content, Paths) and (not self.direct_ray or self.scattering != "radar"):
            raise InputError("direct_ray and scattering are for scatterers, not for traced paths")
        return Scenes(
            self.tx.panel(self.wavelength, self._patterns.get),
            self.rx.panel(self.wavelength, self._patterns.get, rx_positions),
            content,
            wavelength=self.wavelength,
            power=10 ** (self.power_dbm / 10 - 3),
            noise=10 ** (self.noise_dbm / 10 - 3),
        )

    def _with_matrices(self, points: Points, seed: int) -> Points:
        """Scatterers with the matrices that ``xpr_db`` asks for, unless they have their own."""
        section, wanted = self.scatterers, self.tx.polarisation and points.matrices is None
        if not wanted or section is None or section.xpr_db is None:
            return points
        shape = points.positions.shape[:2]
        matrices = draw_matrices(shape, section.xpr_db, section.xpr_std_db, seed)
        return points._replace(matrices=matrices)

    def _read_sionna(
        self, paths: Any, receivers: Any, options: ReadingSection, own: bool
    ) -> Scenes:
        with Doubts("Sionna's paths"):
            # Sionna itself adds the carrier phase, whatever is stated.
            if options.receiver_set is not None or options.carrier_included is False:
                doubt("receiver_set and carrier_included have no effect on a live trace")
            stated = read_sionna(paths, options.transmitter or 0, receivers)
            return self._scenes(stated, options.model_copy(update={"carrier_included": None}), own)

    def _read_file(self, path: Path, receivers: Any, options: ReadingSection, own: bool) -> Scenes:
        if options.transmitter or options.receiver_set is not None:
            raise InputError("transmitter and receiver_set are not for files: choose receivers")
        stated = read_file(path)
        if receivers is None:
            return self._scenes(stated, options, own)
        rows = select(receivers, len(stated.content[0]))
        if isinstance(stated.content, Points):
            return self._scenes(stated, options, own)[rows]
        return self._scenes(stated._replace(content=stated.content.of_scenes(rows)), options, own)

    def _scenes(self, stated: Reading, options: ReadingSection, own: bool) -> Scenes:
        """The scenes of a source, which is the scenario's ``own`` if ``scenes`` names it."""
        frequency = self._carrier(stated)
        for message in idle_keys.on_reading(self, stated, options, own):
            doubt(message)
        if not isinstance(stated.content, Traced):
            return self.build(self._with_matrices(stated.content, seed=0))
        statements = (options.carrier_included, options.gain_offset_db, options.strongest_paths)
        return self.build(finished(stated.content, frequency, *statements))

    def _carrier(self, stated: Reading) -> float:
        """The frequency of a source [Hz], which must be the scenario's."""
        ours = self.frequency_hz or SPEED_OF_LIGHT / self.wavelength
        # A wavelength is usually a rounded figure: 0.0857 m stands for 3.5 GHz.
        slack = 1e-3 if self.wavelength_m else 1e-6
        if stated.frequency is not None and not abs(stated.frequency - ours) <= slack * ours:
            raise InputError(
                f"its frequency is {stated.frequency / 1e9:.7g} GHz, "
                f"but the scenario's is {ours / 1e9:.7g} GHz"
            )
        if stated.mentioned and not np.isclose(stated.mentioned, ours, rtol=0.02).any():
            doubt(
                f"a remark mentions {stated.mentioned[0] / 1e9:.7g} GHz, "
                f"but it is read at the scenario's {ours / 1e9:.7g} GHz"
            )
        return stated.frequency or ours

    def _beside(self, folder: Path) -> Self:
        placed = self._with_files(lambda name: beside(folder, name))
        if self.scenes is None:
            return placed
        scenes = beside(folder, self.scenes, bundled_files.SCENES)
        return placed.model_copy(update={"scenes": scenes})

    def _with_files(self, rename: Callable[[str], str]) -> Self:
        panels = {"tx": self.tx.with_files(rename), "rx": self.rx.with_files(rename)}
        return self.model_copy(update=panels)

    @staticmethod
    def _assign(section: dict[str, Any], key: str, value: Any) -> None:
        for rivals in (*PANEL_RIVALS, CARRIER):
            if key in rivals:
                for rival in rivals:
                    section.pop(rival, None)
        section[key] = value
