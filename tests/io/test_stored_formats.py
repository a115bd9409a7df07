"""Files that a release wrote. They are never regenerated: every later release must open them."""

import csv
import json
import shutil

import numpy as np
import pytest
import torch

import ratorch
from benchmarks.network_reference import downlink_rates
from ratorch.studies.start_report import Comparison, Trace
from tests.helpers import DATA, UPRIGHT, assert_consistent, capacity_at
from tests.io.helpers import assert_capacities

pytestmark = pytest.mark.lowest

STORED = DATA / "formats"


@pytest.fixture
def scenes():
    return ratorch.Scenario.load(STORED / "scenario-1.yaml").sample(2, seed=0)


def test_a_scenario_of_version_2():
    scenario = ratorch.Scenario.load(STORED / "scenario-2.yaml")
    assert scenario.version == 2
    assert_capacities(scenario.read())


@pytest.mark.filterwarnings("error::ratorch.InputWarning")
def test_a_scenario_of_version_4():
    scenario = ratorch.Scenario.load(STORED / "scenario-4.yaml")
    assert scenario.version == 4
    # One path of -80 dB leaves along the normal, where the file has 7.78 dBi on its +z axis.
    capacity = ratorch.solve(scenario.read(), rotate="none").capacity.item()
    assert capacity == pytest.approx(np.log2(1 + 1e10 * 1e-8 * 10**0.778), abs=1e-3)
    other_axis = scenario.with_values({"tx.pattern_boresight": "+x"})
    assert other_axis.record()["tx"]["pattern"] != scenario.record()["tx"]["pattern"]


def test_a_scenario_of_version_5():
    scenario = ratorch.Scenario.load(STORED / "scenario-5.yaml")
    assert scenario.version == 5
    assert scenario.task == ratorch.Task(users=2, objective="min-power", sinr_db=[10, 5])
    assert ratorch.Scenario(**scenario.record()) == scenario


@pytest.mark.parametrize(
    ("name", "changes", "version"),
    [
        ("cells", {"users.objective": "min-rate"}, 3),
        ("cells", {"users.serving": [0, 0, 0, 0]}, 4),
        ("cells", {"users.serving": "strongest"}, 5),
        ("cells", {"users.sinr_db": 0}, 5),
        ("paper", {"errors.gain_db": 1}, 5),
    ],
)
def test_new_keys_and_new_values_raise_the_version(name, changes, version):
    record = ratorch.Scenario.load(name).with_values(changes).record()
    assert record["version"] == version
    assert name == "paper" or "objective" in record["users"]


def test_a_scenario_of_version_1_keeps_its_record():
    record = ratorch.Scenario.load(STORED / "scenario-1.yaml").record()
    with np.load(STORED / "dataset-1-scatterers/shard-00000.npz") as shard:
        assert json.dumps(record) in shard["settings"].item()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_results(suffix, scenes):
    solution = ratorch.load_solution(STORED / f"result-1.{suffix}")
    assert_consistent(scenes, solution)
    assert solution.settings["method"] == "ao"
    assert torch.equal(solution.history[:, -1], solution.capacity)


def test_csv_results(scenes):
    found = capacity_at(scenes, *ratorch.load_boresights(STORED / "result-1.csv"))
    torch.testing.assert_close(found, ratorch.load_solution(STORED / "result-1.npz").capacity)


@pytest.mark.parametrize("kind", ["scatterers", "paths"])
def test_datasets(kind):
    dataset = ratorch.Dataset.load(STORED / f"dataset-1-{kind}")
    assert len(dataset) == 2
    torch.testing.assert_close(
        capacity_at(dataset.scenes, dataset.tx, dataset.rx), dataset.capacity
    )


@pytest.mark.parametrize(
    "name",
    ["result-2.npz", "result-2.mat", "result-2.csv", "result-2-precoders.npz", "result-2-both.npz"],
)
def test_results_with_rolls(name):
    scenes = ratorch.Scenario.load(STORED / "scenario-2-elements.yaml").sample(2, seed=0)
    stored = ratorch.load_boresights(STORED / name)
    assert stored.tx_roll.any()
    h = ratorch.Channel(scenes)(*stored, stored.tx_roll, stored.rx_roll)
    torch.testing.assert_close(ratorch.Capacity(scenes.power, scenes.noise)(h), stored.capacity)
    if not name.endswith(".csv"):
        assert_consistent(scenes, ratorch.load_solution(STORED / name))


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_a_scenario_and_results_of_cells(suffix):
    scenario = ratorch.Scenario.load(STORED / "scenario-3.yaml")
    stored = ratorch.load_boresights(STORED / f"result-3.{suffix}")
    assert scenario.version == 3
    assert ratorch.Scenario(**stored.settings["scenario"]) == scenario
    assert [stored.settings[key] for key in ("users", "weights")] == [2, [2, 0.5]]
    uplink = scenario.sample(2, seed=0).reversed()
    h = (ratorch.Channel(uplink)(*stored) * uplink.snr().sqrt()).numpy().reshape(2, 2, 4)
    rates = -np.log2(np.linalg.inv(np.eye(2) + h.conj() @ h.mT).diagonal(0, 1, 2).real)
    np.testing.assert_allclose(stored.capacity, rates.ravel())
    if suffix != "csv":
        objective = ratorch.load_solution(STORED / f"result-3.{suffix}").objective
        np.testing.assert_allclose(objective, (rates @ [2, 0.5]).repeat(2))


