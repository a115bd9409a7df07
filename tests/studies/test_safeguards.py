"""The commands never overwrite their inputs, and they warn when a mean would mislead."""

import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputError, InputWarning, Paths, Recipe, Study
from ratorch.cli import main
from ratorch.storage import lock_folder
from ratorch.training.overlap import among, digest_set
from tests.helpers import scenario

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("no_figures", "one_proposal", "unrendered"),
]

SMALL = scenario("narrow", shape=[1, 2])
SHAPES = "--set tx.shape=[1,2] --set rx.shape=[1,2] --max-iterations 2"
STUDY = "scenario: paper\nschemes: [foa]\nplots: [{name: p, vary: power_dbm, values: [0]}]\n"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Return a function that runs a command, without a comparison's figures, for its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ratorch.studies.start_report.plot_comparison", lambda *_, **__: None)

    def command(line, code=0):
        lenient = warnings.catch_warnings(action="always", category=InputWarning)
        with lenient, pytest.raises(SystemExit) as stop:
            main(line.split())
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed

    return command


def summary(folder):
    rows = csv.DictReader(Path(folder, "summary.csv").read_text().splitlines())
    return {row["init"]: row for row in rows}


def fine_tune(folder, source, base="learned"):
    validation = [{"scenario": "narrow", "count": 1}]
    sizes = {"batch_size": 1, "batches_per_epoch": 1, "trainer": {"max_epochs": 1}}
    recipe = Recipe(fine_tune=base, train=[source], validation=validation, **sizes)
    with warnings.catch_warnings():
        # One step on one scene need not improve a shipped network.
        warnings.filterwarnings("ignore", "no epoch validated better")
        return ratorch.train(recipe, folder)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare paper --scenes scenes.csv --out .", "overwrite the input scenes.csv"),
        ("compare paper --set scenes=scenes.csv --out .", "overwrite the input scenes.csv"),
        ("sweep study.yaml --set scenes=scenes.csv --out .", "overwrite the input scenes.csv"),
        ("sweep study.yaml --set set.scenes=scenes.csv --out .", "overwrite the input scenes.csv"),
        ("sweep results.csv --out .", "overwrite the input results.csv"),
        ("sweep study.yaml --out taken", "p.png: it is a folder"),
        ("compare paper --out taken", "time.pdf: it is a folder"),
        ("train quick --out taken", "learning-curve.png: it is a folder"),
        ("label paper --scenes shard-00000.npz --out .", "not a ratorch-dataset"),
        *(
            (f"{command} --out scenes.csv/run", "scenes.csv is not a folder")
            for command in ("label paper", "compare paper", "sweep study.yaml", "train quick")
        ),
    ],
)
def test_outputs_are_checked_before_any_work(line, message, run, monkeypatch):
    for work in (
        "studies.sweep.run_scheme",
        "training.teacher._label_shard",
        "training.train._fit",
    ):
        monkeypatch.setattr(f"ratorch.{work}", lambda *_, **__: pytest.fail("began to work"))
    monkeypatch.setattr(ratorch, "compare", lambda *_, **__: pytest.fail("began to work"))
    Path("scenes.csv").write_text("x,y,z\n1,2,10\n")
    np.savez("shard-00000.npz", scatterers=[[[1.0, 2, 10]]])
    for name in ("study.yaml", "results.csv"):
        Path(name).write_text(STUDY)
    for name in ("p.png", "time.pdf", "learning-curve.png"):
        Path("taken", name).mkdir(parents=True)

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    before = contents()
    assert message in run(line, code=2).err
    assert contents() == before


@pytest.mark.parametrize("line", ["label paper --count 1", "sweep paper --quick", "train quick"])
def test_a_second_writer_is_refused(line, run):
    with lock_folder("busy"):
        assert "busy is in use by another run" in run(f"{line} --out busy", code=2).err
    assert not list(Path("busy").iterdir())


def test_turning_only_the_fixed_users_of_an_uplink_gives_a_warning(run):
    line = "solve cells --count 1 --direction uplink --max-iterations 0 --backend torch --rotate"
    assert "--rotate tx turns nothing" in run(f"{line} tx").err
    assert not run(f"{line} rx").err


def test_a_finished_dataset_needs_no_lock(tmp_path):
    ratorch.label(SMALL, tmp_path, count=1, starts=1)
    with lock_folder(tmp_path):
        assert len(ratorch.label(SMALL, tmp_path, count=1, starts=1)) == 1


def test_a_device_that_is_not_there_is_named_in_python(tmp_path):
    with pytest.raises(InputError, match="device 'cuda:99' cannot be used"):
        ratorch.label(SMALL, tmp_path, count=1, device="cuda:99")


