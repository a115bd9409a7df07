"""A training ends with the weights that validated best."""

import pytest
import torch
from typer.testing import CliRunner

import ratorch
from ratorch import SceneData, WarmStart, load_network, train
from ratorch.cli import app
from ratorch.training.progress import learning_curve
from tests.helpers import capacity_at

pytestmark = pytest.mark.usefixtures("no_figure")
LEARNS = {"network": {"width": 16, "rounds": 1}, "batch_size": 8, "batches_per_epoch": 8}


def validation_capacity(network, recipe, folder):
    data = SceneData(recipe, folder)
    data.setup("fit")
    (batch,) = data.val_dataloader()[0]
    return capacity_at(batch.scenes, *network(batch.scenes)).mean().item()


def negate_weights(trainer):
    for weights in trainer.lightning_module.parameters():
        weights.data.neg_()


@pytest.mark.parametrize("trainer", [{}, {"limit_val_batches": 0}, {"max_steps": 1}], ids=str)
def test_a_harmful_fine_tuning_returns_the_weights_that_were_given(trainer, tiny_recipe, tmp_path):
    recipe = tiny_recipe(
        1, trainer, network=None, fine_tune="learned", learning_rate=1, batches_per_epoch=2
    )
    tuned, given = train(recipe, tmp_path / "run"), load_network()
    for found in (tuned, load_network(tmp_path / "run" / "weights.safetensors")):
        torch.testing.assert_close(found.state_dict(), given.state_dict(), atol=0, rtol=0)
    before = learning_curve(tmp_path / "run")["val_capacity_0"][0]
    assert before == pytest.approx(validation_capacity(given, recipe, tmp_path), abs=1e-3)


def test_the_best_epoch_survives_a_restart(tiny_recipe, steps, tmp_path):
    validation = [{"scenario": "small.yaml", "count": 32}]
    recipe = tiny_recipe(4, validation=validation, **LEARNS)
    steps.at = {24: negate_weights, 25: lambda trainer: setattr(trainer, "should_stop", True)}
    train(recipe, tmp_path / "run")
    network = train(recipe, tmp_path / "run")
    curve = learning_curve(tmp_path / "run")["val_capacity_0"]
    assert max(curve, key=curve.get) in (1, 2)
    assert validation_capacity(network, recipe, tmp_path) == pytest.approx(
        max(curve.values()), abs=1e-3
    )


def test_steps_after_the_last_validation_count_too(tiny_recipe, tmp_path):
    recipe = tiny_recipe(2, {"check_val_every_n_epoch": 5}, **LEARNS)
    first, last = WarmStart(recipe).network, train(recipe, tmp_path / "run")
    assert validation_capacity(last, recipe, tmp_path) > validation_capacity(
        first, recipe, tmp_path
    )


def test_the_command_says_when_nothing_improved(tiny_recipe, tmp_path):
    tiny_recipe(1, network=None, fine_tune="learned", learning_rate=1, batches_per_epoch=2)
    arguments = ["train", tmp_path / "recipe.yaml", "--out", tmp_path / "run", "--seed", 5]
    done = CliRunner().invoke(app, list(map(str, arguments)))
    assert "No epoch validated better than the first weights" in done.output
    assert ratorch.Recipe.load(tmp_path / "run" / "recipe.yaml").seed == 5
