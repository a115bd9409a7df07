"""Each step from the channel to the capacity, against sampled boresights."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import ratorch
from ratorch.bound import reading, streams
from ratorch.bound.certificate import bound_by_count, energy_forms, weighted
from ratorch.bound.factors import factorise, norm_limit
from ratorch.bound.gains import quadratic
from ratorch.bound.smoothed import SoftBound
from ratorch.bound.tuning import Tuner
from ratorch.model.capacity import water_fill
from tests.bound.helpers import on_cap, small_scene
from tests.helpers import scenario

DRAWS = 300


def factors_of(scene, codebook=None):
    rx, tx = (reading.reach("", panel, True, codebook) for panel in (scene.rx, scene.tx))
    waves = reading.read(scene, rx, tx)
    return factorise(waves, norm_limit(waves)), norm_limit(waves)


def sampled(scene, factors, rng, codebook=None):
    """The model's channels ``[C, M, N]`` at random boresights, and both ends' terms there."""
    boresights, terms = [], []
    for panel, factor in zip((scene.rx, scene.tx), factors.panels, strict=True):
        if codebook is None:
            boresights.append(on_cap(rng, (panel.count, DRAWS), panel.max_zenith))
            terms.append(factor.terms.at(boresights[-1]))
        else:
            entries = codebook.entries(panel.max_zenith).numpy()
            picks = rng.integers(len(entries), size=(panel.count, DRAWS))
            boresights.append(entries[picks].mT)
            terms.append(np.take_along_axis(factor.terms.at(slice(None)), picks[:, None], -1))
    rx, tx = (torch.from_numpy(f).permute(2, 0, 1) for f in boresights)
    return scene.snr_link().channel(tx, rx).numpy(), terms


def near_scene(distance, directivity, max_zenith_deg):
    changes = {"rx.position_m": [0.3 * distance, 0, distance], "rx.shape": [2, 3]}
    keys = {"directivity": directivity, "max_zenith_deg": max_zenith_deg, "shape": [3, 3]}
    return scenario("paper", changes, **keys).sample(1, seed=7)


TURNING = {"max_zeniths_deg": [20, 60, 90], "directivities": [0, 0.5, 1, 1.5, 2, 8]}
SCENES = [
    small_scene(seed, counts=[0, 3, 40] if seed % 2 else [3, 40], **TURNING) for seed in range(6)
]
# Its gains are constant, so the weak modes of its direct wave are all that the factors miss.
SCENES += [near_scene(30, 0, 10)]
SCENES += [
    near_scene(*case)
    for case in [(0.03, 2, 60), (0.3, 0, 90), (0.3, 0.5, 90), (1, 1, 90), (1, 1.5, 90), (2, 8, 30)]
]


@pytest.mark.parametrize("codebook", [None, ratorch.Codebook.fibonacci(40)])
@pytest.mark.parametrize("scene", SCENES)
def test_the_factors_miss_no_more_than_they_say(scene, codebook):
    factors, norm = factors_of(scene, codebook)
    h, terms = sampled(scene, factors, np.random.default_rng(0), codebook)
    pairs = list(zip(factors.panels, terms, strict=True))
    rx, tx = ((t.mT @ factor.mix).swapaxes(0, 1) for factor, t in pairs)
    allowed = factors.remainder + sum(factor.errors @ t[:, -1] ** 2 for factor, t in pairs)
    assert (np.linalg.norm(factors.boost * h - rx @ tx.mT, "nuc", (1, 2)) <= allowed).all()
    assert np.linalg.norm(h, axis=(1, 2)).max() <= norm * (1 + 1e-9)
    for factor, columns in zip(factors.panels, (rx, tx), strict=True):
        assert (np.linalg.norm(columns, axis=1) <= factor.norms * (1 + 1e-9)).all()


@pytest.mark.parametrize("scene", SCENES)
def test_any_weights_bound_each_channel_by_its_own_energy_and_count(scene):
    rng = np.random.default_rng(1)
    factors, _ = factors_of(scene)
    tuner = Tuner(factors)
    tuned = tuner.improve(tuner.first_guess(), [(0.02, 15)])
    noise = rng.normal(size=(2, *tuned.rx.shape))
    h, terms = sampled(scene, factors, rng)
    snr = np.linalg.svd(h, compute_uv=False) ** 2
    streams_snr = water_fill(torch.from_numpy(snr)).numpy() * snr
    counts = (streams_snr / (1 + streams_snr) > streams.COUNTED).sum(-1)
    for weights in (tuned, replace(tuned, rx=tuned.rx @ (noise[0] + 1j * noise[1]), remainder=3)):
        panels = zip(terms, weighted(factors, weights), strict=True)
        energies = sum(quadratic(t, energy_forms(*parts)).sum(0) for t, parts in panels)
        spent = sum(
            np.linalg.norm(t.mT @ factor.mix @ weight, axis=(0, 2)) ** 2
            + 2 * weights.remainder * factor.errors @ t[:, -1] ** 2
            for t, factor, weight in zip(terms, factors.panels, weights.panels, strict=True)
        )
        np.testing.assert_allclose(energies, spent, rtol=1e-6, atol=1e-9)
        for draw in range(4):
            bounds = bound_by_count(factors, weights, energies[draw])
            assert np.log1p(streams_snr[draw]).sum() <= bounds[counts[draw]] * (1 + 1e-9)


def test_strong_worth_is_just_above_the_worth():
    levels, w = np.linspace(-10, 40, 201), 1 - np.geomspace(1e-15, 1 / 3, 5000)[:, None]
    worth = (w * (levels - 3) + 2 * w * np.log(w) - (1 - w) * np.log1p(-w)).max(0)
    gap = streams.strong_worth(levels)[0] - worth
    assert -1e-12 <= gap.min() <= gap.max() < 3e-4


@pytest.mark.parametrize("seed", range(12))
def test_capacity_by_count_is_above_every_division_and_close(seed):
    rng = np.random.default_rng(seed)
    log_snr = -np.sort(-rng.normal(seed, 2, 3))
    snr = np.exp(log_snr) * (-np.sort(-rng.dirichlet(np.full(3, 0.4), 40_000))) ** 3
    values, counts = np.log1p(snr).sum(-1), (snr / (1 + snr) > streams.COUNTED).sum(-1)
    bounds = streams.capacity_by_count(log_snr, 1.0)
    assert (values <= bounds[counts] * (1 + 1e-12)).all()
    assert bounds.max() < values.max() + 0.4


@pytest.mark.parametrize("norm", np.geomspace(0.01, 300, 25))
def test_capacity_by_norm_is_above_every_spectrum_and_close(norm):
    shares = -np.sort(-np.random.default_rng(0).dirichlet(np.full(4, 0.5), 3000))
    shares = np.concatenate([shares, np.tri(4) / np.arange(1, 5)[:, None]])
    snr = torch.from_numpy(norm**2 * shares)
    best = (water_fill(snr) * snr).log1p().sum(-1).max().item()
    assert best * (1 - 1e-12) <= streams.capacity_by_norm(norm, 4) < 1.07 * best


@pytest.mark.parametrize("count", [None, 2])
def test_the_smoothed_bound_has_the_gradient_it_reports(count):
    factors, _ = factors_of(near_scene(3, 4, 60))
    tuner, rng = Tuner(factors), np.random.default_rng(2)
    origin = tuner.improve(tuner.first_guess(), [(0.05, 10)])
    bound = SoftBound(factors, origin, [s.likely for s in tuner.samples], 0.05, count)
    point = 0.05 * rng.normal(size=bound.scale.size + 4)
    for way in [*rng.normal(size=(3, len(point))), *np.eye(len(point))[-4:]]:
        way[-2] *= count is not None
        slope = (bound(point + 1e-6 * way)[0] - bound(point - 1e-6 * way)[0]) / 2e-6
        assert math.isclose(bound(point)[1] @ way, slope, rel_tol=1e-4, abs_tol=1e-6)
