"""The objectives of a cell, against the NumPy reference, closed forms and general optimisers."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import ratorch
from benchmarks import cells
from benchmarks import multiuser_reference as reference
from ratorch.model import cap
from tests.cells.helpers import GOALS, assert_sound, by_cell, drawn, log_det, solved

TURNING_USERS = {"rx.shape": [1, 2], "rx.pattern": "cosine", "rx.max_zenith_deg": 50}


@pytest.mark.parametrize("name", cells.SETS)
@pytest.mark.parametrize(("direction", "objective"), cells.GOALS)
def test_the_benchmark_cells(name, direction, objective):
    scenes, known = cells.load(name, direction, objective)
    solution = ratorch.solve(scenes, users=4, objective=objective, direction=direction)
    share = solution.objective[::4].mean() / known["best"].mean()
    assert share >= (0.98 if objective == "min-rate" else 0.995)

    down, base = (
        (scenes.reversed(), solution.rx) if direction == "uplink" else (scenes, solution.tx)
    )
    gains = (down.paths.gains.where(down.paths.valid, 0) * down.snr().sqrt()).numpy()
    directions = (down.paths.departure.nan_to_num(0) @ down.tx.rotation).numpy()
    offsets, p = (down.tx.elements / down.wavelength).numpy(), down.tx.pattern.directivity
    for first in range(0, len(scenes), 4):
        own = slice(first, first + 4)
        h = reference.channels(gains[own], directions[own], offsets, base[first].numpy(), p)
        found = solution.capacity[own].numpy()
        if direction == "downlink":
            expected = reference.downlink_rates(h, (solution.covariance[own] / down.power).numpy())
        elif objective == "sum-capacity":
            found, expected = found.sum(), reference.uplink_sum_capacity(h)
        else:
            expected = reference.uplink_rates(h)
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_one_user_is_a_link(direction, objective):
    scenes, solution = solved(drawn(3, TURNING_USERS), 1, direction, objective)
    assert solution.capacity.equal(ratorch.solve(scenes).capacity)
    assert solution.objective.equal(solution.capacity)


@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_a_lone_ray_gets_its_direction_on_the_cap(direction, objective, backend):
    """The second user of each cell has no path."""
    scenes = drawn(8, {"tx.max_zenith_deg": 40}, paths=1)
    scenes.paths.valid = torch.arange(8)[:, None] % 2 == 0
    if objective == "min-rate":
        with pytest.warns(ratorch.InputWarning, match="4 of 8 users have no signal"):
            own, solution = solved(scenes, 2, direction, objective, backend=backend)
    else:
        own, solution = solved(scenes, 2, direction, objective, backend=backend)
    assert_sound(own, solution, 2)
    ray = scenes.paths.departure[::2]
    aim = cap.project(ray, math.radians(40))
    base = solution.rx if direction == "uplink" else solution.tx
    torch.testing.assert_close(base[::2], aim.expand(-1, 4, -1), atol=0.03, rtol=0)
    snr = 4 * 18 * (aim * ray).sum(-1) ** 8 * scenes.paths.gains[::2].abs() ** 2 * scenes.snr()
    torch.testing.assert_close(
        solution.capacity[::2], snr[:, 0].log1p() / math.log(2), atol=5e-3, rtol=0
    )
    assert objective != "min-rate" or not solution.objective.any()
    assert solution.status.tolist() == [ratorch.Status.CONVERGED, ratorch.Status.NO_SIGNAL] * 4


@pytest.mark.parametrize("snr_db", [-15, 10, 30])
def test_the_downlink_capacity_is_the_uplinks_under_one_total_power(snr_db, backend):
    options = {"backend": backend, "max_iterations": 1}
    scenes, solution = solved(drawn(9, snr_db=snr_db), 3, objective="sum-capacity", **options)
    assert_sound(scenes, solution, 3)
    for h, ours in zip(
        next(by_cell(scenes, solution, 3))[:, :, 0], solution.objective[::3], strict=True
    ):
        best = minimize(
            lambda powers, h=h: -reference.uplink_sum_capacity(h * np.sqrt(abs(powers))[:, None]),
            np.full(3, 1 / 3),
            bounds=[(0, 1)] * 3,
            constraints={"type": "eq", "fun": lambda powers: powers.sum() - 1},
            tol=1e-12,
        )
        assert ours == pytest.approx(-best.fun, rel=1e-5)


def best_beams(h, merit, constraint=None):
    """The most of ``merit(rates, t)`` over beams of unit total power and a number ``t``."""

    def rates(x):
        beams = (x[1 : 1 + h.size] + 1j * x[1 + h.size :]).reshape(h.shape) / np.linalg.norm(x[1:])
        return reference.downlink_rates(h, beams[:, :, None] * beams[:, None].conj())

    limits = [{"type": "ineq", "fun": lambda x: constraint(rates(x), x[0])}] if constraint else []
    beams = np.linalg.solve(np.eye(len(h)) + h.conj() @ h.T, h.conj())
    start = np.r_[0, beams.real.flat, beams.imag.flat] / np.linalg.norm(beams)
    options = {"method": "SLSQP", "constraints": limits, "tol": 1e-12, "options": {"maxiter": 300}}
    return -minimize(lambda x: -merit(rates(x), x[0]), start, **options).fun


@pytest.mark.parametrize("users", [2, 3, 5])
def test_the_downlink_min_rate_is_that_of_a_general_optimiser(users, backend):
    options = {"backend": backend, "max_iterations": 0, "init": "spread"}
    scenes, solution = solved(drawn(2 * users), users, objective="min-rate", **options)
    assert_sound(scenes, solution, users)
    torch.testing.assert_close(solution.capacity, solution.objective, atol=1e-6, rtol=0)
    for h, ours in zip(
        next(by_cell(scenes, solution, users)), solution.objective[::users], strict=True
    ):
        least = best_beams(h[:, 0], lambda rates, t: t, lambda rates, t: rates - t)
        assert ours == pytest.approx(least, rel=1e-4)


def test_no_beams_have_a_higher_weighted_sum_rate():
    weights = np.array([3, 1, 0.5])
    scenes, solution = solved(drawn(12), 3, weights=weights)
    assert_sound(scenes, solution, 3)
    np.testing.assert_allclose(
        solution.capacity.view(-1, 3).numpy() @ weights, solution.objective[::3]
    )
    for h, ours in zip(next(by_cell(scenes, solution, 3)), solution.objective[::3], strict=True):
        assert ours >= best_beams(h[:, 0], lambda rates, t: rates @ weights) - 1e-6


@pytest.mark.parametrize(("direction", "objective"), [g for g in GOALS if g[1] != "min-rate"])
def test_users_with_several_antennas_that_turn(direction, objective):
    down = drawn(4, TURNING_USERS)
    scenes, solution = solved(down, 2, direction, objective, max_iterations=2)
    assert_sound(scenes, solution, 2)
    base_only = "tx" if direction == "downlink" else "rx"
    held = solved(down, 2, direction, objective, rotate=base_only, max_iterations=2)[1]
    assert (solution.objective > held.objective + 0.1).all()
    if (direction, objective) == ("uplink", "sum-capacity"):
        for h, q, ours in zip(*by_cell(scenes, solution, 2), solution.objective[::2], strict=True):
            assert ours == pytest.approx(water_filled_in_turn(h, q), abs=1e-5)


def water_filled_in_turn(h, q):
    """The uplink's sum capacity by iterative water-filling, from equal powers."""
    q = [np.eye(len(own)) / len(own) for own in q]
    heard = [route @ sent @ route.conj().T for route, sent in zip(h, q, strict=True)]
    for k in [*range(len(h))] * 50:
        noise = np.eye(h.shape[1]) + sum(heard) - heard[k]
        gains, vectors = np.linalg.eigh(h[k].conj().T @ np.linalg.solve(noise, h[k]))
        floors = np.sort(1 / gains)
        level = min((1 + np.cumsum(floors)) / np.arange(1, len(floors) + 1))
        sent = h[k] @ vectors * np.sqrt(np.maximum(level - 1 / gains, 0))
        heard[k] = sent @ sent.conj().T
    return log_det(sum(heard))


