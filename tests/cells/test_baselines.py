"""Fixed antennas are the baseline of every gain, so their precoders must be near the optimum."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch

import ratorch
from benchmarks.multiuser_reference import uplink_rates
from benchmarks.network_reference import downlink_rates, wmmse
from benchmarks.networks import draw_networks, in_turn
from ratorch import memory
from ratorch.problem.objectives import starts
from tests.cells.helpers import assert_consistent, by_cell, draw_cells
from tests.helpers import random, scenario

CASES = Path(__file__).parents[1] / "data" / "cases"
THOROUGH = {"rotate": "none", "effort": "thorough"}


@pytest.mark.parametrize(("users", "shape", "count"), [(4, [1, 2], 30), (9, [2, 2], 4)])
def test_power_control_reaches_the_best_choice_of_users(users, shape, count):
    keys = {"users.count": users, "tx.shape": shape, "tx.directivity": 1, "noise_dbm": -95}
    scenes = scenario("cells", keys).sample(count).reversed()
    task = ratorch.Task(users, direction="uplink", power_control=True)
    solution = ratorch.solve(scenes, task=task, rotate="none")
    assert_consistent(scenes, solution, users)
    choices = np.array(list(itertools.product([0, 1], repeat=users)))[..., None]
    h, _ = by_cell(scenes, solution, users)
    best = [max(uplink_rates(cell * is_on).sum() for is_on in choices) for cell in h[..., 0]]
    assert (solution.objective[::users].numpy() > np.array(best) - 1e-3).all()


def test_a_thorough_downlink_beats_a_known_precoder():
    scenes = ratorch.Scenario.load(CASES / "two-antenna-users.yaml").read(
        CASES / "two-antenna-users.npz"
    )
    solution = ratorch.solve(scenes, users=4, **THOROUGH)
    assert_consistent(scenes, solution, 4)
    h, _ = by_cell(scenes, solution, 4)
    known = downlink_rates(h, np.load(CASES / "two-antenna-users-precoder.npy")[None]).sum()
    assert solution.objective[0] > known - 1e-3


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_thorough_precoders_are_no_worse_and_end_the_history(backend):
    scenes = draw_cells(16, {"tx.shape": [1, 3]}, snr_db=20)
    normal = ratorch.solve(scenes, users=8, rotate="none", backend=backend)
    thorough = ratorch.solve(scenes, users=8, backend=backend, history=True, **THOROUGH)
    assert_consistent(scenes, thorough, 8)
    assert (thorough.objective >= normal.objective - 1e-9).all()
    torch.testing.assert_close(thorough.history[:, -1], thorough.capacity)


def test_a_thorough_network_reaches_wmmse():
    scenes, serving = draw_networks(3, 1, 2, 5, **{"tx.shape": [1, 2]}), in_turn(2, 5)
    solution = ratorch.solve(scenes, stations=2, users=5, serving=serving, **THOROUGH)
    h, _ = by_cell(scenes, solution, 5)
    serves = np.arange(2)[:, None] == serving
    for start in random(4, 2, 5, 2, 1, dtype=torch.complex128).numpy() / 4:
        peer = downlink_rates(h, wmmse(h, np.ones(5), serves, start, 40)).sum()
        assert solution.objective[0] > peer - 1e-3


def test_blocks_of_starts_and_candidates_change_nothing(monkeypatch):
    scenes = draw_networks(1, 1, 2, 3, **{"rx.pattern": "cosine", "rx.max_zenith_deg": 40})
    options = {"stations": 2, "users": 3, "max_iterations": 1, "method": "ao"}
    expected = ratorch.solve(scenes, **options)
    monkeypatch.setattr(starts, "BLOCK_ENTRIES", 100)
    torch.testing.assert_close(ratorch.solve(scenes, **options).capacity, expected.capacity)


def test_a_network_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 10**8)
    scenes = draw_networks(0, 1, 3, 500)
    with pytest.raises(ratorch.InputError, match="network of 3 stations and 500 users need"):
        ratorch.solve(scenes, stations=3, users=500)


@pytest.mark.slow
@pytest.mark.parametrize("stations", [1, 2])
def test_thorough_precoders_are_found_on_the_device(stations, cuda):
    scenes = draw_networks(0, 1, stations, 2, **{"rx.shape": [1, 2]})
    on_device, on_host = (
        ratorch.solve(batch, stations=stations, users=2, **THOROUGH)
        for batch in (scenes.to("cuda"), scenes)
    )
    torch.testing.assert_close(on_device.objective.cpu(), on_host.objective, rtol=1e-4, atol=0)
