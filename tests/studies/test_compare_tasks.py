"""Comparisons for cells, for other objectives, and from imperfect knowledge."""

import numpy as np
import pytest
import torch

import ratorch
from ratorch import Task, compare, solve
from ratorch.studies.start_report import Comparison
from ratorch.studies.traces import Trace
from tests.helpers import capacity_at, scenario

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CELL = {"tx.shape": [1, 3], "users.count": 2, "scatterers.count": 1}


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_a_scenarios_cells_are_compared_as_cells(direction):
    setup = scenario("cells", CELL | {"users.direction": direction, "users.objective": "min-rate"})
    scenes, task = setup.sample(3), setup.task
    traces = compare(scenes, max_iterations=3, tolerance=0).traces
    assert traces["spread"].iterations.tolist() == [0, 1, 2, 3]
    for limit in range(4):
        found = solve(scenes, "ao", "spread", max_iterations=limit, tolerance=0, task=task)
        np.testing.assert_allclose(traces["spread"].history[:, limit], found.objective[::2])
    np.testing.assert_allclose(
        traces["default-search"].history[:, 0], solve(scenes, task=task).objective[::2]
    )


def test_weights_for_each_cell_and_a_codebook():
    scenes = scenario("cells", CELL).sample(3)
    options = {
        "task": Task(2, weights=[[1, 0], [0, 1], [2, 2]]),
        "codebook": ratorch.Codebook.fibonacci(6),
        "max_iterations": 0,
    }
    found = compare(scenes, **options).traces["learned-fast"].stage("start")
    np.testing.assert_allclose(found, solve(scenes, "ao", "learned-fast", **options).objective[::2])


@pytest.mark.usefixtures("one_proposal")
def test_designs_for_observed_scenes_are_scored_on_the_true_ones():
    setup = scenario("narrow", {"errors": {"position_m": 8, "unknown_phases": True}}, shape=[2, 2])
    scenes, seen = setup.sample(3), []

    def mine(scenes):
        seen.append(scenes.paths.positions)
        return [0, 0, 1], [0, 0, 1]

    comparison = compare(
        scenes, observe=setup.observe, starts=[mine], seed=5, max_iterations=1, realisations=2
    )
    observed = setup.observe(scenes, 5)
    assert seen[-1].equal(observed.paths.positions)
    draws = ratorch.Scenes.cat([setup.observe(observed, seed) for seed in (6, 7)])
    designs = {
        "spread": solve(observed, "ao", "spread", max_iterations=1, seed=5),
        "default-search": solve(observed, seed=5),
        "robust-search": solve(draws[[0, 3, 1, 4, 2, 5]], group=2, seed=5)[::2],
    }
    for name, design in designs.items():
        expected = capacity_at(scenes, design.tx, design.rx)
        np.testing.assert_allclose(comparison.traces[name].stage("converged"), expected)
    assert "random-restarts" not in comparison.traces
    assert "robust-search ends" in comparison.verdict()


def test_a_least_power_is_better_when_lower_and_infeasible_cells_are_counted():
    ours = np.array([[3.0, 1], [4, 2.1], [5, 2.9], [9, 9]])
    theirs = np.array([[np.nan, 4], [8, 5], [9, 6], [np.nan, np.nan]])
    seconds = np.array([1.0, 2])
    traces = {"learned": Trace(ours, seconds, sign=-1), "upright": Trace(theirs, seconds, sign=-1)}
    comparison = Comparison(traces, {}, np.ones(4, bool), task=Task(2, "min-power", sinr_db=0))
    learned, upright = comparison.summary().values()
    assert comparison.best.tolist() == [1, 2.1, 2.9, 9]
    assert (learned["converged"], learned["scenes"], learned["infeasible"]) == (2, 3, 0)
    assert (upright["infeasible"], upright["never_99"], learned["iterations_to_99"]) == (0.25, 1, 1)
    assert np.isnan(upright["start"])
    assert "Yes" in comparison.verdict()
    assert "3.00 +- 0.25 dB better than upright" in comparison.verdict()
    for view in ("time", "iterations", "distribution"):
        (axes,) = comparison.figure(view).axes
        assert "total power" in axes.get_xlabel() + axes.get_ylabel()


def test_each_cell_is_its_own_nearest_neighbour(tmp_path):
    setup = scenario("cells", CELL | {"users.direction": "uplink"})
    dataset = ratorch.label(setup, tmp_path, count=4, starts=1)
    with pytest.warns(ratorch.InputWarning, match="dataset holds"):
        traces = compare(setup.sample(3), dataset=dataset, max_iterations=0).traces
    found = torch.from_numpy(traces["nearest-neighbour"].stage("start"))
    torch.testing.assert_close(found, dataset.objective[:6:2])


@pytest.mark.usefixtures("one_proposal")
def test_a_constrained_task_with_data_for_each_scene():
    def gain(h, x):
        return 10 * h.abs().square().sum((1, 2)).log10()

    scenes = scenario("narrow", shape=[1, 2]).sample(3)
    goals = torch.tensor([-50.0, -50, 500])
    limit = {"gain": lambda h, x: gain(h, x) - x["goal"]}
    task = Task(constraints=limit, data={"goal": goals})
    with pytest.warns(ratorch.InputWarning, match="1 of 3 problems end infeasible"):
        row = compare(scenes, task=task, max_iterations=0).summary()["spread"]
    expected = solve(scenes[:2], init="spread", max_iterations=0).capacity.mean().item()
    assert (row["converged"], row["infeasible"]) == pytest.approx((expected, 1 / 3))


def test_a_least_power_is_reported_in_dbm():
    setup = scenario("cells", CELL | {"users.objective": "min-power", "users.sinr_db": 3})
    table = compare(setup.sample(3), max_iterations=1).summary()
    expected = 10 * setup.solve(3).objective.log10() + 30
    assert table["default-search"]["converged"] == pytest.approx(expected.mean().item())
    assert table["default-search"]["converged_vs_upright"] < 0
