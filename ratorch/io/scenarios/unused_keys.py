"""Warnings about keys that cannot affect the scenes at hand, and about what is assumed instead.

One scenario may serve for both sampling and reading, so a key in its file is reported only where it
misleads. A key that was set or varied afterwards is reported wherever it has no effect. Each
function here yields its messages.
"""

import math
from collections.abc import Iterator

import torch

from ratorch.io.readers.content import PathData, ScattererData, SourceData
from ratorch.io.scenarios.errors import ErrorSection
from ratorch.io.scenarios.keys import CARRIER_KEYS, ScenarioKeys, has_user_region, station_sections
from ratorch.io.scenarios.schema import changed_keys
from ratorch.io.scenarios.sections import MIN_SPACING_KEYS, POSE_KEYS, PanelSection, ReadingSection
from ratorch.model.panel import Panel
from ratorch.model.propagation import Paths
from ratorch.model.scenes import Scenes

_SCATTERER_BOX = ("scatterers.low_m", "scatterers.high_m")
_USER_BOX = ("users.low_m", "users.high_m")
_COUNT, _RCS = "scatterers.count", "scatterers.rcs_m2"
_XPR = ("scatterers.xpr_db", "scatterers.xpr_std_db")
_PATTERN_FILE_OPTIONS = ("pattern_boresight", "pattern_frequency_hz")
_LARGEST_RADIANS = {"max_zenith_deg": 1.571, "max_tilt_deg": 1.571, "max_spin_deg": 3.142}
# A panel that faces within 30 degrees of straight up or down has no evident upper edge.
_NEARLY_VERTICAL = math.cos(math.radians(30))


def check_sampling(scenario: ScenarioKeys) -> Iterator[str]:
    """Check a scenario whose scenes are sampled."""
    yield from _check_panels(scenario)
    yield from _check_xpr(scenario)
    yield from _no_effect(_reading_keys(scenario.reading), "these scenes are sampled, not read")
    positions = [section.position_m for section in station_sections(scenario).values()]
    if len(set(positions)) < len(positions):
        yield "several stations stand in one place: give each its position_m"
    if has_user_region(scenario):
        keys = changed_keys(scenario, "rx.position_m")
        yield from _no_effect(keys, "the users are drawn in their region")
    elif scenario.scatterers:
        yield from _check_positions_differ(scenario)
    if scenario.scatterers and scenario.scatterers.count == 0:
        keys = changed_keys(scenario, *_SCATTERER_BOX, _RCS, *_XPR, "scattering")
        yield from _no_effect(keys, "scatterers.count is 0")


def check_reading(
    scenario: ScenarioKeys, data: SourceData, options: ReadingSection, is_named_source: bool
) -> Iterator[str]:
    """Check a scenario whose scenes are read.

    Args:
        is_named_source: Whether the scenario's key ``scenes`` names the source. Such a scenario
            never samples, so the keys for sampling in its file mislead too.
    """
    yield from _check_panels(scenario)
    yield from _check_polarisation(scenario, data.content)
    keys = changed_keys(scenario, *_USER_BOX)
    if is_named_source and has_user_region(scenario):
        keys = list(_USER_BOX)
    if scenario.paths and (is_named_source or changed_keys(scenario, "paths")):
        keys.append("paths")
    yield from _no_effect(keys, "these scenes are read, not sampled")
    if isinstance(data.content, ScattererData):
        yield from _check_read_scatterers(scenario, data.content, options, is_named_source)
        return
    yield from _check_read_paths(scenario, is_named_source)
    if data.frequency is None and not _uses_carrier(scenario, data.content, options):
        reason = "the gains stay as they were traced, and the antennas are spaced in wavelengths"
        yield from _no_effect(changed_keys(scenario, *CARRIER_KEYS), reason)


