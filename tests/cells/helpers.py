"""Small random cells, and textbook rates in NumPy to check their solutions against."""

import math

import numpy as np
import torch

import ratorch
from ratorch.model import cap
from ratorch.model.seeds import generator
from tests.helpers import random, scenario

GOALS = [
    (direction, objective)
    for direction in ("downlink", "uplink")
    for objective in ("sum-rate", "min-rate", "sum-capacity")
]


def draw_cells(count, changes=None, paths=3, snr_db=10, seed=0):
    """Draw downlink scenes of a 2 x 2 base station, with random plane waves."""
    gains = 1e-5 * 10 ** (snr_db / 20) * random(count, paths, seed=seed, dtype=torch.complex128)
    departure, arrival = cap.sample((2, count, paths), math.radians(80), generator(seed))
    setup = scenario("cells-air", {"tx.shape": [2, 2], "users": None} | (changes or {}))
    return setup.build(ratorch.Paths(gains, departure, arrival))


def in_direction(scenes, direction):
    """Reverse downlink ``scenes`` if ``direction`` is the uplink."""
    return scenes.reversed() if direction == "uplink" else scenes


def solve_cells(scenes, users, direction="downlink", objective="sum-rate", **options):
    """Solve downlink ``scenes`` in ``direction``. Return the scenes as solved, and the solution."""
    scenes = in_direction(scenes, direction)
    solution = ratorch.solve(
        scenes, users=users, direction=direction, objective=objective, **options
    )
    return scenes, solution


def by_cell(scenes, solution, users):
    """Return the channels in units of SNR and the covariances at unit power, cell by cell."""
    h = ratorch.Channel(scenes)(solution.tx, solution.rx, solution.tx_roll, solution.rx_roll)
    h = h * (scenes.power / scenes.noise).sqrt()
    q = solution.covariance / scenes.power
    return (tensor.unflatten(0, (-1, users)).resolve_conj().numpy() for tensor in (h, q))


def log_det(matrix):
    """Compute ``log2 det(I + matrix)``."""
    return np.linalg.slogdet(np.eye(len(matrix)) + matrix).logabsdet / np.log(2)


def rates(h, q, direction, successive):
    """Compute the users' rates in one cell. The last user is decoded first, or encoded last."""
    results = []
    for user in range(len(h)):
        channels = h if direction == "uplink" else [h[user]] * len(h)
        received = [
            channel @ covariance @ channel.conj().T
            for channel, covariance in zip(channels, q, strict=True)
        ]
        before, after = received[:user], received[user + 1 :]
        if not successive:
            interferers = before + after
        elif direction == "uplink":
            interferers = before
        else:
            interferers = after
        interference = sum(interferers, np.zeros_like(received[user]))
        results.append(log_det(interference + received[user]) - log_det(interference))
    return results


def assert_consistent(scenes, solution, users):
    """Check that the solution is feasible, and that it achieves the rates that it reports."""
    direction = solution.settings["direction"]
    successive = solution.settings["objective"] == "sum-capacity"
    h, q = by_cell(scenes, solution, users)
    expected = [rates(*cell, direction, successive) for cell in zip(h, q, strict=True)]
    np.testing.assert_allclose(solution.capacity.view(-1, users), expected, atol=1e-7)

    powers = np.einsum("bknn->bk", q).real
    assert (powers.sum(1) if direction == "downlink" else powers).max() <= 1 + 1e-9
    station = (solution.rx if direction == "uplink" else solution.tx).unflatten(0, (-1, users))
    assert station.eq(station[:, :1]).all()
    for boresights, panel in ((solution.tx, scenes.tx), (solution.rx, scenes.rx)):
        assert (boresights[..., 2] >= math.cos(panel.max_zenith) - 1e-9).all()
