"""The schemes that a study compares: the paper's seven, ours, other baselines and the user's."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from ratorch.bound.upper_bound import upper_bound
from ratorch.errors import InputError, unknown_name, warn
from ratorch.model.channel import Channel
from ratorch.model.pattern import CosinePattern
from ratorch.model.scenes import Scenes
from ratorch.solvers.options import ROTATIONS
from ratorch.solvers.solution import cell_values
from ratorch.solvers.solve import solve
from ratorch.studies import algorithms, baselines
from ratorch.studies.scoring import Scoring
from ratorch.tasks.settings import fields_in_use
from ratorch.tasks.task import Task

SCORE_ONLY = {"max_iterations": 0}

_SEARCH_OPTIONS = ("method", "effort", "tolerance")
_SCORING_OPTIONS = ("precoding", "backend")
_SOLVE_OPTIONS = (
    *_SEARCH_OPTIONS,
    *_SCORING_OPTIONS,
    *("rotate", "codebook", "init", "max_iterations", "seed", "group", "chunk_size"),
)
_OPTIONS_BY_KIND = {
    "solve": _SOLVE_OPTIONS,
    "random": _SOLVE_OPTIONS,
    "rigid": ("rotate", *_SCORING_OPTIONS),
    "bound": ("rotate", "codebook"),
}


class Scheme(NamedTuple):
    """One way to orient the antennas, which is one line in a figure.

    Attributes:
        label: What a legend calls it.
        options: Arguments of :func:`solve` or of :func:`upper_bound`, and ``precoding``.
        kind: ``"solve"``; ``"random"``, which starts from the best of many draws; ``"rigid"``,
            which turns whole panels; or ``"bound"``.
        hardware: Replaces the antennas of the scenario's scenes before anything else. Its second
            argument says whether the scenario has a section ``users``.
        algorithm: The user's algorithm, which gives the start.
    """

    label: str
    options: Mapping[str, Any]
    kind: str = "solve"
    hardware: Callable[[Scenes, bool], Scenes] | None = None
    algorithm: algorithms.Algorithm | None = None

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

    def check(self, scenes: Scenes, task: Task) -> None:
        """Refuse options or stored boresights that do not suit ``scenes``, without solving."""
        scoring, options = self.split_options(task)
        scenes = task.orient(scenes)
        scoring.check(scenes)
        if (task.is_cell or task.is_custom) and options.get("method") == "sepm":
            raise InputError(
                "it is for the capacity of single links; give this study its own list of schemes"
            )
        # An empty batch makes these two check their arguments and do nothing else.
        if self.kind == "bound":
            upper_bound(scenes[:0], **options, task=task)
        else:
            solve(scenes[:0], **options, **scoring.solve_arguments)
        if isinstance(self.algorithm, algorithms.BoresightFile):
            self.algorithm.check(self.label, scenes, task)

    def split_options(self, task: Task) -> tuple[Scoring, dict[str, Any]]:
        """Return how the scheme is scored, and the options that remain for the search."""
        options = dict(self.options)
        scoring_options = {key: options.pop(key) for key in _SCORING_OPTIONS if key in options}
        return Scoring(task, **scoring_options), options


class SchemeResult(NamedTuple):
    """The result of a scheme for each link or cell. A stored point has these arrays.

    Attributes:
        capacity: A link's capacity [bit/s/Hz], or the objective.
        single_stream_rate: The rate of a link's strongest eigenmode alone; NaN for a cell.
        history: ``capacity`` at the start and after each iteration, along the second axis.
    """

    capacity: Tensor
    single_stream_rate: Tensor
    iterations: Tensor
    history: Tensor


def run_scheme(
    scheme: Scheme | str,
    scenes: Scenes,
    seed: int,
    device: str = "cpu",
    task: Task | None = None,
    has_users: bool = False,
) -> dict[str, NDArray[Any]]:
    """Run a scheme, and return the fields of its :class:`SchemeResult` as NumPy arrays.

    Args:
        scenes: As the scenario gives them, so with the base station as ``tx``.
        task: The cells and their objective. The default is the capacity of single links.
        has_users: Whether the scenario has the section ``users``, even if that has only one.
    """
    scheme = BUILT_IN[scheme] if isinstance(scheme, str) else scheme
    task = task or Task()
    scoring, options = scheme.split_options(task)
    scenes = scenes.to(device)
    if scheme.hardware is not None:
        scenes = scheme.hardware(scenes, has_users)
    scenes = task.orient(scenes)

    rotates = ROTATIONS[options.get("rotate", "both")]
    if scheme.kind == "bound":
        result = _bound(scenes, task, options)
    elif scheme.kind == "rigid":
        turned = baselines.rotate_rigid_panels(scenes, scoring, rotates)
        result = _solve(turned, scoring, {"rotate": "none"})
    else:
        options.setdefault("seed", seed)
        if scheme.algorithm is not None:
            keywords = fields_in_use(task) if has_users or task.is_custom else {}
            output = algorithms.call_algorithm(scheme.algorithm, scenes, keywords)
            start = algorithms.feasible_orientations(scheme.label, scenes, output, task)
            options["init"] = algorithms.as_init(*start)
        elif scheme.kind == "random":
            start = baselines.best_of_random(scenes, scoring, rotates, options["seed"])
            options["init"] = algorithms.as_init(*start)
        result = _solve(scenes, scoring, options)
    return {name: values.numpy(force=True) for name, values in result._asdict().items()}


def _bound(scenes: Scenes, task: Task, options: dict[str, Any]) -> SchemeResult:
    bound = task.layout.by_cell(upper_bound(scenes, **options, task=task))
    return SchemeResult(
        capacity=bound,
        single_stream_rate=torch.full_like(bound, math.nan),
        iterations=torch.zeros_like(bound, dtype=torch.long),
        history=bound[:, None],
    )


def _solve(scenes: Scenes, scoring: Scoring, options: dict[str, Any]) -> SchemeResult:
    layout = scoring.task.layout
    solution = solve(scenes, history=True, **options, **scoring.solve_arguments)
    assert solution.history is not None
    orientations = solution.tx, solution.rx, solution.tx_roll, solution.rx_roll
    value, history = cell_values(solution), scoring.combine_history(solution.history)

    if layout.links == 1:
        largest_singular_value = torch.linalg.matrix_norm(Channel(scenes)(*orientations), 2)
        snr = largest_singular_value.square() * scenes.power / scenes.noise
        single_stream_rate = torch.log1p(snr) / math.log(2)
    else:
        single_stream_rate = torch.full_like(value, math.nan)
    return SchemeResult(value, single_stream_rate, layout.by_cell(solution.iterations), history)


def _with_hemispherical_antennas(scenes: Scenes, has_users: bool) -> Scenes:
    """Give the antennas the cosine pattern with p = 0, which the paper calls isotropic.

    It radiates evenly over the front half-space, so its gain is 3 dBi. The users of a cell keep
    their own antennas, which need not face the base station.
    """
    tx = scenes.tx.replace(pattern=CosinePattern(0))
    rx = scenes.rx if has_users else scenes.rx.replace(pattern=CosinePattern(0))
    return scenes.replace(tx=tx, rx=rx)


def _with_linked_antennas(scenes: Scenes, has_users: bool) -> Scenes:
    return scenes.replace(tx=scenes.tx.replace(linked="all"), rx=scenes.rx.replace(linked="all"))


# FOA stands for fixed-orientation antennas. RFOA fixes only the receiver, and TFOA the transmitter.
PAPER_SCHEMES = {
    "ao": Scheme("Proposed AO", {"method": "ao"}),
    "foa": Scheme("FOA (both fixed)", {"rotate": "none"}),
    "rfoa": Scheme("RFOA (receiver fixed)", {"method": "ao", "rotate": "tx"}),
    "tfoa": Scheme("TFOA (transmitter fixed)", {"method": "ao", "rotate": "rx"}),
    "sepm": Scheme("SEPM", {"method": "sepm"}),
    "random": Scheme(f"Best of {baselines.RANDOM_DRAWS} random", SCORE_ONLY, "random"),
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
    "rigid": Scheme("Panel turns as one body", {}, "rigid"),
    "linked": Scheme("One boresight for all", {}, hardware=_with_linked_antennas),
    "zf": Scheme("Zero forcing", {"precoding": "zf"}),
    "mrt": Scheme("Maximum ratio", {"precoding": "mrt"}),
}
# The user's schemes may not have these names. They may have the other built-in ones, because
# stored studies use them so.
RESERVED_NAMES = (*DEFAULT_SCHEMES, "bound")
