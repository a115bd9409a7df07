import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputError, Recipe, load_network, train
from ratorch.learn.data import SceneData
from ratorch.learn.losses import imitation_loss
from ratorch.learn.module import WarmStart
from ratorch.learn.train import learning_curve
from ratorch.model import cap
from tests.helpers import kill_when, random, run_command

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("losses", [{"capacity": 1}, {"capacity": 0, "imitation": 1}])
def test_each_loss_raises_the_capacity(losses, write_recipe, tmp_path):
    sources = [{"scenario": "small.yaml", "count": 64, "label_starts": 2}]
    recipe = Recipe.load(write_recipe(epochs=6, losses=losses, train=sources))
    state = torch.get_rng_state()
    train(recipe, tmp_path / "run")
    assert torch.equal(torch.get_rng_state(), state)
    curve = learning_curve(tmp_path / "run")["val_capacity_0"]
    assert curve[6] > curve[1] + 0.3
    assert (tmp_path / "run" / "learning-curve.png").stat().st_size > 1000


def test_a_killed_training_resumes_to_the_same_weights(write_recipe, tmp_path):
    path, killed = write_recipe(epochs=8), tmp_path / "killed"
    kill_when((killed / "last.ckpt").exists, "train", path, "--out", killed, "--seed", 5)
    assert not (killed / "weights.safetensors").exists()
    saved = Recipe.load(killed / "recipe.yaml")
    assert saved.seed == 5
    resumed, whole = (train(saved, folder).state_dict() for folder in (killed, tmp_path / "whole"))
    torch.testing.assert_close(resumed, whole)
    assert sorted(learning_curve(killed)["val_capacity_0"]) == list(range(1, 9))
    with pytest.raises(InputError, match="another recipe"):
        train(Recipe.load(path), killed)


def test_two_processes_train_as_one_with_twice_the_batches(write_recipe, tmp_path):
    path = write_recipe(trainer={"devices": 2, "strategy": "ddp"}, batches_per_epoch=1)
    done = run_command("train", path, "--out", tmp_path / "two", timeout=200)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Wrote") == 1
    path = write_recipe(trainer={"accumulate_grad_batches": 2}, batches_per_epoch=2)
    one = train(Recipe.load(path), tmp_path / "one").state_dict()
    two = load_network(tmp_path / "two" / "weights.safetensors").state_dict()
    start = WarmStart(Recipe.load(path)).network.state_dict()
    # Muon works in bfloat16, so the order of a sum shows.
    apart, moved = (sum((one[k] - other[k]).square().sum() for k in one) for other in (two, start))
    assert apart < 0.001 * moved


def test_fine_tuning_starts_from_the_shipped_weights(write_recipe, tmp_path):
    np.savez(tmp_path / "own.npz", scatterers=10 + random(8, 3, 3).numpy())
    sources = [{"scenario": "small.yaml", "scenes": "own.npz"}]
    path = write_recipe(1, network=None, fine_tune="learned", train=sources, learning_rate=1e-5)
    tuned = train(Recipe.load(path).with_values({"batches_per_epoch": 2}), tmp_path / "run")
    pairs = zip(tuned.parameters(), load_network().parameters(), strict=True)
    assert 0 < max((ours - shipped).abs().max() for ours, shipped in pairs) < 1e-3


def test_training_never_sees_the_validation_scenes(write_recipe, tmp_path):
    data = SceneData(Recipe.load(write_recipe()), tmp_path)
    data.setup("fit")
    seen = torch.cat([batch.scenes.paths.phases for batch in data.train_dataloader()])
    held = next(iter(data.val_dataloader()[0])).scenes.paths.phases
    assert len(seen.unique()) == seen.numel()
    assert not torch.isin(held, seen).any()


def test_imitation_ignores_the_order_of_antennas_and_shuns_their_average():
    labels = cap.unit(random(2, 6, 3))
    assert imitation_loss(labels.flip(1), labels).item() == pytest.approx(0, abs=1e-12)
    assert imitation_loss(cap.unit(labels + labels.flip(1)), labels) > 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trainer": {"max_epoch": 1}}, "did you mean 'max_epochs'"),
        ({"trainer": {"accelerator": "abacus"}}, "trainer: .*abacus"),
        ({"losses": {"imitation": 1}}, "needs a source with a dataset"),
        ({"train": [{"dataset": "nowhere"}]}, "no dataset here"),
        ({"trainer": {"max_epochs": 1.5}}, "trainer.max_epochs must be"),
        ({"learning_rate": 1e30}, "diverged"),
    ],
)
def test_bad_recipes_are_named(changes, message, write_recipe, tmp_path):
    with pytest.raises(InputError, match=message):
        train(Recipe.load(write_recipe(**changes)), tmp_path / "run")


def test_the_shipped_recipe_made_the_shipped_sizes():
    assert Recipe.load("default").network.model_dump() == ratorch.load_network().sizes
