"""Every way of solving, with polarisation, rolls and patterns that are not the paper's."""

import math

import numpy as np
import pytest
import torch

import ratorch
from ratorch import Codebook, InputWarning, Panel, Paths, Scenes, solve
from ratorch.model import cap
from ratorch.model.capacity import water_filled_capacity
from ratorch.solvers.initialisers import INITIALISERS
from ratorch.solvers.methods import METHODS
from tests.helpers import UPRIGHT, assert_consistent, capacity_at, random, scenario


class Squinting(ratorch.DirectionalPattern):
    """A narrow lobe 35 degrees to the left, and a side lobe of half its size on the boresight."""

    def forward(self, direction):
        zenith, azimuth = self.angles(direction)
        lobes = (size * (-40 * (azimuth - at) ** 2).exp() for size, at in ((4, 0.61), (2, 0)))
        return sum(lobes) * (-40 * (zenith - math.pi / 2) ** 2).exp()


def tabulated(pattern):
    zenith, azimuth = torch.meshgrid(
        torch.linspace(0, math.pi, 181), torch.arange(360) * math.pi / 180, indexing="ij"
    )
    ahead, left, up = cap.from_angles(zenith, azimuth).double().unbind(-1)
    return ratorch.TablePattern(20 * pattern(torch.stack([-up, left, ahead], -1)).log10())


def real(count=2, **settings):
    scenes = scenario("directive", {"scatterers.count": 2}, shape=[1, 2]).sample(count)
    scenes.paths.matrices = random(count, 2, 2, 2, dtype=torch.complex128)
    return scenes.replace(tx=scenes.tx.replace(**settings), rx=scenes.rx.replace(**settings))


def one_path(gain, **settings):
    panel = Panel([[0, 0, 0]], max_zenith=math.radians(70), **settings)
    paths = Paths(gain, [[0.3, 0.1, 1]], [[-0.2, 0.2, 1]])
    return Scenes(panel, panel, paths, wavelength=0.1, power=1, noise=1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "settings",
    [
        {"polarisation": "V"},
        {"polarisation": "cross", "roll": True, "mount": "pan-tilt", "pattern": "tr38901"},
        {"pattern": ["dipole", Squinting()], "roll": True},
    ],
    ids=["V", "cross", "mixed"],
)
def test_each_method_rises_to_a_consistent_solution(method, settings, backend):
    scenes = real(**settings)
    backend = "auto" if backend == "compiled" else backend
    solution = solve(scenes, method, max_iterations=2, history=True, backend=backend)
    assert_consistent(scenes, solution)
    assert solution.tx_roll.any() == ("roll" in settings)
    assert (solution.history[:, -1] > solution.history[:, 0]).all()


@pytest.mark.parametrize("init", INITIALISERS)
def test_each_start(init):
    scenes = real(polarisation="VH", roll=True, pattern="dipole")
    start = solve(scenes, init=init, max_iterations=0)
    assert_consistent(scenes, start)
    torch.testing.assert_close(solve(scenes, init=start, max_iterations=0).capacity, start.capacity)


def test_rolling_finds_the_best_polarisation_of_a_real_matrix(backend):
    matrix = random(1, 2, 2)
    solution = solve(one_path(matrix, polarisation="V", roll=True), tolerance=1e-7, backend=backend)
    best = math.log2(1 + 36 * torch.linalg.matrix_norm(matrix[0], 2) ** 2)
    assert solution.capacity.item() == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("mount", ["arc", "pan-tilt"])
@pytest.mark.parametrize("pattern", [Squinting(), tabulated(Squinting())], ids=["module", "table"])
def test_a_side_lobe_on_the_boresight_does_not_fool_the_search(pattern, mount):
    scenes = one_path([1.0], pattern=pattern, mount=mount)
    for options in ({}, {"init": "upright"}, {"method": "ao", "init": "line-of-sight"}):
        assert solve(scenes, **options).capacity.item() == pytest.approx(math.log2(257), abs=0.02)


def test_a_codebook_reaches_brute_force_with_two_ports(backend):
    scenes, book = real(polarisation="cross"), Codebook.fibonacci(5)
    every = book.entries(scenes.tx.max_zenith)[torch.cartesian_prod(*[torch.arange(5)] * 2)]
    h = scenes.snr_link()[:, None, None].channel(every[:, None], every[None])
    best = water_filled_capacity(torch.linalg.svdvals(h).square()).amax((1, 2))
    found = solve(scenes, codebook=book, max_iterations=2, backend=backend).capacity
    torch.testing.assert_close(found, best)


def test_a_codebook_leaves_the_roll_free_and_a_group_shares_it():
    scenes, book = ratorch.realisations(real(polarisation="V", roll=True), 2), Codebook.fibonacci(5)
    solution = solve(scenes, codebook=book, group=2)
    assert_consistent(scenes, solution)
    assert torch.cdist(solution.tx, book.entries(scenes.tx.max_zenith)[None]).amin(-1).max() < 1e-7
    assert torch.equal(solution.rx_roll[::2], solution.rx_roll[1::2])
    unrolled = solve(ratorch.realisations(real(polarisation="V"), 2), codebook=book, group=2)
    assert solution.capacity.mean() > unrolled.capacity.mean()


def test_a_held_panel_keeps_its_rolls_and_one_without_roll_says_so():
    scenes, start = real(polarisation="V", roll=True), (UPRIGHT, UPRIGHT, 0.5, -0.25)
    held = solve(scenes, init=start, rotate="tx")
    np.testing.assert_allclose(held.rx_roll, -0.25)
    assert not solve(scenes, rotate="tx").rx_roll.any()
    with pytest.warns(InputWarning, match="rolls are dropped"):
        assert not solve(real(polarisation="V"), init=start).tx_roll.any()


def test_the_layers_roll():
    scenes = real(polarisation="V", roll=True)
    torch.testing.assert_close(
        ratorch.OptimalCapacity()(scenes), solve(scenes, tolerance=1e-6).capacity
    )
    layer, roll = ratorch.UnrolledSteps(2, 0.4), torch.tensor(0.7).double().requires_grad_()
    assert len(layer(scenes, UPRIGHT, UPRIGHT)) == 2

    def reached(roll):
        return capacity_at(scenes, *layer(scenes, UPRIGHT, UPRIGHT, roll, 0.0))

    assert (reached(roll) > capacity_at(scenes, UPRIGHT, UPRIGHT, roll)).all()
    assert torch.autograd.gradcheck(reached, [roll], eps=1e-4, atol=1e-3, rtol=1e-2)


def test_what_has_no_compiled_twin_runs_on_torch():
    scenes = one_path([1.0], pattern=Squinting())
    with pytest.warns(InputWarning, match="no compiled kernels"):
        assert solve(scenes, max_iterations=0, backend="compiled").settings["backend"] == "torch"


def test_on_a_pretend_gpu(cuda):
    scenes = real(polarisation="cross", roll=True, pattern=tabulated(Squinting()))
    options = {"max_iterations": 1, "rotate": "rx"}
    expected = solve(scenes, backend="torch", **options).capacity
    torch.testing.assert_close(solve(scenes.to("cuda"), **options).capacity.cpu(), expected)
