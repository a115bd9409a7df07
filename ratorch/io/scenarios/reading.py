"""Reads a source of scenes for a scenario: a file, a DeepMIMO folder or a live Sionna trace."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ratorch import bundled_files, storage
from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.deferred_warnings import DeferredWarnings, defer_warning
from ratorch.io.decoding.text import locate
from ratorch.io.readers.content import PathData, ScattererData, SourceData, select_receivers
from ratorch.io.readers.deepmimo import read_deepmimo
from ratorch.io.readers.formats import read_file
from ratorch.io.readers.gains import build_paths
from ratorch.io.readers.sionna import read_sionna
from ratorch.io.scenarios import sampling, unused_keys
from ratorch.io.scenarios.assembly import assemble
from ratorch.io.scenarios.keys import ScenarioKeys, carrier_frequency
from ratorch.io.scenarios.sections import ReadingSection
from ratorch.io.scenarios.stations import join_transmitters
from ratorch.model.propagation import Paths
from ratorch.model.scenes import Scenes


@dataclass(frozen=True)
class SourceReader:
    """One call of :meth:`Scenario.read`.

    Attributes:
        build: Puts scatterers or paths between the scenario's panels.
        is_named_source: Whether the scenario's key ``scenes`` names the source.
    """

    scenario: ScenarioKeys
    build: Callable[[ScattererData | Paths], Scenes]
    options: ReadingSection
    receivers: Any
    is_named_source: bool

    def read(self, source: Any) -> Scenes:
        """Read ``source``. Errors and warnings begin with its name."""
        # An overflow or a NaN from a file's numbers is refused later, with the field's name.
        with np.errstate(all="ignore"):
            if hasattr(source, "cir"):
                with DeferredWarnings("Sionna's paths"):
                    return self._read_sionna(source)
            if not isinstance(source, str | os.PathLike):
                raise InputError(
                    f"source must be a file, a folder or Sionna's Paths, not {source!r}"
                )
            path = locate(source, "set of scenes", bundled_files.SCENES, ".npz")
            with DeferredWarnings(path), storage.reading(path):
                return self._read_deepmimo(path) if path.is_dir() else self._read_file(path)

    def _read_sionna(self, paths: Any) -> Scenes:
        # Sionna itself adds the carrier phase, whatever is stated.
        if self.options.receiver_set is not None or self.options.carrier_included is False:
            defer_warning("receiver_set and carrier_included have no effect on a live trace")
        data = self._read_transmitters(partial(read_sionna, paths, receivers=self.receivers))
        options = self.options.model_copy(update={"carrier_included": None})
        return replace(self, options=options)._to_scenes(data)

    def _read_deepmimo(self, folder: Path) -> Scenes:
        read = partial(
            read_deepmimo,
            folder,
            receivers=self.receivers,
            receiver_set=self.options.receiver_set,
            carrier_included=self.options.carrier_included,
        )
        return self._to_scenes(self._read_transmitters(read))

    def _read_transmitters(self, read: Callable[[Any], SourceData]) -> SourceData:
        """Read the chosen transmitter, or that of each station."""
        if self.options.columns or self.options.ignore_columns:
            defer_warning(
                "reading.columns and reading.ignore_columns have no effect: it is no table"
            )
        chosen = enumerate(self._named_transmitters())
        parts = [read(index if given is None else given) for index, given in chosen]
        if not self.scenario.stations:
            return parts[0]
        return join_transmitters(parts, self.scenario.task.users)

    def _named_transmitters(self) -> list[Any]:
        """Return the transmitter that each station names, or None where it names none."""
        if not self.scenario.stations:
            return [self.options.transmitter]
        if self.options.transmitter:
            raise InputError("transmitter: give it in each entry of the list stations")
        return [station.transmitter for station in self.scenario.stations]

    def _read_file(self, path: Path) -> Scenes:
        if self.options.receiver_set is not None:
            raise InputError("receiver_set is not for files: choose receivers")
        data = read_file(path, self.options.columns, self.options.ignore_columns)
        content, labels, transmitters = data.content, data.labels, self._named_transmitters()
        if any(transmitters) and not (labels and labels.transmitter):
            raise InputError("transmitter is not for files that name none: choose receivers")
        if labels and labels.size:
            rows = assemble(labels, self.scenario.task.layout, transmitters, self.receivers)
        elif self.receivers is None:
            return self._to_scenes(data)
        else:
            rows = select_receivers(self.receivers, len(content[0]))
        if isinstance(content, PathData):
            limits.check_scenes(len(rows), content.valid.shape[1])
            return self._to_scenes(data._replace(content=content.of_scenes(rows)))
        # Selecting afterwards gives each scene the polarisation that it has in the whole file.
        whole_file = self._to_scenes(data)
        return whole_file[rows].replace(layout=whole_file.layout)

    def _to_scenes(self, data: SourceData) -> Scenes:
        """Make scenes of what a reader found, and warn of the keys that have no effect on them."""
        scenario, options, frequency = self.scenario, self.options, self._check_frequency(data)
        for message in unused_keys.check_reading(scenario, data, options, self.is_named_source):
            defer_warning(message)
        if not isinstance(data.content, PathData):
            return self.build(sampling.add_polarisation(scenario, data.content, seed=0))
        paths = build_paths(
            data.content,
            frequency,
            options.carrier_included,
            options.gain_offset_db,
            options.strongest_paths,
        )
        return self.build(paths)

    def _check_frequency(self, data: SourceData) -> float:
        """Return the frequency of a source [Hz], after checking that it is the scenario's."""
        carrier = carrier_frequency(self.scenario)
        # A wavelength is usually a rounded figure: 0.0857 m stands for 3.5 GHz.
        tolerance = 1e-3 if self.scenario.wavelength_m else 1e-6
        if data.frequency is not None and not abs(data.frequency - carrier) <= tolerance * carrier:
            raise InputError(
                f"its frequency is {data.frequency / 1e9:.7g} GHz, "
                f"but the scenario's is {carrier / 1e9:.7g} GHz"
            )
        if data.mentioned and not np.isclose(data.mentioned, carrier, rtol=0.02).any():
            defer_warning(
                f"a remark mentions {data.mentioned[0] / 1e9:.7g} GHz, "
                f"but it is read at the scenario's {carrier / 1e9:.7g} GHz"
            )
        return data.frequency or carrier
