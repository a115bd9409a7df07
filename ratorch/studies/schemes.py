"""The schemes that a study compares: the paper's seven, ours, other baselines, and the user's."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from ratorch.bound.upper_bound import upper_bound
from ratorch.errors import InputError, unknown_name, warn
from ratorch.io.scenarios.users import UserSection
from ratorch.model.channel import Channel
from ratorch.model.panel import Panel
from ratorch.model.pattern import CosinePattern
from ratorch.model.scenes import Scenes
from ratorch.solvers.options import ROTATIONS
from ratorch.solvers.solve import solve
from ratorch.studies import algorithms, trials
from ratorch.studies.scoring import Scoring

FIELDS = ("capacity", "single_stream_rate", "iterations", "history")
_SEARCH_OPTIONS = ("method", "effort", "tolerance")
_SCORING_OPTIONS = ("precoding", "backend")
_OPTIONS = (
    *_SEARCH_OPTIONS,
    *_SCORING_OPTIONS,
    *("rotate", "codebook", "init", "max_iterations", "seed", "group", "chunk_size"),
)
_FEWER_OPTIONS = {"bound": ("rotate", "codebook"), "rigid": ("rotate", *_SCORING_OPTIONS)}
SCORE_ONLY = {"max_iterations": 0}


class Scheme(NamedTuple):
    """A line in a figure.

    Attributes:
        options: Arguments of :func:`solve`, or of :func:`upper_bound`; and ``precoding``.
        kind: ``"solve"``; ``"random"``, which starts from the best of many draws; ``"rigid"``,
            which turns whole panels; or ``"bound"``.
        hardware: Changes the scenario's scenes first. It is told whether they are cells.
        algorithm: The user's, which gives the start.
    """

    label: str
    options: Mapping[str, Any]
    kind: str = "solve"
    hardware: Callable[[Scenes, bool], Scenes] | None = None
    algorithm: algorithms.Algorithm | None = None

    def with_options(self, options: Mapping[str, Any]) -> "Scheme":
        """The scheme with ``options`` in place of its own."""
        known = _FEWER_OPTIONS.get(self.kind, _OPTIONS)
        for key in options.keys() - set(known):
            raise unknown_name("option", key, known)
        if "init" in options and (self.kind == "random" or self.algorithm is not None):
            raise InputError("init is no option here: the scheme gives the start itself")
        merged = {**self.options, **options}
        if merged.get("max_iterations") == 0 or merged.get("rotate") == "none":
            for key in (key for key in _SEARCH_OPTIONS if key in options):
                warn(
                    f"{self.label}: {key} has no effect without max_iterations, or a panel to turn"
                )
        return self._replace(options=merged)

    def check(self, scenes: Scenes, users: UserSection | None = None) -> None:
        """Refuse options or stored boresights that do not suit ``scenes``, without solving."""
        scoring, options = self.parts(users)
        scenes = scoring.cell.directed(scenes)
        scoring.check(scenes)
        if scoring.cell.options and options.get("method") == "sepm":
            raise InputError(
                "it is for single links; give a study of cells its own list of schemes"
            )
        if self.kind == "bound":
            upper_bound(scenes[:0], **options, **scoring.cell.bound_options())
        else:
            solve(scenes[:0], **options, **scoring.options)
        if self.algorithm is not None:
            algorithms.check_stored(self.label, self.algorithm, scenes, scoring.cell)

    def parts(self, users: UserSection | None) -> tuple[Scoring, dict[str, Any]]:
        """How the scheme is scored, and its other options."""
        options = dict(self.options)
        own = {key: options.pop(key) for key in _SCORING_OPTIONS if key in options}
        return Scoring(users or UserSection(), **own), options


def run_scheme(
    scheme: Scheme | str,
    scenes: Scenes,
    seed: int,
    device: str = "cpu",
    users: UserSection | None = None,
) -> dict[str, NDArray[Any]]:
    """The ``FIELDS`` of each of a scenario's scenes under a scheme, or with ``users`` each cell."""
    scheme = BUILT_IN[scheme] if isinstance(scheme, str) else scheme
    scenes, (scoring, options) = scenes.to(device), scheme.parts(users)
    scenes = scheme.hardware(scenes, users is not None) if scheme.hardware else scenes
    scenes = scoring.cell.directed(scenes)
    if scheme.kind == "bound":
        cell = scoring.cell
        bound = upper_bound(scenes, **options, **cell.bound_options())[:: cell.count]
        values = bound, bound * math.nan, torch.zeros_like(bound, dtype=torch.long), bound[:, None]
    else:
        scenes, options = _started(scheme, scenes, users, seed)
        values = _solved(scenes, scoring, options)
    return {field: own.numpy(force=True) for field, own in zip(FIELDS, values, strict=True)}


