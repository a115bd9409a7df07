"""Mean capacity on the benchmark sets, against the published method and the best known."""

import numpy as np
import pytest

from benchmarks import polarised, sets
from ratorch import solve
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
    assert (capacity[best > 1] > 0.5 * best[best > 1]).all()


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
    assert np.mean(shares) >= 0.995
    assert min(shares) >= 0.97


def test_level_climbs_do_not_end_the_search_where_a_beam_ends_abruptly():
    scenes = scenario(shape=[1, 8], directivity=0.2, max_zenith_deg=90).sample(8)
    best = solve(scenes, effort="thorough").capacity.mean()
    assert solve(scenes, max_iterations=1).capacity.mean() < 0.97 * best
    assert solve(scenes).capacity.mean() > 0.99 * best
    assert (solve(scenes).iterations > 1).all()


def test_the_default_leaves_the_symmetric_point_of_near_panels(backend):
    scenes = scenario("paper", {"rx.position_m": [0, 0, 1], "scatterers.count": 0}).sample(1)
    assert solve(scenes, backend=backend).capacity >= 0.997 * 127.53
