"""The schemes that a study compares: the paper's seven, ours, other baselines and the user's."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from ratorch.errors import InputError, unknown_name, warn, whole_number
from ratorch.model.motion import NO_POSE, NO_REGION
from ratorch.model.panel import Panel
from ratorch.model.pattern import CosinePattern
from ratorch.model.scenes import Scenes
from ratorch.studies.algorithms import Algorithm
from ratorch.studies.random_orientations import RANDOM_DRAWS

SCORE_ONLY = {"max_iterations": 0}

_SEARCH_OPTIONS = ("method", "effort", "tolerance")
_SOLVE_OPTIONS = (
    *_SEARCH_OPTIONS,
    *("precoding", "backend", "adapt"),
    *("rotate", "codebook", "init", "max_iterations", "seed", "group", "chunk_size"),
)
_OPTIONS_BY_KIND = {
    "solve": _SOLVE_OPTIONS,
    "random": (*_SOLVE_OPTIONS, "draws"),
    "robust": (*_SOLVE_OPTIONS, "realisations"),
    "bound": ("rotate", "codebook"),
}


class Scheme(NamedTuple):
    """One way to orient the antennas, which is one line in a figure.

    Attributes:
        label: What a legend calls it.
        options: Arguments of :func:`solve` or of :func:`upper_bound`; ``precoding``;
            ``adapt`` of :func:`evaluate`; and the number of ``draws`` or ``realisations``.
        kind: ``"solve"``; ``"random"``, which starts from the best of many draws; ``"robust"``,
            which solves realisations of the errors; or ``"bound"``.
        hardware: Replaces the antennas of the scenario's scenes before anything else. Its second
            argument says whether the scenario has a section ``users``.
        algorithm: The user's algorithm, which gives the start.
    """

    label: str
    options: Mapping[str, Any]
    kind: str = "solve"
    hardware: Callable[[Scenes, bool], Scenes] | None = None
    algorithm: Algorithm | None = None

    def with_options(self, options: Mapping[str, Any]) -> "Scheme":
        """Return the scheme with ``options`` laid over its own, after checking their names."""
        allowed = _OPTIONS_BY_KIND[self.kind]
        for key in options:
            if key not in allowed:
                raise unknown_name("option", key, allowed)
        if options.get("group", 1) != 1:
            raise InputError(
                "group is no option here: unrelated scenes would share their boresights"
            )
        for key in options.keys() & {"draws", "realisations"}:
            whole_number(key, options[key], least=1)
        if not isinstance(options.get("adapt", False), bool):
            raise InputError(f"adapt must be True or False, not {options['adapt']!r}")
        if "init" in options and (self.kind == "random" or self.algorithm is not None):
            raise InputError("init is no option here: the scheme gives the start itself")
        merged = {**self.options, **options}
        never_searches = merged.get("max_iterations") == 0 or merged.get("rotate") == "none"
        for key in _SEARCH_OPTIONS:
            if never_searches and key in options:
                warn(
                    f"{self.label}: {key} has no effect without max_iterations, or a panel to turn"
                )
        return self._replace(options=merged)


def _with_hemispherical_antennas(scenes: Scenes, has_users: bool) -> Scenes:
    """Give the antennas the cosine pattern with p = 0, which the paper calls isotropic.

    It radiates evenly over the front half-space, so its gain is 3 dBi. The users of a cell keep
    their own antennas, which need not face the base station.
    """
    tx = scenes.tx.replace(pattern=CosinePattern(0))
    rx = scenes.rx if has_users else scenes.rx.replace(pattern=CosinePattern(0))
    return scenes.replace(tx=tx, rx=rx)


def _in_place(scenes: Scenes, has_users: bool, **changes: Any) -> Scenes:
    """Take away the panels' freedom to tilt and to move their elements, and apply ``changes``."""
    tx, rx = (panel.replace(**NO_POSE | NO_REGION | changes) for panel in scenes.panels)
    return scenes.replace(tx=tx, rx=rx)


def _with_rigid_panels(scenes: Scenes, has_users: bool) -> Scenes:
    """Fix the elements, and give their freedom to the panel, unless it has its own limits."""

    def rigid(panel: Panel) -> Panel:
        tilt = panel.max_tilt or panel.max_zenith
        spin = panel.max_spin or (math.pi if panel.roll else 0)
        fixed = {"max_zenith": 0, "roll": False, "linked": None, "subarrays": None} | NO_REGION
        return panel.replace(max_tilt=tilt, max_spin=spin, **fixed)

    return scenes.replace(tx=rigid(scenes.tx), rx=rigid(scenes.rx))


# FOA stands for fixed-orientation antennas. RFOA fixes only the receiver, and TFOA the transmitter.
PAPER_SCHEMES = {
    "ao": Scheme("Proposed AO", {"method": "ao"}),
    "foa": Scheme("FOA (both fixed)", {"rotate": "none"}),
    "rfoa": Scheme("RFOA (receiver fixed)", {"method": "ao", "rotate": "tx"}),
    "tfoa": Scheme("TFOA (transmitter fixed)", {"method": "ao", "rotate": "rx"}),
    "sepm": Scheme("SEPM", {"method": "sepm"}),
    "random": Scheme(f"Best of {RANDOM_DRAWS} random", SCORE_ONLY, "random", _in_place),
    "isotropic": Scheme(
        "Hemispherical (3 dBi)", {"rotate": "none"}, hardware=_with_hemispherical_antennas
    ),
}
# A study that lists no schemes runs these.
DEFAULT_SCHEMES = PAPER_SCHEMES | {
    "auto": Scheme("ratorch default", {}),
    "learned": Scheme("Learned start alone", {"init": "learned", **SCORE_ONLY}),
}
BUILT_IN = DEFAULT_SCHEMES | {
    "bound": Scheme("Upper bound", {}, "bound"),
    "rigid": Scheme("Panel turns as one body", {}, hardware=_with_rigid_panels),
    "linked": Scheme("One boresight for all", {}, hardware=partial(_in_place, linked="all")),
    "zf": Scheme("Zero forcing", {"precoding": "zf"}),
    "mrt": Scheme("Maximum ratio", {"precoding": "mrt"}),
    "robust": Scheme("Robust design", {"realisations": 16}, "robust"),
}
# The user's schemes may not have these names. They may have the other built-in ones, because
# stored studies use them so.
RESERVED_NAMES = (*DEFAULT_SCHEMES, "bound")
