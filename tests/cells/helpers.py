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


def drawn(count, changes=None, paths=3, snr_db=10, seed=0):
    """Downlink scenes of a 2 x 2 base station, with random plane waves."""
    gains = 1e-5 * 10 ** (snr_db / 20) * random(count, paths, seed=seed, dtype=torch.complex128)
    departure, arrival = cap.sample((2, count, paths), math.radians(80), generator(seed))
    setup = scenario("cells-air", {"tx.shape": [2, 2], "users": None} | (changes or {}))
    return setup.build(ratorch.Paths(gains, departure, arrival))


def facing(scenes, direction):
    return scenes.reversed() if direction == "uplink" else scenes


def solved(scenes, users, direction="downlink", objective="sum-rate", **options):
    """Downlink scenes turned to ``direction``, and their solution."""
    scenes = facing(scenes, direction)
    goal = {"users": users, "direction": direction, "objective": objective}
    return scenes, ratorch.solve(scenes, **goal, **options)


def by_cell(scenes, solution, users):
    """Channels in units of SNR, and covariances in units of the power, in NumPy."""
    h = ratorch.Channel(scenes)(solution.tx, solution.rx, solution.tx_roll, solution.rx_roll)
    h, q = h * (scenes.power / scenes.noise).sqrt(), solution.covariance / scenes.power
    return (own.unflatten(0, (-1, users)).resolve_conj().numpy() for own in (h, q))


def log_det(matrix):
    return np.linalg.slogdet(np.eye(len(matrix)) + matrix)[1] / np.log(2)


def rates(h, q, direction, successive):
    """One cell's, by the textbook. The last user is decoded first, or encoded last."""
    found = []
    for k in range(len(h)):
        routes = h if direction == "uplink" else [h[k]] * len(h)
        heard = [route @ sent @ route.conj().T for route, sent in zip(routes, q, strict=True)]
        before, after = heard[:k], heard[k + 1 :]
        others = (before if direction == "uplink" else after) if successive else before + after
        noise = sum(others, 0 * heard[k])
        found.append(log_det(noise + heard[k]) - log_det(noise))
    return found


def assert_sound(scenes, solution, users):
    """The rates are those of the boresights and covariances, and those keep their limits."""
    direction, objective = (solution.settings[key] for key in ("direction", "objective"))
    h, q = by_cell(scenes, solution, users)
    found = [
        rates(*cell, direction, objective == "sum-capacity") for cell in zip(h, q, strict=True)
    ]
    np.testing.assert_allclose(solution.capacity.view(-1, users), found, atol=1e-7)
    spent = np.einsum("bknn->bk", q).real
    assert (spent.sum(1) if direction == "downlink" else spent).max() <= 1 + 1e-9
    base = (solution.rx if direction == "uplink" else solution.tx).unflatten(0, (-1, users))
    assert base.eq(base[:, :1]).all()
    for boresights, panel in ((solution.tx, scenes.tx), (solution.rx, scenes.rx)):
        assert (boresights[..., 2] >= math.cos(panel.max_zenith) - 1e-9).all()
