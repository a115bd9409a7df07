"""The losses, the batches and the recipes of a training."""

import os
import sys
from contextlib import redirect_stdout

import numpy as np
import pytest
import torch
import yaml

import ratorch
from ratorch import InputError, Recipe, load_network, train
from ratorch.bundled_files import BASE_WEIGHTS, CELL_WEIGHTS, FAST_WEIGHTS, WEIGHTS
from ratorch.cli.train import train as train_command
from ratorch.model import cap
from ratorch.nn.channel_features import ChannelFeatures
from ratorch.nn.rounds import JumpScores
from ratorch.training.data import SceneData
from ratorch.training.losses import imitation_loss, jump_loss, matching_loss, relative_shortfall
from ratorch.training.module import WarmStart
from ratorch.training.progress import learning_curve
from tests.helpers import capacity_at, last_weights, random, scenario

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:no epoch validated better")


@pytest.mark.parametrize(
    "losses", [{}, {"capacity": 0, "imitation": 1}, {"capacity": 0, "matching": 1}], ids=str
)
def test_each_loss_raises_the_capacity(losses, write_recipe, tmp_path, request):
    if losses:
        request.getfixturevalue("no_figure")
    sources = [{"scenario": "small.yaml", "count": 64, "label_starts": 2}]
    recipe = Recipe.load(write_recipe(epochs=2, losses=losses, train=sources))
    state = torch.get_rng_state()
    train(recipe, tmp_path / "run")
    assert torch.equal(torch.get_rng_state(), state)
    curve = learning_curve(tmp_path / "run")["val_capacity_0"]
    assert curve[2] > curve[0] + 0.3
    assert losses or (tmp_path / "run" / "learning-curve.png").stat().st_size > 1000


@pytest.fixture
def one_thread(monkeypatch):
    """OpenMP's threads do not survive a fork. Lightning's variables must not outlive the test."""
    before = torch.get_num_threads()
    monkeypatch.setattr(os, "environ", os.environ | {"OMP_NUM_THREADS": "1"})
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork a process")
@pytest.mark.usefixtures("one_thread", "no_figure")
def test_two_processes_train_as_one_with_twice_the_batches(write_recipe, tmp_path):
    path = write_recipe(trainer={"devices": 2, "strategy": "ddp_fork"}, batches_per_epoch=1)
    train(Recipe.load(path), tmp_path / "two")
    path = write_recipe(trainer={"accumulate_grad_batches": 2}, batches_per_epoch=2)
    one = train(Recipe.load(path), tmp_path / "one").state_dict()
    two = load_network(tmp_path / "two" / "weights.safetensors").state_dict()
    start = WarmStart(Recipe.load(path)).network.state_dict()
    # Muon works in bfloat16, so the order of a sum shows.
    apart, moved = (sum((one[k] - other[k]).square().sum() for k in one) for other in (two, start))
    assert apart < 0.001 * moved


@pytest.mark.slow
@pytest.mark.usefixtures("no_figure")
def test_fine_tuning_starts_from_the_shipped_weights(tiny_recipe, tmp_path):
    np.savez(tmp_path / "recorded.npz", scatterers=10 + random(8, 3, 3).numpy())
    sources = [{"scenario": "small.yaml", "scenes": "recorded.npz"}]
    changes = {"train": sources, "learning_rate": 1e-5, "batches_per_epoch": 2}
    train(tiny_recipe(1, network=None, fine_tune="learned", **changes), tmp_path / "run")
    tuned, shipped = last_weights(tmp_path / "run"), load_network().state_dict()
    assert (
        0 < max((tuned[f"network.{k}"] - value).abs().max() for k, value in shipped.items()) < 1e-3
    )


def test_added_channel_rounds_move_nothing_at_first(tiny_recipe, tmp_path):
    given, scenes = ratorch.Network(4, 2, 1), scenario("narrow").sample(2)
    ratorch.save_network(tmp_path / "given.safetensors", given)
    grown = WarmStart(
        tiny_recipe(fine_tune="given.safetensors", network={"channel_rounds": 3})
    ).network
    assert grown.sizes == given.sizes | {"channel_rounds": 3}
    torch.testing.assert_close(grown(scenes), given(scenes))
    with pytest.raises(InputError, match="can only add to the 8"):
        WarmStart(tiny_recipe(fine_tune="learned", network={"channel_rounds": 0}))


def test_training_never_sees_the_validation_scenes(write_recipe, tmp_path):
    data = SceneData(Recipe.load(write_recipe()), tmp_path)
    data.setup("fit")
    seen = torch.cat([batch.scenes.paths.phases for batch in data.train_dataloader()])
    held = next(iter(data.val_dataloader()[0])).scenes.paths.phases
    assert len(seen.unique()) == seen.numel()
    assert not torch.isin(held, seen).any()


def test_imitation_ignores_the_order_of_antennas_and_penalises_their_average():
    labels = cap.unit(random(2, 6, 3))
    assert imitation_loss(labels.flip(1), labels).item() == pytest.approx(0, abs=1e-12)
    assert imitation_loss(cap.unit(labels + labels.flip(1)), labels) > 0.1


def test_matching_moves_only_the_antenna_that_the_teacher_has_on_another_path():
    first, second, _ = torch.eye(3).double()
    ours = torch.stack([first, second, first, first])[None].requires_grad_()
    labels = torch.stack([second, second, first, first])[None].flip(1)
    worse, taught = torch.tensor([7.0]), torch.tensor([9.0])
    loss = matching_loss([ours], [labels], relative_shortfall(taught, worse))
    assert loss.item() == pytest.approx(0.2 * (2.01**0.5 - 0.1) / 4)
    loss.backward()
    assert ours.grad.any(-1).sum() == 1
    assert not ours.grad[0, 1].any()
    assert relative_shortfall(worse, taught) == 0