def _check_read_scatterers(
    scenario: ScenarioKeys,
    scatterers: ScattererData,
    options: ReadingSection,
    is_named_source: bool,
) -> Iterator[str]:
    if scenario.task.users > 1:
        yield "it holds scatterers and no users, so all of a cell stand at rx.position_m"
    yield from _check_positions_differ(scenario)
    # A table of scatterers has columns too.
    keys = [key for key in _reading_keys(options) if not key.endswith("columns")]
    yield from _no_effect(keys, "the file holds scatterers, not traced paths")
    keys = changed_keys(scenario, _COUNT)
    if is_named_source and scenario.scatterers and scenario.scatterers.low_m:
        keys += _SCATTERER_BOX
    else:
        keys += changed_keys(scenario, *_SCATTERER_BOX)
    if scatterers.rcs is not None:
        keys += changed_keys(scenario, _RCS)
    if scatterers.matrices is not None:
        keys += changed_keys(scenario, *_XPR)
    yield from _no_effect(keys, "the file gives the scatterers")
    yield from _check_xpr(scenario)


def _check_read_paths(scenario: ScenarioKeys, is_named_source: bool) -> Iterator[str]:
    keys = changed_keys(scenario, _COUNT, *_SCATTERER_BOX, _RCS, *_XPR)
    if is_named_source and scenario.scatterers:
        keys = ["scatterers"]
    yield from _no_effect(keys, "the scenes are traced paths")
    positions = []
    for end, panel in (("tx", scenario.tx), ("rx", scenario.rx)):
        key = f"{end}.position_m"
        # With look_at, the position still sets the direction in which the panel faces.
        is_placed = any(panel.position_m) and not (end == "tx" and scenario.stations)
        if not panel.look_at and (is_placed or changed_keys(scenario, key)):
            positions.append(key)
    yield from _no_effect(positions, "traced paths hold only for the places where they were traced")


def _uses_carrier(scenario: ScenarioKeys, paths: PathData, options: ReadingSection) -> bool:
    """Tell whether the channel of traced paths depends on the scenario's carrier."""
    in_metres = any(
        panel.spacing_m
        or panel.elements_m
        or panel.region_m
        or (panel.has_region and panel.min_spacing_m)
        for panel in (scenario.tx, scenario.rx)
    )
    adds_carrier_phase = paths.carrier_included is False or options.carrier_included is False
    takes_phase_from_delays = paths.phaseless and paths.delays is not None
    return in_metres or adds_carrier_phase or takes_phase_from_delays


def _check_positions_differ(scenario: ScenarioKeys) -> Iterator[str]:
    """Notice an unplaced receiver. A scenario made for traced paths or users need not place it."""
    tx, rx = scenario.tx, scenario.rx
    positions = [section.position_m for section in station_sections(scenario).values()]
    if scenario.direct_ray and tx.shape and rx.shape and rx.position_m in positions:
        yield (
            "tx and rx stand in one place, so the direct ray is about as long as the antennas' "
            "spacing: give rx.position_m"
        )


def _check_polarisation(scenario: ScenarioKeys, content: ScattererData | PathData) -> Iterator[str]:
    """Notice a source with polarisation for panels without, or the reverse."""
    if isinstance(content, PathData):
        has_matrices = content.gains.ndim == 4
    else:
        has_matrices = content.matrices is not None
    tx, rx = scenario.tx.polarisation, scenario.rx.polarisation
    if has_matrices and not (tx or rx):
        yield (
            "it has 2 x 2 matrices, but the panels have no polarisation, so only the first entry "
            "of each is used: set tx.polarisation and rx.polarisation"
        )
    elif isinstance(content, PathData) and not has_matrices and tx and rx:
        yield (
            "its gains are scalar, so each path is taken to keep both polarisations, as a direct "
            "ray does, with the matrix diag(1, -1): give gains of shape [B, L, 2, 2]"
        )


def _check_xpr(scenario: ScenarioKeys) -> Iterator[str]:
    has_xpr = scenario.scatterers and scenario.scatterers.xpr_db is not None
    if has_xpr and not scenario.tx.polarisation:
        yield from _no_effect(["scatterers.xpr_db"], "the panels have no polarisation")


