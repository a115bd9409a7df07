"""The keys of a scenario that cannot affect the scenes at hand, and what is assumed for others.

One scenario may serve both sampling and files, so a key in its file is reported only where it
misleads. A key that was set or varied afterwards is reported wherever it is idle.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ratorch.io.readers.content import Points, Reading, Traced
from ratorch.io.scenarios.mast import surprising_roll
from ratorch.io.scenarios.sections import CARRIER, ReadingSection

if TYPE_CHECKING:
    from ratorch.io.scenarios.scenario import Scenario

_BOX = ("scatterers.low_m", "scatterers.high_m")
_REGION = ("users.low_m", "users.high_m")
_COUNT, _RCS = "scatterers.count", "scatterers.rcs_m2"
_XPR = ("scatterers.xpr_db", "scatterers.xpr_std_db")


def on_sampling(scenario: "Scenario") -> Iterator[str]:
    """A message for each group of keys that sampled scenes do not depend on."""
    yield from _panels(scenario)
    yield from _cross_polar(scenario)
    yield from _said(_stated(scenario.reading), "these scenes are sampled, not read")
    if scenario._cell.low_m:
        yield from _said(_set(scenario, "rx.position_m"), "the users are drawn in their region")
    else:
        yield from _one_place(scenario)
    if scenario.scatterers and not scenario.scatterers.count:
        yield from _said(_set(scenario, *_BOX, _RCS, *_XPR, "scattering"), "scatterers.count is 0")


def on_reading(
    scenario: "Scenario", stated: Reading, options: ReadingSection, own: bool
) -> Iterator[str]:
    """The same for the scenes of a source, which is the scenario's ``own`` or another."""
    yield from _panels(scenario)
    yield from _polarisations(scenario, stated.content)
    section, cell = scenario.scatterers, scenario._cell
    region = list(_REGION) if own and cell.low_m else _set(scenario, *_REGION)
    yield from _said(region, "these scenes are read, not sampled")
    if isinstance(stated.content, Points):
        if cell.count > 1:
            yield "it holds scatterers and no users, so all of a cell stand at rx.position_m"
        yield from _one_place(scenario)
        yield from _said(_stated(options), "the file holds scatterers, not traced paths")
        box = list(_BOX) if own and section and section.low_m else _set(scenario, *_BOX)
        rcs = [] if stated.content.rcs is None else _set(scenario, _RCS)
        xpr = [] if stated.content.matrices is None else _set(scenario, *_XPR)
        yield from _said(_set(scenario, _COUNT) + box + rcs + xpr, "the file gives the scatterers")
        yield from _cross_polar(scenario)
        return
    scatterers = ["scatterers"] if own and section else _set(scenario, _COUNT, *_BOX, _RCS, *_XPR)
    yield from _said(scatterers, "the scenes are traced paths")
    moved = [
        f"{end}.position_m"
        for end, panel in (("tx", scenario.tx), ("rx", scenario.rx))
        if not panel.look_at and (any(panel.position_m) or _set(scenario, f"{end}.position_m"))
    ]
    yield from _said(moved, "traced paths hold only for the places where they were traced")
    if stated.frequency is None and not _uses_carrier(scenario, stated.content, options):
        why = "the gains stay as they were traced, and the antennas are spaced in wavelengths"
        yield from _said(_set(scenario, *CARRIER), why)


def _one_place(scenario: "Scenario") -> Iterator[str]:
    """A scenario for traced paths, or for users in a region, need not place its receiver."""
    tx, rx = scenario.tx, scenario.rx
    if scenario.direct_ray and tx.shape and rx.shape and tx.position_m == rx.position_m:
        yield (
            "tx and rx stand in one place, so the direct ray is about as long as the antennas' "
            "spacing: give rx.position_m"
        )


def _uses_carrier(scenario: "Scenario", traced: Traced, options: ReadingSection) -> bool:
    in_metres = any(panel.spacing_m or panel.elements_m for panel in (scenario.tx, scenario.rx))
    added = False in (traced.carrier_included, options.carrier_included)
    return in_metres or added or (traced.phaseless and traced.delays is not None)


def _polarisations(scenario: "Scenario", content: Points | Traced) -> Iterator[str]:
    traced = isinstance(content, Traced)
    matrices = (
        content.gains.ndim == 4 if isinstance(content, Traced) else content.matrices is not None
    )
    panels = bool(scenario.tx.polarisation), bool(scenario.rx.polarisation)
    if matrices and not any(panels):
        yield (
            "it has 2 x 2 matrices, but the panels have no polarisation, so only the first entry "
            "of each is used: set tx.polarisation and rx.polarisation"
        )
    elif traced and not matrices and all(panels):
        yield (
            "its gains are scalar, so each path is taken to keep both polarisations, as a direct "
            "ray does, with the matrix diag(1, -1): give gains of shape [B, L, 2, 2]"
        )


def _cross_polar(scenario: "Scenario") -> Iterator[str]:
    stated = scenario.scatterers and scenario.scatterers.xpr_db is not None
    if stated and not scenario.tx.polarisation:
        yield from _said([_XPR[0]], "the panels have no polarisation")


def _panels(scenario: "Scenario") -> Iterator[str]:
    for end, panel in (("tx", scenario.tx), ("rx", scenario.rx)):
        if panel.shape and math.prod(panel.shape) == 1:
            keys = _set(scenario, f"{end}.spacing_wavelengths", f"{end}.spacing_m", f"{end}.linked")
            yield from _said(keys, "the panel has one antenna")
        # Whoever sets another pattern has no way to take the file's directivity out.
        stated = panel.directivity != 1 and not _set(scenario, f"{end}.pattern")
        if "cosine" not in panel.patterns and (stated or _set(scenario, f"{end}.directivity")):
            yield from _said([f"{end}.directivity"], "it is the exponent of the pattern cosine")
        if not panel.oriented:
            keys = [f"{end}.roll"] * panel.roll + [f"{end}.mount"] * (panel.mount != "arc")
            why = "without polarisation, this pattern is the same all round its boresight"
            yield from _said(keys, why)
        if roll := surprising_roll(panel):
            yield (
                f"{end} has no up, so the shortest arc to its normal leaves the panel rolled by "
                f"{roll:.0f} degrees: to stand it upright, set {end}.up to [0, 0, 1]"
            )


def _set(scenario: "Scenario", *keys: str) -> list[str]:
    return [key for key in keys if scenario._was_set(key)]


def _stated(options: ReadingSection) -> list[str]:
    # The first transmitter is the one that is read anyway.
    stated = options.model_dump(exclude_none=True).items()
    return [f"reading.{key}" for key, value in stated if (key, value) != ("transmitter", 0)]


def _said(keys: list[str], reason: str) -> Iterator[str]:
    if keys:
        yield f"{' and '.join(keys)} {'have' if keys[1:] else 'has'} no effect: {reason}"
