"""A scenario: the hardware and the link budget, from which scenes are sampled, read and solved."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pydantic import PrivateAttr

from ratorch.errors import InputError, warn, whole_number
from ratorch.io.decoding import limits
from ratorch.io.patterns.load import PatternFile, PatternStore
from ratorch.io.readers.content import ScattererData
from ratorch.io.scenarios import sampling, unused_keys
from ratorch.io.scenarios.keys import (
    ScenarioKeys,
    carrier_frequency,
    has_user_region,
    station_sections,
)
from ratorch.io.scenarios.plane_waves import PathSection
from ratorch.io.scenarios.reading import SourceReader
from ratorch.io.scenarios.schema import changed_keys
from ratorch.io.scenarios.sections import ReadingSection
from ratorch.model.batched import as_tensor
from ratorch.model.directional import TablePattern
from ratorch.model.layout import Layout
from ratorch.model.link import TX
from ratorch.model.observation import ErrorModel
from ratorch.model.panel import Panel
from ratorch.model.propagation import Paths, Scatterers
from ratorch.model.scenes import Scenes, expect_scenes
from ratorch.solvers.solution import Solution
from ratorch.tasks.task import Task, task_from

_DEFAULT_COUNT = 256
# For each argument of solve that describes a cell, its key in the scenario.
_USER_KEYS = {
    "users": "users.count",
    "objective": "users.objective",
    "direction": "users.direction",
    "weights": "users.weights",
    "serving": "users.serving",
    "power_control": "users.power_control",
    "sinr_db": "users.sinr_db",
}


class Scenario(ScenarioKeys):
    """Two panels, a carrier and a link budget. The fields are the keys of its YAML file.

    Example:
        >>> scenario = Scenario.load("narrow").with_values({"tx.shape": [2, 3]})
        >>> scenes = scenario.sample(8, seed=0)
        >>> len(scenes), scenes.tx.count, scenes.rx.count
        (8, 6, 16)
    """

    _patterns: PatternStore = PrivateAttr(default_factory=PatternStore)

    def solve(
        self,
        count: int | None = None,
        seed: int = 0,
        *,
        scenes: Any = None,
        device: torch.device | str | None = None,
        task: Task | None = None,
        **options: Any,
    ) -> Solution:
        """Read or sample the scenario's scenes and solve them, as ``ratorch solve`` does.

        Unlike :func:`ratorch.solve`, this applies the section ``users``: the scenes are solved as
        cells, for its objective and its weights, and are reversed for an uplink.

        With the section ``errors``, the design is made for ``observe(scenes, seed)``. The solution
        has the rates that it gives on the true scenes, with its precoders held.

        Args:
            count: The number of scenes or cells to sample, 256 by default, or the most to keep of
                those that are read. ``scenes_from(count=count, seed=seed)`` gives the same ones.
            seed: The seed of the sampled scenes, of their errors and of the starts.
            scenes: A source for :meth:`read` in place of the scenario's, or :class:`Scenes` that
                the scenario has made, with the base station as ``tx``. They keep their panels
                and their link budget.
            device: Where to put the scenes, and so the solution.
            task: The task to solve in place of the scenario's. The cells get its number of users.
            options: Arguments of :func:`ratorch.solve`. Those that describe a cell, such as
                ``users`` and ``objective``, replace the keys of the section ``users``.

        Example:
            >>> uplink = Scenario.load("cells").solve(2, direction="uplink", objective="min-rate")
            >>> len(uplink), uplink.settings["users"]
            (8, 4)
        """
        # The solvers are slow to import, and a scenario that only samples does not need them.
        from ratorch.solvers.imperfect_knowledge import solve_observed

        scenario, task, options = self._apply_task(task, options)
        if isinstance(scenes, Scenes):
            if scenes.origin and scenes.layout.station_end != TX:
                raise InputError("scenes: leave out reversed(); a scenario reverses them itself")
            for message in unused_keys.check_given_scenes(scenario, scenes):
                warn(message)
            scenes = _first_cells(scenes, count, task.links)
        else:
            scenes = scenario.scenes_from(scenes, count, seed)
        if device is not None:
            scenes = scenes.to(device)
        scenes = task.orient(scenes)
        if scenario.errors and scenes.layout.size == 1:
            # Scenes that no scenario made do not know which of them share their scatterers.
            scenes = scenes.replace(layout=task.replace(group=1).layout)
        observed = scenario.observe(scenes, seed)
        return solve_observed(scenes, observed, seed=seed, task=task, **options)

    def observe(self, scenes: Scenes, seed: int = 0) -> Scenes:
        """Return the scenes as they are observed, with the errors of the section ``errors``.

        Without errors, they are the same object. The errors of a scene or cell depend only on the
        seed and its index, so give each batch another seed. The users and stations of a cell share
        the errors of their scatterers. Plane waves have independent errors on each link.

        Example:
            >>> scenario = Scenario.load("cells").with_values({"errors.position_m": 2})
            >>> truth = scenario.sample(100)
            >>> errors = scenario.observe(truth).paths.positions - truth.paths.positions
            >>> round(errors.std().item())
            2
        """
        return self._error_model(scenes).observe(scenes, seed)

    def realisations(self, observed: Scenes, count: int, seed: int = 0) -> Scenes:
        """Draw ``count`` cells that may be the truth behind each ``observed`` one.

        They differ from it by the section ``errors``, and are independent of the errors that
        :meth:`observe` added. They follow each other as those of :func:`ratorch.realisations` do,
        so ``solve(..., group=count)`` finds boresights that are robust to the errors.
        """
        return self._error_model(observed).realisations(observed, count, seed)

    def sample(self, count: int, seed: int = 0) -> Scenes:
        """Draw scenes of the section ``scatterers``, or of the section ``paths``.

        Scatterers are uniform in their box and have uniform phases. A scene depends only on the
        seed and its index, so a larger count only adds scenes.

        With the section ``users``, this draws ``count`` cells. Each has one downlink scene for
        every user, from every station. The users are uniform in their region. They see the same
        scatterers, but each link has its own plane waves.
        """
        count, seed = whole_number("count", count), whole_number("seed", seed)
        section, layout = self.scatterers or self.paths, self.task.layout
        if section is None:
            raise InputError(
                "scatterers: the scenario has no such section to sample from; "
                "add it or the section paths, or read scenes from a file"
            )
        if layout.users > 1 and not has_user_region(self):
            raise InputError(
                "users: give the region to sample them in, as low_m and high_m, "
                "or read scenes from a file"
            )
        limits.check_scenes(count * layout.links, section.count, scatterers=not self.paths)
        for message in unused_keys.check_sampling(self):
            warn(message)
        positions = None
        if self.users and has_user_region(self):
            positions = sampling.draw_user_positions(self.users, layout.stations, count, seed)
        if isinstance(section, PathSection):
            empty = np.zeros((count * layout.links, 0, 3))
            scenes = self.build(Paths(empty[..., 0], empty, empty), positions)
            return scenes.replace(paths=section.draw(scenes, seed))
        scatterers = sampling.draw_scatterers(self, section, count, seed)
        return self.build(sampling.repeat_for_links(scatterers, layout.links), positions)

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
        columns: Mapping[str, str | int] | None = None,
        ignore_columns: Sequence[str] | None = None,
    ) -> Scenes:
        """Read scenes from a file, a DeepMIMO folder or Sionna RT, for this scenario's panels.

        The arguments other than ``source`` and ``receivers`` overrule the section ``reading``.

        Args:
            source: A ``.npz``, ``.mat``, ``.csv`` or ``.xlsx`` file, a DeepMIMO folder, a live
                ``sionna.rt.Paths``, or ``"canyon"``. The default is the scenario's key ``scenes``.
            transmitter: For DeepMIMO and Sionna, its index, 0 by default; for DeepMIMO v4 also
                ``(set, index)``. For a table, its number in the column ``tx``; all by default.
                With the list ``stations``, each entry names its own.
            receivers: Which receivers, or scenes of a file, to keep: indices, a slice or a mask.
                A table's cells are assembled first.
            receiver_set: For a DeepMIMO folder with several sets of receivers, the one to read.
            carrier_included: Whether the paths' phases hold the carrier phase. If not, it is added
                from their delays. By default the source says so, or the name of its tracer does.
            gain_offset_db: A gain that is added to every path.
            strongest_paths: The number of paths to keep in each scene. A warning gives the share
                of the power that was dropped.
            columns: For a table, each of ratorch's names with its unit, and the file's header for
                it or its column number from 1, as in ``{"aod_deg": "Az. dep"}``.
            ignore_columns: The headers of a table's columns that should be left out.
        """
        arguments: dict[str, Any] = {
            "transmitter": transmitter,
            "receiver_set": receiver_set,
            "carrier_included": carrier_included,
            "gain_offset_db": gain_offset_db,
            "strongest_paths": strongest_paths,
            "columns": columns,
            "ignore_columns": ignore_columns,
        }
        given = {key: value for key, value in arguments.items() if value is not None}
        options = ReadingSection(**self.reading.model_dump() | given)
        is_named_source = source is None
        if is_named_source:
            source = self.scenes
        elif str(source) != self.scenes and changed_keys(self, "scenes"):
            warn("scenes has no effect: another source of scenes is given, and that is read")
        return SourceReader(self, self.build, options, receivers, is_named_source).read(source)

    def scenes_from(
        self, source: Any = None, count: int | None = None, seed: int = 0, **choice: Any
    ) -> Scenes:
        """Return the scenes that a command works on. There is at least one.

        They are read from ``source``, or else from the key ``scenes``, or else sampled.
        ``count`` is the number to sample, 256 by default, or the most to keep of those read.
        With the section ``users`` it counts cells, and the scenes are those of the downlink.
        Further arguments go to :meth:`read`.
        """
        if count is not None:
            whole_number("count", count, least=1)
        if source is None and self.scenes is None:
            _check_nothing_is_chosen(choice)
            return self.sample(count or _DEFAULT_COUNT, seed)
        name, layout = source or self.scenes, self.task.layout
        scenes = _first_cells(self.read(source, **choice), count, layout.links)
        if len(scenes) == 0:
            raise InputError(f"{name}: it holds no scenes")
        whole_cells, remainder = divmod(len(scenes), layout.links)
        if remainder:
            advice = "choose other receivers"
            if whole_cells:
                advice += f", or a count of {whole_cells} or less"
            cells = f"{layout.noun}s of {layout.members}"
            raise InputError(f"{name}: its {len(scenes)} scenes are not whole {cells}: {advice}")
        return scenes

    def build(
        self, content: ScattererData | Scatterers | Paths, rx_positions: Any = None
    ) -> Scenes:
        """Make scenes of this scenario's panels and link budget, with ``content`` between them.

        Args:
            rx_positions: ``[B, 3]`` in place of ``rx.position_m`` [m].
        """
        if isinstance(content, ScattererData):
            content = self._build_scatterers(content)
        if isinstance(content, Paths) and (not self.direct_ray or self.scattering != "radar"):
            raise InputError("direct_ray and scattering are for scatterers, not for traced paths")
        rx = self.rx.panel(self.wavelength, self._load_pattern, rx_positions)
        count = len(content.valid)
        # One set of paths serves every position of the receiver.
        tx, power = self._build_stations(rx.position.numel() // 3 if count == 1 else count)
        noise = _dbm_to_watts(self.noise_dbm)
        scenes = Scenes(tx, rx, content, wavelength=self.wavelength, power=power, noise=noise)
        if self.users:
            task = scenes.origin = self.task
            scenes.layout = Layout(task.users, task.stations)
        if scenes.power.ndim:
            # On the uplink, each user sends with the scenario's power, and not with its station's.
            scenes.reverse_power = scenes.power.new_tensor(_dbm_to_watts(self.power_dbm))
        return scenes

    def _error_model(self, scenes: Scenes) -> ErrorModel:
        """Return the model of the section ``errors``, and warn of keys that ``scenes`` ignore."""
        expect_scenes(scenes)
        if self.errors is None:
            return ErrorModel()
        for message in unused_keys.check_errors(self.errors, scenes):
            warn(message)
        return self.errors.to_model()

    def _build_stations(self, count: int) -> tuple[Panel, Any]:
        """Return the panel ``tx`` and the power [W] of ``count`` scenes."""
        sections = station_sections(self).values()
        panels = [section.panel(self.wavelength, self._load_pattern) for section in sections]
        if not self.stations:
            return panels[0], _dbm_to_watts(self.power_dbm)
        layout = self.task.layout
        of_scene = layout.panel_indices(count, layout.station_end, panels[0].position.device)
        tx = panels[0].replace(
            position=torch.stack([panel.position for panel in panels])[of_scene],
            rotation=torch.stack([panel.rotation for panel in panels])[of_scene],
        )
        limits = [station.power_dbm for station in self.stations]
        if all(limit is None for limit in limits):
            return tx, _dbm_to_watts(self.power_dbm)
        watts = [_dbm_to_watts(self.power_dbm if limit is None else limit) for limit in limits]
        return tx, torch.tensor(watts, dtype=torch.float64, device=of_scene.device)[of_scene]

    def _load_pattern(self, file: PatternFile) -> TablePattern:
        return self._patterns.load(file, carrier_frequency(self))

    def _apply_task(
        self, task: Task | None, options: dict[str, Any]
    ) -> tuple["Scenario", Task, dict[str, Any]]:
        """Return the scenario and the task that ``options`` ask for, and the other options."""
        names = (*_USER_KEYS, "stations", "variables", "group")
        fields = {name: options[name] for name in names if name in options}
        rest = {name: value for name, value in options.items() if name not in names}
        if task is None:
            scenario, task = self._apply_fields(fields)
        else:
            task = task_from(fields | {"task": task})
            scenario = self
            if task.users != self.task.users:
                keys = {"count": task.users, "objective": "sum-rate", "serving": "joint"}
                scenario = self.with_values({"users": keys | {"weights": None, "sinr_db": None}})
        if task.stations != self.task.stations:
            raise InputError("stations: to change their number, edit the scenario's stations")
        return scenario, task, rest

    def _apply_fields(self, fields: dict[str, Any]) -> tuple["Scenario", Task]:
        """Set a task's ``fields`` in the section ``users``, and add those that it cannot hold."""
        changes, others = {}, {}
        for name, given in fields.items():
            value = given.tolist() if hasattr(given, "tolist") and name in _USER_KEYS else given
            has_rows = isinstance(value, list | tuple) and value and np.ndim(value[0]) > 0
            if name not in _USER_KEYS or callable(value) or has_rows:
                others[name] = value
            elif value is not None or name == "weights":
                changes[_USER_KEYS[name]] = value
        if "sinr_db" in others and "users.objective" in changes:
            # The section cannot hold min-power without its targets.
            others["objective"] = changes.pop("users.objective")
        scenario = self.with_values(changes) if changes else self
        stated = vars(scenario.task)
        if callable(fields.get("objective")):
            # A function knows nothing of the keys that refine a built-in objective.
            stated = {name: stated[name] for name in ("users", "stations", "direction")} | fields
        return scenario, task_from(stated | others)

    def _build_scatterers(self, data: ScattererData) -> Scatterers:
        rcs: Any = data.rcs
        if rcs is None and self.scatterers:
            rcs = self.scatterers.rcs_m2
        if rcs is None and data.positions.size:
            raise InputError("rcs is missing: give it here, or as scatterers.rcs_m2")
        return Scatterers(
            as_tensor("scatterers", data.positions),
            0.0 if rcs is None else rcs,
            data.phases,
            data.valid,
            self.direct_ray,
            self.scattering,
            data.matrices,
        )