def _check_panels(scenario: ScenarioKeys) -> Iterator[str]:
    yield from _check_panel(scenario, "tx", scenario.tx)
    yield from _check_panel(scenario, "rx", scenario.rx)
    for name, section in (station_sections(scenario) | {"rx": scenario.rx}).items():
        if roll := _unintended_roll(section):
            yield (
                f"{name} has no up, so the shortest arc to its normal leaves the panel rolled by "
                f"{roll:.0f} degrees: to stand it upright, set {name}.up to [0, 0, 1]"
            )
    yield from _check_stations(scenario)
    yield from _check_users(scenario)
    # A noise power of one watt is a common normalisation.
    if scenario.noise_dbm > max(30, scenario.power_dbm):
        yield f"noise_dbm is {scenario.noise_dbm:g}, above the transmit power: is its sign right?"


def _check_users(scenario: ScenarioKeys) -> Iterator[str]:
    users = scenario.users
    if users and users.sinr_db is not None and users.targets_db is None:
        yield from _no_effect(["users.sinr_db"], "it is the target of the objective min-power")


def _check_stations(scenario: ScenarioKeys) -> Iterator[str]:
    stations = scenario.stations or []
    if stations and all(station.position_m for station in stations):
        yield from _no_effect(changed_keys(scenario, "tx.position_m"), "each station has its own")
    if stations and all(each.rotation or each.normal or each.look_at for each in stations):
        keys = changed_keys(scenario, *(f"tx.{key}" for key in POSE_KEYS))
        yield from _no_effect(keys, "each station has its own pose")
    has_limit = [station.power_dbm is not None for station in stations]
    if any(has_limit) and not scenario.task.downlink:
        yield from _no_effect(["the stations' power_dbm"], "on the uplink, the users transmit")
    elif stations and all(has_limit):
        yield from _no_effect(changed_keys(scenario, "power_dbm"), "each station has its own")


def _check_panel(scenario: ScenarioKeys, end: str, panel: PanelSection) -> Iterator[str]:
    def changed(*keys: str) -> list[str]:
        return changed_keys(scenario, *(f"{end}.{key}" for key in keys))

    for key, largest in _LARGEST_RADIANS.items():
        angle = getattr(panel, key)
        if 0.1 < angle < largest and not (2 * angle).is_integer():
            yield f"{end}.{key} is {angle:g}, which looks like radians; it is in degrees"
    yield from _check_motion(end, panel)
    if panel.shape == (1, 1):
        keys = changed("spacing_wavelengths", "spacing_m", "linked")
        yield from _no_effect(keys, "the panel has one antenna")
    # A user who sets another pattern has no way to remove the file's directivity.
    states_directivity = panel.directivity != 1 and not changed("pattern")
    if "cosine" not in panel.patterns and (states_directivity or changed("directivity")):
        yield from _no_effect([f"{end}.directivity"], "it is the exponent of the pattern cosine")
    states_file_options = not changed("pattern") or changed(*_PATTERN_FILE_OPTIONS)
    if not panel.pattern_files and states_file_options:
        keys = [f"{end}.pattern_boresight"] if panel.pattern_boresight != "+x" else []
        if panel.pattern_frequency_hz is not None:
            keys.append(f"{end}.pattern_frequency_hz")
        yield from _no_effect(keys, "the panel has no pattern file")
    if not panel.roll_matters:
        keys = [f"{end}.roll"] if panel.roll else []
        if panel.mount != "arc":
            keys.append(f"{end}.mount")
        reason = "without polarisation, this pattern is the same all round its boresight"
        yield from _no_effect(keys, reason)


def _check_motion(end: str, panel: PanelSection) -> Iterator[str]:
    """Check the keys with which a panel turns as one body, or its elements move."""
    is_single = panel.shape == (1, 1) or len(panel.elements_m or ()) == 1
    keys = [f"{end}.{key}" for key in MIN_SPACING_KEYS if getattr(panel, key) is not None]
    if not panel.has_region:
        yield from _no_effect(keys, "the elements move only with region_wavelengths or region_m")
    elif is_single:
        yield from _no_effect(keys, "the panel has one antenna")
    if panel.subarrays and not (panel.max_tilt_deg or panel.max_spin_deg):
        reason = "they turn only with max_tilt_deg or max_spin_deg"
        yield from _no_effect([f"{end}.subarrays"], reason)
    if panel.max_spin_deg and is_single and not (panel.roll_matters or panel.has_region):
        reason = "the panel's one antenna is the same all round its boresight"
        yield from _no_effect([f"{end}.max_spin_deg"], reason)


