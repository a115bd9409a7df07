"""Objectives with their own variables, against closed forms and the built-in objectives."""

import pytest
import torch

import ratorch
from tests.cells.helpers import draw_cells
from tests.helpers import random, scenario


def beamforming_rate(h, x):
    """The rate of one stream, whose precoder is ``x`` at unit power."""
    precoder = torch.view_as_complex(x.view(len(x), -1, 1, 2))
    gain = (h @ precoder).abs().square().sum((1, 2)) / x.square().sum(1)
    return (1 + gain).log2()


def parallel_rate(h, x):
    """The sum rate of users in separate bands, with the power shares ``softmax(x)``."""
    return (1 + x.softmax(1) * h.abs().square().sum((2, 3))).log2().sum(1)


def channel(scenes, solution):
    return ratorch.Channel(scenes)(solution.tx, solution.rx) * scenes.snr().sqrt()


@pytest.mark.parametrize(
    "options", [{}, {"rotate": "none"}, {"max_iterations": 0}, {"method": "ao"}]
)
def test_power_shares_are_those_of_water_filling(options):
    scenes = draw_cells(6, snr_db=-10)
    solution = ratorch.solve(scenes, users=3, objective=parallel_rate, variables=[0] * 3, **options)
    h = channel(scenes, solution).unflatten(0, (2, 3))
    modes = torch.linalg.matrix_norm(h).to(h.dtype).diag_embed()
    torch.testing.assert_close(
        solution.objective[::3], ratorch.Capacity(1, 1)(modes), atol=1e-4, rtol=0
    )
    assert solution.variables.shape == (6, 3)
    assert torch.equal(solution.variables[::3], solution.variables[2::3])
    torch.testing.assert_close(parallel_rate(h, solution.variables[::3]), solution.objective[::3])


def test_a_precoder_as_variables_reaches_the_capacity_of_one_stream():
    scenes = scenario("narrow", {"tx.shape": [2, 2], "rx.shape": [1, 1]}).sample(4)
    solution = ratorch.solve(scenes, objective=beamforming_rate, variables=random(8))
    assert (solution.objective > 0.995 * ratorch.solve(scenes).capacity).all()


def test_a_scene_does_not_depend_on_its_batch():
    scenes = draw_cells(9)
    options = {"users": 3, "objective": parallel_rate, "variables": torch.zeros(3)}
    together, alone = (ratorch.solve(part, **options) for part in (scenes, scenes[3:6]))
    torch.testing.assert_close(alone.objective, together.objective[3:6], atol=1e-4, rtol=0)


def test_a_solution_is_stored_with_its_variables_and_starts_another(tmp_path):
    scenes = draw_cells(3)
    options = {"users": 3, "objective": parallel_rate, "variables": [0.0, 1.0, 2.0]}
    solution = ratorch.solve(scenes, **options)
    for suffix in ("npz", "mat"):
        ratorch.save_solution(tmp_path / f"result.{suffix}", solution, scenes)
        stored = ratorch.load_solution(tmp_path / f"result.{suffix}")
        assert torch.equal(stored.variables, solution.variables)
    again = ratorch.solve(scenes, init=stored, max_iterations=0, **options)
    assert (again.objective >= solution.objective - 1e-9).all()


def test_each_member_of_a_group_has_its_own_variables():
    scenes = draw_cells(6, snr_db=-10)
    solution = ratorch.solve(scenes, users=3, group=2, objective=parallel_rate, variables=[0] * 3)
    assert solution.tx.eq(solution.tx[0]).all()
    assert not torch.allclose(solution.variables[0], solution.variables[3], atol=0.01)


def test_a_codebook_holds_with_variables():
    scenes, codebook = draw_cells(3), ratorch.Codebook.grid(0.4, 1.5)
    options = {"users": 3, "objective": parallel_rate, "variables": [0] * 3, "rotate": "tx"}
    solution = ratorch.solve(scenes, codebook=codebook, **options)
    nearest = (solution.tx @ codebook.entries(scenes.tx.max_zenith).T).amax(-1)
    torch.testing.assert_close(nearest, torch.ones_like(nearest))
    h = channel(scenes, solution)[None]
    torch.testing.assert_close(parallel_rate(h, solution.variables[:1]), solution.objective[:1])


@pytest.mark.parametrize(
    ("objective", "variables", "message"),
    [
        (parallel_rate, None, "give its initial value"),
        ("sum-rate", [0], "a function"),
        (lambda h: h, [0], "two arguments"),
        (parallel_rate, [[0, 0, 0]], r"shape \[V\]"),
        (parallel_rate, torch.zeros(3) * 1j, "must be real"),
        (parallel_rate, [0, float("nan"), 0], "variables"),
        (lambda h, x: h.abs().sum((1, 2, 3)), [0], "no gradient in the variables"),
    ],
)
def test_wrong_uses_are_refused(objective, variables, message):
    with pytest.raises(ratorch.InputError, match=message):
        ratorch.solve(draw_cells(3), users=3, objective=objective, variables=variables)
