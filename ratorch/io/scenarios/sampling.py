"""The random draws of a scenario: scatterers, their polarisation, and the users' positions.

A seed's scenes must stay the same in every release. Each kind of draw has a separate random
stream, and fills its array scene by scene, so that a larger count only adds scenes.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ratorch.io.readers.content import ScattererData
from ratorch.io.scenarios.keys import ScenarioKeys, station_sections
from ratorch.io.scenarios.sections import ScattererSection
from ratorch.io.scenarios.users import UserSection

# The keys of the random streams. The scatterers use the seed's main stream.
_MATRIX_STREAM, _USER_STREAM = 1, 2


def draw_scatterers(
    scenario: ScenarioKeys, section: ScattererSection, count: int, seed: int
) -> ScattererData:
    """Draw ``count`` sets of scatterers, uniform in their box and with uniform phases."""
    corners = [section.low_m, section.high_m]
    if section.low_m is None:
        corners = [scenario.rx.position_m]
        if scenario.users and scenario.users.low_m:
            corners = [scenario.users.low_m, scenario.users.high_m]
        corners += [station.position_m for station in station_sections(scenario).values()]
    low, high = np.array(corners).min(0), np.array(corners).max(0)
    uniform = np.random.default_rng(seed).random((count, section.count, 4))
    positions = low + (high - low) * uniform[..., :3]
    phases = 2 * math.pi * uniform[..., 3]
    return add_polarisation(scenario, ScattererData(positions, None, phases, True), seed)


def add_polarisation(scenario: ScenarioKeys, scatterers: ScattererData, seed: int) -> ScattererData:
    """Draw the matrices that ``xpr_db`` asks for, unless the scatterers already have some."""
    section = scenario.scatterers
    needs_matrices = scenario.tx.polarisation and scatterers.matrices is None
    if not needs_matrices or section is None or section.xpr_db is None:
        return scatterers
    shape = scatterers.positions.shape[:2]
    matrices = _draw_matrices(shape, section.xpr_db, section.xpr_std_db, seed)
    return scatterers._replace(matrices=matrices)


def repeat_for_links(scatterers: ScattererData, links: int) -> ScattererData:
    """Repeat each cell's scatterers for each of its scenes."""
    repeated = {
        name: value.repeat(links, 0)
        for name, value in scatterers._asdict().items()
        if isinstance(value, np.ndarray)
    }
    return scatterers._replace(**repeated)


def draw_user_positions(
    section: UserSection, stations: int, cells: int, seed: int
) -> NDArray[np.float64]:
    """Draw ``[cells * stations * users, 3]`` positions, uniform in the users' region [m].

    Each user has a separate stream, so more users leave the earlier ones where they were.
    """
    by_user = [
        _stream(seed, _USER_STREAM, user).random((cells, 3)) for user in range(section.count)
    ]
    low, high = np.array([section.low_m, section.high_m])
    return (low + (high - low) * np.stack(by_user * stations, 1)).reshape(-1, 3)


def _draw_matrices(
    shape: tuple[int, ...], mean_db: float, std_db: float, seed: int
) -> NDArray[np.complex128]:
    """Draw polarisation matrices ``[*shape, 2, 2]`` as in 3GPP TR 38.901, section 7.5.

    The cross-polar ratio (XPR) is log-normal, and the phases are uniform. The first entry is one,
    since the scatterer's phase multiplies all four.
    """
    # SciPy is slow to import, and few scenarios need it.
    from scipy.special import ndtri

    uniform = _stream(seed, _MATRIX_STREAM).random((*shape, 4))
    xpr_db = mean_db + std_db * ndtri(uniform[..., 0].clip(1e-16))
    matrices = np.exp(2j * math.pi * uniform)
    matrices[..., 0] = 1
    matrices[..., 1:3] *= (10 ** (-xpr_db / 20))[..., None]
    return matrices.reshape(*shape, 2, 2)


def _stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
