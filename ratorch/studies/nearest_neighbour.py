"""The start that copies the boresights of the most similar scene in a labelled dataset."""

from dataclasses import replace

import torch
from torch import Tensor

from ratorch.errors import InputError
from ratorch.model import cap
from ratorch.model.dominant_paths import dominant_paths
from ratorch.model.link import Link
from ratorch.model.mount import with_roll
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.solvers.unrolled import take_turns
from ratorch.studies.algorithms import as_init
from ratorch.training.dataset import Dataset

_PATHS = 16
# The angular spectrum is sampled in this many directions, up to this zenith angle [rad].
_GRID_SIZE, _GRID_MAX_ZENITH = 48, 2.0
# The concentration of the von Mises-Fisher kernel that smooths the spectrum.
_CONCENTRATION = 10.0
_CHUNK_SIZE = 512


class NearestNeighbour:
    """A start that looks up the labelled link or cell with the nearest angular spectra."""

    def __init__(self, dataset: Dataset, scenes: Scenes) -> None:
        labelled, self.layout = dataset.scenes, replace(scenes.layout, group=1)
        if (labelled.rx.count, labelled.tx.count) != (scenes.rx.count, scenes.tx.count):
            raise InputError(
                f"dataset: its links have {labelled.rx.count} x {labelled.tx.count} antennas, "
                f"but the scenes {scenes.rx.count} x {scenes.tx.count}"
            )
        known = replace(dataset.task.layout, group=1)
        if known != self.layout:
            direction = (
                "" if known.station_end == self.layout.station_end else "the other direction of "
            )
            raise InputError(
                f"dataset: it is for {direction}{known.members}, but the scenes are for "
                f"{self.layout.members}"
            )
        labels = with_roll(dataset.tx, dataset.tx_roll), with_roll(dataset.rx, dataset.rx_roll)
        self.labels = [known.by_link(ends.to(scenes.device)) for ends in labels]
        size = _CHUNK_SIZE * known.links
        chunks = (labelled[first : first + size] for first in range(0, len(labelled), size))
        self.spectra = torch.cat([self._describe(chunk.to(scenes.device)) for chunk in chunks])

    def __call__(self, scenes: Scenes) -> tuple[Tensor, ...]:
        nearest = torch.cdist(self._describe(scenes), self.spectra).argmin(1)
        tx, rx = (
            take_turns(_fit(self.labels[end][nearest].flatten(0, 2), panel), scenes.layout, end)
            for end, panel in enumerate(scenes.panels)
        )
        return as_init(tx, rx)

    def _describe(self, scenes: Scenes) -> Tensor:
        """Return ``[cells, F]`` the spectra of the panels. A cell's stations alone describe it."""
        spectra = _angular_spectra(scenes.scalar_view().snr_link())
        if self.layout.links == 1:
            return torch.cat(spectra, -1)
        end = self.layout.station_end
        return self.layout.by_panel(spectra[end], end).sum(2).flatten(1)


def _fit(orientations: Tensor, panel: Panel) -> Tensor:
    """Fit labels to a panel that may have another cap, linked antennas, or no roll."""
    orientations = panel.antenna_groups.tie(cap.project(orientations, panel.max_zenith))
    return orientations if panel.roll else orientations[..., :3]


def _angular_spectra(link: Link) -> list[Tensor]:
    """Spread each path's rate over a grid of directions: for each panel, ``[B, _GRID_SIZE]``."""
    paths = dominant_paths(link, _PATHS)
    rates = torch.log1p(link.tx.count * link.rx.count * paths.strength)[:, None]
    grid = cap.fibonacci(_GRID_SIZE, _GRID_MAX_ZENITH).to(rates)
    spectra = []
    for directions in paths.directions:
        kernel = torch.exp(_CONCENTRATION * (directions @ grid.mT - 1))
        spectra.append((rates @ kernel)[:, 0])
    return spectra
