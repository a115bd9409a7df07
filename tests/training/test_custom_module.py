"""A user's module can be trained, solved from and compared."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

import ratorch
from ratorch import InputError, SceneData, WarmStart, solve
from ratorch.model import cap
from ratorch.training.trainer import quiet_lightning
from tests.helpers import UPRIGHT, capacity_at, scenario

SCENES = scenario("narrow", shape=[2, 2]).sample(3, seed=9)


class ConstantBoresights(nn.Module):
    """The same boresights for every scene. They start outside the cap."""

    def __init__(self):
        super().__init__()
        self.directions = nn.Parameter(torch.tensor([[1.0, 0.2, 0.4], [0.2, 0.1, 1.0]]))
        self.dropout = nn.Dropout(0.05)

    def forward(self, scenes):
        tx, rx = self.dropout(self.directions.expand(len(scenes), 4, 2, 3)).unbind(2)
        return tx + 1e-3, rx + 1e-3


class FixedAnswer(nn.Module):
    def __init__(self, answer):
        super().__init__()
        self.answer, self.unused = answer, nn.Parameter(torch.ones(1))

    def forward(self, scenes):
        return self.answer


def fit(module, recipe, folder):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    with quiet_lightning():
        trainer = Trainer(**recipe.trainer, **quiet, enable_model_summary=False)
        trainer.fit(WarmStart(recipe, module), SceneData(recipe, folder))


@pytest.mark.parametrize("losses", [{}, {"capacity": 0, "matching": 1}], ids=str)
def test_it_learns(losses, tiny_recipe, tmp_path):
    module, scenes = ConstantBoresights(), scenario("narrow", shape=[2, 2]).sample(128, seed=9)
    module.dropout.p = 0
    before = solve(scenes, init=module, max_iterations=0).capacity.mean()
    validation = [{"scenario": "small.yaml", "count": 32}]
    fit(module, tiny_recipe(learning_rate=0.2, losses=losses, validation=validation), tmp_path)
    assert solve(scenes, init=module, max_iterations=0).capacity.mean() > before + 1


@pytest.mark.filterwarnings("error::UserWarning")
def test_it_starts_a_solver_on_the_cap_and_without_its_dropout():
    module = ConstantBoresights()
    tx, rx = (cap.project(row, SCENES.tx.max_zenith) for row in module.directions.double() + 1e-3)
    found = solve(SCENES, init=module, max_iterations=0)
    torch.testing.assert_close(found.capacity, capacity_at(SCENES, tx, rx), atol=1e-4, rtol=0)
    assert module.dropout.training
    one_sided = solve(SCENES, init=module, rotate="tx", max_iterations=0)
    torch.testing.assert_close(one_sided.rx, UPRIGHT.expand(3, 4, 3))


def test_it_is_the_learned_start_of_a_comparison():
    module = ConstantBoresights()
    comparison = ratorch.compare(SCENES, network=module, max_iterations=2)
    expected = solve(SCENES, "ao", module, max_iterations=2, tolerance=1e-3, history=True).history
    np.testing.assert_allclose(comparison.traces["learned"].history, expected)
    assert list(comparison.summary())[:3] == ["learned-fast", "learned", "learned-large"]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (UPRIGHT, r"FixedAnswer must return the boresights \(tx, rx\), not a Tensor"),
        ((UPRIGHT,) * 3, "not 3 values"),
        ((torch.ones(5, 3), UPRIGHT), r"FixedAnswer: tx boresights have shape \[5, 3\], but need"),
        ((UPRIGHT, UPRIGHT * torch.nan), "rx boresights hold NaN"),
        ((UPRIGHT * 0, UPRIGHT), "tx boresights hold a zero vector"),
    ],
)
def test_a_bad_answer_is_named(answer, message, tiny_recipe, tmp_path):
    for use in (
        lambda module: solve(SCENES, init=module),
        lambda module: ratorch.compare(SCENES, network=module, max_iterations=0),
        lambda module: fit(module, tiny_recipe(), tmp_path),
    ):
        with pytest.raises(InputError, match=message):
            use(FixedAnswer(answer))


def test_a_module_that_cannot_learn_is_named(tiny_recipe, tmp_path):
    with pytest.raises(
        InputError, match="FixedAnswer cannot learn: its boresights have no gradient"
    ):
        fit(FixedAnswer((UPRIGHT, UPRIGHT)), tiny_recipe(), tmp_path)
    with pytest.raises(InputError, match="ConstantBoresights has no parameters to train"):
        fit(ConstantBoresights().requires_grad_(False), tiny_recipe(), tmp_path)
    with pytest.raises(InputError, match="network must be a Module"):
        WarmStart(tiny_recipe(), lambda scenes: (UPRIGHT, UPRIGHT))
