"""Paths like a ray tracer's in a city, from the images of a receiver in walls and the ground."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from ratorch.model.cap import from_angles
from ratorch.model.propagation import Paths

Array = NDArray[np.float64]
_RECEIVER_HEIGHT = 1.5


def city_paths(rng: np.random.Generator, count: int, paths: int) -> Paths:
    """Up to ``paths`` rays from a mast to a receiver in the street. The strongest has gain one.

    Walls are vertical, so a route's length gives its elevation at both ends. Most routes come
    twice: the second time off the ground, leaving almost as the first and arriving from below.
    """
    shape = (count, (paths + 1) // 2)
    distance, mast = 20 * 15 ** rng.random((count, 1)), rng.uniform(6, 45, (count, 1))
    in_canyon = rng.random((count, 1)) < 0.35
    routes = zip(_canyon(rng, shape, distance), _squares(rng, shape, distance), strict=True)
    leaving, arriving, length, bounces = (np.where(in_canyon, *pair) for pair in routes)
    bearing = rng.uniform(-1, 1, (count, 1)) * rng.choice([0.5, 1.5, math.pi], (count, 1))
    turn = bearing + math.pi

    drop = np.stack([mast - _RECEIVER_HEIGHT, mast + _RECEIVER_HEIGHT], -1)
    dip = np.arctan2(drop, length[..., None])
    wall_db = bounces * rng.uniform(2, 11, shape)
    # The ground reflects nearly all at grazing angles, and little near Brewster's.
    ground_db = np.minimum(dip * rng.uniform(15, 70, (count, 1, 1)), 22) * [0, 1]
    gains = 10 ** (-(wall_db[..., None] + ground_db) / 20) / np.hypot(length[..., None], drop)
    valid = np.arange(shape[1]) < rng.uniform(0.1, 1.3, (count, 1)) * shape[1]
    valid = valid[..., None] & (rng.random((*shape, 2)) < [1, 0.75])
    gains = gains * valid / (gains * valid).max((1, 2), keepdims=True, initial=1e-30)

    def listed(values: NDArray[Any]) -> NDArray[Any]:
        return np.broadcast_to(values, dip.shape).reshape(count, 2 * shape[1])[:, :paths].copy()

    departure, arrival = (
        from_angles(*(torch.from_numpy(listed(angle)) for angle in (math.pi / 2 + down, azimuth)))
        for down, azimuth in (
            (dip, (bearing + leaving)[..., None]),
            (dip * [-1, 1], (turn + arriving)[..., None]),
        )
    )
    phases = np.exp(2j * math.pi * rng.random((count, paths)))
    return Paths(listed(gains) * phases, departure, arrival, listed(valid))


def city_poses(rng: np.random.Generator, count: int) -> list[Rotation]:
    """Panels that face along x, some tilted down, or face up. Most have level edges."""
    poses = []
    for on_wall in (0.9, 0.25):
        tilt = rng.uniform(0, 0.3, count) * (rng.random(count) < 0.3)
        pitch = (math.pi / 2 + tilt) * (rng.random(count) < on_wall)
        roll = rng.uniform(0, 2 * math.pi, count) * (rng.random(count) < 0.2)
        poses.append(Rotation.from_euler("YZ", np.stack([pitch, roll], -1)))
    return poses


def _canyon(rng: np.random.Generator, shape: tuple[int, int], along: Array) -> list[Array]:
    """Azimuths at both ends, lengths and bounces of the routes between two parallel walls."""
    count, order = shape[0], np.arange(shape[1])
    image = (order + 1) // 2 * (-1) ** order
    width = rng.uniform(10, 40, (count, 1))
    here, there = rng.uniform(-0.45, 0.45, (2, count, 1)) * width
    across = image * width + (-1.0) ** image * there - here
    leaving = np.arctan2(across, along)
    bounces = np.broadcast_to(np.abs(image), shape).astype(float)
    return [leaving, leaving * (-1.0) ** image, np.hypot(across, along), bounces]


def _squares(rng: np.random.Generator, shape: tuple[int, int], distance: Array) -> list[Array]:
    """The same among walls at any angle, where routes may share their first or their last wall."""
    count, routes = shape
    bounces = rng.integers(1, 4, shape).astype(float)
    bounces[:, :1] *= rng.random((count, 1)) < 0.5
    azimuths = []
    for widest in (2.0, 4.0):
        walls = rng.normal(size=(count, 2 * routes)) * widest * 0.1 ** rng.random((count, 1))
        wall = (rng.random(shape) * rng.uniform(0.4, 2, (count, 1)) * routes).astype(int)
        jitter = rng.normal(size=shape) * 0.2 * 0.05 ** rng.random((count, 1))
        azimuths.append((np.take_along_axis(walls, wall, 1) + jitter) * (bounces > 0))
    return [*azimuths, distance * (1 + bounces * rng.exponential(0.3, shape)), bounces]
