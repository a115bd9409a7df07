"""The differentiable layers, against finite differences."""

import re
import warnings

import pytest
import torch

import ratorch
from ratorch import InputWarning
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


def tilt_frame(scenes, angles):
    """Turn the transmit panel's frame about its y axis, and leave its elements where they are."""
    generator = angles.new_tensor([[0, 0, 1], [0, 0, 0], [-1, 0, 0]])
    turn = torch.linalg.matrix_exp(angles[:, None, None] * generator)
    tx = scenes.tx.replace(rotation=scenes.tx.rotation @ turn, elements=scenes.tx.elements @ turn)
    return scenes.replace(tx=tx)


def move_scatterers(scenes, shifts):
    """Move each scatterer by ``shifts`` ``[B]`` metres, in a random direction."""
    paths = scenes.paths
    positions = paths.positions + shifts[:, None, None] * random(*paths.positions.shape[1:])
    return scenes.replace(paths=ratorch.Scatterers(positions, paths.rcs, paths.phases))


def wide_links(directivity, count, **keys):
    keys = {"shape": [2, 2], "directivity": directivity, "max_zenith_deg": 90} | keys
    return scenario("narrow", **keys).sample(count)


def wide_cells(directivity, count):
    keys = {"tx.directivity": directivity, "tx.max_zenith_deg": 90, "tx.shape": [2, 2]}
    return scenario("cells", keys | {"users.count": 2}).sample(count)


def differentiate(layer, scenes):
    """Backpropagate the layer's sum. Return its values, and which scenes no warning names."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        values = layer(scenes)
    values.sum().backward()
    is_trusted = torch.ones(len(scenes), dtype=torch.bool)
    for warning in caught:
        listed = re.search(r"scenes \(([\d, ]+)\)", str(warning.message))[1]
        is_trusted[[int(index) for index in listed.split(",")]] = False
    assert is_trusted.double().mean() > 0.8
    return values, is_trusted


def is_on_an_edge(scenes, solution):
    """Tell for each scene whether a ray is at 90 degrees to a transmit boresight."""
    return scenes.link().tx.cosines(solution.tx).abs().flatten(1).amin(1) < 1e-3


@pytest.mark.parametrize(
    ("scenes", "options"),
    [
        (wide_links(0.5, 8), {}),
        (wide_links(1, 24), {}),
        (wide_links(0.5, 4, linked="rows"), {}),
        (wide_links(0.5, 16), {"group": 2}),
        (wide_cells(0.5, 4), {"users": 2}),
    ],
    ids=["p=0.5", "p=1", "linked", "group", "cells"],
)
def test_tilting_the_frame_of_free_antennas_changes_nothing(scenes, options):
    size = options.get("users", 1) * options.get("group", 1)
    solution = ratorch.solve(scenes, tolerance=1e-6, **options)
    # On the rim of the cap, the frame does matter.
    is_free = solution.tx[..., 2].view(len(scenes) // size, -1).amin(1) > 0.05
    assert (is_on_an_edge(scenes, solution).view(-1, size).any(1) & is_free).any()
    angles = torch.zeros(len(is_free), dtype=torch.float64, requires_grad=True)
    layer = ratorch.OptimalCapacity(init=(solution.tx, solution.rx), **options)
    values, is_trusted = differentiate(layer, tilt_frame(scenes, angles.repeat_interleave(size)))
    assert angles.grad[is_free & is_trusted[::size]].abs().max() < 0.01
    assert (values - solution.capacity).view(-1, size).sum(1).min() > -1e-6


@pytest.mark.parametrize("directivity", [0, 0.5, 1, 2])
@pytest.mark.parametrize("kind", ["links", "capped links", "downlink", "uplink"])
def test_the_gradient_is_that_of_scenes_that_are_solved_again(kind, directivity):
    if kind.endswith("links"):
        cap_angle = 40 if kind == "capped links" else 90
        scenes, options = wide_links(directivity, 6, max_zenith_deg=cap_angle), {"users": 1}
    else:
        scenes, options = wide_cells(directivity, 3), {"users": 2, "direction": kind}
    users = options["users"]

    def perturb(amounts):
        # A tilt moves the edges much, and the phases not at all. A shift does the opposite.
        amounts = amounts.repeat_interleave(users)
        changed = move_scatterers(tilt_frame(scenes, amounts), amounts / 100)
        return changed.reversed() if kind == "uplink" else changed

    zero = torch.zeros(len(scenes) // users, dtype=torch.float64, requires_grad=True)
    start = ratorch.solve(perturb(zero), tolerance=1e-8, **options)
    # Continuing the paper's method from one solution keeps all solves at the same local optimum.
    layer = ratorch.OptimalCapacity(
        method="ao", init=(start.tx, start.rx), tolerance=1e-9, **options
    )
    is_trusted = differentiate(layer, perturb(zero))[1][::users]

    @torch.no_grad()
    def central_difference(step):
        above, below = (layer(perturb(zero + s)).view(-1, users).sum(1) for s in (step, -step))
        return (above - below) / (2 * step)

    # For p = 0 the capacity jumps at an edge, so any one solve may move to another optimum.
    steps = [1e-3] if directivity else [1e-7, 2e-7, 4e-7]
    expected = torch.stack([central_difference(step) for step in steps]).median(0).values
    torch.testing.assert_close(zero.grad[is_trusted], expected[is_trusted], atol=0.01, rtol=0.01)


class SquareRoot(torch.nn.Module):
    """The cosine pattern with p = 0.5, as a module whose edge the layer cannot know."""

    def forward(self, cosine):
        return 2 * cosine.clamp_min(1e-30).sqrt()


def test_a_warning_names_the_scenes_on_a_kink_of_another_pattern():
    scenes = wide_links(2, 8)
    scenes = scenes.replace(tx=scenes.tx.replace(pattern=SquareRoot()))
    angles = torch.zeros(8, dtype=torch.float64, requires_grad=True)
    layer = ratorch.OptimalCapacity()
    with pytest.warns(InputWarning, match="gradient may be wrong") as caught:
        layer(tilt_frame(scenes, angles)).sum().backward()
    listed = str(caught[0].message).split("(")[1].split(")")[0]
    is_named = torch.isin(torch.arange(8), torch.tensor([int(n) for n in listed.split(",")]))
    assert not is_named.all()
    assert angles.grad[~is_named].abs().max() < 0.03
    assert is_on_an_edge(scenes, ratorch.solve(scenes, tolerance=1e-6))[is_named].all()
    with warnings.catch_warnings(action="error"):
        layer(scenes)


@pytest.mark.filterwarnings("error::ratorch.InputWarning")
def test_a_smooth_pattern_gets_no_warning():
    class Gaussian(torch.nn.Module):
        def forward(self, cosine):
            return 5 * (8 * cosine - 8).exp()

    scenes = scenario("narrow").sample(6)
    power = scenes.power.clone().requires_grad_()
    scenes = scenes.replace(tx=scenes.tx.replace(pattern=Gaussian()), power=power)
    ratorch.OptimalCapacity()(scenes).sum().backward()
    assert power.grad > 0


@pytest.mark.slow
def test_edges_in_float32_in_inference_mode_and_on_a_gpu(cuda):
    scenes = wide_links(0.5, 2)
    layer = ratorch.OptimalCapacity(backend="compiled")
    expected = layer(scenes)
    with torch.inference_mode():
        torch.testing.assert_close(layer(scenes), expected)
    found = layer(scenes.to("cuda", torch.float32))
    assert found.is_cuda
    torch.testing.assert_close(found.cpu(), expected.float(), atol=1e-4, rtol=0)
