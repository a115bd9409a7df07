"""Labelling scenes, and resuming a labelling."""

import pytest
import torch

import ratorch
from benchmarks import sets
from ratorch import Dataset, InputError, label
from tests.helpers import capacity_at, kill_when, scenario

SMALL = scenario("narrow", shape=[1, 3])


def assert_equal(found, expected):
    assert found.settings == expected.settings
    for name in ("tx", "rx", "capacity"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), atol=1e-9, rtol=0)


def test_labels_are_the_best_of_the_starts(tmp_path):
    dataset = label(SMALL, tmp_path, count=10, seed=3, shard_size=4)
    scenes = SMALL.sample(10, seed=3)
    torch.testing.assert_close(capacity_at(scenes, dataset.tx, dataset.rx), dataset.capacity)
    limits = {"max_iterations": 30, "tolerance": 1e-3}
    runs = [ratorch.solve(scenes, "ao", "annealed", seed=s, **limits).capacity for s in range(3, 7)]
    torch.testing.assert_close(dataset.capacity, torch.stack(runs).amax(0))
    assert ratorch.Scenario(**dataset.settings["scenario"]) == SMALL
    with pytest.raises(InputError, match="another seed"):
        label(SMALL, tmp_path, count=10, seed=4, shard_size=4)


@pytest.mark.parametrize("name", ["narrow", "etoile"])
def test_labels_reach_the_best_known(name, tmp_path):
    setup = ratorch.Scenario.load(sets.SCENARIOS[name])
    dataset = label(setup, tmp_path, source=sets.FOLDER / f"{name}.npz", count=64)
    assert dataset.capacity.mean() >= 0.997 * sets.load(name)[1]["best_capacity"][:64].mean()


def test_labels_keep_linked_antennas_together(tmp_path):
    setup = scenario("narrow", {"tx.linked": "all"}, shape=[1, 2])
    dataset = label(setup, tmp_path, count=2, starts=1, max_iterations=1)
    assert dataset.scenes.tx.linked == "all"
    torch.testing.assert_close(dataset.tx[:, 0], dataset.tx[:, 1])
    torch.testing.assert_close(
        capacity_at(dataset.scenes, dataset.tx, dataset.rx), dataset.capacity
    )


@pytest.mark.slow
def test_a_killed_labelling_resumes_to_the_same_dataset(tmp_path):
    shapes = ("--set", "tx.shape=[1, 3]", "--set", "rx.shape=[1, 3]")
    first = tmp_path / "killed" / "shard-00000.npz"
    kill_when(
        first.exists,
        "label",
        "narrow",
        "--count",
        16,
        "--shard-size",
        2,
        "--out",
        first.parent,
        *shapes,
    )
    with pytest.raises(InputError, match="of 8 shards are there"):
        Dataset.load(first.parent)
    written = first.stat().st_mtime_ns
    resumed, whole = (
        label(SMALL, tmp_path / name, count=16, shard_size=2) for name in ("killed", "whole")
    )
    assert_equal(resumed, whole)
    assert first.stat().st_mtime_ns == written
