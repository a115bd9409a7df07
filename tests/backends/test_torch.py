"""The torch backend, which specifies the compiled one, against autograd and linear algebra."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import ratorch
from ratorch.backends.torch import coordinate_pass, group_pass, manifold
from ratorch.backends.torch.coordinate_pass import StreamCovariance, isolate_antenna
from ratorch.backends.torch.frank_wolfe import (
    ArmijoSearch,
    frank_wolfe,
    linear_oracle,
    principal_eigenvector,
    try_closed_forms,
)
from ratorch.backends.torch.general_problem import TorchGeneralProblem
from ratorch.backends.torch.link_problem import TorchLinkProblem
from ratorch.backends.torch.subproblem import AntennaRate, EffectiveChannel
from ratorch.model import cap
from ratorch.model.capacity import water_filled_capacity
from ratorch.problem.objectives.link import LinkCapacity
from ratorch.problem.precoding import eigenmodes, track_modes, water_filling
from ratorch.problem.updates import BestCandidate, FrankWolfe
from ratorch.solvers.initialisers import simple
from ratorch.tasks.objectives import make_objective
from tests.helpers import UPRIGHT, capacity_at, random, scenario

CPU = torch.device("cpu")


def random_point(problem):
    return problem.evaluate(problem.project_start(*simple.random(problem, 0)))


def log_det_rate(received):
    """Compute ``log det(I + Y Y^H)`` [nat/s/Hz] directly."""
    return torch.logdet(torch.eye(received.shape[-2]) + received @ received.mH).real


def random_subproblems(spread, directivity=1):
    """Make 30 subproblems with five rays each, which scatter about the normal by ``spread``."""
    side = scenario(max_zenith_deg=70, directivity=directivity).sample(1).link().rx
    rays = cap.unit(UPRIGHT + spread * random(30, 1, 5, 3)).mT
    responses = random(30, 1, 5, 4, seed=1).abs()
    return AntennaRate(replace(side, rays=rays[..., None, :]), 0, responses)


@pytest.mark.parametrize("shape", [(6, 6), (3, 8), (8, 3)])
def test_tracked_modes_give_a_true_rate_that_rises_to_the_capacity(shape):
    h = random(5, *shape, dtype=torch.complex128) * torch.logspace(2, -1, shape[1])
    nearby = h + 0.3 * random(5, *shape, seed=1, dtype=h.dtype)
    precoding = water_filling(nearby, single_stream=False)
    for _ in range(40):
        precoding = track_modes(h, precoding.left, single_stream=False)
        assert_close(precoding.rates, log_det_rate(h @ precoding.precoder) / math.log(2))
        assert (precoding.precoder.abs().square().sum((1, 2)) <= 1 + 1e-12).all()
    capacity = water_filled_capacity(torch.linalg.svdvals(h).square())
    assert_close(precoding.rates, capacity, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("shape", "rank", "guess"),
    [((40, 30), 4, 5), ((30, 40), 12, 2), ((24, 24), 24, 3), ((3, 9), 3, 9), ((1, 5), 1, 1)],
)
def test_eigenmodes_give_the_capacity_of_the_svd_for_any_guess_of_the_rank(shape, rank, guess):
    left, right = (random(2, size, rank, seed=size, dtype=torch.complex128) for size in shape)
    h = left * torch.logspace(2, -1, rank, dtype=torch.float64) @ right.mT
    snr, vectors = eigenmodes(h, guess)
    capacity = water_filled_capacity(torch.linalg.svdvals(h).square())
    assert_close(water_filled_capacity(snr), capacity)
    received_snr = (h @ vectors).abs().square().sum(1) * (snr > 0)
    assert_close(received_snr, snr, atol=1e-5, rtol=1e-9)


@pytest.mark.parametrize(
    "scenes",
    [scenario("directive").sample(3), scenario("street").read()[:3]],
    ids=["scatterers", "paths"],
)
def test_the_analytic_gradient_matches_autograd(scenes):
    problem = TorchLinkProblem.of(scenes)
    point = random_point(problem)
    tx, rx = (boresights.clone().requires_grad_() for boresights in point.boresights)
    capacity_at(scenes, tx, rx).sum().backward()
    _, gradient = problem.value_and_gradient(point)
    riemannian = cap.tangent(torch.cat(point.boresights, 1), gradient)
    assert_close(riemannian, torch.cat([tx.grad, rx.grad], 1), atol=1e-5, rtol=1e-5)


def test_the_subproblems_predict_the_change_of_the_log_determinant():
    """This fails without the whitening, or without the conjugate that equation (35) lacks."""
    problem = TorchLinkProblem.of(scenario("directive", {"tx.shape": [2, 3]}).sample(3))
    point, precoder = problem.evaluate_with_precoder(random_point(problem))
    link, tx, rx = problem.scenes.snr_link()[:, None], point.tx[:, None], point.rx[:, None]
    moved = cap.project(rx + random(16, 3), 1.0)
    channel = EffectiveChannel(link, tx, precoder)
    covariance = StreamCovariance((link.channel(tx, rx) @ precoder)[..., None, :])
    received = link.channel(tx, moved) @ precoder

    predicted = point.values * math.log(2)
    for antenna in range(16):
        subproblem = isolate_antenna(channel, covariance, antenna)
        values = subproblem.values(torch.stack([rx[:, :, antenna], moved[:, :, antenna]], 2))
        predicted = predicted + values[:, :, 1, 0] - values[:, :, 0, 0]
        covariance.insert(antenna, received[:, :, antenna, None])
    assert_close(predicted, log_det_rate(received))


@pytest.mark.parametrize("directivity", [1, 2.5, 8])
def test_the_gradient_of_a_subproblem_matches_autograd(directivity):
    subproblem = random_subproblems(spread=1, directivity=directivity)
    boresights = cap.project(UPRIGHT + random(30, 1, 1, 3, seed=2), 1.0).requires_grad_()
    subproblem.values(boresights).sum().backward()
    assert_close(subproblem.gradient(boresights.detach()), boresights.grad)


@pytest.mark.parametrize("max_zenith", [0, 0.3, 1.2, math.pi / 2])
@pytest.mark.parametrize("scale", [1e-40, 1, 1e40])
def test_the_linear_oracle_is_no_worse_than_a_grid(max_zenith, scale):
    gradients = random(200, 3)
    answers = linear_oracle(scale * gradients, max_zenith)
    assert_close(answers, cap.project(gradients, max_zenith))
    best_on_grid = (gradients @ cap.fibonacci(2000, max_zenith).T).amax(1, keepdim=True)
    assert (cap.dot(gradients, answers) >= best_on_grid - 1e-12).all()
    assert_close(manifold.project(0 * UPRIGHT, max_zenith), UPRIGHT)


def sequential_frank_wolfe(subproblem, boresight):
    """Run Algorithm 1 for one problem with autograd, trying one step size after another."""
    largest = 1.0
    for _ in range(FrankWolfe.STEPS):
        value = subproblem.values(boresight.requires_grad_())
        (gradient,) = torch.autograd.grad(value.sum(), boresight)
        boresight = boresight.detach()
        gradient = cap.tangent(boresight, gradient)
        direction = cap.project(gradient, subproblem.side.max_zenith) - boresight
        gap = cap.dot(gradient, direction)
        if gap <= FrankWolfe.MIN_RELATIVE_GAP * value:
            break
        step_size = largest
        for _ in range(FrankWolfe.TRIALS):
            trial = cap.unit(boresight + step_size * direction)
            if subproblem.values(trial) >= value + FrankWolfe.ARMIJO * step_size * gap:
                boresight, step_size = trial, FrankWolfe.REGROWTH * step_size
                break
            step_size /= 2
        largest = min(step_size, 1.0)
    return boresight


@pytest.mark.parametrize(("spread", "directivity"), [(1, 1), (3, 8), (1e-3, 30)])
def test_the_parallel_armijo_search_takes_the_steps_of_backtracking(spread, directivity):
    """In the last case the start is so near the optimum that the first search often fails."""
    batch = random_subproblems(spread, directivity)
    start = UPRIGHT.expand(30, 1, 1, 3)
    found = frank_wolfe(batch, start, ArmijoSearch(CPU))
    assert (batch.values(found) > batch.values(start)).sum() >= 25
    for row in range(30):
        side = replace(batch.side, rays=batch.side.rays[row, None])
        single = AntennaRate(side, 0, batch.responses[row, None])
        expected = sequential_frank_wolfe(single, start[row, None].clone())
        assert_close(found[row, None], expected, atol=1e-9, rtol=0)


def test_the_eigenvector_for_p_1_matches_a_grid_and_frank_wolfe():
    subproblem = random_subproblems(spread=0.2)
    found = subproblem.values(principal_eigenvector(subproblem))
    grid = cap.fibonacci(20000, subproblem.side.max_zenith)[None, None]
    assert (found >= subproblem.values(grid).amax(-2, keepdim=True) - 1e-12).all()
    boresight = UPRIGHT.expand(30, 1, 1, 3)
    for _ in range(5):
        boresight = frank_wolfe(
            subproblem, try_closed_forms(subproblem, boresight), ArmijoSearch(CPU)
        )
    assert_close(subproblem.values(boresight), found, atol=1e-7, rtol=0)


def test_the_eigenvector_is_rejected_where_rays_are_behind_it():
    subproblem = random_subproblems(spread=3)
    grid = cap.fibonacci(2000, subproblem.side.max_zenith)
    best_value, index = subproblem.values(grid[None, None]).max(-2, keepdim=True)
    best = grid[index[..., 0]]
    assert (subproblem.values(principal_eigenvector(subproblem)) < best_value - 0.1).any()
    assert (subproblem.values(try_closed_forms(subproblem, best)) >= subproblem.values(best)).all()


def energy(h):
    return h.abs().square().flatten(1).sum(1)


@pytest.mark.parametrize("linked", [None, "columns", [[0, 1, 4]]], ids=str)
def test_a_greedy_pass_of_a_custom_objective_matches_brute_force(linked):
    scenes = scenario("directive", shape=[2, 3]).sample(3)
    scenes = scenes.replace(tx=scenes.tx.replace(linked=linked))
    problem = TorchGeneralProblem.of(
        scenes,
        objective=make_objective(ratorch.Task(objective=energy), scenes),
        rotates=(True, False),
    )
    point = random_point(problem)
    candidates = cap.fibonacci(7, scenes.tx.max_zenith)
    rule = BestCandidate.greedy(candidates.expand(3, -1, -1))

    link, expected = scenes.snr_link(), point.tx.clone()
    for members in scenes.tx.antenna_groups.members:
        for candidate in candidates:
            trial = expected.clone()
            trial[:, members] = candidate
            improves = energy(link.channel(trial, point.rx)) > energy(
                link.channel(expected, point.rx)
            )
            expected[improves] = trial[improves]
    assert not expected.equal(point.tx)
    assert problem.coordinate_pass(point, (rule, rule)).tx.equal(expected)


@pytest.mark.parametrize("objective", [None, LinkCapacity()], ids=["link", "general"])
@pytest.mark.parametrize("polarisation", [None, "cross"])
@pytest.mark.parametrize("paths", ["scatterers", "traced"])
def test_a_pass_does_not_depend_on_the_memory_limit(objective, polarisation, paths, monkeypatch):
    if paths == "traced":
        name = "street-polarised" if polarisation else "street"
        scenes = scenario(name, shape=[2, 2], polarisation=polarisation).read()[[1, 3]]
    else:
        scenes = scenario("directive", shape=[2, 2], polarisation=polarisation).sample(2)
    if objective is None:
        problem = TorchLinkProblem.of(scenes)
    else:
        scenes = scenes.replace(tx=scenes.tx.replace(linked="rows"))
        problem = TorchGeneralProblem.of(scenes, objective=objective)
    point = random_point(problem)
    candidates = problem.to_orientations(cap.fibonacci(5, 1.0).expand(2, -1, -1), 0)
    rule = BestCandidate(candidates, 0.1 * random(2, 2, 4, 6))
    expected = problem.coordinate_pass(point, (rule, rule))
    assert not expected.tx.equal(point.tx)
    monkeypatch.setattr(coordinate_pass, "MAX_TABLE_SIZE", 1)
    monkeypatch.setattr(group_pass, "_MAX_NUMBERS", 1)
    assert_close(problem.coordinate_pass(point, (rule, rule)).boresights, expected.boresights)
