"""The torch kernels, which are the specification, against autograd and linear algebra."""

import math
from dataclasses import replace

import pytest
import torch

from ratorch.backends.torch.coordinate_pass import Antenna, Reception, turn_each
from ratorch.backends.torch.frank_wolfe import closed_form, frank_wolfe, principal_axis
from ratorch.backends.torch.link_problem import TorchLinkProblem
from ratorch.model import cap
from ratorch.model.capacity import water_filled_capacity
from ratorch.problem.precoding import modes, track_modes, water_filling
from ratorch.solvers.initialisers import simple
from tests.helpers import UPRIGHT, capacity_at, random, scenario


def posed(scenes):
    problem = TorchLinkProblem.of(scenes)
    return problem, problem.evaluate(problem.project_start(*simple.random(problem, 0)))


@pytest.mark.parametrize("shape", [(6, 6), (3, 8), (8, 3)])
def test_followed_modes_give_a_true_rate_that_rises_to_the_capacity(shape):
    h = random(5, *shape, dtype=torch.complex128) * torch.logspace(2, -1, shape[1])
    left = water_filling(h + 0.3 * random(5, *shape, seed=1, dtype=h.dtype), False).left
    best = water_filled_capacity(torch.linalg.svdvals(h).square())
    for _ in range(40):
        rates, root, left, *_ = track_modes(h, left, False)
        true = torch.logdet(torch.eye(shape[0]) + h @ root @ (h @ root).mH).real / math.log(2)
        torch.testing.assert_close(rates, true)
        assert (root.abs().square().sum((1, 2)) <= 1 + 1e-12).all()
    torch.testing.assert_close(rates, best, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("shape", "rank", "guess"),
    [((40, 30), 4, 5), ((30, 40), 12, 2), ((24, 24), 24, 3), ((3, 9), 3, 9), ((1, 5), 1, 1)],
)
def test_modes_give_the_svds_capacity_whatever_the_guessed_rank(shape, rank, guess):
    left, right = (random(2, size, rank, seed=size, dtype=torch.complex128) for size in shape)
    h = left * torch.logspace(2, -1, rank, dtype=torch.float64) @ right.mT
    snr, vectors = modes(h, guess)
    expected = water_filled_capacity(torch.linalg.svdvals(h).square())
    torch.testing.assert_close(water_filled_capacity(snr), expected)
    received = (h @ vectors).abs().square().sum(1) * (snr > 0)
    torch.testing.assert_close(received, snr, atol=1e-5, rtol=1e-9)


@pytest.mark.parametrize(
    "scenes",
    [scenario("directive").sample(3), scenario("street").read()[:3]],
    ids=["points", "paths"],
)
def test_the_analytic_gradient_is_autograds(scenes):
    problem, point = posed(scenes)
    tx, rx = (boresights.clone().requires_grad_() for boresights in (point.tx, point.rx))
    capacity_at(scenes, tx, rx).sum().backward()
    uphill = problem._probe(point)[1]
    found = cap.tangent(torch.cat([tx, rx], 1).detach(), uphill)
    torch.testing.assert_close(found, torch.cat([tx.grad, rx.grad], 1), atol=1e-5, rtol=1e-5)


def test_each_subproblem_predicts_the_true_log_determinant():
    """This holds the conjugate that the paper lacks, and the whitening, to account."""
    problem, point = posed(scenario("directive", {"tx.shape": [2, 3]}).sample(3))
    promised, turned = [], []

    def turn(antenna, boresight):
        turned.append(cap.project(boresight + random(3, seed=len(turned)), 1.0))
        promised.append(antenna.values(turned[-1]) - antenna.values(boresight))
        return turned[-1]

    link, root = problem.scenes.snr_link()[:, None], problem.evaluate_with_precoder(point)[1]
    rx = turn_each(Reception(link, point.tx, point.rx, root), turn)
    received = link.channel(point.tx[:, None], rx[:, None]) @ root
    true = torch.logdet(torch.eye(16) + received @ received.mH).real
    torch.testing.assert_close(sum(promised)[..., 0], true - point.values * math.log(2))


def antennas(spread):
    side = scenario(max_zenith_deg=70).sample(1).link().rx
    rays = cap.unit(UPRIGHT + spread * random(30, 1, 5, 3)).mT
    return Antenna(
        replace(side, rays=rays[..., None, :]), 0, random(30, 1, 5, 4, seed=1).abs()
    ), UPRIGHT.expand(30, 1, 1, 3)


def test_the_eigenvector_step_matches_a_grid_and_frank_wolfe():
    antenna, boresight = antennas(spread=0.2)
    found = antenna.values(principal_axis(antenna))
    grid = cap.fibonacci(20000, antenna.side.max_zenith)[None, None]
    assert (found >= antenna.values(grid).amax(-1, keepdim=True) - 1e-12).all()
    for _ in range(5):
        boresight = frank_wolfe(antenna, boresight)
    torch.testing.assert_close(antenna.values(boresight), found, atol=1e-7, rtol=0)


def test_the_eigenvector_is_refused_where_clipping_spoils_it():
    antenna, _ = antennas(spread=3)
    best = antenna.best(cap.fibonacci(2000, antenna.side.max_zenith).expand(30, 1, -1, -1))
    assert (antenna.values(principal_axis(antenna)) < antenna.values(best) - 0.1).any()
    assert (antenna.values(closed_form(antenna, best)) >= antenna.values(best)).all()
