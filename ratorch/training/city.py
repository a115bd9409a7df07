"""Paths like a ray tracer's in a city, from the images of a receiver in walls and the ground."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from ratorch.model.cap import from_angles
from ratorch.model.propagation import Paths

Array = NDArray[np.float64]
_RECEIVER_HEIGHT = 1.5


class _Routes(NamedTuple):
    """The routes of ``[B, R]`` rays in the horizontal plane. Angles are from the line of sight."""

    departure: Array  # [rad]
    arrival: Array  # [rad]
    length: Array  # [m]
    bounces: Array  # off walls


def city_paths(rng: np.random.Generator, count: int, paths: int) -> Paths:
    """Sample up to ``paths`` rays from a mast to a receiver in the street; the strongest is 0 dB.

    Walls are vertical, so a route's length gives its elevation at both ends. Most routes come
    twice: the second time off the ground, leaving almost as the first and arriving from below.
    """
    shape = (count, (paths + 1) // 2)
    distance = 20 * 15 ** rng.random((count, 1))  # log-uniform from 20 to 300 m
    mast_height = rng.uniform(6, 45, (count, 1))
    in_canyon = rng.random((count, 1)) < 0.35
    canyon, square = _canyon_routes(rng, shape, distance), _square_routes(rng, shape, distance)
    routes = _Routes(*(np.where(in_canyon, *pair) for pair in zip(canyon, square, strict=True)))
    length = routes.length
    bearing = rng.uniform(-1, 1, (count, 1)) * rng.choice([0.5, 1.5, math.pi], (count, 1))

    # The last axis holds a route without and with the bounce off the ground.
    drop = np.stack([mast_height - _RECEIVER_HEIGHT, mast_height + _RECEIVER_HEIGHT], -1)
    dip = np.arctan2(drop, length[..., None])
    wall_db = routes.bounces * rng.uniform(2, 11, shape)
    # The ground reflects nearly all at grazing angles, and little near Brewster's.
    ground_db = np.minimum(dip * rng.uniform(15, 70, (count, 1, 1)), 22) * [0, 1]
    gains = 10 ** (-(wall_db[..., None] + ground_db) / 20) / np.hypot(length[..., None], drop)
    valid = np.arange(shape[1]) < rng.uniform(0.1, 1.3, (count, 1)) * shape[1]
    valid = valid[..., None] & (rng.random((*shape, 2)) < [1, 0.75])
    gains = gains * valid / (gains * valid).max((1, 2), keepdims=True, initial=1e-30)

    def flatten(values: NDArray[Any]) -> NDArray[Any]:
        return np.broadcast_to(values, dip.shape).reshape(count, 2 * shape[1])[:, :paths].copy()

    def directions(below_horizon: Array, azimuth: Array) -> torch.Tensor:
        zenith = torch.from_numpy(flatten(math.pi / 2 + below_horizon))
        return from_angles(zenith, torch.from_numpy(flatten(azimuth[..., None])))

    departure = directions(dip, bearing + routes.departure)
    arrival = directions(dip * [-1, 1], bearing + math.pi + routes.arrival)
    phases = np.exp(2j * math.pi * rng.random((count, paths)))
    return Paths(flatten(gains) * phases, departure, arrival, flatten(valid))


def city_poses(rng: np.random.Generator, count: int) -> list[Rotation]:
    """Sample both panels' poses: they face along x, some tilted down, or they face up."""
    poses = []
    for wall_probability in (0.9, 0.25):
        tilt = rng.uniform(0, 0.3, count) * (rng.random(count) < 0.3)
        pitch = (math.pi / 2 + tilt) * (rng.random(count) < wall_probability)
        roll = rng.uniform(0, 2 * math.pi, count) * (rng.random(count) < 0.2)
        poses.append(Rotation.from_euler("YZ", np.stack([pitch, roll], -1)))
    return poses


def _canyon_routes(rng: np.random.Generator, shape: tuple[int, int], along: Array) -> _Routes:
    """Sample the routes between two parallel walls, for ends that are ``along`` metres apart."""
    count, order = shape[0], np.arange(shape[1])
    image = (order + 1) // 2 * (-1) ** order
    width = rng.uniform(10, 40, (count, 1))
    tx_offset, rx_offset = rng.uniform(-0.45, 0.45, (2, count, 1)) * width
    across = image * width + (-1.0) ** image * rx_offset - tx_offset
    departure = np.arctan2(across, along)
    bounces = np.broadcast_to(np.abs(image), shape).astype(float)
    return _Routes(departure, departure * (-1.0) ** image, np.hypot(across, along), bounces)


def _square_routes(rng: np.random.Generator, shape: tuple[int, int], distance: Array) -> _Routes:
    """Sample routes among walls at any angle. They may share their first or their last wall."""
    count, routes = shape
    bounces = rng.integers(1, 4, shape).astype(float)
    bounces[:, :1] *= rng.random((count, 1)) < 0.5
    azimuths = []
    for widest in (2.0, 4.0):
        walls = rng.normal(size=(count, 2 * routes)) * widest * 0.1 ** rng.random((count, 1))
        wall = (rng.random(shape) * rng.uniform(0.4, 2, (count, 1)) * routes).astype(int)
        jitter = rng.normal(size=shape) * 0.2 * 0.05 ** rng.random((count, 1))
        azimuths.append((np.take_along_axis(walls, wall, 1) + jitter) * (bounces > 0))
    departure, arrival = azimuths
    length = distance * (1 + bounces * rng.exponential(0.3, shape))
    return _Routes(departure, arrival, length, bounces)
