"""Cells with a high SNR, many or very unequal users, or a pattern with a sharp edge."""

from itertools import combinations

import numpy as np
import pytest
import torch

import ratorch
from ratorch import solve
from tests.cells.helpers import by_cell, draw_cells, rates, solve_cells
from tests.helpers import random


def nats(columns):
    return np.log1p(np.linalg.svd(np.hstack(columns), compute_uv=False) ** 2).sum()


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_rates_of_larger_users_keep_their_digits_at_100_db(direction):
    scenes = draw_cells(4, {"rx.shape": [2, 2]}, paths=2, snr_db=70)
    scenes, solution = solve_cells(scenes, 2, direction, rotate="none")
    h, q = by_cell(scenes, solution, 2)
    values, vectors = np.linalg.eigh(q)
    precoders = vectors * np.sqrt(values.clip(0))[..., None, :]
    for cell, user in np.ndindex(2, 2):
        received = [
            h[cell, k if direction == "uplink" else user] @ precoders[cell, k] for k in (0, 1)
        ]
        rate = (nats(received) - nats([received[1 - user]])) / np.log(2)
        assert solution.capacity[2 * cell + user].item() == pytest.approx(rate, abs=1e-4)


def zero_forcing(h):
    """The sum rate of the best set of users, whose channels are the rows."""
    best = 0
    for size in range(1, min(h.shape) + 1):
        for rows in map(np.array, combinations(h, size)):
            floors = np.linalg.inv(rows @ rows.conj().T).diagonal().real
            if (level := (1 + floors.sum()) / size) > floors.max():
                best = max(best, np.log2(level / floors).sum())
    return best


@pytest.mark.parametrize(("users", "shape"), [(3, [1, 2]), (7, [2, 2])])
def test_fixed_antennas_serve_the_users_that_zero_forcing_would(users, shape, backend):
    scenes = draw_cells(12 * users, {"tx.shape": shape, "tx.directivity": 1}, paths=6, snr_db=20)
    solution = solve(scenes, users=users, rotate="none", backend=backend)
    best = [zero_forcing(h[:, 0]) for h in next(by_cell(scenes, solution, users))]
    assert (solution.objective[::users].numpy() > 0.99 * np.array(best)).all()


def test_larger_users_share_the_streams():
    scenes = draw_cells(12, {"rx.shape": [2, 2], "tx.directivity": 1}, paths=6, snr_db=10)
    solution = solve(scenes, users=2, rotate="none")
    for h, found in zip(next(by_cell(scenes, solution, 2)), solution.objective[::2], strict=True):
        modes = np.linalg.svd(h)[2]
        for first in range(5):
            beams = np.linalg.inv(np.vstack([modes[0, :first], modes[1, : 4 - first]]))
            beams = np.split(beams / np.linalg.norm(beams, axis=0) / 2, [first], 1)
            assert found >= sum(rates(h, [b @ b.conj().T for b in beams], "downlink", False))


@pytest.mark.parametrize("objective", ["sum-rate", "min-rate"])
@pytest.mark.parametrize(("cap_deg", "users"), [(80, 2), (30, 5)])
def test_flat_beams_and_unequal_users_end_above_fixed_antennas(objective, cap_deg, users):
    scenes = draw_cells(64 * users, {"tx.directivity": 0, "tx.max_zenith_deg": cap_deg}, 1, -10)
    scenes = scenes.replace(noise=scenes.noise * 10 ** (3 * random(len(scenes)).tanh()))
    found, fixed = (
        solve(scenes, users=users, objective=objective, rotate=rotate).objective
        for rotate in ("both", "none")
    )
    assert (found >= 0.99 * fixed).all()


def test_nulls_too_deep_for_single_precision_give_a_warning():
    scenes = draw_cells(2, snr_db=50).to(torch.float32)
    with pytest.warns(ratorch.InputWarning, match="complex64"):
        solve(scenes, users=2, rotate="none")
