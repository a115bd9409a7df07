"""The least power under SINR targets, against a convex solver and closed forms."""

import math

import numpy as np
import pytest
import torch

import ratorch
from benchmarks.least_power import channels, convex_optimum
from benchmarks.network_reference import uplink_sinr
from benchmarks.networks import draw_networks
from ratorch import Status, Task
from tests.cells.helpers import by_cell, draw_cells, in_direction, rates

BACKENDS = pytest.mark.parametrize("backend", ["torch", "compiled"])
IGNORES_INFEASIBLE = pytest.mark.filterwarnings("ignore::ratorch.InputWarning")


def least_power(scenes, users, sinr_db, direction="downlink", group=1, **options):
    task = Task(users, "min-power", direction, group=group, sinr_db=sinr_db)
    return ratorch.solve(in_direction(scenes, direction), task=task, **options)


@BACKENDS
@pytest.mark.parametrize("direction", ["downlink", "uplink"])
@pytest.mark.parametrize("sinr_db", [[12.0, 3.0, 20.0], [0.0, 1.0, -4.0, 2.0, 0.0, 3.0], [-30.0]])
def test_fixed_antennas_reach_the_convex_optimum(sinr_db, direction, backend):
    users = len(sinr_db)
    scenes = draw_cells(2 * users, paths=8)
    solution = least_power(scenes, users, sinr_db, direction, rotate="none", backend=backend)
    upright = least_power(scenes, users, sinr_db, rotate="none", backend=backend)
    expected = [convex_optimum(h, sinr_db) for h in channels(scenes, upright)]
    np.testing.assert_allclose(solution.objective[::users], expected, rtol=1e-5)

    solved = in_direction(scenes, direction)
    h, q = by_cell(solved, solution, users)
    wanted = np.log2(1 + 10 ** (np.array(sinr_db) / 10))
    np.testing.assert_allclose(rates(h[0], q[0], direction, False), wanted, rtol=1e-8)
    np.testing.assert_allclose(solution.capacity[:users], wanted, rtol=1e-8)
    np.testing.assert_allclose(np.einsum("bknn->b", q).real * float(solved.power), expected, 1e-5)
    assert solution.slack["sinr"].shape == (2 * users, users)
    assert solution.slack["sinr"].abs().max() < 1e-7
    assert solution.feasible.all()


@BACKENDS
def test_one_user_with_one_path_is_aimed_at(backend):
    scenes = draw_cells(2, {"tx.max_zenith_deg": 90}, paths=1)
    solution = least_power(scenes, 1, 10, backend=backend, tolerance=1e-8)
    peak_gain = 2 * (2 * scenes.tx.pattern.directivity + 1)
    gain = 4 * peak_gain * scenes.paths.gains[:, 0].abs().square() / scenes.noise
    torch.testing.assert_close(solution.objective, 10 / gain, rtol=1e-5, atol=0)


def test_the_backends_agree_and_the_power_of_the_scenes_changes_nothing():
    scenes = draw_cells(6)
    solution = least_power(scenes, 3, 10, history=True)
    assert (solution.objective < least_power(scenes, 3, 10, rotate="none").objective).all()
    torch.testing.assert_close(solution.history[:, -1], solution.objective)
    assert least_power(scenes.replace(power=1e-9), 3, 10).objective.equal(solution.objective)
    on_torch = least_power(scenes, 3, 10, backend="torch")
    torch.testing.assert_close(on_torch.objective, solution.objective, rtol=0.02, atol=0)


@IGNORES_INFEASIBLE
@BACKENDS
@pytest.mark.parametrize("rotate", ["none", "both"])
def test_infeasible_targets_leave_the_neighbours_alone(rotate, backend):
    # Four antennas can give six users equal SINRs only below 4 / (6 - 4).
    limit, scenes = 10 * math.log10(2), draw_cells(12, paths=8)
    options = {"rotate": rotate, "backend": backend, "max_iterations": 1}
    solution = least_power(scenes, 6, [[limit + 0.01] * 6, [limit - 0.01] * 6], **options)
    assert (solution.status[:6] == Status.INFEASIBLE).all()
    assert solution.feasible.tolist() == [False] * 6 + [True] * 6
    assert not solution.objective[0].isfinite()
    assert solution.slack["sinr"][0].min() < -0.009
    alone = least_power(scenes[6:], 6, limit - 0.01, **options)
    torch.testing.assert_close(solution.objective[6:], alone.objective)


@IGNORES_INFEASIBLE
@BACKENDS
def test_users_behind_upright_antennas_are_found_and_one_without_a_path_is_not(backend):
    zenith, azimuth = math.radians(100), torch.tensor([0.0, 2.0, 4.0, 1.0]).double()[:, None]
    directions = torch.stack([azimuth.cos(), azimuth.sin(), 0 * azimuth + 1 / math.tan(zenith)], -1)
    directions = torch.nn.functional.normalize(directions, dim=-1)
    gains = 1e-5 * torch.tensor([[1], [1], [1], [0]], dtype=torch.complex128)
    scenes = draw_cells(4).replace(paths=ratorch.Paths(gains, directions, -directions))
    fixed = least_power(scenes, 2, 10, rotate="none", backend=backend)
    assert (fixed.status == Status.INFEASIBLE).all()
    solution = least_power(scenes, 2, 10, backend=backend)
    assert solution.feasible.tolist() == [True, True, False, False]
    assert solution.slack["sinr"][2].tolist() == [pytest.approx(0, abs=1e-7), -math.inf]


