"""Objectives that the user writes as functions of the channels."""

import math
from itertools import product

import pytest
import torch

import ratorch
from benchmarks import sets
from ratorch import solve
from tests.cells.helpers import draw_cells
from tests.helpers import UPRIGHT, assert_consistent, scenario

SMALL = scenario("directive", shape=[1, 2]).sample(3)


def energy(h):
    return h.abs().square().flatten(1).sum(1)


def channel(scenes, tx, rx):
    return ratorch.Channel(scenes)(tx, rx) * scenes.snr().sqrt()


@pytest.mark.slow
def test_the_capacity_as_a_function_reaches_the_built_in_one():
    scenes = sets.load("narrow")[0][:8]
    solution = solve(scenes, objective=ratorch.Capacity(1.0, 1.0))
    assert_consistent(scenes, solution)
    torch.testing.assert_close(solution.objective, solution.capacity)
    assert solution.capacity.mean() >= 0.99 * solve(scenes).capacity.mean()


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e6, 0), (1, -1e3), (1, 1e3)])
def test_any_scale_and_sign(scale, shift):
    def objective(h):
        return torch.linalg.slogdet(torch.eye(2) + h @ h.mH)[1]

    plain = solve(SMALL, objective=objective).objective
    found = solve(SMALL, objective=lambda h: scale * objective(h) + shift).objective
    torch.testing.assert_close((found - shift) / scale, plain, atol=0, rtol=5e-3)


@pytest.mark.parametrize(
    "options", [{"method": "ao"}, {"effort": "thorough"}, {"group": 3}], ids=str
)
def test_the_value_belongs_to_the_boresights(options):
    solution = solve(SMALL, objective=energy, history=True, max_iterations=3, **options)
    torch.testing.assert_close(solution.objective, energy(channel(SMALL, solution.tx, solution.rx)))
    torch.testing.assert_close(solution.history[:, -1], solution.objective)
    assert solution.objective.sum() > energy(channel(SMALL, UPRIGHT, UPRIGHT)).sum()


def test_users_and_a_codebook_reach_brute_force():
    def contrast(h):
        return energy(h[:, 0]).log1p() - energy(h[:, 1]).log1p()

    scenes, codebook = draw_cells(6), ratorch.Codebook.fibonacci(5)
    choices = codebook.entries(scenes.tx.max_zenith)[torch.tensor([*product(range(5), repeat=4)])]
    values = contrast(channel(scenes, choices[:, None], UPRIGHT).reshape(-1, 2, 1, 4))
    solution = solve(scenes, users=2, objective=contrast, codebook=codebook)
    torch.testing.assert_close(solution.objective[::2], values.view(-1, 3).amax(0))


def test_the_optimum_is_differentiable_in_the_functions_parameters():
    price = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)

    def objective(h):
        return energy(h).log() - price * energy(h[:, 0]).log1p()

    layer = ratorch.OptimalCapacity(objective=objective, tolerance=1e-10)
    assert torch.autograd.gradcheck(lambda _: layer(SMALL), [price], eps=1e-4, atol=1e-3)


def test_a_scene_where_it_is_nan_fails_alone():
    unpowered = SMALL.replace(power=torch.tensor([0.0, 0.1, 0.1]))
    solution = solve(unpowered, objective=lambda h: energy(h).log() + 0 / energy(h))
    assert solution.status[0] == ratorch.Status.FAILED
    assert solution.objective[1:].isfinite().all()
    assert math.isnan(solution.objective[0])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda h: energy(h).sum(), "one value for each"),
        (lambda h: h[:, 0, 0], "real numbers"),
        (lambda h: 1.0, "real numbers"),
        (lambda h: energy(h).detach(), "no gradient"),
    ],
)
def test_refusals(function, message):
    with pytest.raises(ratorch.InputError, match=message):
        solve(SMALL, objective=function)


def test_on_a_gpu(cuda):
    found = solve(SMALL.to("cuda"), objective=energy, max_iterations=2)
    expected = solve(SMALL, objective=energy, max_iterations=2)
    torch.testing.assert_close(found.objective.cpu(), expected.objective)


def test_the_function_may_keep_tensors_and_change_its_argument():
    kept = {}

    def objective(h):
        h *= kept.setdefault("scale", torch.full((1,), 2.0))
        return energy(h)

    found = solve(SMALL, "ao", objective=objective, max_iterations=1)
    torch.testing.assert_close(found.objective, 4 * energy(channel(SMALL, found.tx, found.rx)))
    found = solve(SMALL, objective=objective, max_iterations=1)
    torch.testing.assert_close(found.objective, 4 * energy(channel(SMALL, found.tx, found.rx)))


def test_a_function_with_no_value_at_the_start_is_still_maximised():
    scenes = scenario("narrow", shape=[2, 3]).sample(1, seed=2)
    capacity, best = ratorch.Capacity(1.0, 1.0), solve(scenes).capacity
    solution = solve(scenes, objective=lambda h: (capacity(h) - 0.85 * best).log())
    assert solution.status == ratorch.Status.CONVERGED
    assert solution.capacity > 0.99 * best


def test_a_module_is_part_of_the_layer_and_is_told_its_precision():
    class Weighted(torch.nn.Linear):
        def forward(self, h):
            return super().forward(h.abs().flatten(1))[:, 0]

    module = Weighted(4, 1)
    assert [*ratorch.OptimalCapacity(objective=module).parameters()] == [*module.parameters()]
    with pytest.raises(RuntimeError, match=r"needs \.double"):
        solve(SMALL, objective=module)
