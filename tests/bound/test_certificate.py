"""Each step from the channel to the capacity, against sampled boresights."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import ratorch
from ratorch.bound import certificate
from ratorch.bound.certificate import bound_by_stream_count, panel_energies
from ratorch.bound.factors import factorise, max_channel_norm
from ratorch.bound.gains import evaluate_forms
from ratorch.bound.numpy_link import read_link, select_gain_model
from ratorch.bound.smoothed import COUNT_MULTIPLIER, SmoothedBound
from ratorch.bound.tuning import TuningStage, WeightTuner
from ratorch.model.capacity import water_fill
from tests.bound.helpers import on_cap, small_scene
from tests.helpers import scenario

DRAWS = 300


def factorise_scene(scene, codebook=None):
    """Return the scene's factorisation, and the bound on the norm of its channel."""
    tx, rx = (select_gain_model("", panel, True, codebook) for panel in (scene.tx, scene.rx))
    link = read_link(scene, tx, rx)
    return factorise(link, max_channel_norm(link)), max_channel_norm(link)


def sample_channels(scene, factorisation, rng, codebook=None):
    """Return the model's channels ``[C, M, N]`` at random boresights, and both bases there."""
    boresights, bases = [], []
    for panel, factor in zip((scene.rx, scene.tx), factorisation.factors, strict=True):
        if codebook is None:
            boresights.append(on_cap(rng, (panel.count, DRAWS), panel.max_zenith))
            bases.append(factor.basis.evaluate(boresights[-1]))
        else:
            entries = codebook.entries(panel.max_zenith).numpy()
            picks = rng.integers(len(entries), size=(panel.count, DRAWS))
            boresights.append(entries[picks].mT)
            bases.append(np.take_along_axis(factor.basis.evaluate(slice(None)), picks[:, None], -1))
    rx, tx = (torch.from_numpy(f).permute(2, 0, 1) for f in boresights)
    return scene.snr_link().channel(tx, rx).numpy(), bases


def near_scene(distance, directivity, max_zenith_deg):
    changes = {"rx.position_m": [0.3 * distance, 0, distance], "rx.shape": [2, 3]}
    keys = {"directivity": directivity, "max_zenith_deg": max_zenith_deg, "shape": [3, 3]}
    return scenario("paper", changes, **keys).sample(1, seed=7)


TURNING = {"max_zeniths_deg": [20, 60, 90], "directivities": [0, 0.5, 1, 1.5, 2, 8]}
SCENES = [
    small_scene(seed, counts=[0, 3, 40] if seed % 2 else [3, 40], **TURNING) for seed in range(6)
]
# Its gains are constant, so the weak modes of its direct wave are the whole residual.
SCENES += [near_scene(30, 0, 10)]
SCENES += [
    near_scene(*case)
    for case in [(0.03, 2, 60), (0.3, 0, 90), (0.3, 0.5, 90), (1, 1, 90), (1, 1.5, 90), (2, 8, 30)]
]


@pytest.mark.parametrize("codebook", [None, ratorch.Codebook.fibonacci(40)])
@pytest.mark.parametrize("scene", SCENES)
def test_the_residual_is_within_its_bound(scene, codebook):
    factorisation, max_norm = factorise_scene(scene, codebook)
    h, bases = sample_channels(scene, factorisation, np.random.default_rng(0), codebook)
    matrices, allowed = [], factorisation.fixed_error
    for factor, basis in zip(factorisation.factors, bases, strict=True):
        matrix = (basis.mT @ factor.coefficients).swapaxes(0, 1)
        assert (np.linalg.norm(matrix, axis=1) <= factor.column_norms * (1 + 1e-9)).all()
        matrices.append(matrix)
        allowed = allowed + factor.varying_errors @ basis[:, -1] ** 2
    rx, tx = matrices
    assert (np.linalg.norm(factorisation.scale * h - rx @ tx.mT, "nuc", (1, 2)) <= allowed).all()
    assert np.linalg.norm(h, axis=(1, 2)).max() <= max_norm * (1 + 1e-9)