def test_stations_receive_jointly_from_users_of_any_power():
    scenes = draw_networks(0, 1, 2, 3).reversed()
    scenes = scenes.replace(power=torch.tensor([1.0, 0.1, 5.0]).repeat(2))
    task = Task(3, "min-power", "uplink", stations=2, sinr_db=[5, 10, 15])
    solution = ratorch.solve(scenes, task=task, max_iterations=1)
    h = ratorch.Channel(scenes)(solution.tx, solution.rx) / scenes.noise.sqrt()
    powers = solution.covariance[:3, 0, 0].real.numpy()
    sinr = uplink_sinr(np.hstack(h.view(2, 3, -1).numpy()), powers)
    np.testing.assert_allclose(10 * np.log10(sinr), [5, 10, 15], atol=1e-6)
    np.testing.assert_allclose(solution.objective, powers.sum())
    torch.testing.assert_close(ratorch.evaluate(scenes, solution).objective, solution.objective)


@BACKENDS
def test_a_group_has_the_least_mean_power_in_a_codebook(backend):
    scenes = draw_cells(4, {"tx.shape": [1, 2]}, paths=4)
    entries = torch.tensor([[0, 0, 1], [0.6, 0, 0.8], [0, -0.6, 0.8], [-0.6, 0, 0.8]]).double()
    solution = least_power(scenes, 2, 3, group=2, codebook=entries, backend=backend)
    pairs = entries[torch.cartesian_prod(torch.arange(4), torch.arange(4))]
    start = pairs.repeat_interleave(4, 0), entries[:1]
    each = least_power(ratorch.Scenes.cat([scenes] * 16), 2, 3, init=start, rotate="none")
    best = each.objective.view(16, 4).mean(1).min()
    torch.testing.assert_close(solution.objective.mean(), best, rtol=1e-9, atol=0)


@IGNORES_INFEASIBLE
def test_a_held_design_keeps_its_power_and_loses_its_margin():
    scenes = draw_cells(3)
    solution = least_power(scenes, 3, 10, rotate="none")
    noisier = scenes.replace(noise=2 * scenes.noise)
    held = ratorch.evaluate(noisier, solution)
    torch.testing.assert_close(held.objective, solution.objective)
    h, q = by_cell(noisier, solution, 3)
    sinr = 2 ** np.array(rates(h[0], q[0], "downlink", False)) - 1
    np.testing.assert_allclose(held.slack["sinr"][0], 10 * np.log10(sinr) - 10)
    assert (held.status == Status.INFEASIBLE).all()
    adapted = ratorch.evaluate(noisier, solution, adapt=True)
    torch.testing.assert_close(adapted.objective, 2 * solution.objective)


@pytest.mark.parametrize(("direction", "directivity"), [("downlink", 4), ("uplink", 1)])
def test_the_layer_has_the_gradient_of_finite_differences(direction, directivity):
    scenes = draw_cells(3, {"tx.directivity": directivity}, paths=4)
    task = Task(3, "min-power", direction, sinr_db=[0, 6, 3])
    start = ratorch.solve(in_direction(scenes, direction), task=task, tolerance=1e-10)
    layer = ratorch.OptimalCapacity(task=task, init=start, tolerance=1e-10)
    change = torch.linspace(-1, 1, 12).view(3, 4) * (1 + 0.5j)

    def power(step, scene_power):
        paths = ratorch.Paths(
            scenes.paths.gains * (1 + step * change), scenes.paths.departure, scenes.paths.arrival
        )
        return layer(in_direction(scenes.replace(paths=paths, power=scene_power), direction))[0]

    step, scene_power = (torch.tensor(x).double().requires_grad_() for x in (0.0, 0.3))
    value = power(step, scene_power)
    torch.testing.assert_close(value, start.objective[0], rtol=1e-3, atol=0)
    slope, in_power = torch.autograd.grad(value, (step, scene_power))
    expected = (power(1e-3, 1.0) - power(-1e-3, 1.0)) / 2e-3
    torch.testing.assert_close(slope, expected, rtol=5e-3, atol=0)
    assert abs(in_power) < 1e-8 * value


def test_what_has_no_exact_precoder_is_refused():
    with pytest.raises(ratorch.InputError, match="min-power is for users with one antenna"):
        least_power(draw_cells(1, {"rx.shape": [1, 2]}), 1, 10)
    with pytest.raises(ratorch.InputError, match="several stations has no min-power"):
        Task(2, "min-power", stations=2, sinr_db=10)


@BACKENDS
def test_a_channel_that_overflows_fails_alone(backend):
    scenes = draw_cells(4)
    gains = scenes.paths.gains * torch.tensor([1e160, 1, 1, 1], dtype=torch.float64)[:, None]
    paths = ratorch.Paths(gains, scenes.paths.departure, scenes.paths.arrival)
    solution = least_power(scenes.replace(paths=paths), 2, 5, backend=backend, max_iterations=1)
    assert (solution.status[:2] == Status.FAILED).all()
    alone = least_power(scenes[2:], 2, 5, backend=backend, max_iterations=1)
    torch.testing.assert_close(solution.objective[2:], alone.objective)


def test_it_runs_on_the_device_of_the_scenes(cuda):
    scenes, options = draw_cells(3), {"backend": "torch", "max_iterations": 1}
    on_device = least_power(scenes.to("cuda"), 3, 10, **options)
    assert on_device.objective.is_cuda
    expected = least_power(scenes, 3, 10, **options).objective
    torch.testing.assert_close(on_device.objective.cpu(), expected, rtol=1e-4, atol=0)
