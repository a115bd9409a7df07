"""Writing and reading result files."""

import csv

import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputError, load_boresights, load_solution, save_solution, solve
from ratorch.io.decoding.table import write_table
from ratorch.solvers.solution import lazy_covariance, replace_fields
from ratorch.storage import atomic
from tests.helpers import random, scenario

pytestmark = pytest.mark.lowest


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


def solution_at(scenes, tx, tx_roll, rx_roll):
    return solve(scenes, init=(tx, [0, 0, 1], tx_roll, rx_roll), max_iterations=0, backend="torch")


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
@pytest.mark.parametrize("shape", [[1, 1], [2, 3]])
def test_rolls_come_back(suffix, shape, tmp_path):
    scenes = scenario("street-polarised", {"tx.shape": shape}, roll=True).read()[:2]
    rolls = random(2, scenes.tx.count).tanh(), random(2, 16, seed=1).tanh()
    solution, path = solution_at(scenes, [0.2, 0.1, 1], *rolls), tmp_path / f"result{suffix}"
    save_solution(path, solution, scenes)
    stored = load_boresights(path)
    torch.testing.assert_close((stored.tx_roll, stored.rx_roll), rolls, atol=1e-6, rtol=0)
    again = solve(scenes, init=stored, max_iterations=0, backend="torch")
    torch.testing.assert_close(again.capacity, solution.capacity)


def test_csv_angles_of_a_pan_tilt_mount(tmp_path):
    scenes = scenario("street-polarised", {"tx.mount": "pan-tilt"}, shape=[1, 1], roll=True).read()
    # 30 degrees to the left, then 20 up.
    pan, tilt = np.radians([30, 20])
    boresight = [-np.sin(tilt), np.cos(tilt) * np.sin(pan), np.cos(tilt) * np.cos(pan)]
    save_solution(
        tmp_path / "r.csv", solution_at(scenes[0], boresight, np.pi / 4, -np.pi / 2), scenes[0]
    )
    tx, rx = csv.DictReader((tmp_path / "r.csv").read_text().splitlines())
    keys = ("pan_deg", "tilt_deg", "roll_deg", "global_azimuth_deg", "global_zenith_deg")
    assert [float(tx[key]) for key in keys] == pytest.approx([30, 20, 45, 30, 70], abs=1e-4)
    assert (rx["pan_deg"], rx["tilt_deg"], float(rx["roll_deg"])) == ("", "", pytest.approx(-90))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_huge_covariances_are_stored_as_precoders(suffix, tmp_path):
    # Multiplied out, these would take 17 GB.
    precoder, path = random(64, 4096, 1, dtype=torch.complex128), tmp_path / f"result{suffix}"
    small = solve(scenario(shape=[1, 1]).sample(64), max_iterations=0, backend="torch")
    save_solution(
        path, replace_fields(small, tx=random(64, 4096, 3), covariance=lazy_covariance(precoder))
    )
    assert torch.equal(load_solution(path).precoder, precoder)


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
        ({"format": "ratorch-result", "format_version": 99}, "upgrade ratorch"),
    ):
        np.savez(tmp_path / "r.npz", **arrays)
        with pytest.raises(InputError, match=message):
            load_solution(tmp_path / "r.npz")
