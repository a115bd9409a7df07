"""Training scenes drawn from wide ranges, so that one network serves many set-ups."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)
from scipy.spatial.transform import Rotation

from ratorch.errors import InputError
from ratorch.io.scenarios.schema import Schema, Since
from ratorch.model.cap import from_angles
from ratorch.model.link import RX, TX
from ratorch.model.panel import Panel, facing, planar_array
from ratorch.model.pattern import CosinePattern
from ratorch.model.propagation import Paths, Scatterers
from ratorch.model.scenes import Scenes
from ratorch.training.city import city_paths, city_poses

Array = NDArray[np.float64]
_Angle = Annotated[float, Field(ge=0, le=180)]
_WAVELENGTH = 0.0857
# 2.4, 3.5, 6 and 28 GHz.
_WAVELENGTHS = (0.125, _WAVELENGTH, 0.05, 0.0107)
_DISTANCE_M, _OFF_AXIS_DEG = (8.0, 100.0), (0.0, 70.0)


class Synthetic(Schema):
    """Ranges of scenes. A batch shares its arrays, patterns and caps; all else varies by scene.

    Each list is sampled uniformly, so an entry given twice comes twice as often.
    ``snr_db`` is that of the direct ray or the strongest path between isotropic antennas.

    Attributes:
        kind: ``scatterers`` around the line of sight; ``paths`` in clusters near the horizon;
            ``anywhere``, scatterers around two panels at any angle; or ``city``, rays from a mast
            off walls and the ground.
        counts: Of scatterers or paths.
        distance_m: For ``anywhere``, the range of the distance between the panels.
        off_axis_deg: For ``anywhere``, that of the receiver's angle from the transmitter's normal.
        direct_ray: For ``anywhere``, the share of batches that have one.
    """

    kind: Literal["scatterers", "paths", "anywhere", "city"]
    shapes: list[tuple[PositiveInt, PositiveInt]] = Field(min_length=1)
    counts: list[NonNegativeInt] = Field(min_length=1)
    directivities: list[NonNegativeFloat] = Field(min_length=1)
    max_zeniths_deg: list[Annotated[float, Field(ge=0, le=90)]] = Field(min_length=1)
    snr_db: tuple[float, float]
    distance_m: Annotated[tuple[PositiveFloat, PositiveFloat] | None, Since(2)] = None
    off_axis_deg: Annotated[tuple[_Angle, _Angle] | None, Since(2)] = None
    direct_ray: Annotated[Annotated[float, Field(ge=0, le=1)] | None, Since(2)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("distance_m", "off_axis_deg", "direct_ray"):
            value = getattr(self, key)
            if value is not None and self.kind != "anywhere":
                raise InputError(f"{key} needs the kind anywhere")
            if isinstance(value, tuple) and value[0] > value[1]:
                raise InputError(f"{key} must be [lowest, highest], not {[*value]}")
        return self

    def _later_keys(self) -> dict[str, int | None]:
        return super()._later_keys() | ({"kind": 2} if self.kind in ("anywhere", "city") else {})

    def sample(self, count: int, seed: int) -> Scenes:
        """Sample ``count`` scenes that depend on ``seed`` alone."""
        rng = np.random.default_rng(seed)
        paths = int(rng.choice(self.counts))
        snr = 10 ** (rng.uniform(*self.snr_db, count) / 10)
        if self.kind == "anywhere":
            return self._sample_anywhere(rng, paths, snr)
        # A shape, a directivity and a cap for each panel. The receiver mostly has the same ones.
        lists: tuple[list[Any], ...] = (self.shapes, self.directivities, self.max_zeniths_deg)
        tx_indices = [rng.integers(len(options)) for options in lists]
        rx_indices = [
            index if rng.random() < 0.7 else rng.integers(len(options))
            for index, options in zip(tx_indices, lists, strict=True)
        ]
        spacing = _WAVELENGTH * rng.choice([0.5, 0.5, 0.5, 0.5, 0.7, 1.0])

        def panel(indices: list[np.int64], position: Array, pose: Rotation) -> Panel:
            shape, directivity, max_zenith = indices
            return Panel(
                planar_array(self.shapes[shape], spacing),
                position,
                pose.as_matrix(),
                CosinePattern(self.directivities[directivity]),
                math.radians(self.max_zeniths_deg[max_zenith]),
            )

        propagation: Scatterers | Paths
        rx_position = np.zeros((count, 3))
        if self.kind == "scatterers":
            rx_position[:, 2] = _log_uniform(rng, 12, 80, count)
            propagation = _scatterers_along_axis(rng, rx_position[:, 2], paths)
            # The transmit power makes up for the free-space loss.
            snr *= (4 * math.pi * rx_position[:, 2] / _WAVELENGTH) ** 2
            poses = [_random_pose(rng, np.zeros(count) + pitch) for pitch in (0, math.pi)]
        elif self.kind == "city":
            propagation = city_paths(rng, count, paths)
            poses = city_poses(rng, count)
        else:
            propagation = _clustered_paths(rng, count, paths)
            # Panels on walls, facing +x, and on roofs.
            pitches = [math.pi / 2 * (rng.random(count) < wall) for wall in (0.75, 0.3)]
            poses = [_random_pose(rng, pitch) for pitch in pitches]
        tx = panel(tx_indices, np.zeros(3), poses[TX])
        rx = panel(rx_indices, rx_position, poses[RX])
        return Scenes(tx, rx, propagation, wavelength=_WAVELENGTH, power=snr, noise=1.0)

    def _sample_anywhere(self, rng: np.random.Generator, paths: int, snr: Array) -> Scenes:
        """Sample two independent panels. The receiver faces the transmitter only roughly."""
        count, wavelength = len(snr), float(rng.choice(_WAVELENGTHS))
        nearest, farthest = self.distance_m or _DISTANCE_M
        least, most = self.off_axis_deg or _OFF_AXIS_DEG
        distance = _log_uniform(rng, nearest, farthest, count)
        zenith = np.radians(rng.uniform(least, most, count))
        azimuth = rng.uniform(0, 2 * math.pi, count)
        bearing = from_angles(torch.from_numpy(zenith), torch.from_numpy(azimuth)).numpy()
        rx_position = bearing * distance[:, None]

        def panel(position: Array, rotation: Any) -> Panel:
            shape = self.shapes[rng.integers(len(self.shapes))]
            return Panel(
                planar_array(shape, wavelength * rng.choice([0.5, 0.5, 0.5, 1.0, 2.0])),
                position,
                rotation,
                CosinePattern(float(rng.choice(self.directivities))),
                math.radians(rng.choice(self.max_zeniths_deg)),
            )

        tx = panel(np.zeros(3), np.eye(3))
        rx = panel(rx_position, facing(rng.normal(-bearing, 0.3)))
        direct = rng.random() < (1 if self.direct_ray is None else self.direct_ray)
        propagation = _scatterers_around_panels(rng, rx_position, paths, direct or paths == 0)
        power = snr * (4 * math.pi * distance / wavelength) ** 2
        return Scenes(tx, rx, propagation, wavelength=wavelength, power=power, noise=1.0)


def _log_uniform(
    rng: np.random.Generator, low: float, high: float, size: int | tuple[int, ...]
) -> Array:
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def _random_pose(rng: np.random.Generator, pitch: NDArray[Any]) -> Rotation:
    """Pitch panels about y, roll half of them, and perturb each pose at random."""
    count = len(pitch)
    perturbation = rng.normal(size=(count, 3)) * rng.choice([0.02, 0.2, 0.5], (count, 1))
    roll = rng.uniform(0, 2 * math.pi, count) * rng.integers(2, size=count)
    return Rotation.from_rotvec(perturbation) * Rotation.from_euler(
        "YZ", np.stack([pitch, roll], -1)
    )


def _scatterers_along_axis(rng: np.random.Generator, distance: Array, paths: int) -> Scatterers:
    """Sample scatterers in a box around the line of sight, which runs along z."""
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


def _scatterers_around_panels(
    rng: np.random.Generator, rx_position: Array, paths: int, direct: bool
) -> Scatterers:
    """Sample scatterers in a box around both panels, which is at least a room's size."""
    shape, distance = (len(rx_position), paths), np.linalg.norm(rx_position, axis=-1, keepdims=True)
    margin = np.maximum(distance, 5)
    low = np.minimum(rx_position, 0) - margin * [0.6, 0.6, 0]
    high = np.maximum(rx_position, 0) + margin * [0.6, 0.6, 0.2]
    points = rng.uniform(low[:, None], high[:, None], (*shape, 3))
    rcs = _log_uniform(rng, 2, 15, (len(rx_position), 1))
    return Scatterers(points, rcs, rng.uniform(0, 2 * math.pi, shape), direct=bool(direct))


def _clustered_paths(rng: np.random.Generator, count: int, paths: int) -> Paths:
    """Sample plane waves near the horizon, in clusters that each share an azimuth."""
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
