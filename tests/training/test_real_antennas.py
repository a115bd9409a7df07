"""Labels and training with polarisation, rolls and pattern files."""

import shutil

import numpy as np
import pytest
import torch

import ratorch
from ratorch.training.data import Batch
from ratorch.training.inputs import describe_inputs
from ratorch.training.overlap import among, digest_set
from tests.helpers import DATA, capacity_at, last_weights, scenario

BRIEF = {"count": 2, "shard_size": 1, "starts": 1, "max_iterations": 1}


@pytest.fixture
def pattern(tmp_path):
    return shutil.copy(DATA / "patterns/sector.msi", tmp_path / "sector.msi")


def test_a_dataset_keeps_its_rolls_and_survives_its_pattern_file(pattern, tmp_path):
    setup = scenario("street-polarised", {"tx.pattern": str(pattern)}, shape=[1, 2], roll=True)
    ratorch.label(setup, tmp_path / "made", **BRIEF)
    scenes = setup.read()[:2]
    pattern.write_text(pattern.read_text().replace("7.85", "6"))
    with pytest.raises(ratorch.InputError, match="another scenario"):
        ratorch.label(setup, tmp_path / "made", **BRIEF)
    pattern.unlink()
    dataset = ratorch.Dataset.load((tmp_path / "made").rename(tmp_path / "moved"))
    assert dataset.tx_roll.any()
    for batch in (scenes, dataset.scenes):
        h = ratorch.Channel(batch)(dataset.tx, dataset.rx, dataset.tx_roll, dataset.rx_roll)
        torch.testing.assert_close(ratorch.Capacity(batch.power, batch.noise)(h), dataset.capacity)


def test_a_plain_dataset_stays_at_version_1(tmp_path):
    dataset = ratorch.label(scenario(shape=[1, 2]), tmp_path, **BRIEF)
    assert np.load(tmp_path / "shard-00000.npz")["format_version"] == 1
    assert torch.equal(dataset.tx_roll, torch.zeros(2, 2).double())


def test_the_network_is_scored_on_the_true_link_and_trains(
    tiny_recipe, pattern, tmp_path, no_figure
):
    text = (DATA / "formats/scenario-2-elements.yaml").read_text().replace("../patterns/", "")
    (tmp_path / "small.yaml").write_text(text)
    recipe = tiny_recipe(epochs=1, batches_per_epoch=2)
    module, scenes = (
        ratorch.WarmStart(recipe),
        ratorch.Scenario.load(tmp_path / "small.yaml").sample(2),
    )
    tx, rx, capacity = module(Batch(scenes))
    torch.testing.assert_close((tx, rx), module.network(scenes))
    torch.testing.assert_close(capacity, capacity_at(scenes, tx, rx), atol=1e-4, rtol=0)
    ratorch.train(recipe, tmp_path / "run")
    last = last_weights(tmp_path / "run")
    assert not any(
        torch.equal(last[name], first)
        for name, first in module.state_dict().items()
        if "embed" in name
    )
    before = describe_inputs(recipe)
    pattern.write_text(pattern.read_text().replace("7.85", "6"))
    assert describe_inputs(recipe) != before


def test_polarised_paths_are_recognised():
    scenes = scenario("street-polarised").read()
    assert among(scenes[:4], digest_set(scenes[2:])).tolist() == [False, False, True, True]
