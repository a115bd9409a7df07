"""Scoring a design on other scenes, against the rates in NumPy."""

import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputError, InputWarning, Task
from tests.helpers import scenario

CELLS = scenario("cells", {"tx.shape": [2, 2], "users.count": 3})


def channels(scenes, solution):
    return (ratorch.Channel(scenes)(solution.tx, solution.rx) / scenes.noise.sqrt()).numpy()


@pytest.mark.parametrize(
    ("setup", "fields"),
    [
        (scenario("narrow", shape=[2, 2]), {}),
        (CELLS, {"objective": "min-rate"}),
        (CELLS, {"objective": "sum-capacity", "direction": "uplink"}),
        (CELLS, {"objective": "min-power", "sinr_db": 5}),
        (CELLS, {"objective": lambda h: h.abs().sum((1, 2, 3)).log()}),
        (scenario("cell-free", {"users.count": 2}), {"weights": [1, 2]}),
    ],
)
def test_a_design_gives_its_own_results_on_its_own_scenes(setup, fields):
    scenes = setup.sample(2)
    solution = ratorch.solve(scenes, task=setup.task.replace(**fields), max_iterations=1)
    for adapt in (False, True):
        scored = ratorch.evaluate(scenes, solution, adapt=adapt)
        for name in ("capacity", "objective", "tx"):
            found, expected = getattr(scored, name), getattr(solution, name)
            torch.testing.assert_close(
                found, expected, rtol=2e-3 if adapt else 1e-9, atol=2e-3 * adapt
            )
        assert scored.feasible.all()


def test_a_downlink_holds_its_precoders():
    truth = CELLS.sample(2)
    design = ratorch.solve(ratorch.realisations(truth, 1, position_error=1.0), task=CELLS.task)
    h, w = channels(truth, design).reshape(2, 3, 4), design.precoder.numpy().reshape(2, 3, 4)
    powers = np.abs(h @ w.transpose(0, 2, 1)) ** 2
    wanted = powers.diagonal(0, 1, 2)
    expected = np.log2(1 + wanted / (1 + powers.sum(2) - wanted))
    held, adapted = (ratorch.evaluate(truth, design, adapt=adapt) for adapt in (False, True))
    np.testing.assert_allclose(held.capacity, expected.ravel(), atol=1e-9)
    assert adapted.tx.allclose(design.tx)
    assert (adapted.objective > held.objective).all()


def test_an_uplinks_receiver_knows_the_true_channels():
    truth, task = CELLS.sample(1), CELLS.task.replace(direction="uplink", power_control=True)
    design = ratorch.solve(ratorch.realisations(truth, 1, position_error=1.0), task=task)
    y = (channels(truth.reversed(), design) @ design.precoder.numpy())[..., 0]
    expected = -np.log2(np.linalg.inv(np.eye(3) + y.conj() @ y.T).diagonal().real)
    np.testing.assert_allclose(ratorch.evaluate(truth, design).capacity, expected, atol=1e-9)


def test_each_realisation_gets_the_design_of_its_cell():
    scenes = CELLS.sample(2)
    design, many = ratorch.solve(scenes, task=CELLS.task), ratorch.realisations(scenes, 3)
    scored = ratorch.evaluate(many, design)
    assert scored.layout.view(scored.tx)[1, 2, 0].equal(design.tx[3:])
    assert scored.capacity[15:].allclose(ratorch.evaluate(many[15:], design[3:]).capacity)
    robust = ratorch.solve(many, task=CELLS.task, group=3)
    with pytest.raises(InputError, match="adapt=True"):
        ratorch.evaluate(scenes, robust)
    assert ratorch.evaluate(scenes, robust, adapt=True).tx[3].allclose(robust.tx[9])


def test_a_stored_function_must_be_given_again(tmp_path):
    scenes, task = CELLS.sample(1), Task(users=3, objective=lambda h: h.abs().sum((1, 2, 3)))
    solution = ratorch.solve(scenes, task=task, rotate="none")
    ratorch.save_solution(tmp_path / "r.npz", solution)
    stored = ratorch.load_solution(tmp_path / "r.npz")
    with pytest.raises(InputError, match="give its task"):
        ratorch.evaluate(scenes, stored)
    assert ratorch.evaluate(scenes, stored, task=task).objective.allclose(solution.objective)


def test_scenes_that_do_not_suit_the_design_are_noticed():
    scenes = CELLS.sample(2)
    design = ratorch.solve(scenes, task=CELLS.task, rotate="none")
    with pytest.raises(InputError, match="give as many"):
        ratorch.evaluate(CELLS.sample(3), design)
    with pytest.raises(InputError, match="all scenes of a cell"):
        ratorch.evaluate(scenes[1:4], design[1:4])
    with pytest.warns(InputWarning, match="10 times the power"):
        ratorch.evaluate(scenes.replace(power=scenes.power / 10), design)
    with pytest.warns(InputWarning, match="made for other scenes"):
        ratorch.plot_scene(CELLS.sample(2, seed=1), design)
