"""Mean capacity on the benchmark sets, against the published method and the best known."""

import numpy as np
import pytest
import torch

from benchmarks import polarised, sets
from ratorch import Scenes, solve
from tests.helpers import assert_consistent, scenario


@pytest.mark.parametrize(
    ("name", "share"), [("paper", 0.9999), ("directive", 0.995), ("narrow", 0.99)]
)
def test_ao_reaches_the_published_method(name, share):
    scenes, expected = sets.load(name)
    assert solve(scenes, "ao", "upright").capacity.mean() >= share * expected["ao_capacity"].mean()


@pytest.mark.parametrize("name", sets.SCENARIOS)
def test_the_default_nears_the_best_known(name):
    scenes, expected = sets.load(name)
    solution = solve(scenes)
    assert_consistent(scenes, solution)
    capacity, best = solution.capacity.cpu().numpy(), expected["best_capacity"]
    assert capacity.mean() >= (0.9999 if name == "paper" else 0.997) * best.mean()
    assert (capacity[best > 1] > 0.95 * best[best > 1]).all()


@pytest.mark.parametrize("name", sets.SCENARIOS)
def test_the_default_nears_the_best_known_on_torch(name):
    scenes, expected = sets.load(name)
    solution = solve(scenes[:12], backend="torch")
    assert_consistent(scenes[:12], solution)
    capacity, best = solution.capacity.numpy(), expected["best_capacity"][:12]
    assert capacity.mean() >= (0.9999 if name == "paper" else 0.985) * best.mean()
    assert (capacity[best > 1] > 0.95 * best[best > 1]).all()


@pytest.mark.parametrize(
    "name", ["paper", *(pytest.param(n, marks=pytest.mark.slow) for n in ("directive", "canyon"))]
)
def test_ao_on_torch_reaches_the_published_method(name):
    scenes, expected = sets.load(name)
    found = solve(scenes[:32], "ao", "upright", backend="torch").capacity.mean()
    assert found >= 0.99 * expected["ao_capacity"][:32].mean()


@pytest.mark.parametrize("name", sets.SCENARIOS)
def test_thorough_reaches_the_best_known(name):
    scenes, expected = sets.load(name)
    share = 0.99999 if name == "paper" else 0.9995
    found = solve(scenes[:64], effort="thorough").capacity.mean()
    assert found >= share * expected["best_capacity"][:64].mean()


@pytest.mark.parametrize("name", polarised.SET_UPS)
def test_the_default_nears_the_best_known_with_polarisation(name):
    scenes, best = polarised.load(name)
    solution = solve(scenes)
    assert_consistent(scenes, solution)
    assert solution.settings["backend"] == "compiled"
    assert solution.capacity.mean() >= 0.99 * best.mean()


def test_the_default_holds_far_from_the_five_sets():
    shares = []
    for set_up in sets.load_wide():
        solution = solve(set_up.scenes)
        assert_consistent(set_up.scenes, solution)
        assert solution.capacity.mean() >= 0.998 * set_up.ao.mean()
        shares.append(solution.capacity.mean().item() / set_up.best.mean())
    assert np.mean(shares) >= 0.999
    assert min(shares) >= 0.98


@pytest.mark.slow
def test_the_search_goes_on_when_starts_agree_on_a_pattern_with_a_sharp_edge():
    scenes = scenario(shape=[1, 8], directivity=0.2, max_zenith_deg=90).sample(8)
    best = solve(scenes, effort="thorough").capacity.mean()
    assert solve(scenes, max_iterations=1).capacity.mean() < 0.97 * best
    assert solve(scenes).capacity.mean() > 0.98 * best
    assert (solve(scenes).iterations > 1).all()


def test_the_default_leaves_the_symmetric_point_of_near_panels(backend):
    scenes = scenario("paper", {"rx.position_m": [0, 0, 1], "scatterers.count": 0}).sample(1)
    assert solve(scenes, backend=backend).capacity >= 0.997 * 127.53


def test_hemispherical_antennas_use_their_edges_to_open_streams():
    scenes = scenario("narrow", directivity=0, max_zenith_deg=90).sample(16)
    assert solve(scenes).capacity.mean() > 63.4


@pytest.mark.slow
def test_no_scene_with_a_sharp_pattern_is_far_below_a_thorough_search():
    scenes = scenario("narrow", directivity=0.25, max_zenith_deg=90).sample(16)
    assert (solve(scenes).capacity > 0.92 * solve(scenes, effort="thorough").capacity).all()


def test_the_min_rate_of_more_users_than_antennas():
    cells = scenario("cells", {"tx.shape": [2, 2], "users.count": 6}).sample(4).reversed()
    solution = solve(cells[18:], users=6, direction="uplink", objective="min-rate")
    assert solution.objective[0] > 1.43


def test_a_downlink_does_not_stop_where_the_gradient_is_large():
    keys = {"tx.shape": [2, 2], "tx.directivity": 2, "tx.max_zenith_deg": 90}
    assert solve(scenario("cells", keys).sample(6)[20:], users=4).objective[0] > 17.64


def test_padding_changes_no_solution(backend):
    scenes = scenario("narrow").sample(32 if backend == "compiled" else 2)
    long = scenario("narrow", {"scatterers.count": 1000 if backend == "compiled" else 80}).sample(1)
    padded = Scenes.cat([scenes, long])[:-1]
    torch.testing.assert_close(*(solve(x, backend=backend).capacity for x in (padded, scenes)))
