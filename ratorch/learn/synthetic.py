"""Training scenes drawn from wide ranges, so that one network serves many set-ups."""

import math
from typing import Annotated, Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt
from scipy.spatial.transform import Rotation

from ratorch.files.scenarios.schema import Schema
from ratorch.model.cap import from_angles
from ratorch.model.panel import Panel, planar_array
from ratorch.model.pattern import CosinePattern
from ratorch.model.propagation import Paths, Scatterers
from ratorch.model.scenes import Scenes

Array = NDArray[np.float64]
_WAVELENGTH = 0.0857


class Synthetic(Schema):
    """Ranges of scenes. A batch shares its arrays, patterns and caps; all else varies by scene.

    Each list is drawn from with equal chances, so an entry given twice comes twice as often.
    ``snr_db`` is that of the direct ray or the strongest path between isotropic antennas.
    """

    kind: Literal["scatterers", "paths"]
    shapes: list[tuple[PositiveInt, PositiveInt]] = Field(min_length=1)
    counts: list[NonNegativeInt] = Field(min_length=1)
    directivities: list[NonNegativeFloat] = Field(min_length=1)
    max_zeniths_deg: list[Annotated[float, Field(ge=0, le=90)]] = Field(min_length=1)
    snr_db: tuple[float, float]

    def sample(self, count: int, seed: int) -> Scenes:
        """``count`` scenes that depend on ``seed`` alone."""
        rng = np.random.default_rng(seed)
        paths = int(rng.choice(self.counts))
        snr = 10 ** (rng.uniform(*self.snr_db, count) / 10)
        lists: tuple[list[Any], ...] = (self.shapes, self.directivities, self.max_zeniths_deg)
        first = [rng.integers(len(options)) for options in lists]
        second = [
            index if rng.random() < 0.7 else rng.integers(len(options))
            for index, options in zip(first, lists, strict=True)
        ]
        spacing = _WAVELENGTH * rng.choice([0.5, 0.5, 0.5, 0.5, 0.7, 1.0])

        def panel(picks: list[np.int64], position: Array, pose: Rotation) -> Panel:
            return Panel(
                planar_array(self.shapes[picks[0]], spacing),
                position,
                pose.as_matrix(),
                CosinePattern(self.directivities[picks[1]]),
                math.radians(self.max_zeniths_deg[picks[2]]),
            )

        between: Scatterers | Paths
        far = np.zeros((count, 3))
        if self.kind == "scatterers":
            far[:, 2] = _log_uniform(rng, 12, 80, count)
            between = _scatterers(rng, far[:, 2], paths)
            snr *= (4 * math.pi * far[:, 2] / _WAVELENGTH) ** 2
            pitches = np.zeros(count), np.full(count, math.pi)
        else:
            between = _street(rng, count, paths)
            # Panels on walls, facing +x, and on roofs.
            pitches = tuple(math.pi / 2 * (rng.random(count) < wall) for wall in (0.75, 0.3))  # type: ignore[assignment]
        tx = panel(first, np.zeros(3), _pose(rng, pitches[0]))
        rx = panel(second, far, _pose(rng, pitches[1]))
        return Scenes(tx, rx, between, wavelength=_WAVELENGTH, power=snr, noise=1.0)


def _log_uniform(
    rng: np.random.Generator, low: float, high: float, size: int | tuple[int, ...]
) -> Array:
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def _pose(rng: np.random.Generator, pitch: Array) -> Rotation:
    """Panels pitched about y, then knocked off that pose; half of them are also rolled."""
    count = len(pitch)
    knock = rng.normal(size=(count, 3)) * rng.choice([0.02, 0.2, 0.5], (count, 1))
    roll = rng.uniform(0, 2 * math.pi, count) * rng.integers(2, size=count)
    return Rotation.from_rotvec(knock) * Rotation.from_euler("YZ", np.stack([pitch, roll], -1))


def _scatterers(rng: np.random.Generator, distance: Array, paths: int) -> Scatterers:
    """Scatterers in a box around the line of sight, which runs along z."""
    count = len(distance)
    width = _log_uniform(rng, 0.12, 1.2, (count, 1, 1))
    across = width * rng.uniform(-1, 1, (count, paths, 2))
    margin = rng.choice([0.05, 0.05, -0.2], (count, 1, 1))
    along = rng.uniform(margin, 1 - margin, (count, paths, 1))
    rcs = _log_uniform(rng, 1, 30, (count, 1)) * (distance[:, None] / 30) ** 2
    rcs = rcs * np.exp(rng.normal(size=(count, paths)) * rng.choice([0, 1], (count, 1)))
    return Scatterers(
        np.concatenate([across, along], -1) * distance[:, None, None],
        rcs,
        rng.uniform(0, 2 * math.pi, (count, paths)),
        direct=paths == 0 or rng.random() < 0.85,
    )


def _street(rng: np.random.Generator, count: int, paths: int) -> Paths:
    """Plane waves near the horizon, in clusters that share an azimuth as ground bounces do."""
    shape = (count, paths)
    directions = []
    cluster = (rng.random(shape) * rng.uniform(0.3, 2, (count, 1)) * paths).astype(int)
    for _ in range(2):
        centres = rng.normal(size=(count, 2 * paths)) * _log_uniform(rng, 0.2, 3, (count, 1))
        azimuth = np.take_along_axis(centres, cluster, 1) + rng.normal(0, 1, (count, 1))
        azimuth += rng.normal(size=shape) * _log_uniform(rng, 0.002, 0.3, (count, 1))
        zenith = rng.normal(math.pi / 2, 0.2, (count, 1))
        zenith = zenith + rng.normal(size=shape) * _log_uniform(rng, 0.04, 0.7, (count, 1))
        directions.append(from_angles(torch.from_numpy(zenith), torch.from_numpy(azimuth)))
    loss_db = rng.random(shape) * rng.uniform(5, 45, (count, 1))
    loss_db[:, :1] = 0
    gains = 10 ** (-loss_db / 20) * np.exp(2j * math.pi * rng.random(shape))
    valid = np.arange(paths) < rng.uniform(0.3, 1.3, (count, 1)) * paths
    return Paths(gains, directions[0], directions[1], valid)
