"""Imperfect knowledge of the propagation: scenes as they are estimated, with random errors."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.errors import whole_number
from ratorch.model import cap
from ratorch.model.link import TX
from ratorch.model.propagation import Paths, Scatterers
from ratorch.model.realisations import layout_of_cells, repeat_cells, shift_phases
from ratorch.model.scenes import Scenes, expect_scenes
from ratorch.model.seeds import Stream, indexed_uniform


@dataclass(frozen=True)
class ErrorModel:
    """Independent, zero-mean errors in what is known of each scatterer or path.

    The links of a cell share the errors of their scatterers. Plane waves belong to one link, so
    each link has its own errors. Polarisation matrices and delays stay as they are, and so does
    the direct ray of a scene of scatterers. Reversing scenes does not change their errors.

    Attributes:
        position: Standard deviation of each coordinate of a scatterer [m].
        angle: Standard deviation of a plane wave's direction at each end, along each of the two
            axes that are perpendicular to it [rad].
        gain_db: Standard deviation of a path's gain, or of a scatterer's cross section [dB].
        unknown_phases: Whether a uniform phase is added to each scatterer or path.
    """

    position: float = 0.0
    angle: float = 0.0
    gain_db: float = 0.0
    unknown_phases: bool = False

    def observe(self, scenes: Scenes, seed: int = 0) -> Scenes:
        """Add errors to the scenes. Those of a cell depend only on the seed and on its index.

        The cells of a group are realisations of one cell, and share its errors.
        """
        expect_scenes(scenes)
        layout = scenes.layout
        rows = layout.row_numbers(len(scenes)).to(scenes.device)
        return self._add(scenes, seed, Stream.OBSERVATION, rows // layout.size, rows)

    def realisations(self, observed: Scenes, count: int, seed: int = 0) -> Scenes:
        """Draw ``count`` consecutive cells that may be the truth behind each ``observed`` one.

        The errors are symmetric, so they are added again. As in :func:`realisations`, every cell
        gets the same random numbers, and so its realisations do not depend on its batch.
        """
        expect_scenes(observed)
        count = whole_number("count of realisations", count, least=1)
        repeated = repeat_cells(observed, count, layout_of_cells(observed))
        rows = torch.arange(len(repeated), device=repeated.device)
        draws = rows // repeated.layout.links % count
        return self._add(repeated, seed, Stream.REALISATIONS, draws, rows)

    def _add(
        self, scenes: Scenes, seed: int, stream: Stream, draws: Tensor, rows: Tensor
    ) -> Scenes:
        """Add the errors numbered ``draws`` ``[B]`` to scenes that are ``rows`` of their layout."""
        seed, paths = whole_number("seed", seed), scenes.paths
        if self == ErrorModel():
            return scenes
        links = rows * 0 if isinstance(paths, Scatterers) else rows % scenes.layout.links
        columns = torch.arange(paths.valid.shape[1], device=scenes.device)
        # Each path has a phase, a gain, and a vector for each end.
        entries = torch.arange(8, device=scenes.device)
        indices = draws[:, None, None], links[:, None, None], columns[:, None], entries
        uniform = indexed_uniform(seed, stream, *indices)
        normal = torch.special.ndtri(uniform)
        amplitude = 10 ** (self.gain_db * normal[..., 1] / 20)
        at_station, at_user = normal[..., 2:5], normal[..., 5:]
        if isinstance(paths, Scatterers):
            positions = paths.positions + self.position * at_station
            paths = paths.replace(positions=positions, rcs=paths.rcs * amplitude.square())
        elif scenes.layout.station_end == TX:
            paths = self._change_waves(paths, amplitude, at_station, at_user)
        else:
            paths = self._change_waves(paths, amplitude, at_user, at_station)
        if self.unknown_phases:
            paths = shift_phases(paths, 2 * math.pi * uniform[..., 0])
        return scenes.replace(paths=paths)

    def _change_waves(self, paths: Paths, amplitude: Tensor, at_tx: Tensor, at_rx: Tensor) -> Paths:
        """Scale the gains by ``amplitude``, and turn each end by its standard normal vectors."""
        return paths.replace(
            gains=paths.gains
            * (amplitude if paths.gains.ndim == 2 else amplitude[..., None, None]),
            departure=cap.turn(cap.unit(paths.departure.double()), self.angle * at_tx),
            arrival=cap.turn(cap.unit(paths.arrival.double()), self.angle * at_rx),
        )
