"""Draws several realisations of each scene, for boresights that must serve all of them.

Motors are slower than fading. One set of boresights therefore has to suit many path phases,
position errors or subcarriers.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ratorch.errors import DEFAULT_ONE, InputError, is_omitted, real_number, warn, whole_number
from ratorch.model.layout import Layout
from ratorch.model.propagation import Paths, Scatterers
from ratorch.model.scenes import SPEED_OF_LIGHT, Scenes, expect_scenes
from ratorch.model.seeds import generator


def realisations(
    scenes: Scenes,
    count: int,
    *,
    random_phases: bool | None = None,
    position_error: float = 0.0,
    bandwidth: float = 0.0,
    seed: int = 0,
    users: int = DEFAULT_ONE,
    stations: int = DEFAULT_ONE,
    task: Any = None,
) -> Scenes:
    """Return ``count`` consecutive realisations of each scene, for ``solve(..., group=count)``.

    Every scene gets the same random numbers, so its realisations do not depend on its batch.

    Args:
        random_phases: Whether each realisation adds a uniform phase to each scatterer or path. The
            default does so. With a ``bandwidth``, pass False for the subcarriers of one channel,
            or True for subcarriers that fade independently; the default gives a warning there.
        position_error: Standard deviation of a Gaussian error in each coordinate of each
            scatterer [m]. Traced paths have no positions to move.
        bandwidth: Put the realisations at the centres of ``count`` equal parts of this band around
            the carrier [Hz]. Each has the scene's power and noise. Traced paths need their delays.
        users: The number of consecutive scenes that form a cell; by default, as the scenes were
            made. The ``count`` realisations of a cell follow each other. Its users share the
            position errors and the subcarrier, and have independent phases.
        stations: The number of base stations. A cell then has ``stations * users`` scenes.
        task: A :class:`Task` that gives the users and the stations.

    Example:
        >>> import ratorch
        >>> len(realisations(ratorch.Scenario.load("paper").sample(4), 8, position_error=0.5))
        32
    """
    expect_scenes(scenes)
    count = whole_number("count of realisations", count, least=1)
    position_error = real_number("position_error", position_error)
    bandwidth = real_number("bandwidth", bandwidth)
    layout = layout_of_cells(scenes, users, stations, task)
    links = layout.links
    seed = whole_number("seed", seed)
    _check_arguments(scenes, position_error, bandwidth)
    if random_phases is None:
        random_phases = True
        if bandwidth and count > 1:
            warn(
                "the path phases are drawn anew on every subcarrier, so even close subcarriers "
                "fade independently. For the frequency response of one channel, pass "
                "random_phases=False (--no-random-phases). To keep the random phases, pass "
                "random_phases=True (--random-phases)"
            )

    repeated = repeat_cells(scenes, count, layout)
    row = torch.arange(len(repeated), device=scenes.device)
    realisation, link = row // links % count, row % links
    phases, errors = _draw_phases_and_errors(scenes, count, links, seed)
    phase_shift = phases[realisation, link]
    if not random_phases:
        phase_shift = torch.zeros_like(phase_shift)

    frequency_offset = bandwidth * ((realisation.double() + 0.5) / count - 0.5)
    wavelength = repeated.wavelength
    if bandwidth:
        wavelength = SPEED_OF_LIGHT / (SPEED_OF_LIGHT / wavelength.double() + frequency_offset)

    paths = repeated.paths
    if isinstance(paths, Scatterers):
        paths = paths.replace(positions=paths.positions + position_error * errors[realisation])
    elif bandwidth and paths.delays is not None:
        phase_shift = phase_shift - 2 * math.pi * frequency_offset[:, None] * paths.delays
    return repeated.replace(paths=shift_phases(paths, phase_shift), wavelength=wavelength)


def repeat_cells(scenes: Scenes, count: int, layout: Layout) -> Scenes:
    """Repeat each cell of ``layout`` ``count`` times in a row, as a group."""
    if len(scenes) % layout.links:
        raise InputError(
            f"stations * users is {layout.links}, which does not divide the {len(scenes)} scenes"
        )
    repeated = scenes[original_indices(len(scenes), count, layout.links, scenes.device)]
    repeated.layout = replace(layout, group=layout.group * count)
    return repeated


def shift_phases(paths: Scatterers | Paths, shift: Tensor) -> Scatterers | Paths:
    """Add ``shift`` ``[B, L]`` to the phase of each scatterer or path [rad]."""
    if isinstance(paths, Scatterers):
        return paths.replace(phases=paths.phases + shift)
    factor = torch.exp(1j * shift)
    if paths.gains.ndim == 4:
        factor = factor[..., None, None]
    return paths.replace(gains=paths.gains * factor)


def layout_of_cells(
    scenes: Scenes, users: int = DEFAULT_ONE, stations: int = DEFAULT_ONE, task: Any = None
) -> Layout:
    """Return the layout that the arguments state. The scenes' own fills in what they omit."""
    known = scenes.layout
    if task is not None:
        if not isinstance(getattr(task, "layout", None), Layout):
            raise InputError(f"task must be a Task object, not {type(task).__name__}")
        for name, given in (("users", users), ("stations", stations)):
            if not is_omitted(given) and given != getattr(task, name):
                raise InputError(f"{name} is {given}, but the task has {getattr(task, name)}")
        users, stations = task.users, task.stations
    pairs = (users, known.users), (stations, known.stations)
    is_stated_otherwise = any(not is_omitted(given) and given != own for given, own in pairs)
    is_links = not is_omitted(users) and users == 1 and is_omitted(stations)
    if is_stated_otherwise or is_links or not known.is_whole(len(scenes), known.links):
        sizes = whole_number("users", users, least=1), whole_number("stations", stations, least=1)
        return Layout(*sizes, station_end=known.station_end)
    return known if known.is_whole(len(scenes), known.size) else replace(known, group=1, rows=None)


def original_indices(scenes: int, count: int, links: int, device: torch.device) -> Tensor:
    """Return the indices ``[scenes * count]`` that repeat each cell of scenes ``count`` times."""
    cells = torch.arange(scenes, device=device).view(-1, 1, links)
    return cells.expand(-1, count, -1).flatten()


def _check_arguments(scenes: Scenes, position_error: float, bandwidth: float) -> None:
    carrier = SPEED_OF_LIGHT / scenes.wavelength.double()
    if (bandwidth >= 2 * carrier).any():
        raise InputError(
            f"bandwidth must be below twice the carrier frequency, not {bandwidth:g} Hz"
        )
    if isinstance(scenes.paths, Paths):
        if position_error:
            raise InputError("position_error needs scatterers: traced paths have no positions")
        if bandwidth and scenes.paths.delays is None:
            raise InputError("bandwidth needs the paths' delays (the key 'tau' in a file)")


def _draw_phases_and_errors(
    scenes: Scenes, count: int, links: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Draw uniform phases ``[count, links, L]`` [rad] and standard normals ``[count, L, 3]``."""
    # The path is the first axis, so that padding does not shift the numbers of the other paths.
    shape = (scenes.paths.valid.shape[1], count, 3 + links)
    uniform = torch.rand(shape, generator=generator(seed), dtype=torch.float64, device="cpu")
    uniform = uniform.to(scenes.device).permute(1, 2, 0)
    # A seed must keep its realisations, so the order is fixed: the first user's phase, the three
    # errors, and the phases of the other users.
    phases = 2 * math.pi * torch.cat([uniform[:, :1], uniform[:, 4:]], 1)
    errors = torch.special.ndtri(uniform[:, 1:4].mT.clamp_min(1e-300))
    return phases, errors
