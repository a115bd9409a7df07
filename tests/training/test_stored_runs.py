"""Checkpoints, weights and reports that a release wrote. They are never regenerated."""

import csv
import shutil

import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputWarning, Recipe, load_network, train
from ratorch.nn.weights import trained_on
from ratorch.studies.start_report import Comparison, Trace
from ratorch.training.overlap import among
from tests.helpers import DATA, scenario

STORED = DATA / "formats"
pytestmark = [
    pytest.mark.lowest,
    pytest.mark.filterwarnings("error::UserWarning", "ignore:no epoch validated better"),
    pytest.mark.usefixtures("no_figure"),
]


def test_a_checkpoint_of_version_1_trains_on(steps, tmp_path):
    folder = shutil.copytree(STORED / "training-1", tmp_path / "run")
    longer = Recipe.load(folder / "recipe.yaml").with_values({"trainer.max_epochs": 2})
    train(longer, folder)
    train(longer, tmp_path / "whole")
    assert steps[:2] == steps[4:]
    assert torch.load(folder / "last.ckpt")["format_version"] == 4


def test_a_checkpoint_of_version_2_from_mid_epoch(steps, tmp_path):
    folder = shutil.copytree(STORED / "training-2", tmp_path / "run")
    network = train(Recipe.load(folder / "recipe.yaml"), folder)
    assert len(steps) == 2
    expected = load_network(STORED / "weights-1-trained-on.safetensors")
    # Muon works in bfloat16, which processors round differently.
    torch.testing.assert_close(network.state_dict(), expected.state_dict(), atol=5e-5, rtol=0)
    assert trained_on(network) == trained_on(expected)


def test_a_checkpoint_of_version_3_keeps_its_best_weights(steps, tmp_path):
    folder = shutil.copytree(STORED / "training-3", tmp_path / "run")
    recipe = Recipe.load(folder / "recipe.yaml")
    network, expected = train(recipe, folder), load_network(STORED / "weights-2.safetensors")
    assert (recipe.version, len(steps), network.sizes["channel_rounds"]) == (2, 0, 2)
    torch.testing.assert_close(network.state_dict(), expected.state_dict(), atol=0, rtol=0)


def test_a_dataset_of_the_earlier_starts_is_finished_from_those(tmp_path):
    folder = shutil.copytree(STORED / "dataset-1-halves", tmp_path / "labels")
    expected = ratorch.Dataset.load(folder)
    (folder / "shard-00001.npz").unlink()
    setup = scenario("narrow", shape=[1, 3])
    found = ratorch.label(setup, folder, count=4, seed=3, starts=2, shard_size=2)
    assert found.settings == expected.settings
    torch.testing.assert_close((found.tx, found.rx), (expected.tx, expected.rx), atol=1e-4, rtol=0)


@pytest.mark.usefixtures("one_proposal")
def test_weights_with_a_record_of_their_scenes():
    network = load_network(STORED / "weights-1-trained-on.safetensors")
    scenes = scenario("street", shape=[1, 2]).read()[:3]
    assert among(scenes, trained_on(network)).tolist() == [True, True, False]
    with pytest.warns(InputWarning, match="trained on 2 of these 3"):
        ratorch.compare(scenes, network=network, max_iterations=0)


def test_a_comparison_keeps_the_columns_of_version_2():
    history = np.array([[1.0, 2, 4], [0, 0, 0], [2, 3, 6]])
    traces = {
        "learned": Trace(history, np.array([1.0, 2, 3])),
        "upright": Trace(history / 2, np.array([0.0, 1, 2])),
    }
    table = Comparison(traces, {}).summary()
    assert (table["learned"]["converged"], table["learned"]["scenes_without_path"]) == (5, 1)
    for row in csv.DictReader((STORED / "comparison-2" / "summary.csv").read_text().splitlines()):
        stored = {key: float(row[key] or "nan") for key in list(row)[1:-3]}
        found = {key: table[row["init"]][key] for key in stored}
        assert found == pytest.approx(stored, nan_ok=True)