def patterns_by_digest(scenario: Scenario) -> dict[str, TablePattern]:
    """Read the scenario's pattern files, under the names that its ``record()`` gives them."""
    panels = (scenario.tx, scenario.rx)
    files = [panel.pattern_file(name) for panel in panels for name in panel.pattern_files]
    return {file.digest(): scenario._load_pattern(file) for file in files}


def remember_pattern(scenario: Scenario, digest: str, pattern: TablePattern) -> None:
    """Give a scenario that was stored as a record the pattern that a ``digest`` stands for."""
    scenario._patterns.known[digest] = pattern


def _first_cells(scenes: Scenes, count: int | None, links: int) -> Scenes:
    """Keep the scenes of the first ``count`` cells, or all scenes if ``count`` is None."""
    return scenes if count is None else scenes[: whole_number("count", count, least=1) * links]


def _check_nothing_is_chosen(choice: dict[str, Any]) -> None:
    """Refuse arguments of ``read`` for sampled scenes. One that is zero gets only a warning."""
    for name, value in choice.items():
        if value not in (None, 0):
            raise InputError(f"{name} is for scenes that are read, not sampled")
    for name in ("receivers", "receiver_set", "carrier_included"):
        if choice.get(name) is not None:
            warn(f"{name} has no effect: these scenes are sampled, not read")


def _dbm_to_watts(dbm: float) -> float:
    return 10 ** (dbm / 10 - 3)