def test_a_label_decides_between_equally_good_jumps():
    candidates = torch.eye(3)[None, None]
    merit, scores = torch.tensor([[[0.5, 0.5, -1]]]), torch.zeros(1, 1, 3, requires_grad=True)
    features = ChannelFeatures(
        candidates, torch.ones(1, 1, 3, dtype=torch.bool), merit, *[None] * 4
    )
    jumps = JumpScores(candidates[:, :, 2], features, scores)
    alone, taught = (
        -torch.autograd.grad(jump_loss(jumps, *teacher), scores)[0][0, 0]
        for teacher in ((), (candidates[:, :, 1], torch.tensor([0.05])))
    )
    assert alone[0] == alone[1] > 0 > alone[2]
    assert taught[1] > 0 > taught[0]


def test_channel_rounds_learn_to_improve_on_the_rounds_before_them(
    tiny_recipe, tmp_path, no_figure
):
    sizes = {"width": 8, "edge_width": 8, "rounds": 1, "channel_rounds": 2}
    recipe = tiny_recipe(1, network=sizes, batch_size=8, batches_per_epoch=16, learning_rate=0.05)
    scenes = scenario("narrow", shape=[2, 2]).sample(16, seed=7)
    first, _, last = train(recipe, tmp_path / "run").stages(scenes)
    before, after = (capacity_at(scenes, *stage.boresights).mean() for stage in (first, last))
    assert after > before + 0.3


def test_for_matching_the_teacher_labels_each_batch(tiny_recipe, tmp_path):
    data = SceneData(tiny_recipe(losses={"matching": 1}, batch_size=8), tmp_path)
    data.setup("fit")
    batch = next(iter(data.train_dataloader()))
    torch.testing.assert_close(capacity_at(batch.scenes, *batch.labels), batch.capacity)
    assert batch.capacity.mean() > 0.99 * ratorch.solve(batch.scenes).capacity.mean()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trainer": {"max_epoch": 1}}, "did you mean 'max_epochs'"),
        ({"trainer": {"accelerator": "abacus"}}, "trainer: .*abacus"),
        ({"losses": {"imitation": 1}}, "needs a source with a dataset"),
        ({"fine_tune": "learned"}, "only one of network and fine_tune"),
        ({"train": [{"dataset": "nowhere"}]}, "no dataset here"),
        ({"trainer": {"max_epochs": 1.5}}, "trainer.max_epochs must be"),
        ({"validation": [{"scenario": "paper", "batch_size": 2}]}, "is for sources in train"),
        ({"learning_rate": 1e30}, "diverged"),
    ],
)
def test_bad_recipes_are_named(changes, message, write_recipe, tmp_path):
    with pytest.raises(InputError, match=message):
        train(Recipe.load(write_recipe(**changes)), tmp_path / "run")


def test_the_shipped_recipes_made_the_shipped_sizes():
    files = {"default": WEIGHTS, "base": BASE_WEIGHTS, "fast": FAST_WEIGHTS, "cells": CELL_WEIGHTS}
    for name, weights in files.items():
        built, shipped = WarmStart(Recipe.load(name)).network, load_network(weights)
        assert (built.sizes, built.draws) == (shipped.sizes, shipped.draws)


def test_a_fine_tuning_keeps_the_draws_unless_the_recipe_changes_them(tiny_recipe):
    shipped = load_network("learned-fast")
    for settings, draws in ((None, 1), ({"channel_rounds": 1}, 1), ({"draws": 3}, 3)):
        network = WarmStart(tiny_recipe(fine_tune="learned-fast", network=settings)).network
        assert network.draws == draws
        assert torch.equal(network.rounds[0].move.weight, shipped.rounds[0].move.weight)


def test_a_source_may_have_another_batch_size(tiny_recipe, tmp_path):
    sources = [{"scenario": "small.yaml", "batch_size": 5}, {"scenario": "paper"}]
    recipe = tiny_recipe(train=sources, batches_per_epoch=12)
    data = SceneData(recipe, tmp_path)
    data.setup("fit")
    sizes = {(batch.scenes.tx.count, len(batch.scenes)) for batch in data.train_dataloader()}
    assert (recipe.version, sizes) == (3, {(4, 5), (16, 2)})


@pytest.mark.usefixtures("no_figure")
def test_the_command_reports_to_a_log_while_it_trains(tiny_recipe, steps, tmp_path, monkeypatch):
    tiny_recipe()
    monkeypatch.setattr("ratorch.training.progress._SECONDS_BETWEEN_LINES", 0)
    with (tmp_path / "log").open("w") as log, redirect_stdout(log):
        written = []
        steps.at[7] = lambda _: written.append((tmp_path / "log").read_text())
        train_command(str(tmp_path / "recipe.yaml"), out=tmp_path / "run")
    mean = learning_curve(tmp_path / "run")["val_capacity_0"][1]
    assert f"validation: small {mean:.2f}" in written[0]
    assert written[0].endswith("Epoch 2 of 2, batch 2 of 4\n")


def test_linked_antennas_are_refused(tiny_recipe, tmp_path):
    setup = scenario("narrow", {"tx.linked": "rows"}, shape=[2, 2])
    (tmp_path / "other.yaml").write_text(yaml.safe_dump(setup.record()))
    with pytest.raises(InputError, match=r"train\.0 has linked"):
        train(tiny_recipe(train=[{"scenario": "other.yaml"}]), tmp_path / "run")
