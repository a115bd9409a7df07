"""A training goes on exactly where it stopped, and only if its inputs are the same."""

import os
import shutil
import signal

import numpy as np
import pytest
import torch
import yaml

import ratorch
from ratorch import InputError, InputWarning, Recipe, bundled_files, load_network, train
from ratorch.training.progress import learning_curve
from tests.helpers import kill_when, last_weights, needs_posix_signals, random

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "ignore:no epoch validated better"),
    pytest.mark.usefixtures("no_figure"),
]


def assert_same(found, expected):
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), atol=0, rtol=0)


def assert_same_steps(*folders):
    torch.testing.assert_close(*map(last_weights, folders), atol=0, rtol=0)


def terminate(trainer):
    signal.raise_signal(signal.SIGTERM)


def run_out_of_time(trainer):
    trainer.should_stop = True


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def rewrite(checkpoint, **changes):
    stored = torch.load(checkpoint) | changes
    torch.save({key: value for key, value in stored.items() if value is not None}, checkpoint)


@pytest.mark.parametrize(
    "trainer",
    [
        {"max_epochs": None, "max_steps": 7},
        {"accumulate_grad_batches": 3},
        {"precision": 64, "val_check_interval": 2},
    ],
    ids=str,
)
def test_sigterm_at_every_step_changes_nothing(trainer, tiny_recipe, steps, tmp_path):
    recipe, handler = tiny_recipe(2, trainer), signal.getsignal(signal.SIGTERM)
    whole, batches, stops = train(recipe, tmp_path / "whole"), steps.copy(), 0
    steps.clear()
    while len(steps) < len(batches):
        steps.at[len(steps) + 1] = terminate
        try:
            resumed = train(recipe, tmp_path / "cut")
        except SystemExit as stop:
            stops += stop.code == 143
            assert not (tmp_path / "cut" / "weights.safetensors").exists()
    assert stops >= 3
    assert steps == batches
    assert_same(resumed, whole)
    assert_same_steps(tmp_path / "cut", tmp_path / "whole")
    curves = (learning_curve(tmp_path / name)["val_capacity_0"] for name in ("cut", "whole"))
    assert next(curves) == next(curves)
    assert signal.getsignal(signal.SIGTERM) == handler


@pytest.mark.parametrize(("last", "accumulated"), [(1, 1), (4, 1), (7, 2)])
def test_an_epoch_that_the_timer_cut_short_is_finished(
    last, accumulated, tiny_recipe, steps, tmp_path
):
    recipe = tiny_recipe(trainer={"accumulate_grad_batches": accumulated})
    steps.at[last] = run_out_of_time
    train(recipe, tmp_path / "cut")
    assert len(steps) == last
    assert_same(train(recipe, tmp_path / "cut"), train(recipe, tmp_path / "whole"))
    assert_same_steps(tmp_path / "cut", tmp_path / "whole")


def test_a_crash_resumes_from_the_last_whole_epoch(tiny_recipe, steps, tmp_path):
    def crash(trainer):
        raise MemoryError

    steps.at[7], folder = crash, tmp_path / "cut"
    with pytest.raises(MemoryError):
        train(tiny_recipe(3, seed=5), folder)
    assert not (folder / "weights.safetensors").exists()
    saved = Recipe.load(folder / "recipe.yaml")
    assert_same(train(saved, folder), train(saved, tmp_path / "whole"))
    assert_same_steps(folder, tmp_path / "whole")
    assert steps[7:15] == steps[19:]
    assert sorted(learning_curve(folder)["val_capacity_0"]) == [0, 1, 2, 3]
    with pytest.raises(InputError, match="another recipe"):
        train(tiny_recipe(3), folder)


def test_a_fine_tuning_goes_on_with_the_shipped_weights_that_it_began_with(
    tiny_recipe, steps, tmp_path, monkeypatch
):
    recipe = tiny_recipe(1, network=None, fine_tune="learned", batches_per_epoch=2)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(bundled_files, "WEIGHTS", bundled_files.BASE_WEIGHTS)
        whole = train(recipe, tmp_path / "whole")
        steps.at[3] = run_out_of_time
        train(recipe, tmp_path / "cut")
    assert_same(train(recipe, tmp_path / "cut"), whole)
    assert len(steps) == 4


@pytest.mark.lowest
def test_raising_max_steps_passes_over_no_batch(tiny_recipe, steps, tmp_path):
    for limit in (3, 4, 4, 9):
        train(tiny_recipe(None, {"max_steps": limit}), tmp_path / "cut")
    train(tiny_recipe(None, {"max_steps": 9}), tmp_path / "whole")
    assert steps[:9] == steps[9:]
    assert len(set(steps)) == 9