def test_results_of_version_1_have_no_roll():
    for suffix in ("npz", "csv"):
        stored = ratorch.load_boresights(STORED / f"result-1.{suffix}")
        assert torch.equal(stored.tx_roll, torch.zeros(stored[0].shape[:2]).double())


def test_a_dataset_with_rolls_matrices_and_a_pattern_file():
    dataset = ratorch.Dataset.load(STORED / "dataset-2")
    scenes = dataset.scenes
    h = ratorch.Channel(scenes)(dataset.tx, dataset.rx, dataset.tx_roll, dataset.rx_roll)
    torch.testing.assert_close(ratorch.Capacity(scenes.power, scenes.noise)(h), dataset.capacity)


def test_weights(scenes):
    network = ratorch.load_network(STORED / "weights-1.safetensors")
    found = ratorch.solve(scenes, init=network, max_iterations=0).capacity
    assert found.tolist() == pytest.approx([15.927, 15.4523], abs=1e-3)


@pytest.mark.usefixtures("unrendered")
def test_a_recipe_and_its_training_checkpoint(tmp_path):
    folder = shutil.copytree(STORED / "training-1", tmp_path / "run")
    network = ratorch.train(ratorch.Recipe.load(folder / "recipe.yaml"), folder)
    expected = ratorch.load_network(STORED / "weights-1.safetensors")
    torch.testing.assert_close(network.state_dict(), expected.state_dict(), atol=0, rtol=0)


def test_a_comparison_keeps_the_columns_of_version_1():
    trace = Trace(np.array([[1.0, 2, 4], [2, 3, 6]]), np.array([1.0, 2, 3]))
    columns = Comparison({"learned": trace, "upright": trace}, {}).summary()["learned"]
    old_header = next(csv.reader((STORED / "comparison-1/summary.csv").read_text().splitlines()))
    assert columns.keys() >= set(old_header[1:-3])


@pytest.mark.usefixtures("no_figures")
def test_a_study_and_its_points(tmp_path, monkeypatch):
    monkeypatch.setattr("ratorch.studies.sweep.run_scheme", lambda *_: pytest.fail("solved again"))
    folder = shutil.copytree(STORED / "sweep-1", tmp_path / "run")
    (row,) = ratorch.sweep(ratorch.Study.load(STORED / "study-1.yaml"), folder)
    expected = ratorch.load_solution(STORED / "result-1.npz").capacity.mean().item()
    assert row["capacity_mean"] == pytest.approx(expected)
    (old_row,) = csv.DictReader((STORED / "sweep-1/results.csv").read_text().splitlines())
    assert row.keys() >= old_row.keys()
    assert row["capacity_mean"] == pytest.approx(float(old_row["capacity_mean"]))


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_a_scenario_and_results_of_networks(suffix):
    scenario = ratorch.Scenario.load(STORED / "scenario-4-network.yaml")
    stored = ratorch.load_boresights(STORED / f"result-4.{suffix}")
    assert ratorch.Scenario(**stored.settings["scenario"]) == scenario
    assert (stored.settings["stations"], stored.settings["serving"]) == (2, [0, 1])
    scenes, solution = scenario.sample(2), ratorch.load_solution(STORED / "result-4.npz")
    h = (ratorch.Channel(scenes)(*stored) / scenes.noise.sqrt()).view(2, 2, 2, 1, 2).numpy()
    rates = list(map(downlink_rates, h, solution.precoder.view(2, 2, 2, 2, -1).numpy()))
    np.testing.assert_allclose(stored.capacity, np.tile(rates, 2).ravel(), atol=1e-6)


@pytest.mark.usefixtures("no_figures")
def test_a_study_and_a_result_with_variables(scenes, tmp_path):
    solution = ratorch.load_solution(STORED / "result-4-variables.npz")
    assert solution.variables.flatten().tolist() == pytest.approx([3, 3], abs=1e-3)
    (row,) = ratorch.sweep(ratorch.Study.load(STORED / "study-3.yaml"), tmp_path)
    energy = (ratorch.Channel(scenes)(UPRIGHT, UPRIGHT).abs().square() * scenes.snr()).sum((1, 2))
    assert row["capacity_mean"] == pytest.approx(10 * energy.log10().mean().item())


def test_a_recipe_of_version_3():
    recipe = ratorch.Recipe.load(STORED / "recipe-3.yaml")
    assert (recipe.version, recipe.network.draws, recipe.network.extended_features) == (3, 1, True)
