"""The start that copies the boresights of the most similar scene in a labelled dataset."""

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

_PATHS = 16
# The angular spectrum is sampled in this many directions, up to this zenith angle [rad].
_GRID_SIZE, _GRID_MAX_ZENITH = 48, 2.0
# The concentration of the von Mises-Fisher kernel that smooths the spectrum.
_CONCENTRATION = 10.0
_CHUNK_SIZE = 512


class NearestNeighbour:
    """An initialiser that looks up the labelled scene with the nearest angular spectra."""

    def __init__(self, dataset: Dataset, scenes: Scenes) -> None:
        labelled = dataset.scenes
        if (labelled.rx.count, labelled.tx.count) != (scenes.rx.count, scenes.tx.count):
            raise InputError(
                f"dataset: its links have {labelled.rx.count} x {labelled.tx.count} antennas, "
                f"but the scenes {scenes.rx.count} x {scenes.tx.count}"
            )
        self.tx = with_roll(dataset.tx, dataset.tx_roll).to(scenes.device)
        self.rx = with_roll(dataset.rx, dataset.rx_roll).to(scenes.device)
        spectra = []
        for first in range(0, len(labelled), _CHUNK_SIZE):
            chunk = labelled[first : first + _CHUNK_SIZE].to(scenes.device)
            spectra.append(_angular_spectra(chunk.scalar_view().snr_link()))
        self.spectra = torch.cat(spectra)

    def __call__(self, problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
        nearest = torch.cdist(_angular_spectra(problem.link()), self.spectra).argmin(1)
        return self.tx[nearest], self.rx[nearest]


def _angular_spectra(link: Link) -> Tensor:
    """Spread each path's rate over a grid of directions at both panels: ``[B, 2 * _GRID_SIZE]``."""
    paths = dominant_paths(link, _PATHS)
    rates = torch.log1p(link.tx.count * link.rx.count * paths.strength)[:, None]
    grid = cap.fibonacci(_GRID_SIZE, _GRID_MAX_ZENITH).to(rates)
    spectra = []
    for directions in paths.directions:
        kernel = torch.exp(_CONCENTRATION * (directions @ grid.mT - 1))
        spectra.append((rates @ kernel)[:, 0])
    return torch.cat(spectra, -1)
