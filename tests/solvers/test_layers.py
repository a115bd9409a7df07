"""The differentiable layers, against finite differences."""

import pytest
import torch

import ratorch
from tests.helpers import UPRIGHT, capacity_at, random, scenario


def test_the_optimal_capacity_has_the_gradient_of_finite_differences():
    base = scenario("paper", shape=[2, 2], max_zenith_deg=10).sample(2, seed=6)
    layer = ratorch.OptimalCapacity(tolerance=1e-13, max_iterations=300)

    def capacity(normal, rcs, power):
        tx = ratorch.Panel(base.tx.elements, rotation=ratorch.facing(normal), max_zenith=0.2)
        paths = ratorch.Scatterers(base.paths.positions, rcs, base.paths.phases)
        return layer(base.replace(tx=tx, paths=paths, power=power / 100))

    inputs = [UPRIGHT + random(3) / 10, 5 + random(6), 1 + random(2).abs()]
    inputs = [value.requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(capacity, inputs, eps=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    "scenes",
    [
        scenario("directive", {"rx.shape": [1, 3]}, shape=[2, 2]).sample(2),
        scenario("paper", {"scatterers.count": 0}, shape=[2, 2]).sample(2),
        scenario("street", {"rx.shape": [1, 3]}, shape=[2, 2]).read()[[1, 3]],
    ],
    ids=["scatterers", "rank-deficient", "paths"],
)
def test_unrolled_steps_improve_and_are_differentiable_in_the_start(scenes, device):
    scenes = scenes.to(device)
    start = ratorch.solve(scenes, init="line-of-sight", max_iterations=0)
    tx, rx = (f + random(*f.shape).to(device) / 10 for f in (start.tx, start.rx))
    steps = ratorch.UnrolledSteps(steps=2)
    assert (capacity_at(scenes, *steps(scenes, tx, rx)) > capacity_at(scenes, tx, rx)).all()
    inputs = (tx.requires_grad_(), rx.requires_grad_())
    assert torch.autograd.gradcheck(lambda *f: steps(scenes, *f), inputs, atol=1e-4, fast_mode=True)


def test_unrolled_steps_have_finite_gradients_on_links_without_signal():
    scenes = scenario("street").read()
    start = UPRIGHT.clone().requires_grad_()
    steps = ratorch.UnrolledSteps().requires_grad_()
    capacity = capacity_at(scenes, *steps(scenes, start, start))
    capacity.sum().backward()
    assert capacity.eq(0).any()
    assert start.grad.isfinite().all()
    assert steps.lengths.grad.abs().min() > 0
