"""Every method against one table of problems."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ratorch
from benchmarks import baseline, sets
from ratorch import Status, solve
from ratorch.model import cap
from ratorch.solvers.methods import METHODS
from ratorch.training.synthetic import Synthetic
from tests.helpers import UPRIGHT, assert_consistent, capacity_at, scenario

EDGES = {
    "no turning": scenario(max_zenith_deg=0),
    "half-space": scenario("narrow", max_zenith_deg=90, shape=[2, 2]),
    "p = 0": scenario("narrow", directivity=0, shape=[2, 2]),
    "p = 0.5": scenario("narrow", directivity=0.5, shape=[2, 2]),
    "pencil beams": scenario("narrow", directivity=500, shape=[2, 2]),
    "one antenna": scenario("narrow", shape=[1, 1]),
    "wide": scenario(
        "directive", {"tx.shape": [2, 3], "rx.shape": [1, 2], "rx.max_zenith_deg": 20}
    ),
    "tall": scenario("directive", {"tx.shape": [1, 2], "rx.shape": [2, 3]}),
    "direct ray only": scenario("paper", {"scatterers.count": 0}, shape=[2, 2]),
    "no direct ray": scenario("narrow", {"direct_ray": False}, shape=[2, 2]),
    "no paths": scenario("paper", {"scatterers.count": 0, "direct_ray": False}, shape=[2, 2]),
    "faint": scenario("paper", {"power_dbm": -120}, shape=[2, 2]),
    "high SNR": scenario("paper", {"power_dbm": 60}, shape=[2, 2]),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("edge", EDGES)
def test_edge_cases(method, edge, device, backend):
    scenes = EDGES[edge].sample(3, seed=1).to(device)
    solution = solve(scenes, method, max_iterations=4, history=True, backend=backend)
    assert_consistent(scenes, solution)
    torch.testing.assert_close(solution.history[:, -1], solution.capacity)
    assert (solution.status == Status.NO_SIGNAL).all() == (edge == "no paths")
    if method != "sepm":
        assert (solution.history.diff() >= 0).all()
        assert (solution.capacity >= capacity_at(scenes, UPRIGHT, UPRIGHT) * (1 - 1e-9)).all()


@settings(max_examples=25)
@given(
    st.sampled_from(["scatterers", "paths"]),
    st.sampled_from(["auto", "ao"]),
    st.sampled_from(["auto", "random", "spread", "annealed", "line-of-sight"]),
    st.sampled_from(["compiled", "torch"]),
    st.integers(0, 10**6),
)
def test_any_scene_gets_a_consistent_and_rising_solution(kind, method, init, backend, seed):
    scenes = Synthetic(
        kind=kind,
        shapes=[(1, 1), (1, 3), (2, 2)],
        counts=[0, 1, 2, 7],
        directivities=[0, 0.3, 1, 6.5],
        max_zeniths_deg=[0, 20, 70, 90],
        snr_db=(-40, 50),
    ).sample(4, seed)
    solution = solve(scenes, method, init, max_iterations=5, history=True, backend=backend)
    assert_consistent(scenes, solution)
    assert (solution.history.diff() >= 0).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("directivity", [1, 3])
@pytest.mark.parametrize("lone", ["tx", "rx"])
def test_line_of_sight_miso_and_simo_reach_the_closed_form(method, directivity, lone, backend):
    changes = {f"{lone}.shape": [1, 1], "scatterers.count": 0, "rx.position_m": [2, 0.5, 1]}
    scenes = scenario("paper", changes, directivity=directivity).sample(1)
    many = "rx" if lone == "tx" else "tx"
    panel, far = getattr(scenes, many), getattr(scenes, lone)
    rays = (far.position - panel.positions()) @ panel.rotation
    expected = [baseline.project_to_cap(ray, panel.max_zenith) for ray in rays.numpy()]
    solution = solve(scenes, method, rotate=many, max_iterations=1, backend=backend)
    np.testing.assert_allclose(getattr(solution, many)[0].cpu(), expected, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("directivity", [1, 2])
@pytest.mark.parametrize("lone", ["tx", "rx"])
def test_miso_and_simo_reach_a_dense_grid(method, directivity, lone):
    """With one antenna at one end, the others decouple, so a grid can be searched whole."""
    changes = {f"{lone}.shape": [1, 1], "scatterers.rcs_m2": 50}
    scenes = scenario("paper", changes, shape=[1, 3], directivity=directivity).sample(4, seed=2)
    grid = cap.fibonacci(300, scenes.tx.max_zenith)
    link = scenes.snr_link() if lone == "rx" else scenes.snr_link().transposed()
    h = link[:, None, None].channel(grid[None, :, None].expand(1, -1, 3, 3), grid[:, None, None])
    best = h.abs().square().amax(2).sum((-2, -1)).amax(1).log1p() / math.log(2)
    solution = solve(scenes, method, tolerance=1e-7)
    assert (solution.capacity >= best - 1e-5).all()
    assert (solution.capacity <= best + 0.02).all()
    if lone == "rx":
        row = ratorch.Channel(scenes)(solution.tx, solution.rx)
        maximum_ratio = scenes.power * row.mH @ row / (row @ row.mH)
        torch.testing.assert_close(solution.covariance, maximum_ratio, atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"method": "ao"}, {}),
        ({"method": "ao", "rotate": "tx"}, {"sides": ("tx",)}),
        ({"method": "ao", "rotate": "rx"}, {"sides": ("rx",)}),
        ({"method": "sepm"}, {"rank_one": True}),
    ],
    ids=["ao", "rfoa", "tfoa", "sepm"],
)
def test_the_papers_schemes_match_the_baseline(ours, theirs):
    scenes = scenario().sample(6, seed=3)
    expected = [baseline.alternate(sets.baseline_link(scene), **theirs)[2][-1] for scene in scenes]
    for backend in ("compiled", "torch"):
        found = solve(scenes, backend=backend, **ours).capacity
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("directivity", [1, 2])
def test_ao_leaves_an_antenna_without_gradient_and_the_default_revives_it(directivity, device):
    behind = [[1, 0, -0.2]]
    panel = ratorch.Panel(
        ratorch.planar_array((2, 1), 0.05), pattern=ratorch.CosinePattern(directivity), max_zenith=1
    )
    paths = ratorch.Paths([1.0], behind, behind)
    scenes = ratorch.Scenes(panel, panel, paths, wavelength=0.1, power=1, noise=1).to(device)
    stuck = solve(scenes, "ao")
    assert stuck.status.item() == Status.NO_SIGNAL
    torch.testing.assert_close(stuck.tx.cpu(), UPRIGHT.expand(1, 2, 3), atol=0, rtol=0)
    gain = 2 * (2 * directivity + 1) * math.cos(math.atan2(1, -0.2) - 1) ** (2 * directivity)
    for init in ("auto", "upright"):
        assert solve(scenes, init=init).capacity.item() == pytest.approx(math.log2(1 + 4 * gain**2))


def test_a_users_pattern_is_optimised(device):
    class Gaussian(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.exponent = torch.nn.Linear(1, 1)
            torch.nn.init.constant_(self.exponent.weight, 5)
            torch.nn.init.constant_(self.exponent.bias, -4)

        def forward(self, cosine):
            return self.exponent(cosine[..., None])[..., 0].exp()

    one = ratorch.Panel([[0, 0, 0]], pattern=Gaussian(), max_zenith=1)
    paths = ratorch.Paths([1.0], [[0.5, 0, 1]], [[0, -0.6, 1]])
    scenes = ratorch.Scenes(one, one, paths, wavelength=0.1, power=1, noise=1).to(device)
    for method in METHODS:
        found = solve(scenes, method, "upright", tolerance=1e-8).capacity.item()
        assert found == pytest.approx(math.log2(1 + math.e**4), abs=1e-5)


class ByAngle(torch.nn.Module):
    def forward(self, cosine):
        return math.sqrt(18) * cosine.acos().cos().relu() ** 4


class ByTable(torch.nn.Module):
    def forward(self, cosine):
        grid = np.linspace(0, 1, 2001)
        return torch.from_numpy(np.interp(cosine.detach().numpy(), grid, math.sqrt(18) * grid**4))


@pytest.mark.parametrize(("pattern", "name"), [(ByAngle(), "street"), (ByTable(), "paper")])
@pytest.mark.parametrize("method", ["auto", "ao"])
def test_patterns_as_users_write_them_match_the_built_in_one(pattern, name, method, backend):
    scenes = scenario(name, shape=[2, 2], directivity=4).scenes_from(count=16)
    tx, rx = (
        ratorch.Panel(p.elements, p.position, p.rotation, pattern, p.max_zenith)
        for p in (scenes.tx, scenes.rx)
    )
    found, expected = (
        solve(s, method, "spread", backend=backend) for s in (scenes.replace(tx=tx, rx=rx), scenes)
    )
    assert found.settings["backend"] == backend
    assert_consistent(scenes.replace(tx=tx, rx=rx), found)
    assert found.capacity.mean().item() == pytest.approx(expected.capacity.mean().item(), rel=2e-3)
