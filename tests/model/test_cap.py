"""The geometry of the cap, panel rotations, and the cosine pattern."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from ratorch import CosinePattern, facing
from ratorch.model import cap
from ratorch.model.pattern import slope
from tests.helpers import UPRIGHT, random

ANGLES = st.one_of(st.sampled_from([0, math.pi / 2]), st.floats(0, math.pi / 2))
VECTORS = st.tuples(*[st.one_of(st.just(0.0), st.floats(1e-9, 10), st.floats(-10, -1e-9))] * 3)


@given(VECTORS, ANGLES)
def test_projection_is_on_the_cap_and_beats_a_dense_grid(vector, max_zenith):
    vector = torch.tensor(vector, dtype=torch.float64)
    best = cap.project(vector, max_zenith)
    assert best.norm().item() == pytest.approx(1)
    assert best[2] >= math.cos(max_zenith) - 1e-12
    assert best @ vector >= (cap.fibonacci(5000, max_zenith) @ vector).max() - 1e-7
    torch.testing.assert_close(cap.project(best, max_zenith), best)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("vector", [(0, 0, 0), (0, 0, 1), (0, 0, -1)])
def test_projection_has_a_finite_gradient_on_the_axis(vector, dtype):
    vector = torch.tensor(vector, dtype=dtype, requires_grad=True)
    cap.project(vector, 0.5).sum().backward()
    assert vector.grad.isfinite().all()


def test_samples_are_uniform_in_area():
    points = cap.sample((20000,), 1.0, torch.Generator().manual_seed(0))
    assert points.mean(0).tolist() == pytest.approx([0, 0, (1 + math.cos(1)) / 2], abs=0.01)


def test_angles_round_trip():
    vectors = cap.unit(random(50, 3))
    torch.testing.assert_close(cap.from_angles(*cap.to_angles(vectors)), vectors)


def test_facing_is_the_shortest_arc():
    for normal in [*random(20, 3), torch.tensor([1e-7, 0, -1], dtype=torch.float64)]:
        axis = torch.linalg.cross(UPRIGHT, normal)
        arc = Rotation.from_rotvec((cap.unit(axis) * torch.atan2(axis.norm(), normal[2])).numpy())
        torch.testing.assert_close(facing(normal), torch.from_numpy(arc.as_matrix()))
    assert torch.autograd.gradcheck(facing, random(4, 3).requires_grad_())


@pytest.mark.parametrize("directivity", [0, 0.5, 1, 2.5, 7, 8])
def test_pattern_conserves_power_and_is_zero_behind(directivity):
    pattern = CosinePattern(directivity)
    cosines = (torch.arange(200000, dtype=torch.float64) + 0.5) / 100000 - 1
    assert pattern(cosines).square().mean().item() == pytest.approx(1, rel=1e-6)
    assert pattern(torch.tensor([-1, -1e-9, 0])).eq(0).all()
    points = torch.tensor([-0.5, 0.1, 0.9], dtype=torch.float64)
    difference = (pattern(points + 1e-6) - pattern(points - 1e-6)) / 2e-6
    torch.testing.assert_close(slope(pattern, points), difference)


def test_a_subclass_does_not_inherit_a_wrong_slope():
    class Doubled(CosinePattern):
        def forward(self, cosine):
            return 2 * super().forward(cosine)

    points = torch.tensor([0.3, 0.8])
    torch.testing.assert_close(slope(Doubled(2), points), 2 * CosinePattern(2).slope(points))
