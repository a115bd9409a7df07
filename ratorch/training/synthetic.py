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
from ratorch.model.layout import Layout
from ratorch.model.link import RX, TX
from ratorch.model.panel import Panel, facing, planar_array
from ratorch.model.pattern import CosinePattern, IsotropicPattern
from ratorch.model.propagation import Paths, Scatterers
from ratorch.model.scenes import Scenes
from ratorch.training.city import city_paths, city_poses

Array = NDArray[np.float64]
_Angle = Annotated[float, Field(ge=0, le=180)]
_Counts = Annotated[list[PositiveInt], Field(min_length=1)]
_Shapes = Annotated[list[tuple[PositiveInt, PositiveInt]], Field(min_length=1)]
# The keys that only some kinds have.
_KINDS_OF_KEYS = {
    "distance_m": ("anywhere",),
    "off_axis_deg": ("anywhere",),
    "direct_ray": ("anywhere", "cells"),
    "users": ("cells",),
    "stations": ("cells",),
    "user_shapes": ("cells",),
}
_WAVELENGTH = 0.0857
# 2.4, 3.5, 6 and 28 GHz.
_WAVELENGTHS = (0.125, _WAVELENGTH, 0.05, 0.0107)
_DISTANCE_M, _OFF_AXIS_DEG = (8.0, 100.0), (0.0, 70.0)
_CELL_SIZE_M = 100.0


