"""Random set-ups. The search is tuned on seeds below 1000; the benchmarks use those from 1000."""

import math
import random
import warnings
from collections.abc import Callable
from typing import Any

import torch

import ratorch

FIRST_TEST_SEED = 1000
_SHAPES = ([1, 4], [2, 2], [2, 3], [3, 3], [1, 8], [2, 4], [4, 4], [4, 4], [1, 16], [5, 5], [6, 6])
# What each kind of link changes, given a source of random numbers.
_KINDS: dict[str, Callable[[random.Random], dict[str, Any]]] = {
    "mixed": lambda draw: {},
    "near": lambda draw: {"distance": draw.uniform(0.6, 3), "scatterers": draw.choice([0, 1, 3])},
    "pencil": lambda draw: {"directivity": draw.choice([30, 60, 100])},
    "broad": lambda draw: {"directivity": draw.choice([0.2, 0.5, 0.75, 1])},
    "rich": lambda draw: {"scatterers": draw.choice([30, 64, 128])},
    "behind": lambda draw: {"off_axis_deg": draw.uniform(85, 130)},
    "blocked": lambda draw: {"direct_ray": False},
    "weak": lambda draw: {"power_dbm": draw.uniform(-50, -20)},
}


def draw_links(seed: int, count: int = 4, **fixed: Any) -> tuple[str, ratorch.Scenes]:
    """Draw a set-up of one of eight kinds, and return its kind and ``count`` of its scenes."""
    draw, kind = random.Random(seed), list(_KINDS)[seed % len(_KINDS)]
    settings = {
        "distance": draw.uniform(8, 60),
        "off_axis_deg": draw.uniform(0, 55),
        "scatterers": draw.choice([2, 3, 4, 6, 8, 12, 16]),
        "directivity": draw.choice([1, 1.5, 2, 3, 4, 8, 12, 20]),
        "max_zenith_deg": draw.choice([20, 30, 45, 60, 75, 90]),
        "power_dbm": draw.uniform(-5, 30),
        "direct_ray": True,
    }
    scenario = _link_scenario(draw, **(settings | _KINDS[kind](draw) | fixed))
    with warnings.catch_warnings(action="ignore", category=ratorch.InputWarning):
        return kind, scenario.sample(count, seed=seed)


def draw_sharp_links(seed: int, directivity: float, count: int = 8) -> ratorch.Scenes:
    """Draw links whose patterns end sharply, with caps wide enough to put a path at that edge."""
    cap = random.Random(-seed).choice([75, 90])
    return draw_links(seed * len(_KINDS), count, directivity=directivity, max_zenith_deg=cap)[1]


def draw_overloaded_cells(seed: int, count: int = 8) -> tuple[ratorch.Scenes, int]:
    """Draw uplink cells with more users than antennas, and return them with the number of users."""
    draw = random.Random(seed)
    shape = draw.choice([[1, 2], [1, 3], [2, 2], [2, 2], [2, 3], [2, 4]])
    users = math.prod(shape) + draw.choice([1, 2, 3])
    keys = {
        "tx.shape": shape,
        "tx.directivity": draw.choice([1, 2, 4, 8]),
        "tx.max_zenith_deg": draw.choice([45, 60, 90]),
        "power_dbm": draw.uniform(5, 30),
        "users.count": users,
    }
    cells = ratorch.Scenario.load("cells").with_values(keys).sample(count, seed=seed)
    return cells.reversed(), users


def _link_scenario(
    draw: random.Random,
    distance: float,
    off_axis_deg: float,
    scatterers: int,
    directivity: float,
    max_zenith_deg: float,
    power_dbm: float,
    direct_ray: bool,
) -> ratorch.Scenario:
    zenith, azimuth = math.radians(off_axis_deg), draw.uniform(0, 2 * math.pi)
    direction = torch.tensor(
        [
            math.sin(zenith) * math.cos(azimuth),
            math.sin(zenith) * math.sin(azimuth),
            math.cos(zenith),
        ]
    )
    normal = torch.tensor([draw.gauss(0, 0.3) for _ in range(3)]) - direction
    position, margin = distance * direction, max(0.6 * distance, 3)
    low = position.clamp_max(0) - torch.tensor([margin, margin, 0])
    high = position.clamp_min(0) + torch.tensor([margin, margin, 0.3 * margin])
    panel = {
        "directivity": directivity,
        "max_zenith_deg": max_zenith_deg,
        "spacing_wavelengths": draw.choice([0.5, 0.5, 1, 2]),
    }
    return ratorch.Scenario(
        frequency_hz=draw.choice([2.4e9, 3.5e9, 6e9, 28e9]),
        noise_dbm=-80,
        power_dbm=power_dbm,
        direct_ray=direct_ray,
        tx=panel | {"shape": draw.choice(_SHAPES)},
        rx=panel
        | {
            "shape": draw.choice(_SHAPES),
            "position_m": position.tolist(),
            "normal": normal.tolist(),
        },
        scatterers={
            "count": scatterers,
            "rcs_m2": 5,
            "low_m": low.tolist(),
            "high_m": high.tolist(),
        },
    )
