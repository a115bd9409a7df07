"""Uplink power control, against the max-min fixed point and a grid of powers."""

import itertools

import numpy as np
import pytest
import torch

import ratorch
from benchmarks.network_reference import max_min_rate, uplink_sinr
from benchmarks.networks import draw_networks
from tests.cells.helpers import assert_consistent, by_cell, draw_cells, solve_cells
from tests.helpers import scenario


@pytest.mark.parametrize("rotate", ["none", "both"])
@pytest.mark.parametrize(("users", "snr_db"), [(3, 10), (6, 30), (4, -10)])
def test_the_min_rate_is_that_of_the_fixed_point(users, snr_db, rotate):
    cells = draw_cells(2 * users, snr_db=snr_db)
    options = {"power_control": True, "rotate": rotate, "max_iterations": 2}
    scenes, solution = solve_cells(cells, users, "uplink", "min-rate", **options)
    assert_consistent(scenes, solution, users)
    h, _ = by_cell(scenes, solution, users)
    expected = [max_min_rate(cell[..., 0]) for cell in h]
    np.testing.assert_allclose(solution.objective[::users], expected, rtol=1e-4)


def test_the_min_rate_of_a_network_is_that_of_the_fixed_point():
    scenes = draw_networks(0, 1).reversed()
    options = {"direction": "uplink", "objective": "min-rate", "max_iterations": 1}
    solution = ratorch.solve(scenes, stations=3, users=4, power_control=True, **options)
    by_station, _ = by_cell(scenes, solution, 4)
    expected = max_min_rate(np.hstack(by_station[..., 0]))
    assert solution.objective[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("weights", [[1, 1, 1], [3, 1, 0.3]])
def test_the_sum_rate_reaches_a_grid_of_powers(weights):
    cells = draw_cells(12, {"tx.shape": [1, 2]}, snr_db=20)
    options = {"power_control": True, "weights": weights, "rotate": "none"}
    scenes, solution = solve_cells(cells, 3, "uplink", **options)
    assert_consistent(scenes, solution, 3)
    grid = np.array(list(itertools.product([0, 0.01, 0.03, 0.1, 0.3, 1], repeat=3)))
    h, _ = by_cell(scenes, solution, 3)
    for cell, found in zip(h[..., 0], solution.objective[::3], strict=True):
        best = max(np.log2(1 + uplink_sinr(cell, powers)) @ weights for powers in grid)
        assert found > best - 1e-3


@pytest.mark.parametrize("user_antennas", [1, 2])
def test_a_user_of_weight_zero_stays_silent(user_antennas):
    cells = draw_cells(6, {"rx.shape": [1, user_antennas]})
    scenes, solution = solve_cells(cells, 3, "uplink", weights=[1, 0, 1], power_control=True)
    assert_consistent(scenes, solution, 3)
    assert not solution.covariance[1::3].any()
    assert solution.covariance[::3].any()


@pytest.mark.parametrize("objective", ["sum-rate", "min-rate", "sum-capacity"])
def test_power_control_is_no_worse_than_full_power(objective):
    cells = draw_cells(20, snr_db=20)
    _, full = solve_cells(cells, 5, "uplink", objective)
    _, controlled = solve_cells(cells, 5, "uplink", objective, power_control=True)
    assert controlled.objective.mean() > 0.995 * full.objective.mean()


def test_a_scenario_and_the_command_take_it(command):
    keys = {"users.direction": "uplink", "users.objective": "min-rate", "users.power_control": True}
    expected = scenario("cells", keys).solve(2, rotate="none")
    assert (expected.precoder.abs().square() < 0.5 * scenario("cells").sample(1).power).any()
    options = "--count 2 --rotate none --direction uplink --objective min-rate --power-control"
    command(f"solve cells {options} --out result.npz")
    torch.testing.assert_close(ratorch.load_solution("result.npz").objective, expected.objective)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": "downlink"}, "is for the uplink"),
        ({"objective": lambda h: h.abs().sum((1, 2, 3))}, "as its variables"),
        ({"power_control": "yes"}, "True or False"),
    ],
)
def test_wrong_uses_are_refused(options, message):
    with pytest.raises(ratorch.InputError, match=message):
        solve_cells(draw_cells(2), 2, **{"direction": "uplink", "power_control": True} | options)
