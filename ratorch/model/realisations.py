"""Groups of scenes that differ in what slow motors cannot follow."""

import math

import torch

from ratorch.errors import InputError, real_number, whole_number
from ratorch.model.propagation import Paths, Scatterers
from ratorch.model.scenes import SPEED_OF_LIGHT, Scenes, expect_scenes
from ratorch.model.seeds import generator


def realisations(
    scenes: Scenes,
    count: int,
    *,
    random_phases: bool = True,
    position_error: float = 0.0,
    bandwidth: float = 0.0,
    seed: int = 0,
    users: int = 1,
) -> Scenes:
    """``count`` consecutive variants of each scene, for ``solve(..., group=count)``.

    Every scene sees the same random numbers, so its variants do not depend on its batch.

    Args:
        random_phases: Add a uniform phase to each scatterer or path.
        position_error: Standard deviation of a Gaussian error in each coordinate of each
            scatterer [m]. Traced paths have no positions to move.
        bandwidth: Put the variants at the centres of ``count`` equal parts of this band around the
            carrier [Hz]. Each has the scene's power and noise. Traced paths need their delays.
        users: Each so many scenes are a cell, whose ``count`` variants follow each other, for
            ``solve(..., users=users, group=count)``. Its users have the same position errors and
            subcarrier, and phases of their own.

    Example:
        >>> import ratorch
        >>> len(realisations(ratorch.Scenario.load("paper").sample(4), 8, position_error=0.5))
        32
    """
    expect_scenes(scenes)
    count = whole_number("count of realisations", count, least=1)
    position_error = real_number("position_error", position_error)
    bandwidth = real_number("bandwidth", bandwidth)
    if len(scenes) % (users := whole_number("users", users, least=1)):
        raise InputError(f"users is {users}, which does not divide the {len(scenes)} scenes")
    place = torch.arange(len(scenes) * count, device=scenes.device)
    many = scenes[original_indices(len(scenes), count, users, scenes.device)]
    member, user = place // users % count, place % users
    paths = many.paths

    # One row of numbers a path, so that padding does not shift those of the other paths.
    # It holds the first user's phase, the three errors, and the phases of the other users.
    shape, source = (paths.valid.shape[1], count, 3 + users), generator(whole_number("seed", seed))
    draws = torch.rand(shape, generator=source, dtype=torch.float64, device="cpu")
    draws = draws.to(scenes.device).permute(1, 2, 0)
    turn = 2 * math.pi * draws[member, user + 3 * (user > 0)] * random_phases
    offset = bandwidth * ((member.double() + 0.5) / count - 0.5)
    carrier = SPEED_OF_LIGHT / many.wavelength.double()
    if (bandwidth >= 2 * carrier).any():
        raise InputError(
            f"bandwidth must be below twice the carrier frequency, not {bandwidth:g} Hz"
        )
    wavelength = SPEED_OF_LIGHT / (carrier + offset) if bandwidth else many.wavelength

    if isinstance(paths, Scatterers):
        errors = position_error * torch.special.ndtri(draws[member, 1:4].mT.clamp_min(1e-300))
        rest = (paths.valid, paths.direct, paths.scattering, paths.matrices)
        paths = Scatterers(paths.positions + errors, paths.rcs, paths.phases + turn, *rest)
    else:
        if position_error:
            raise InputError("position_error needs scatterers: traced paths have no positions")
        if bandwidth:
            if paths.delays is None:
                raise InputError("bandwidth needs the paths' delays (the key 'tau' in a file)")
            turn = turn - 2 * math.pi * offset[:, None] * paths.delays
        gains = paths.gains * torch.exp(1j * turn).view(*turn.shape, *[1] * (paths.gains.ndim - 2))
        paths = Paths(gains, paths.departure, paths.arrival, paths.valid, paths.delays)
    return many.replace(paths=paths, wavelength=wavelength)


def original_indices(scenes: int, count: int, users: int, device: torch.device) -> torch.Tensor:
    """``[scenes * count]`` the scene that each stands for when every cell comes ``count`` times."""
    return torch.arange(scenes, device=device).view(-1, 1, users).expand(-1, count, -1).flatten()