def test_ctrl_c_saves_the_step(tiny_recipe, steps, tmp_path):
    steps.at[2] = lambda trainer: signal.raise_signal(signal.SIGINT)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            train(tiny_recipe(), tmp_path / "run")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    train(tiny_recipe(), tmp_path / "run")
    assert len(steps) == len(set(steps)) == 8


@pytest.mark.slow
@needs_posix_signals
def test_sigterm_saves_and_ends_both_processes_of_a_command(tiny_recipe, tmp_path):
    tiny_recipe(-1, {"devices": 2, "strategy": "ddp"}, batches_per_epoch=8)
    folder = tmp_path / "run"

    def refuse_a_second_run_and_terminate(process):
        try:
            with pytest.raises(InputError, match="in use by another run"):
                train(tiny_recipe(), folder)
        finally:
            process.terminate()

    # The errors end only once the second process has closed them too.
    code, errors = kill_when(
        (folder / "weights.safetensors").exists,
        *("train", tmp_path / "recipe.yaml", "--out", folder),
        how=refuse_a_second_run_and_terminate,
    )
    # Lightning kills the first process if it sees the second one end before it.
    assert code in (143, -signal.SIGKILL)
    assert errors.count("Stopped") == 1
    assert "Traceback" not in errors
    batches = torch.load(folder / "last.ckpt")["loops"]["fit_loop"]["epoch_loop.batch_progress"]
    assert batches["current"]["ready"] == batches["current"]["processed"] + 1


@pytest.fixture
def project(tiny_recipe, tmp_path):
    """A recipe that reads one input of each kind."""
    for seed, name in enumerate(("recorded", "named")):
        np.savez(tmp_path / name, scatterers=10 + random(4, 3, 3, seed=seed).numpy())
    small = tmp_path / "small.yaml"
    site = {"scatterers": {"count": 3, "rcs_m2": 5}, "scenes": "named.npz"}
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(yaml.safe_load(small.read_text()) | site))
    ratorch.label(ratorch.Scenario.load(small), tmp_path / "labels", count=2, starts=1)
    ratorch.save_network(tmp_path / "base.safetensors", ratorch.Network(4, 2, 1))
    sources = [
        {"scenario": "small.yaml", "scenes": "recorded.npz"},
        {"scenario": "site.yaml"},
        {"dataset": "labels"},
    ]
    return tiny_recipe(train=sources, network=None, fine_tune="base.safetensors")


def test_an_edited_input_is_noticed(project, tmp_path):
    def relabel(shard):
        shard.unlink()
        setup = ratorch.Scenario.load(tmp_path / "small.yaml")
        ratorch.label(setup, shard.parent, count=2, starts=1, seed=1)

    def move_scatterers(path):
        np.savez(path, scatterers=np.load(path)["scatterers"] + 1)

    edits = {
        "train.0.scenario": ("small.yaml", lambda path: edit(path, "dbm: 10", "dbm: 20")),
        "train.0.scenes": ("recorded.npz", move_scatterers),
        "train.1.scenes": ("named.npz", move_scatterers),
        "train.2.dataset": ("labels/shard-00000.npz", relabel),
        "fine_tune": ("base.safetensors", lambda p: ratorch.save_network(p, load_network())),
    }
    first = train(project, tmp_path / "run")
    for key, (name, change) in edits.items():
        before = (tmp_path / name).read_bytes()
        change(tmp_path / name)
        with pytest.raises(InputError, match=f"the content of {key} differs"):
            train(project, tmp_path / "run")
        (tmp_path / name).write_bytes(before)
    edit(tmp_path / "small.yaml", "power_dbm", "# A comment changes nothing.\npower_dbm")
    assert_same(train(project, tmp_path / "run"), first)


@pytest.mark.parametrize("version", [1, 2])
def test_a_moved_project_resumes(version, project, steps, tmp_path, tmp_path_factory):
    whole = train(project, tmp_path / "whole")
    steps.at[len(steps) + 6] = run_out_of_time
    train(project, tmp_path / "run")
    moved = tmp_path_factory.mktemp("moved")
    for path in list(tmp_path.iterdir()):
        shutil.move(path, moved)
    recipe = Recipe.load(moved / "recipe.yaml")
    if version == 1:
        rewrite(moved / "run" / "last.ckpt", format=None, format_version=1, inputs=None)
        with pytest.warns(InputWarning, match="kept no record of its inputs"):
            resumed = train(recipe, moved / "run")
    else:
        resumed = train(recipe, moved / "run")
    assert_same(resumed, whole)
    assert Recipe.load(moved / "run" / "recipe.yaml") == recipe