@pytest.mark.parametrize("scene", SCENES)
def test_any_weights_bound_each_channel_by_its_energy_and_stream_count(scene):
    rng = np.random.default_rng(1)
    factorisation, _ = factorise_scene(scene)
    tuner = WeightTuner(factorisation)
    tuned = tuner.improve(tuner.initial_weights(), [TuningStage(0.02, 15)])
    noise = rng.normal(size=(2, *tuned.rx.shape))
    h, bases = sample_channels(scene, factorisation, rng)
    snr = np.linalg.svd(h, compute_uv=False) ** 2
    streams_snr = water_fill(torch.from_numpy(snr)).numpy() * snr
    counts = (streams_snr / (1 + streams_snr) > certificate.ACTIVE_FRACTION).sum(-1)
    for weights in (tuned, replace(tuned, rx=tuned.rx @ (noise[0] + 1j * noise[1]), residual=3)):
        energies = sum(
            evaluate_forms(basis, energy.forms()).sum(0)
            for basis, energy in zip(bases, panel_energies(factorisation, weights), strict=True)
        )
        by_definition = sum(
            np.linalg.norm(basis.mT @ factor.coefficients @ matrix, axis=(0, 2)) ** 2
            + 2 * weights.residual * factor.varying_errors @ basis[:, -1] ** 2
            for basis, factor, matrix in zip(
                bases, factorisation.factors, weights.matrices, strict=True
            )
        )
        np.testing.assert_allclose(energies, by_definition, rtol=1e-6, atol=1e-9)
        for draw in range(4):
            bounds = bound_by_stream_count(factorisation, weights, energies[draw])
            assert np.log1p(streams_snr[draw]).sum() <= bounds[counts[draw]] * (1 + 1e-9)


def test_the_bound_on_a_stream_is_just_above_its_value():
    log_gains, w = np.linspace(-10, 40, 201), 1 - np.geomspace(1e-15, 1 / 3, 5000)[:, None]
    value = (w * (log_gains - 3) + 2 * w * np.log(w) - (1 - w) * np.log1p(-w)).max(0)
    gap = certificate.max_concave_value(log_gains)[0] - value
    assert -1e-12 <= gap.min() <= gap.max() < 3e-4


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_on_all_streams_is_above_every_allocation_and_close(seed):
    rng = np.random.default_rng(seed)
    log_snr = -np.sort(-rng.normal(seed, 2, 3))
    snr = np.exp(log_snr) * (-np.sort(-rng.dirichlet(np.full(3, 0.4), 40_000))) ** 3
    values, counts = np.log1p(snr).sum(-1), (snr / (1 + snr) > certificate.ACTIVE_FRACTION).sum(-1)
    bounds = certificate.bound_streams(log_snr, 1.0)
    assert (values <= bounds[counts] * (1 + 1e-12)).all()
    assert bounds.max() < values.max() + 0.4


@pytest.mark.parametrize("norm", np.geomspace(0.01, 300, 25))
def test_the_bound_by_norm_is_above_every_spectrum_and_close(norm):
    shares = -np.sort(-np.random.default_rng(0).dirichlet(np.full(4, 0.5), 3000))
    shares = np.concatenate([shares, np.tri(4) / np.arange(1, 5)[:, None]])
    snr = torch.from_numpy(norm**2 * shares)
    best = (water_fill(snr) * snr).log1p().sum(-1).max().item()
    assert best * (1 - 1e-12) <= certificate.bound_by_norm(norm, 4) < 1.07 * best


@pytest.mark.parametrize("count", [None, 2])
def test_the_smoothed_bound_has_the_gradient_it_reports(count):
    factorisation, _ = factorise_scene(near_scene(3, 4, 60))
    tuner, rng = WeightTuner(factorisation), np.random.default_rng(2)
    origin = tuner.improve(tuner.initial_weights(), [TuningStage(0.05, 10)])
    bound = SmoothedBound(factorisation, origin, [s.at_peaks for s in tuner.samples], 0.05, count)
    point = 0.05 * rng.normal(size=bound.size)
    for step in [*rng.normal(size=(3, len(point))), *np.eye(len(point))[-4:]]:
        if count is None:
            step[COUNT_MULTIPLIER] = 0
        slope = (bound(point + 1e-6 * step)[0] - bound(point - 1e-6 * step)[0]) / 2e-6
        assert math.isclose(bound(point)[1] @ step, slope, rel_tol=1e-4, abs_tol=1e-6)
