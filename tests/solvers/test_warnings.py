"""Starts that are probably mistakes, and work that would not fit in memory."""

import dataclasses
import math
import pickle
import warnings

import pytest
import torch

import ratorch
from ratorch import InputError, InputWarning, solve
from tests.helpers import UPRIGHT, assert_consistent, scenario

SETUP = scenario("narrow", shape=[2, 2])


def test_global_boresights_are_noticed():
    scenes = SETUP.sample(2)
    solution = solve(scenes)
    with pytest.warns(InputWarning, match="8 rx boresights .* look like global directions"):
        solve(scenes, init=(solution.tx, scenes.rx.to_global(solution.rx)), max_iterations=0)
    with pytest.warns(InputWarning, match="up to 90 degrees off the normal"):
        solve(scenes, init=([1.0, 0, 0], UPRIGHT), max_iterations=0)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.csv", None])
def test_a_result_for_other_scenes_is_noticed(name, tmp_path):
    scenes = SETUP.sample(3)
    start = solve(scenes.to(torch.float32))
    if name:
        ratorch.save_solution(tmp_path / name, start, scenes)
        start = ratorch.load_boresights(tmp_path / name)
    with pytest.warns(InputWarning, match="made for other scenes.* 3 of 3"):
        solve(SETUP.sample(3, seed=1), init=start, max_iterations=0)
    with warnings.catch_warnings(action="error"):
        solve(scenes, init=start, max_iterations=0)


def test_a_groups_design_is_meant_for_other_scenes():
    seen, fresh = (ratorch.realisations(SETUP.sample(1), 4, seed=seed) for seed in (0, 1))
    with warnings.catch_warnings(action="error"):
        solve(fresh, init=solve(seen, group=4), max_iterations=0)


def test_covariances_take_their_memory_only_when_read(monkeypatch):
    scenes = scenario("paper", {"tx.shape": [32, 32], "rx.shape": [1, 2]}).sample(32)
    monkeypatch.setattr("ratorch.memory._container_limit", lambda: 2**28)
    solution = solve(scenes, max_iterations=1)
    assert len(pickle.dumps(solution)) < 4e6
    with pytest.raises(InputError, match=r"covariances need 0\.5 GB.*solution\[:8\]"):
        solution.covariance  # noqa: B018
    assert_consistent(scenes[:2], solution[:2])
    assert dataclasses.replace(solution[:1], settings={}).covariance.shape == (1, 1024, 1024)


def test_solutions_that_cannot_fit_are_refused_at_once(monkeypatch):
    monkeypatch.setattr("ratorch.memory._container_limit", lambda: 2**28)
    one = scenario().sample(1)
    with pytest.raises(InputError, match="solutions of 100,000 scenes need"):
        solve(one.replace(power=one.power.expand(100_000)))


@pytest.mark.parametrize("factor", [1e200, math.nan])
def test_an_overflowing_scene_spares_the_others_in_unrolled_steps(factor):
    scenes, layer = scenario("street", shape=[2, 2]).read()[:4], ratorch.UnrolledSteps()
    expected = layer(scenes, UPRIGHT, UPRIGHT)[0]
    scenes.paths.gains[1] *= factor
    start = torch.tensor([0.0, 0, 1], dtype=torch.float64, requires_grad=True)
    found = layer(scenes, start, UPRIGHT)[0]
    torch.testing.assert_close(found[[0, 2, 3]], expected[[0, 2, 3]])
    found.sum().backward()
    assert start.grad.isfinite().all()
