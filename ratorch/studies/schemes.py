"""The schemes that a study compares: the paper's seven, ours, the bound, and the user's."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from ratorch.bound.upper_bound import upper_bound
from ratorch.errors import InputError, unknown, warn
from ratorch.kernels.eager.modes import adjoint
from ratorch.model import cap
from ratorch.model.capacity import water_filled_capacity
from ratorch.model.channel import Channel
from ratorch.model.mount import with_roll
from ratorch.model.pattern import CosinePattern
from ratorch.model.scenes import Scenes
from ratorch.model.seeds import generator
from ratorch.solvers import chunks
from ratorch.solvers.options import ROTATIONS
from ratorch.solvers.solve import solve
from ratorch.studies import algorithms

RANDOM_DRAWS = 1000
_DRAWS_AT_ONCE = 10
FIELDS = ("capacity", "single_stream_rate", "iterations", "history")
_SEARCH_OPTIONS = ("method", "effort", "tolerance")
_BOUND_OPTIONS = ("rotate", "codebook")
_OPTIONS = (
    *_SEARCH_OPTIONS,
    *_BOUND_OPTIONS,
    *("init", "max_iterations", "seed", "group", "chunk_size", "backend"),
)
SCORE_ONLY = {"max_iterations": 0}


class Scheme(NamedTuple):
    """A line in a figure.

    Attributes:
        options: Arguments of :func:`solve`, or of :func:`upper_bound`.
        kind: ``"solve"``; ``"random"``, which starts from the best of many draws; or ``"bound"``.
        hardware: Changes the scenes first.
        algorithm: The user's, which gives the start.
    """

    label: str
    options: Mapping[str, Any]
    kind: str = "solve"
    hardware: Callable[[Scenes], Scenes] | None = None
    algorithm: algorithms.Algorithm | None = None

    def with_options(self, options: Mapping[str, Any]) -> "Scheme":
        """The scheme with ``options`` in place of its own."""
        known = _BOUND_OPTIONS if self.kind == "bound" else _OPTIONS
        for key in options.keys() - set(known):
            raise unknown("option", key, known)
        if "init" in options and (self.kind == "random" or self.algorithm is not None):
            raise InputError("init is no option here: the scheme gives the start itself")
        merged = {**self.options, **options}
        if merged.get("max_iterations") == 0 or merged.get("rotate") == "none":
            for key in (key for key in _SEARCH_OPTIONS if key in options):
                warn(
                    f"{self.label}: {key} has no effect without max_iterations, or a panel to turn"
                )
        return self._replace(options=merged)

    def check(self, scenes: Scenes) -> None:
        """Refuse options or stored boresights that do not suit ``scenes``, without solving."""
        work: Callable[..., Any] = upper_bound if self.kind == "bound" else solve
        work(scenes[:0], **self.options)
        if self.algorithm is not None:
            algorithms.check_stored(self.label, self.algorithm, scenes)


def run_scheme(
    scheme: Scheme | str, scenes: Scenes, seed: int, device: str = "cpu"
) -> dict[str, NDArray[Any]]:
    """Each scene's capacity, single-stream rate, iterations and history under a scheme."""
    scheme = BUILT_IN[scheme] if isinstance(scheme, str) else scheme
    scenes = scheme.hardware(scenes.to(device)) if scheme.hardware else scenes.to(device)
    if scheme.kind == "bound":
        bound = upper_bound(scenes, **scheme.options)
        values = bound, bound * math.nan, torch.zeros_like(bound, dtype=torch.long), bound[:, None]
    else:
        values = _solved(scheme, scenes, {"seed": seed, **scheme.options})
    return {field: own.numpy(force=True) for field, own in zip(FIELDS, values, strict=True)}


def _solved(
    scheme: Scheme, scenes: Scenes, options: dict[str, Any]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    if scheme.algorithm is not None:
        answer = scheme.algorithm(algorithms.private_copy(scenes))
        options["init"] = algorithms.as_init(*algorithms.orientations(scheme.label, scenes, answer))
    elif scheme.kind == "random":
        turns = ROTATIONS[options.get("rotate", "both")]
        options["init"] = algorithms.as_init(*_best_of_random(scenes, options["seed"], turns))
    found = solve(scenes, history=True, **options)
    assert found.history is not None
    h = Channel(scenes)(found.tx, found.rx, found.tx_roll, found.rx_roll)
    single = torch.log1p(torch.linalg.matrix_norm(h, 2).square() * scenes.power / scenes.noise)
    return found.capacity, single / math.log(2), found.iterations, found.history


def _isotropic(scenes: Scenes) -> Scenes:
    """Antennas with p = 0, which radiate evenly over the front half-space. Their ports stay."""
    tx, rx = (panel.replace(pattern=CosinePattern(0)) for panel in (scenes.tx, scenes.rx))
    return scenes.replace(tx=tx, rx=rx)


def _best_of_random(scenes: Scenes, seed: int, turns: tuple[bool, bool]) -> tuple[Tensor, Tensor]:
    source, panels = generator(seed), (scenes.tx, scenes.rx)
    draws = [
        cap.sample((RANDOM_DRAWS, panel.count), panel.max_zenith * turning, source)
        for panel, turning in zip(panels, turns, strict=True)
    ]
    for end, own in enumerate(draws):
        if turns[end] and panels[end].element.rolls:
            share = torch.rand(own.shape[:2], generator=source, dtype=own.dtype, device="cpu")
            draws[end] = with_roll(own, 2 * math.pi * share)
    tx, rx = (own.to(scenes.device) for own in draws)

    def best_draws(rows: slice) -> Tensor:
        link = scenes[rows].snr_link()[:, None]
        capacities = []
        for pair in zip(tx.split(_DRAWS_AT_ONCE), rx.split(_DRAWS_AT_ONCE), strict=True):
            h = link.channel(*pair)
            snr = torch.linalg.eigvalsh(adjoint(h) @ h).flip(-1).relu()
            capacities.append(water_filled_capacity(snr))
        return torch.cat(capacities, 1).argmax(1)

    best = torch.cat(list(chunks.run(best_draws, *chunks.plan(scenes, 1, _DRAWS_AT_ONCE, None))))
    return tx[best], rx[best]


PUBLISHED = {
    "ao": Scheme("Proposed AO", {"method": "ao"}),
    "foa": Scheme("FOA (both fixed)", {"rotate": "none"}),
    "rfoa": Scheme("RFOA (tx turns)", {"method": "ao", "rotate": "tx"}),
    "tfoa": Scheme("TFOA (rx turns)", {"method": "ao", "rotate": "rx"}),
    "sepm": Scheme("SEPM", {"method": "sepm"}),
    "random": Scheme(f"Best of {RANDOM_DRAWS} random", SCORE_ONLY, "random"),
    "isotropic": Scheme("Isotropic", {"rotate": "none"}, hardware=_isotropic),
}
# Those of a study that names none. The bound is too slow to be one.
SCHEMES = PUBLISHED | {
    "auto": Scheme("ratorch default", {}),
    "learned": Scheme("Network alone", {"init": "learned", **SCORE_ONLY}),
}
BUILT_IN = SCHEMES | {"bound": Scheme("Upper bound", {}, "bound")}
