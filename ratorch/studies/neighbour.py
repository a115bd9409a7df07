"""A start copied from the most similar scene of a labelled dataset."""

import torch
from torch import Tensor

from ratorch.errors import InputError
from ratorch.model import cap
from ratorch.model.dominant_paths import dominant_paths
from ratorch.model.link import Link
from ratorch.model.mount import with_roll
from ratorch.model.scenes import Scenes
from ratorch.problem.problem import Problem
from ratorch.training.dataset import Dataset

_PROBES, _SHARPNESS, _PATHS = 48, 10.0, 16


class NearestNeighbour:
    """Scenes are alike if their paths bring like rates from like directions, at both panels."""

    def __init__(self, dataset: Dataset, scenes: Scenes) -> None:
        theirs, ours = ((s.rx.count, s.tx.count) for s in (dataset.scenes, scenes))
        if theirs != ours:
            raise InputError(
                "dataset: its links have {} x {} antennas, but the scenes {} x {}".format(
                    *theirs, *ours
                )
            )
        self.tx, self.rx = (
            with_roll(getattr(dataset, end), getattr(dataset, f"{end}_roll")).to(scenes.device)
            for end in ("tx", "rx")
        )
        parts = (dataset.scenes[first : first + 512] for first in range(0, len(dataset), 512))
        links = (part.to(scenes.device).scalar_view().snr_link() for part in parts)
        self.index = torch.cat([_signature(link) for link in links])

    def __call__(self, problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
        nearest = torch.cdist(_signature(problem.link()), self.index).argmin(1)
        return self.tx[nearest], self.rx[nearest]


def _signature(link: Link) -> Tensor:
    dominant = dominant_paths(link, _PATHS)
    rate = torch.log1p(link.tx.count * link.rx.count * dominant.strength)[:, None]
    probes = cap.fibonacci(_PROBES, 2.0).to(rate)
    spectra = [rate @ (_SHARPNESS * (own @ probes.mT - 1)).exp() for own in dominant.directions]
    return torch.cat(spectra, -1)[:, 0]