@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_a_crowd_and_users_in_one_place(direction, objective):
    """Six users of four antennas, of whom two are the same."""
    scenes, solution = solved(drawn(5)[[0, 1, 2, 3, 4, 4]], 6, direction, objective)
    assert_sound(scenes, solution, 6)
    assert (
        solution.objective[0]
        > solved(drawn(5)[[0, 1, 2, 3, 4, 4]], 6, direction, objective, rotate="none")[1].objective[
            0
        ]
    )
    if objective == "min-rate":
        # Each of the two hears the other as loud as itself.
        assert 0 < solution.objective[0] < 1


@pytest.mark.parametrize("snr_db", [-100, 90])
@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_extreme_powers(direction, objective, snr_db):
    scenes, solution = solved(drawn(6, snr_db=snr_db), 3, direction, objective)
    assert solution.status.eq(ratorch.Status.CONVERGED).all()
    h, q = by_cell(scenes, solution, 3)
    if snr_db < 0:
        nats = np.einsum("bkmn,bknl,bkml->bk", h, q, h.conj()).real
        np.testing.assert_allclose(
            solution.capacity * math.log(2), nats.flatten(), rtol=1e-5, atol=1e-25
        )
    else:
        # Three users of four antennas each gain a bit for every doubling of the power.
        quieter = solved(drawn(6, snr_db=snr_db - 10 * math.log10(2)), 3, direction, objective)[1]
        gain = 1 if objective == "min-rate" else 3
        np.testing.assert_allclose(solution.objective - quieter.objective, gain, atol=0.3)
