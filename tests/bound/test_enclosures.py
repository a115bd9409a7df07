"""Each step of the maximum over a cap, against dense sampling."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from ratorch import CosinePattern
from ratorch.bound import cells
from ratorch.bound.continuous import Cap
from ratorch.bound.gains import quadratic
from ratorch.bound.lobe import cosine_range, enclose, lobe
from ratorch.bound.taylor import expansion_error
from tests.bound.helpers import EXPONENTS, on_cap


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def inside(rng, cell, count):
    """Boresights ``[..., 3, C]`` of ``cell``, many of them on its sides, along a new first axis."""
    up, along = rng.uniform(-0.2, 1.2, (2, count, *cell.shape[1:])).clip(0, 1)
    return cells.direction(cell[0] + up * cell[2], cell[1] + along * cell[3])


def some_cells(rng, max_zenith, depth):
    found = cells.cover(max_zenith)
    for _ in range(depth):
        found = cells.halve(found)[:, rng.permutation(128)[:64]]
    return found


def random_problem(rng, exponent, max_zenith):
    """Three antennas' terms, with two paths that nearly cancel, and forms in them."""
    direct = unit(rng.normal(size=(3, 1, 3)) + [0, 0, 1] + 0.03 * rng.normal(size=(3, 5, 3)))
    paths = rng.normal(size=(3, 3, 3)) + np.array([0, 0, 1])
    paths[:, 1] = paths[:, 0] + 0.1 * rng.normal(size=(3, 3))
    terms, _ = Cap(exponent, max_zenith).terms(direct, unit(paths))
    slopes = terms.tilts.shape[1]
    mix = rng.normal(size=(3, slopes + 5, 4))
    mix[:, :slopes] *= 20
    mix[:, -3] = 0.1 * mix[:, -3] - mix[:, -4]
    mix[:, -1] = 0
    forms = mix @ mix.mT
    forms[:, -1, -1] = rng.random(3)
    return terms, forms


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
def test_enclose_holds_the_lobe(exponent):
    rng = np.random.default_rng(1)
    cosines = rng.uniform(-0.2, 1, 2000) + rng.normal(size=(4, 2000)) * np.geomspace(
        1e-4, 0.2, 2000
    )
    values, radius = enclose(cosines, exponent)
    means = rng.dirichlet(np.full(4, 0.3), 200)
    error = np.abs(lobe(means @ cosines, exponent) - means @ values)
    assert (error <= radius + 1e-12 * np.abs(values).max(0) + 1e-300).all()


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_expansion_error_holds_at_each_cosine(exponent):
    rng = np.random.default_rng(2)
    low, high = np.sort(rng.uniform(-0.5, 1.2, (2, 60)).clip(max=1), 0)
    shift = np.geomspace(1e-3, 0.5, 60)[:, None] * np.array([1, 0.3])
    error, shares = expansion_error(low, high, shift, exponent)
    c = np.linspace(low, high, 3001, axis=-1)
    slope = exponent * lobe(c, exponent - 1) if exponent >= 1 else 0
    for column in range(2):
        allowed = error[:, column, None] * shares.most(c, c)
        for sign in (-1, -0.5, 0.5, 1):
            t = sign * shift[:, column, None] * np.sqrt(1 - c**2)
            missed = np.abs(lobe(c + t, exponent) - lobe(c, exponent) - slope * t)
            assert (missed <= allowed * (1 + 1e-9) + 1e-14).all()


@pytest.mark.parametrize("max_zenith", [0.01, 1.0, math.pi / 2])
def test_halved_cells_tile_the_cap(max_zenith):
    found = cells.halve(cells.halve(cells.halve(cells.cover(max_zenith))))
    points = np.random.default_rng(3).random((2, 2000)) * [[max_zenith], [2 * math.pi]]
    offsets = points[..., None] - found[:2, None]
    assert (((offsets >= 0) & (offsets < found[2:, None])).all(0).sum(-1) == 1).all()


@pytest.mark.parametrize("depth", [0, 5])
@pytest.mark.parametrize("max_zenith", [0.3, math.pi / 2])
def test_corners_hold_their_cell_lengthened(max_zenith, depth):
    rng = np.random.default_rng(4)
    found = some_cells(rng, max_zenith, depth)
    hulls, boresights = cells.corners(found), inside(rng, found, 12)
    for cell in range(64):
        for boresight in boresights[..., cell]:
            parts, missed = nnls(hulls[..., cell].T, boresight)
            assert missed < 1e-10
            assert parts.sum() <= 1 + 1e-10


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_each_term_stays_within_its_enclosure(exponent):
    rng = np.random.default_rng(7)
    terms, _ = random_problem(rng, exponent, 1.2)
    corners = cells.corners(some_cells(rng, 1.2, 2)[:, None])
    values, radius = terms.enclosure(corners)
    for mean in rng.dirichlet(np.full(4, 0.5), 100):
        error = terms.at(np.tensordot(mean, corners, 1)) - np.tensordot(mean, values, 1)
        assert (np.abs(error) <= radius + 1e-300)[:, :-1].all()


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_a_cells_limit_holds_throughout_it(exponent):
    rng = np.random.default_rng(5)
    for max_zenith, depth in ((0.5, 0), (math.pi / 2, 0), (math.pi / 2, 3), (1.0, 6), (1.0, 12)):
        terms, forms = random_problem(rng, exponent, max_zenith)
        found = some_cells(rng, max_zenith, depth)
        limits = terms.limit(forms, cells.corners(found[:, None]))
        for boresights in inside(rng, found, 60):
            assert (quadratic(terms.at(boresights), forms) <= limits).all()


@pytest.mark.parametrize("exponent", EXPONENTS)
@pytest.mark.parametrize("max_zenith", [0.5, math.pi / 2])
def test_the_maximum_is_above_every_sample_and_close(exponent, max_zenith):
    rng = np.random.default_rng(6)
    terms, forms = random_problem(rng, exponent, max_zenith)
    sampled = quadratic(terms.at(on_cap(rng, 60_000, max_zenith)), forms).max(-1)
    # What the forms are said to reach only steers the search, so it may even be false.
    for seen in (0 * sampled, 3 * sampled, sampled):
        found = terms.maximum(forms, seen)
        assert (found >= sampled).all()
    # Up to exponent 1, a term jumps or has no bounded slope at the edge of the lobe.
    if exponent > 1:
        assert found.sum() < 1.02 * sampled.sum()
