"""Each step of the maximum over a cap, against dense sampling."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from ratorch import CosinePattern
from ratorch.bound import branch_and_bound, enclosures
from ratorch.bound.branch_and_bound import cover_cap, normalise, split
from ratorch.bound.cap_gains import CapEnergy, CapGains
from ratorch.bound.enclosures import NEXT_VERTEX, cosine_range, lobe, taylor_error
from ratorch.bound.gains import evaluate_forms
from tests.bound.helpers import EXPONENTS, on_cap

ANTENNAS = np.arange(3)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def barycentric(rng, count):
    """Draw coordinates ``[count, 3]`` in a triangle, many of them near its sides and vertices."""
    return np.concatenate([np.eye(3), rng.dirichlet(np.full(3, 0.4), count - 3)])


def bernstein_weights(x):
    """Return the weights ``[..., 6]`` of the control points at barycentric coordinates ``x``."""
    return np.concatenate([x**2, 2 * x * x[..., NEXT_VERTEX]], -1)


def random_triangles(rng, max_zenith, depth):
    """Return the vertices ``[3, 3, 48]`` of triangles that were split ``depth`` times at random."""
    vertices, on_rim = cover_cap(max_zenith)
    for _ in range(depth):
        vertices, on_rim = split(vertices, on_rim, rng.uniform(0.2, 0.8, (3, 48)), max_zenith)
        kept = rng.permutation(len(on_rim))[:48]
        vertices, on_rim = vertices[..., kept], on_rim[kept]
    return vertices


def random_problem(rng, exponent, max_zenith):
    """Draw the basis functions of three antennas, and forms in which two paths nearly cancel."""
    direct = unit(rng.normal(size=(3, 1, 3)) + [0, 0, 1] + 0.03 * rng.normal(size=(3, 5, 3)))
    paths = rng.normal(size=(3, 3, 3)) + np.array([0, 0, 1])
    paths[:, 1] = paths[:, 0] + 0.1 * rng.normal(size=(3, 3))
    basis, _ = CapGains(exponent, max_zenith).expand(direct, unit(paths))
    first_order = basis.tilts.shape[1]
    coefficients = rng.normal(size=(3, first_order + 5, 4))
    coefficients[:, :first_order] *= 20
    coefficients[:, -3] = 0.1 * coefficients[:, -3] - coefficients[:, -4]
    coefficients[:, -1] = 0
    forms = coefficients @ coefficients.mT
    forms[:, -1, -1] = rng.random(3)
    return basis, forms


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_the_lobe_is_the_cosine_pattern(exponent):
    cosines, pattern = np.linspace(-1, 1, 101), CosinePattern(exponent)
    expected = pattern(torch.from_numpy(cosines)).numpy()
    np.testing.assert_allclose(pattern.peak * lobe(cosines, exponent), expected, atol=1e-12)


@pytest.mark.parametrize("max_zenith", [0, 0.4, math.pi / 2])
def test_cosine_range_is_that_of_the_cap(max_zenith):
    rng = np.random.default_rng(0)
    rays = unit(rng.normal(size=(50, 3)))
    cosines = rays @ on_cap(rng, 20_000, max_zenith)
    low, high = cosine_range(rays, max_zenith)
    for gap in (cosines.min(-1) - low, high - cosines.max(-1)):
        assert 0 <= gap.min() <= gap.max() < 2e-3


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_the_lobe_stays_within_its_enclosures(exponent):
    rng = np.random.default_rng(1)
    sizes = np.geomspace(1e-13, 0.2, 4000)
    # Half of the triangles lie on the lobe's edge, and some have a vertex exactly there.
    centres = rng.uniform(-0.2, 1, 4000) * rng.integers(2, size=4000)
    cosines = centres + rng.normal(size=(3, 4000)) * sizes * (rng.random((3, 4000)) < 0.9)
    x = barycentric(rng, 200)
    rounding = 0.9 * enclosures.COSINE_SLACK * rng.integers(-1, 2, size=(200, 4000))
    exact = lobe(x @ cosines + rounding, exponent)
    for enclose, weights in (
        (enclosures.enclose_linear, x),
        (enclosures.enclose_quadratic, bernstein_weights(x)),
    ):
        points, radius = enclose(cosines, exponent)
        error = np.abs(exact - weights @ points)
        assert (error <= radius + 1e-12 * np.abs(points).max(0) + 1e-300).all()


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_the_taylor_error_holds_at_each_cosine(exponent):
    rng = np.random.default_rng(2)
    low, high = np.sort(rng.uniform(-0.5, 1.2, (2, 60)).clip(max=1), 0)
    offset = np.geomspace(1e-3, 0.5, 60)[:, None] * np.array([1, 0.3])
    error, fractions = taylor_error(low, high, offset, exponent)
    c = np.linspace(low, high, 3001, axis=-1)
    slope = exponent * lobe(c, exponent - 1) if exponent >= 1 else 0
    for column in range(2):
        allowed = error[:, column, None] * fractions.maximum(c, c)
        for sign in (-1, -0.5, 0.5, 1):
            t = sign * offset[:, column, None] * np.sqrt(1 - c**2)
            missed = np.abs(lobe(c + t, exponent) - lobe(c, exponent) - slope * t)
            assert (missed <= allowed * (1 + 1e-9) + 1e-14).all()


@pytest.mark.parametrize("max_zenith", [0.01, 1.0, math.pi / 2])
def test_split_triangles_cover_the_cap(max_zenith):
    rng = np.random.default_rng(3)
    vertices, on_rim = cover_cap(max_zenith)
    for _ in range(2):
        vertices, on_rim = split(vertices, on_rim, rng.random((3, len(on_rim))), max_zenith)
    # The side tests only shortlist triangles, since a flat one passes them along a whole circle.
    normals = np.cross(vertices, vertices[NEXT_VERTEX], axis=1)
    for boresight in on_cap(rng, 1500, max_zenith).T:
        sides = boresight @ normals
        shortlist = np.flatnonzero((sides >= -1e-14).all(0) | (sides <= 1e-14).all(0))
        assert any(nnls(vertices[..., index].T, boresight)[1] < 1e-10 for index in shortlist)
    assert np.arccos(vertices[:, 2].min()) < max_zenith * 1.003


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_each_basis_function_stays_within_its_enclosure(exponent):
    rng = np.random.default_rng(7)
    basis, _ = random_problem(rng, exponent, 1.2)
    vertices = random_triangles(rng, 1.2, 1)[:, None]
    points, radius = basis.enclose(vertices)
    for x in barycentric(rng, 100):
        exact = basis.evaluate(np.tensordot(x, vertices, 1))[:, :-1]
        error = exact - np.tensordot(bernstein_weights(x), points, 1)
        assert (np.abs(error) <= radius + 1e-300).all()


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_the_limit_of_a_triangle_holds_throughout_it(exponent):
    rng = np.random.default_rng(5)
    for max_zenith, depth in ((0.5, 0), (math.pi / 2, 0), (math.pi / 2, 2), (1.0, 4), (1.0, 8)):
        energy = CapEnergy(*random_problem(rng, exponent, max_zenith))
        vertices = random_triangles(rng, max_zenith, depth)[:, None]
        limits, cuts = energy.bound(ANTENNAS, vertices)
        assert ((cuts > 0) & (cuts < 1)).all()
        for x in barycentric(rng, 60):
            boresights = normalise(np.tensordot(x, vertices, 1))
            assert (energy.evaluate(ANTENNAS, boresights) <= limits).all()


@pytest.mark.parametrize("exponent", EXPONENTS)
@pytest.mark.parametrize("max_zenith", [0.5, math.pi / 2])
def test_the_maximum_is_above_every_sample_and_close(exponent, max_zenith):
    rng = np.random.default_rng(6)
    basis, forms = random_problem(rng, exponent, max_zenith)
    sampled = evaluate_forms(basis.evaluate(on_cap(rng, 60_000, max_zenith)), forms).max(-1)
    # The values that are said to be attained only save work, so they may even be false.
    for attained in (0 * sampled, 3 * sampled, sampled):
        found = basis.maximise(forms, attained)
        assert (found >= sampled).all()
    # Up to the exponent 1, a gain or a first-order term is very steep at the edge of the lobe.
    if exponent > 1:
        assert found.sum() < 1.02 * sampled.sum()


@pytest.mark.parametrize("rounds", [0, 1, 3])
def test_a_search_that_is_cut_short_still_bounds_every_sample(rounds, monkeypatch):
    monkeypatch.setattr(branch_and_bound, "_MAX_ROUNDS", rounds)
    monkeypatch.setattr(branch_and_bound, "MAX_SPLITS", 2)
    rng = np.random.default_rng(8)
    basis, forms = random_problem(rng, 1.5, 1.3)
    sampled = evaluate_forms(basis.evaluate(on_cap(rng, 60_000, 1.3)), forms).max(-1)
    assert (basis.maximise(forms, sampled / 2) >= sampled).all()


@pytest.mark.parametrize("exponent", [0.5, 1, 2])
@pytest.mark.parametrize("separation", [1e-2, 1e-3])
def test_the_difference_of_two_close_paths_has_its_closed_form_maximum(exponent, separation):
    # Both rays lie in the x-z plane, and so does the best boresight.
    rays = branch_and_bound.direction(np.array([0.9, 0.9 + separation]), np.zeros(2)).T[None]
    basis, _ = CapGains(exponent, 1.3).expand(np.zeros((1, 0, 3)), rays)
    difference = np.array([1.0, -1.0, 0.0])
    # Up to p = 1 the difference peaks on the edge of one lobe. For p = 2 it is a sine.
    exact = math.sin(separation) ** (2 * min(exponent, 1))
    (found,) = basis.maximise(np.outer(difference, difference)[None], np.array([exact / 2]))
    assert exact <= found < 1.02 * exact
