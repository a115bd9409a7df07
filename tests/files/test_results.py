import csv

import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputError, load_boresights, load_solution, save_solution, solve
from ratorch.files.decoding.table import write_table
from ratorch.storage import atomic
from tests.helpers import scenario


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
@pytest.mark.parametrize(("count", "shape"), [(3, [2, 3]), (1, [1, 1])])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_results_load_back_and_start_another_solve(suffix, count, shape, dtype, tmp_path):
    scenes = scenario("narrow", {"tx.shape": shape}).sample(count).to(dtype)
    solution, path = solve(scenes, history=True, seed=7), tmp_path / f"result{suffix}"
    save_solution(path, solution, scenes)
    again = solve(scenes, init=load_boresights(path), max_iterations=0)
    torch.testing.assert_close(again.capacity, solution.capacity)
    if suffix != ".csv":
        loaded = load_solution(path)
        torch.testing.assert_close(loaded.tensors(), solution.tensors(), atol=0, rtol=0)
        assert loaded.settings == solution.settings
        assert loaded.settings["seed"] == 7


def test_csv_angles_in_both_frames(tmp_path):
    # The street's transmit panel faces +x, and its local +y is the global one.
    scenes = scenario("street", shape=[1, 1]).read()[0]
    save_solution(
        tmp_path / "r.csv", solve(scenes, init=([0, 1, 1], [0, 0, 1]), max_iterations=0), scenes
    )
    row = next(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    angles = [float(value) for key, value in row.items() if key.endswith("_deg")]
    assert angles == pytest.approx([45, 90, 90, 45])
    assert row["ratorch_version"] == ratorch.__version__


def test_text_in_a_csv_stays_text(tmp_path):
    write_table(tmp_path / "t.csv", ["a"], [["=1+1"], ["@x"], ["-x"], ["plain"], [-1.5]])
    assert (tmp_path / "t.csv").read_text().split() == ["a", "'=1+1", "'@x", "'-x", "plain", "-1.5"]


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "kept"
    path.write_text("old")

    def interrupted():
        with atomic(path) as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("kept", "old")]


def test_foreign_and_newer_results_are_named(tmp_path):
    for arrays, message in (
        ({"tx": 1}, "not a ratorch-result file"),
        ({"format": "ratorch-result", "format_version": 2}, "upgrade ratorch"),
    ):
        np.savez(tmp_path / "r.npz", **arrays)
        with pytest.raises(InputError, match=message):
            load_solution(tmp_path / "r.npz")
