import pytest
import torch

import ratorch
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
    first = ratorch.solve(scenes, "ao", "line-of-sight", max_iterations=30, tolerance=1e-3).capacity
    assert (dataset.capacity >= first - 1e-9).all()
    assert (dataset.capacity > first + 0.1).any()
    assert ratorch.Scenario(**dataset.settings["scenario"]) == SMALL
    with pytest.raises(InputError, match="another seed"):
        label(SMALL, tmp_path, count=10, seed=4, shard_size=4)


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
