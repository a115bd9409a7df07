"""The objectives of a cell, against the NumPy reference, closed forms and general optimisers."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import ratorch
from benchmarks import cells
from benchmarks import multiuser_reference as reference
from ratorch.model import cap
from tests.cells.helpers import GOALS, assert_consistent, by_cell, draw_cells, log_det, solve_cells

ROTATING_USERS = {"rx.shape": [1, 2], "rx.pattern": "cosine", "rx.max_zenith_deg": 50}


@pytest.mark.parametrize("name", cells.SETS)
@pytest.mark.parametrize(("direction", "objective"), cells.GOALS)
def test_the_benchmark_cells_reach_the_best_known_with_true_rates(name, direction, objective):
    scenes, known = cells.load(name, direction, objective)
    solution = ratorch.solve(scenes, users=4, objective=objective, direction=direction)
    share = solution.objective[::4].mean() / known["best"].mean()
    assert share >= (0.98 if objective == "min-rate" else 0.995)

    downlink = scenes.reversed() if direction == "uplink" else scenes
    station = solution.rx if direction == "uplink" else solution.tx
    gains = (downlink.paths.gains.where(downlink.paths.valid, 0) * downlink.snr().sqrt()).numpy()
    directions = (downlink.paths.departure.nan_to_num(0) @ downlink.tx.rotation).numpy()
    offsets = (downlink.tx.elements / downlink.wavelength).numpy()
    directivity = downlink.tx.pattern.directivity
    for first in range(0, len(scenes), 4):
        cell = slice(first, first + 4)
        boresights = station[first].numpy()
        h = reference.channels(gains[cell], directions[cell], offsets, boresights, directivity)
        found = solution.capacity[cell].numpy()
        if direction == "downlink":
            covariances = (solution.covariance[cell] / downlink.power).numpy()
            expected = reference.downlink_rates(h, covariances)
        elif objective == "sum-capacity":
            found, expected = found.sum(), reference.uplink_sum_capacity(h)
        else:
            expected = reference.uplink_rates(h)
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_a_cell_of_one_user_is_a_link(direction, objective):
    scenes, solution = solve_cells(draw_cells(3, ROTATING_USERS), 1, direction, objective)
    assert solution.capacity.equal(ratorch.solve(scenes).capacity)
    assert solution.objective.equal(solution.capacity)


@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_the_station_aims_at_a_single_ray_as_far_as_its_cap_allows(direction, objective, backend):
    downlink = draw_cells(8, {"tx.max_zenith_deg": 40}, paths=1)
    # The second user of each cell has no path.
    downlink.paths.valid = torch.arange(8)[:, None] % 2 == 0
    if objective == "min-rate":
        with pytest.warns(ratorch.InputWarning, match="4 of 8 users have no signal"):
            scenes, solution = solve_cells(downlink, 2, direction, objective, backend=backend)
        assert not solution.objective.any()
    else:
        scenes, solution = solve_cells(downlink, 2, direction, objective, backend=backend)
    assert_consistent(scenes, solution, 2)
    assert solution.status.tolist() == [ratorch.Status.CONVERGED, ratorch.Status.NO_SIGNAL] * 4

    ray = downlink.paths.departure[::2]
    nearest = cap.project(ray, math.radians(40))
    station = solution.rx if direction == "uplink" else solution.tx
    assert_close(station[::2], nearest.expand(-1, 4, -1), atol=0.03, rtol=0)
    # There are four antennas, each with the power gain 18 cos^8.
    array_gain = 4 * 18 * (nearest * ray).sum(-1) ** 8
    snr = array_gain * downlink.paths.gains[::2].abs() ** 2 * downlink.snr()
    assert_close(solution.capacity[::2], snr[:, 0].log1p() / math.log(2), atol=5e-3, rtol=0)


@pytest.mark.parametrize("snr_db", [-15, 10, 30])
def test_the_downlink_capacity_is_that_of_the_uplink_with_a_sum_power_limit(snr_db, backend):
    options = {"backend": backend, "max_iterations": 1}
    scenes, solution = solve_cells(
        draw_cells(9, snr_db=snr_db), 3, objective="sum-capacity", **options
    )
    assert_consistent(scenes, solution, 3)
    channels, _ = by_cell(scenes, solution, 3)
    for h, found in zip(channels[:, :, 0], solution.objective[::3], strict=True):
        best = minimize(
            lambda powers, h=h: -reference.uplink_sum_capacity(h * np.sqrt(abs(powers))[:, None]),
            np.full(3, 1 / 3),
            bounds=[(0, 1)] * 3,
            constraints={"type": "eq", "fun": lambda powers: powers.sum() - 1},
            tol=1e-12,
        )
        assert found == pytest.approx(-best.fun, rel=1e-5)


def optimise_beams(h, objective, constraint=None):
    """Maximise ``objective(rates, t)`` by SLSQP, over beams of unit total power and a number ``t``.

    ``constraint(rates, t)`` must not be negative. The start is regularised zero-forcing.
    """

    def rates(x):
        beams = (x[1 : 1 + h.size] + 1j * x[1 + h.size :]).reshape(h.shape) / np.linalg.norm(x[1:])
        return reference.downlink_rates(h, beams[:, :, None] * beams[:, None].conj())

    limits = [{"type": "ineq", "fun": lambda x: constraint(rates(x), x[0])}] if constraint else []
    beams = np.linalg.solve(np.eye(len(h)) + h.conj() @ h.T, h.conj())
    start = np.r_[0, beams.real.flat, beams.imag.flat] / np.linalg.norm(beams)
    options = {"method": "SLSQP", "constraints": limits, "tol": 1e-12, "options": {"maxiter": 300}}
    return -minimize(lambda x: -objective(rates(x), x[0]), start, **options).fun


@pytest.mark.parametrize("users", [2, 3, 5])
def test_the_downlink_min_rate_matches_a_general_optimiser(users, backend):
    options = {"backend": backend, "max_iterations": 0, "init": "spread"}
    scenes, solution = solve_cells(draw_cells(2 * users), users, objective="min-rate", **options)
    assert_consistent(scenes, solution, users)
    assert_close(solution.capacity, solution.objective, atol=1e-6, rtol=0)
    channels, _ = by_cell(scenes, solution, users)
    for h, found in zip(channels[:, :, 0], solution.objective[::users], strict=True):
        best = optimise_beams(h, lambda rates, t: t, lambda rates, t: rates - t)
        assert found == pytest.approx(best, rel=1e-4)


def test_a_general_optimiser_finds_no_higher_weighted_sum_rate():
    weights = np.array([3, 1, 0.5])
    scenes, solution = solve_cells(draw_cells(12), 3, weights=weights)
    assert_consistent(scenes, solution, 3)
    weighted_sums = solution.capacity.view(-1, 3).numpy() @ weights
    np.testing.assert_allclose(weighted_sums, solution.objective[::3])
    channels, _ = by_cell(scenes, solution, 3)
    for h, found in zip(channels[:, :, 0], solution.objective[::3], strict=True):
        assert found >= optimise_beams(h, lambda rates, t: rates @ weights) - 1e-6


def iterative_water_filling(h):
    """Compute the sum capacity of an uplink ``[K, M, N]``, starting from equal powers."""
    received = [channel @ channel.conj().T / h.shape[2] for channel in h]
    for _ in range(50):
        for user, channel in enumerate(h):
            noise = np.eye(h.shape[1]) + sum(received) - received[user]
            snr, vectors = np.linalg.eigh(channel.conj().T @ np.linalg.solve(noise, channel))
            floors = np.sort(1 / snr)
            water_level = min((1 + np.cumsum(floors)) / np.arange(1, len(floors) + 1))
            streams = channel @ vectors * np.sqrt(np.maximum(water_level - 1 / snr, 0))
            received[user] = streams @ streams.conj().T
    return log_det(sum(received))


@pytest.mark.parametrize(("direction", "objective"), [g for g in GOALS if g[1] != "min-rate"])
def test_users_gain_from_rotating_their_several_antennas(direction, objective):
    downlink = draw_cells(4, ROTATING_USERS)
    scenes, solution = solve_cells(downlink, 2, direction, objective, max_iterations=2)
    assert_consistent(scenes, solution, 2)
    station = "tx" if direction == "downlink" else "rx"
    _, fixed_users = solve_cells(
        downlink, 2, direction, objective, rotate=station, max_iterations=2
    )
    assert (solution.objective > fixed_users.objective + 0.1).all()
    if (direction, objective) == ("uplink", "sum-capacity"):
        channels, _ = by_cell(scenes, solution, 2)
        for h, found in zip(channels, solution.objective[::2], strict=True):
            assert found == pytest.approx(iterative_water_filling(h), abs=1e-5)


@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_more_users_than_antennas_with_two_users_in_one_place(direction, objective):
    downlink = draw_cells(5)[[0, 1, 2, 3, 4, 4]]
    scenes, solution = solve_cells(downlink, 6, direction, objective)
    assert_consistent(scenes, solution, 6)
    _, fixed = solve_cells(downlink, 6, direction, objective, rotate="none")
    assert solution.objective[0] > fixed.objective[0]
    if objective == "min-rate":
        # One of the two has at least as much interference as signal.
        assert 0 < solution.objective[0] < 1


@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_at_very_low_snr_each_rate_is_the_received_power(direction, objective):
    scenes, solution = solve_cells(draw_cells(6, snr_db=-100), 3, direction, objective)
    assert solution.status.eq(ratorch.Status.CONVERGED).all()
    h, q = by_cell(scenes, solution, 3)
    snr = np.einsum("bkmn,bknl,bkml->bk", h, q, h.conj()).real
    nats = solution.capacity * math.log(2)
    np.testing.assert_allclose(nats, snr.flatten(), rtol=1e-5, atol=1e-25)


@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_at_very_high_snr_twice_the_power_adds_a_bit_for_each_user(direction, objective):
    _, solution = solve_cells(draw_cells(6, snr_db=90), 3, direction, objective)
    assert solution.status.eq(ratorch.Status.CONVERGED).all()
    _, half_power = solve_cells(
        draw_cells(6, snr_db=90 - 10 * math.log10(2)), 3, direction, objective
    )
    bits = 1 if objective == "min-rate" else 3
    np.testing.assert_allclose(solution.objective - half_power.objective, bits, atol=0.3)