def _started(
    scheme: Scheme, scenes: Scenes, users: UserSection | None, seed: int
) -> tuple[Scenes, dict[str, Any]]:
    """The scenes and the options with which the solver finishes what a scheme began."""
    scoring, options = scheme.parts(users)
    options, turns = {"seed": seed} | options, ROTATIONS[options.get("rotate", "both")]
    if scheme.kind == "rigid":
        return trials.turned_rigidly(scenes, scoring, turns), {"rotate": "none"}
    if scheme.algorithm is not None:
        answer = algorithms.ask(scheme.algorithm, scenes, users)
        start = algorithms.orientations(scheme.label, scenes, answer, scoring.cell)
        return scenes, options | {"init": algorithms.as_init(*start)}
    if scheme.kind == "random":
        draws = trials.best_of_random(scenes, scoring, turns, options["seed"])
        return scenes, options | {"init": algorithms.as_init(*draws)}
    return scenes, options


def _solved(
    scenes: Scenes, scoring: Scoring, options: dict[str, Any]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    found, users = solve(scenes, history=True, **options, **scoring.options), scoring.cell.count
    assert found.history is not None
    orientations = found.tx, found.rx, found.tx_roll, found.rx_roll
    if scoring.precoding:
        value, history = scoring.at(scenes, orientations), found.history[::users]
    else:
        value = scoring.of_rates(found.capacity[:, None])[:, 0]
        history = scoring.of_rates(found.history)
    single = value * math.nan
    if users == 1:
        strongest = torch.linalg.matrix_norm(Channel(scenes)(*orientations), 2)
        single = torch.log1p(strongest.square() * scenes.power / scenes.noise) / math.log(2)
    return value, single, found.iterations[::users], history


def _isotropic(scenes: Scenes, cells: bool) -> Scenes:
    """Antennas with p = 0, which radiate evenly over the front half-space. Their ports stay.

    The users of a cell keep theirs, since those need not face the base station.
    """

    def even(panel: Panel) -> Panel:
        return panel.replace(pattern=CosinePattern(0))

    return scenes.replace(tx=even(scenes.tx), rx=scenes.rx if cells else even(scenes.rx))


def _linked(scenes: Scenes, cells: bool) -> Scenes:
    return scenes.replace(tx=scenes.tx.replace(linked="all"), rx=scenes.rx.replace(linked="all"))


PUBLISHED = {
    "ao": Scheme("Proposed AO", {"method": "ao"}),
    "foa": Scheme("FOA (both fixed)", {"rotate": "none"}),
    "rfoa": Scheme("RFOA (tx turns)", {"method": "ao", "rotate": "tx"}),
    "tfoa": Scheme("TFOA (rx turns)", {"method": "ao", "rotate": "rx"}),
    "sepm": Scheme("SEPM", {"method": "sepm"}),
    "random": Scheme(f"Best of {trials.RANDOM_DRAWS} random", SCORE_ONLY, "random"),
    "isotropic": Scheme("Isotropic", {"rotate": "none"}, hardware=_isotropic),
}
# Those of a study that names none. The bound is too slow to be one.
SCHEMES = PUBLISHED | {
    "auto": Scheme("ratorch default", {}),
    "learned": Scheme("Network alone", {"init": "learned", **SCORE_ONLY}),
}
# No scheme of the user's may have one of these names. Studies already give theirs the others.
RESERVED = SCHEMES | {"bound": Scheme("Upper bound", {}, "bound")}
BUILT_IN = RESERVED | {
    "rigid": Scheme("Panel turns as one body", {}, "rigid"),
    "linked": Scheme("One boresight for all", {}, hardware=_linked),
    "zf": Scheme("Zero forcing", {"precoding": "zf"}),
    "mrt": Scheme("Maximum ratio", {"precoding": "mrt"}),
}
