"""The shipped networks' mean capacity on the benchmark sets, and on set-ups that they never saw."""

import pytest

from benchmarks import sets
from ratorch import load_network, solve
from tests.helpers import scenario

SHIPPED = ["learned", "learned-fast"]


@pytest.mark.parametrize("name", SHIPPED)
def test_the_shipped_networks_are_small(name):
    assert sum(weights.numel() for weights in load_network(name).parameters()) <= 500_000


@pytest.mark.parametrize(
    ("name", "alone", "one_iteration", "converged"),
    [
        ("paper", 0.999, 0.9995, 0.9999),
        ("directive", 0.987, 1, 0.99),
        ("narrow", 0.987, 1.05, 0.985),
        ("canyon", 0.987, 1, 0.97),
        ("etoile", 0.98, 1, 0.97),
    ],
)
def test_the_large_network(name, alone, one_iteration, converged):
    scenes, expected = sets.load(name)
    means = solve(scenes[::16], "ao", "learned", history=True).history.mean(0)
    best, published = (expected[key][::16].mean() for key in ("best_capacity", "ao_capacity"))
    assert means[0] >= alone * best
    assert means[1] >= one_iteration * published
    assert means[-1] >= converged * best


def test_the_large_network_on_each_kind_of_wide_set_up():
    shares = []
    for set_up in {set_up.kind: set_up for set_up in sets.load_wide()}.values():
        capacity = solve(set_up.scenes[:2], init="learned", max_iterations=0).capacity
        shares.append(capacity.mean() / set_up.best[:2].mean())
    assert sum(shares) / len(shares) >= 0.97


@pytest.mark.parametrize("name", SHIPPED)
def test_a_network_helps_on_set_ups_that_it_never_saw(name):
    changes = {"tx.shape": [3, 5], "rx.shape": [2, 7], "scatterers.count": 9}
    scenes = scenario("narrow", changes, directivity=10).sample(16, seed=5)
    learned = solve(scenes, "ao", name, tolerance=1e-2).capacity
    upright = solve(scenes, "ao", "upright", tolerance=1e-2).capacity
    assert learned.mean() > 1.01 * upright.mean()