def test_a_checkpoint_of_version_1_is_judged_by_its_recipe_and_its_date(tiny_recipe, tmp_path):
    first, checkpoint = train(tiny_recipe(), tmp_path / "run"), tmp_path / "run" / "last.ckpt"
    rewrite(checkpoint, format=None, format_version=1, inputs=None)
    assert_same(train(tiny_recipe(), checkpoint.parent), first)
    for changes in ({"seed": 1}, {"train": [{"scenario": "paper"}]}):
        with pytest.raises(InputError, match="another recipe"):
            train(tiny_recipe(**changes), checkpoint.parent)
    os.utime(checkpoint, (0, 0))
    with pytest.warns(InputWarning, match="small.yaml has been moved or written since"):
        train(tiny_recipe(), checkpoint.parent)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 5}, "version 5.*upgrade ratorch"),
        ({"format_version": None}, "not a ratorch-checkpoint file"),
        ({"optimizer_states": None}, "damaged"),
        ({"inputs": "[1"}, "damaged"),
    ],
)
def test_a_strange_checkpoint_is_named(changes, message, tiny_recipe, tmp_path):
    train(tiny_recipe(1), tmp_path / "run")
    rewrite(tmp_path / "run" / "last.ckpt", **changes)
    with pytest.raises(InputError, match=message):
        train(tiny_recipe(), tmp_path / "run")


def test_lightnings_requeue_checkpoint_is_not_written(tiny_recipe, steps, tmp_path):
    # Its handler of SLURM's signal to requeue saves under this name.
    steps.at[2] = lambda trainer: trainer.save_checkpoint(tmp_path / "run" / "hpc_ckpt_1.ckpt")
    train(tiny_recipe(1), tmp_path / "run")
    assert [path.name for path in tmp_path.glob("run/*.ckpt")] == ["last.ckpt"]


def test_a_finished_training_does_not_claim_another_trainer(tiny_recipe, tmp_path):
    train(tiny_recipe(), tmp_path / "run")
    with pytest.warns(InputWarning, match="had no effect"):
        train(tiny_recipe(trainer={"gradient_clip_val": 1}), tmp_path / "run")
    assert Recipe.load(tmp_path / "run" / "recipe.yaml") == tiny_recipe()


def test_a_fresh_start_forgets_the_old_curve(tiny_recipe, tmp_path):
    train(tiny_recipe(3), tmp_path / "run")
    (tmp_path / "run" / "last.ckpt").unlink()
    train(tiny_recipe(1, seed=1), tmp_path / "run")
    assert list(learning_curve(tmp_path / "run")["val_capacity_0"]) == [0, 1]


def test_paths_given_from_the_working_folder_are_saved_whole(tiny_recipe, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = train(tiny_recipe().with_values({"train.0.scenario": "small.yaml"}), "run")
    assert_same(train(Recipe.load("run/recipe.yaml"), "run"), first)


def test_a_users_recipe_is_never_overwritten(tiny_recipe, steps, tmp_path):
    recipe, users_text = tiny_recipe(), (tmp_path / "recipe.yaml").read_text()
    with pytest.raises(InputError, match=r"would overwrite .*recipe\.yaml"):
        train(recipe, tmp_path)
    assert (tmp_path / "recipe.yaml").read_text() == users_text
    assert not steps

    train(recipe, tmp_path / "run")
    saved = tmp_path / "run" / "recipe.yaml"
    saved.write_text(edited := "# Longer.\n" + saved.read_text().replace("epochs: 2", "epochs: 3"))
    train(Recipe.load(saved), saved.parent)
    with pytest.raises(InputError, match="would overwrite"):
        train(tiny_recipe(4), saved.parent)
    assert (len(steps), saved.read_text()) == (12, edited)


def test_the_weights_to_fine_tune_are_never_overwritten(tiny_recipe, steps, tmp_path):
    ratorch.save_network(tmp_path / "run" / "weights.safetensors", ratorch.Network(4, 2, 1))
    with pytest.raises(InputError, match="would overwrite the input"):
        train(tiny_recipe(network=None, fine_tune="run/weights.safetensors"), tmp_path / "run")
    assert not steps
