import math

import pytest
import torch

import ratorch
from ratorch import InputError, realisations, solve
from ratorch.model import cap
from ratorch.model.scenes import SPEED_OF_LIGHT
from ratorch.studies.slow_rotation import slow_rotation
from tests.helpers import UPRIGHT, assert_consistent, scenario


@pytest.mark.parametrize("method", ["auto", "ao"])
def test_a_group_reaches_the_best_mean_on_a_dense_grid(method, device, backend):
    scenes = realisations(scenario("paper", shape=[1, 1]).sample(3), 4, position_error=3)
    grid = cap.fibonacci(300, scenes.tx.max_zenith)
    h = scenes.snr_link()[:, None, None].channel(grid[:, None, None], grid[None, :, None])
    best = h.abs().square().log1p().view(3, 4, -1).mean(1).amax(1) / math.log(2)
    solution = solve(
        scenes.to(device), method, group=4, tolerance=1e-7, chunk_size=5, backend=backend
    )
    assert_consistent(scenes.to(device), solution)
    assert torch.equal(solution.tx[::4].repeat_interleave(4, 0), solution.tx)
    assert (solution.capacity.view(3, 4).mean(1).cpu() >= best - 1e-5).all()


def test_on_fresh_realisations_the_group_design_lies_between_its_rivals():
    scenes = scenario("narrow", shape=[2, 2]).sample(8)
    design, fresh = slow_rotation(scenes, 24, {"position_error": 4.0})
    assert_consistent(scenes, design)
    means = [values.mean().item() for values in fresh.values()]
    assert means == sorted(means)


def test_errors_have_the_stated_spread_and_ignore_the_batch():
    scenes = scenario().sample(2)
    many = realisations(scenes, 2000, position_error=0.5)
    errors = many.paths.positions[2000:] - scenes.paths.positions[1]
    assert errors.std().item() == pytest.approx(0.5, rel=0.02)
    assert torch.exp(1j * many.paths.phases[2000:]).mean(0).abs().max() < 0.08
    alone = realisations(scenes[1], 2000, position_error=0.5)
    assert torch.equal(alone.paths.positions, many.paths.positions[2000:])


def test_subcarriers_are_the_scenes_at_their_own_frequencies():
    band = realisations(
        scenario(changes={"frequency_hz": 3e9}).sample(1), 2, random_phases=False, bandwidth=4e8
    )
    upper = scenario(changes={"frequency_hz": 3.1e9}, spacing_m=SPEED_OF_LIGHT / 6e9).sample(1)
    found, expected = (ratorch.Channel(s)(UPRIGHT, UPRIGHT) for s in (band[1], upper))
    torch.testing.assert_close(found, expected, atol=1e-13, rtol=0)

    traced = scenario("street").read()[:1]
    band = realisations(traced, 2, random_phases=False, bandwidth=4e7)
    delayed = traced.paths.gains * torch.exp(-2j * math.pi * 1e7 * traced.paths.delays)
    torch.testing.assert_close(band.paths.gains[1:], delayed, atol=1e-15, rtol=0)
    with pytest.raises(InputError, match="position_error needs scatterers"):
        realisations(traced, 2, position_error=1)