def _unintended_roll(section: PanelSection) -> float:
    """Return how far a panel without ``up`` is from upright [deg], or 0 if that does not matter."""
    if section.up or section.rotation or section.look_at == section.position_m:
        return 0.0
    panel = section.panel()
    # The vertical components of the panel's three axes.
    down, left, ahead = panel.rotation[2].tolist()
    roll = abs(math.degrees(math.atan2(left, -down)))
    narrow, wide = torch.linalg.eigvalsh(panel.elements[:, :2].T.cov(correction=0)).tolist()
    region = section.region_m or section.region_wavelengths
    is_oblong = wide > 1.01 * narrow + 1e-12 or (isinstance(region, tuple) and len(set(region)) > 1)
    elements_have_sides = section.roll_matters and not section.roll
    # Only a pattern from a file, with its tilt, can tell upright from upside down.
    error = roll if section.pattern_files and elements_have_sides else min(roll, 180 - roll)
    matters = (is_oblong or elements_have_sides) and abs(ahead) < _NEARLY_VERTICAL and error > 1
    return roll if matters else 0.0


def _reading_keys(options: ReadingSection) -> list[str]:
    """List the keys of the section ``reading`` that have other values than their defaults."""
    values = options.model_dump(exclude_none=True)
    if values.get("transmitter") == 0:
        del values["transmitter"]
    return [f"reading.{key}" for key in values]


def check_given_scenes(scenario: ScenarioKeys, scenes: Scenes) -> Iterator[str]:
    """Check a scenario that is to solve ``scenes`` which were made before."""
    yield from _check_users(scenario)
    pairs = {"noise_dbm": (scenario.noise_dbm, 30 + 10 * scenes.noise.log10())}
    if not any(station.power_dbm is not None for station in scenario.stations or ()):
        pairs["power_dbm"] = scenario.power_dbm, 30 + 10 * scenes.power.log10()
    differing = [key for key, (ours, given) in pairs.items() if ((given - ours).abs() > 1e-3).any()]
    for end, section, panel in (("tx", scenario.tx, scenes.tx), ("rx", scenario.rx, scenes.rx)):
        stated = section.panel(scenario.wavelength, positions=panel.position.numpy(force=True))
        if not all(map(math.isclose, _limits(stated), _limits(panel))):
            differing.append(end)
        elif section.pattern == "cosine" and repr(stated.pattern) != repr(panel.pattern):
            differing.append(f"{end}.directivity")
    reason = "these scenes have other values. To apply the scenario's, make them with it"
    yield from _no_effect(differing, reason)


def _limits(panel: Panel) -> tuple[float, ...]:
    """List a panel's number of antennas, and how far they may turn and move."""
    angles = panel.max_zenith, panel.max_tilt, panel.max_spin
    return panel.count, *angles, *(panel.region or (0, 0)), panel.min_spacing


def check_errors(errors: ErrorSection, scenes: Scenes) -> Iterator[str]:
    """Check that each of the stated ``errors`` applies to the kind of ``scenes``."""
    if isinstance(scenes.paths, Paths):
        keys = ["errors.position_m"] if errors.position_m else []
        yield from _no_effect(keys, "plane waves have no scatterers to move; give angle_deg")
    elif scenes.paths.valid.shape[1] == 0:
        keys = [f"errors.{key}" for key, value in errors if value]
        yield from _no_effect(keys, "the scenes have no scatterers, and the direct ray is known")
    elif errors.angle_deg:
        reason = "the angles of scatterers follow from their positions; give position_m"
        yield from _no_effect(["errors.angle_deg"], reason)


def _no_effect(keys: list[str], reason: str) -> Iterator[str]:
    if keys:
        verb = "has" if len(keys) == 1 else "have"
        yield f"{' and '.join(keys)} {verb} no effect: {reason}"