class Synthetic(Schema):
    """Ranges of scenes. A batch shares its arrays, patterns and caps; all else varies by scene.

    Each list is sampled uniformly, so an entry given twice comes twice as often.
    ``snr_db`` is that of the direct ray or the strongest path between isotropic antennas.

    Attributes:
        kind: ``scatterers`` around the line of sight; ``paths`` in clusters near the horizon;
            ``anywhere``, scatterers around two panels at any angle; ``city``, rays from a mast
            off walls and the ground; or ``cells``, users and scatterers in a box. Half of the
            batches of cells are uplinks.
        counts: Of scatterers or paths.
        distance_m: For ``anywhere``, the range of the distance between the panels.
        off_axis_deg: For ``anywhere``, that of the receiver's angle from the transmitter's normal.
        direct_ray: For ``anywhere`` and ``cells``, the share of batches that have one.
        users: For ``cells``, their numbers.
        stations: For ``cells``, their numbers. Several stand around the users.
        user_shapes: For ``cells``, those of users whose antennas turn. By default, a user has one
            isotropic antenna.
    """

    kind: Literal["scatterers", "paths", "anywhere", "city", "cells"]
    shapes: _Shapes
    counts: list[NonNegativeInt] = Field(min_length=1)
    directivities: list[NonNegativeFloat] = Field(min_length=1)
    max_zeniths_deg: list[Annotated[float, Field(ge=0, le=90)]] = Field(min_length=1)
    snr_db: tuple[float, float]
    distance_m: Annotated[tuple[PositiveFloat, PositiveFloat] | None, Since(2)] = None
    off_axis_deg: Annotated[tuple[_Angle, _Angle] | None, Since(2)] = None
    direct_ray: Annotated[Annotated[float, Field(ge=0, le=1)] | None, Since(2)] = None
    users: Annotated[_Counts | None, Since(4)] = None
    stations: Annotated[_Counts | None, Since(4)] = None
    user_shapes: Annotated[_Shapes | None, Since(4)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "cells" and not self.users:
            raise InputError("the kind cells needs users, a list of their numbers")
        for key, kinds in _KINDS_OF_KEYS.items():
            value = getattr(self, key)
            if value is not None and self.kind not in kinds:
                raise InputError(f"{key} needs the kind {' or '.join(kinds)}")
            if isinstance(value, tuple) and value[0] > value[1]:
                raise InputError(f"{key} must be [lowest, highest], not {[*value]}")
        return self

    def _later_keys(self) -> dict[str, int | None]:
        return super()._later_keys() | ({"kind": 2} if self.kind in ("anywhere", "city") else {})

    def sample(self, count: int, seed: int) -> Scenes:
        """Sample ``count`` scenes or cells that depend on ``seed`` alone."""
        rng = np.random.default_rng(seed)
        paths = int(rng.choice(self.counts))
        snr = 10 ** (rng.uniform(*self.snr_db, count) / 10)
        if self.kind == "anywhere":
            return self._sample_anywhere(rng, paths, snr)
        if self.kind == "cells":
            return self._sample_cells(rng, paths, snr)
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

        tx = self._panel(rng, self.shapes, wavelength, np.zeros(3), np.eye(3))
        rotation = facing(rng.normal(-bearing, 0.3))
        rx = self._panel(rng, self.shapes, wavelength, rx_position, rotation)
        direct = rng.random() < (1 if self.direct_ray is None else self.direct_ray)
        propagation = _scatterers_around_panels(rng, rx_position, paths, direct or paths == 0)
        power = snr * (4 * math.pi * distance / wavelength) ** 2
        return Scenes(tx, rx, propagation, wavelength=wavelength, power=power, noise=1.0)

    def _sample_cells(self, rng: np.random.Generator, paths: int, snr: Array) -> Scenes:
        """Sample users in a box: in front of one station, or on the ground between several."""
        count, wavelength = len(snr), float(rng.choice(_WAVELENGTHS))
        layout = Layout(int(rng.choice(self.users or 1)), int(rng.choice(self.stations or [1])))
        # Half of the box's sides, and its centre, in units of the distance at which snr applies.
        half = _log_uniform(rng, 0.4, 1.6, (count, 1, 1)) * np.array([1.0, 1, 0])
        centre = np.zeros((count, 1, 3))
        tx_rotation: Any = np.eye(3)
        if layout.stations == 1:
            half[..., 1] *= rng.choice([1, 1, 1, 0.15], (count, 1))
            half[..., 2] = rng.uniform(0.1, 0.35, (count, 1))
            centre = rng.normal(size=centre.shape) * [0.15, 0.15, 0] + [0, 0, 0.6]
            stations = np.zeros((count, 1, 3))
        else:
            turns = np.arange(layout.stations) + rng.normal(0, 0.15, (count, layout.stations))
            angles = 2 * math.pi * turns / layout.stations
            heights = rng.uniform(0.1, 0.4, angles.shape)
            stations = 1.4 * half[..., :1] * np.stack([np.cos(angles), np.sin(angles), heights], -1)
            tx_rotation = facing(-stations.repeat(layout.users, 1).reshape(-1, 3), [0, 0, 1])
        users = centre + half * rng.uniform(-1, 1, (count, layout.users, 3))
        points = centre + (half + np.array([0, 0, 0.1])) * rng.uniform(-1, 1, (count, paths, 3))

        def of_scenes(by_link: Array) -> Array:
            shape = (count, layout.stations, layout.users, *by_link.shape[3:])
            return np.broadcast_to(by_link, shape).reshape(count * layout.links, *shape[3:]).copy()

        tx_position = _CELL_SIZE_M * of_scenes(stations[:, :, None])
        rx_position = _CELL_SIZE_M * of_scenes(users[:, None])
        tx = self._panel(rng, self.shapes, wavelength, tx_position, tx_rotation)
        rx = Panel(np.zeros((1, 3)), rx_position, pattern=IsotropicPattern(), max_zenith=0)
        if self.user_shapes:
            normals = rng.normal(stations[:, :1] - users, 0.3)
            rx_rotation = facing(of_scenes(normals[:, None]))
            rx = self._panel(rng, self.user_shapes, wavelength, rx_position, rx_rotation)
        propagation = Scatterers(
            _CELL_SIZE_M * of_scenes(points[:, None, None]),
            of_scenes(_log_uniform(rng, 1, 1000, (count, 1, 1, 1))),
            of_scenes(rng.uniform(0, 2 * math.pi, (count, 1, 1, paths))),
            direct=paths == 0 or rng.random() < (1 if self.direct_ray is None else self.direct_ray),
        )
        power = snr.repeat(layout.links) * (4 * math.pi * _CELL_SIZE_M / wavelength) ** 2
        scenes = Scenes(tx, rx, propagation, wavelength=wavelength, power=power, noise=1.0)
        scenes.layout = layout
        return scenes if rng.random() < 0.5 else scenes.reversed()

    def _panel(
        self, rng: np.random.Generator, shapes: Any, wavelength: float, position: Array, pose: Any
    ) -> Panel:
        """Sample one of ``shapes``, a spacing, a pattern and a cap."""
        shape = shapes[rng.integers(len(shapes))]
        return Panel(
            planar_array(shape, wavelength * rng.choice([0.5, 0.5, 0.5, 1.0, 2.0])),
            position,
            pose,
            CosinePattern(float(rng.choice(self.directivities))),
            math.radians(rng.choice(self.max_zeniths_deg)),
        )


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