@pytest.mark.slow
def test_the_default_seeds_never_score_a_network_on_its_training_scenes(run):
    run(f"label narrow --count 3 --starts 1 --out labels {SHAPES}")
    fine_tune("tuned", {"dataset": "labels"})
    compare = f"compare narrow --count 4 --out out {SHAPES}"
    for flag in ("--checkpoint tuned/weights.safetensors", "--dataset labels"):
        assert "comparing on those of --seed 1" in run(f"{compare} {flag}").err
        assert json.loads(summary("out")["learned"]["settings"])["seed"] == 1
        assert "3 of these 4 scenes" in run(f"{compare} {flag} --seed 0").err
    printed = run(compare)
    assert ("seed 0" in printed.out, printed.err) == (True, "")


@pytest.mark.slow
def test_a_network_remembers_its_scenes_through_files_and_fine_tuning(tmp_path):
    scenes = SMALL.sample(6, seed=7)
    for name, rows in (("first", [4, 1]), ("second", [2])):
        np.savez(tmp_path / name, scatterers=scenes.paths.positions[rows].numpy())
    fine_tune(tmp_path / "a", {"scenario": "narrow", "scenes": str(tmp_path / "first.npz")})
    base = str(tmp_path / "a" / "weights.safetensors")
    network = fine_tune(
        tmp_path / "b", {"scenario": "narrow", "scenes": str(tmp_path / "second.npz")}, base
    )
    ratorch.save_network(tmp_path / "copy.safetensors", network)
    for model in (network, ratorch.load_network(tmp_path / "copy.safetensors")):
        with pytest.warns(InputWarning, match="trained on 3 of these 6 scenes"):
            ratorch.compare(scenes, network=model, max_iterations=0)
    ratorch.compare(scenes[[0, 3, 5]], network=network, max_iterations=0)


def test_traced_scenes_are_known_whatever_their_padding_and_order():
    scenes = scenario("street").read()[:4]
    paths = scenes.paths
    padded = Paths(
        *(torch.cat([t, t * torch.nan], 1) for t in (paths.gains, paths.departure, paths.arrival)),
        torch.cat([paths.valid, paths.valid & False], 1),
    )
    known = digest_set(scenes[[2, 0]])
    assert among(scenes.replace(paths=padded), known).tolist() == [True, False, True, False]


def test_validation_on_training_scenes_gives_a_warning(tmp_path):
    sources = {
        "train": [{"scenario": "street", "count": 3}],
        "validation": [{"scenario": "street"}],
    }
    with pytest.warns(InputWarning, match="validation.0: 3 of its 64 scenes are also trained on"):
        ratorch.SceneData(Recipe(**sources), tmp_path).setup("fit")


@pytest.fixture
def city(tmp_path):
    """Write five traced users, of whom the second and the fourth have no path."""
    with np.load(ratorch.bundled_files.SCENES / "canyon.npz") as file:
        arrays = {name: value[:5] if value.ndim else value for name, value in file.items()}
    arrays["valid"][[1, 3]] = False
    np.savez(tmp_path / "city.npz", **arrays)
    return str(tmp_path / "city.npz")


def test_users_with_no_path_are_counted_apart(city, run):
    street, notice = f"street --scenes {city} {SHAPES}", "2 of 5 scenes have no path"
    everyone = run(f"label {street} --out all").out
    connected = run(f"label {street} --receivers 0,2,4 --out some").out
    assert notice in everyone
    assert "no path" not in connected
    assert everyone.splitlines()[0][1:] == connected.splitlines()[0][1:]

    assert notice in run(f"compare {street} --out all").out
    run(f"compare {street} --receivers 0,2,4 --out some")
    found, expected = summary("all")["upright"], summary("some")["upright"]
    assert (found["scenes"], found["scenes_without_path"]) == ("3", "2")
    for column in ("start", "converged", "converged_vs_learned", "converged_ci95"):
        assert float(found[column]) == pytest.approx(float(expected[column]))
    assert len(Path("all/scenes.csv").read_text().splitlines()) == 1 + 5 * len(summary("all"))
    assert "none has a path" in run(f"compare {street} --receivers 1,3", code=2).err

    scenes = scenario("street", shape=[1, 2]).read(city)
    in_python = ratorch.compare(scenes, max_iterations=2).summary()["upright"]
    assert in_python["converged"] == pytest.approx(float(expected["converged"]))


def test_sweeps_and_trainings_say_that_they_count_users_with_no_path(city, tmp_path):
    plot = {"name": "p", "vary": "power_dbm", "values": [0]}
    study = Study(scenario="street", scenes=city, schemes=["foa"], plots=[plot])
    with pytest.warns(InputWarning, match="2 of 5 scenes have no path"):
        ratorch.sweep(study, tmp_path / "sweep")
    with pytest.warns(
        InputWarning, match="train.0: 2 of 5 scenes have no path|no epoch validated"
    ) as given:
        fine_tune(tmp_path / "run", {"scenario": "street", "scenes": city})
    assert "2 of 5 scenes" in str(given[0].message)
