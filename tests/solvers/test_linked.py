"""Antennas that share a boresight."""

from itertools import product

import pytest
import torch

import ratorch
from ratorch import solve
from ratorch.model import cap
from tests.helpers import UPRIGHT, assert_consistent, capacity_at, scenario

SETS = {
    "all": [[0, 1, 2, 3, 4, 5]],
    "rows": [[0, 1, 2], [3, 4, 5]],
    "columns": [[0, 3], [1, 4], [2, 5]],
    "list": [[0, 5], [2, 1]],
}


def assert_linked(boresights, sets):
    for members in sets:
        assert boresights[:, members].eq(boresights[:, members[:1]]).all()


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("method", ["auto", "ao", "sepm"])
def test_sets_share_a_boresight(name, method):
    linked = SETS[name] if name == "list" else name
    scenes = scenario("directive", {"tx.linked": linked, "rx.shape": [1, 2]}, shape=[2, 3]).sample(
        2
    )
    solution = solve(scenes, method, max_iterations=2)
    assert_consistent(scenes, solution)
    assert_linked(solution.tx, SETS[name])
    assert len(solution.tx[0].unique(dim=0)) > (name != "all")
    assert solution.objective is None
    assert (solution.capacity > solve(scenes, rotate="none").capacity).all() or method == "sepm"


def test_two_whole_panels_reach_brute_force():
    scenes = scenario("narrow", shape=[2, 2], linked="all").sample(6, seed=3)
    grid = cap.fibonacci(60, scenes.tx.max_zenith)
    brute = capacity_at(scenes, grid[:, None, None, None], grid[:, None, None]).amax((0, 1))
    assert (solve(scenes).capacity >= brute).all()


def test_a_codebook_reaches_brute_force():
    scenes = scenario("narrow", shape=[2, 2], linked="rows").sample(4, seed=3)
    book = ratorch.Codebook.fibonacci(5)
    choices = book.entries(scenes.tx.max_zenith)[torch.tensor([*product(range(5), repeat=2)])]
    choices = choices.repeat_interleave(2, 1)[:, None]
    brute = capacity_at(scenes, choices[:, None], choices).amax((0, 1))
    torch.testing.assert_close(solve(scenes, codebook=book).capacity, brute)


def test_linked_antennas_roll_together():
    scenes = scenario("street-polarised", shape=[2, 2], linked="rows", roll=True).read()[[1, 3]]
    solution = solve(scenes, max_iterations=2)
    assert_consistent(scenes, solution)
    assert solution.tx_roll.any()
    assert_linked(solution.tx_roll, [[0, 1], [2, 3]])


def test_unrolled_steps_keep_the_sets():
    scenes = scenario("directive", shape=[2, 3], linked="columns").sample(3)
    tx, rx = ratorch.UnrolledSteps()(scenes, UPRIGHT, UPRIGHT)
    assert_linked(tx, SETS["columns"])
    assert_linked(rx, SETS["columns"])
    assert (capacity_at(scenes, tx, rx) > capacity_at(scenes, UPRIGHT, UPRIGHT)).all()


def test_a_start_that_separates_linked_antennas_gives_a_warning():
    free = solve(scenario("narrow", shape=[2, 3]).sample(2))
    scenes = scenario("narrow", {"rx.linked": "rows"}, shape=[2, 3]).sample(2)
    with pytest.warns(ratorch.InputWarning, match="linked rx antennas differ"):
        solution = solve(scenes, init=free, max_iterations=0)
    assert_linked(solution.rx, SETS["rows"])
    assert_consistent(scenes, solution)


@pytest.mark.parametrize(
    ("linked", "message"),
    [("row", "rows"), ([[0, 4]], "element 4"), ([[0, 1], [1]], "twice"), ([0, 1], "lists of")],
)
def test_refusals(linked, message):
    with pytest.raises(ratorch.InputError, match=message):
        ratorch.Panel(ratorch.planar_array((2, 2), 0.1), linked=linked)
