"""The schemes that a study compares: the paper's seven, and ours."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ratorch.kernels.eager.modes import adjoint
from ratorch.model import cap
from ratorch.model.capacity import water_filled_capacity
from ratorch.model.panel import Panel
from ratorch.model.pattern import CosinePattern
from ratorch.model.scenes import Scenes
from ratorch.model.seeds import generator
from ratorch.solvers import chunks
from ratorch.solvers.solution import Solution
from ratorch.solvers.solve import solve

RANDOM_DRAWS = 1000
_DRAWS_AT_ONCE = 10


class Scheme(NamedTuple):
    """A line in a figure.

    Attributes:
        design: From scenes and a seed to their solution, with its history.
        hardware: Changes the scenes first.
    """

    label: str
    design: Callable[[Scenes, int], Solution]
    hardware: Callable[[Scenes], Scenes] = lambda scenes: scenes


def _solved(scenes: Scenes, seed: int, **options: Any) -> Solution:
    return solve(scenes, seed=seed, history=True, **options)


def _isotropic(scenes: Scenes) -> Scenes:
    """Antennas with p = 0, which radiate evenly over the front half-space."""
    tx, rx = (
        Panel(panel.elements, panel.position, panel.rotation, CosinePattern(0), panel.max_zenith)
        for panel in (scenes.tx, scenes.rx)
    )
    return scenes.replace(tx=tx, rx=rx)


def _best_of_random(scenes: Scenes, seed: int) -> Solution:
    source = generator(seed)
    tx, rx = (
        cap.sample((RANDOM_DRAWS, panel.count), panel.max_zenith, source).to(scenes.device)
        for panel in (scenes.tx, scenes.rx)
    )

    def best_draws(rows: slice) -> Tensor:
        link = scenes[rows].snr_link()[:, None]
        capacities = []
        for pair in zip(tx.split(_DRAWS_AT_ONCE), rx.split(_DRAWS_AT_ONCE), strict=True):
            h = link.channel(*pair)
            snr = torch.linalg.eigvalsh(adjoint(h) @ h).flip(-1).relu()
            capacities.append(water_filled_capacity(snr))
        return torch.cat(capacities, 1).argmax(1)

    best = torch.cat(list(chunks.run(best_draws, *chunks.plan(scenes, 1, _DRAWS_AT_ONCE, None))))
    return _solved(scenes, seed, init=(tx[best], rx[best]), max_iterations=0)


SCHEMES = {
    "ao": Scheme("Proposed AO", partial(_solved, method="ao")),
    "foa": Scheme("FOA (both fixed)", partial(_solved, rotate="none")),
    "rfoa": Scheme("RFOA (tx turns)", partial(_solved, method="ao", rotate="tx")),
    "tfoa": Scheme("TFOA (rx turns)", partial(_solved, method="ao", rotate="rx")),
    "sepm": Scheme("SEPM", partial(_solved, method="sepm")),
    "random": Scheme(f"Best of {RANDOM_DRAWS} random", _best_of_random),
    "isotropic": Scheme("Isotropic", partial(_solved, rotate="none"), _isotropic),
    "auto": Scheme("ratorch default", _solved),
    "learned": Scheme("Network alone", partial(_solved, init="learned", max_iterations=0)),
}
