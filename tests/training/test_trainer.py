"""The recipe's section ``trainer``, and the machines and jobs that it meets."""

import os
import signal

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ratorch
from ratorch import InputError, InputWarning, train
from ratorch.nn.weights import trained_on
from ratorch.training.progress import learning_curve
from ratorch.training.slurm import slurm_environment
from ratorch.training.trainer import quiet_lightning

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "ignore:no epoch validated better"),
    pytest.mark.usefixtures("no_figure"),
]


@pytest.mark.parametrize(
    ("trainer", "count"),
    [
        ({}, 10),
        ({"max_steps": 11}, 11),
        ({"max_steps": 3, "max_epochs": -1}, 3),
        ({"max_steps": 3, "max_epochs": 5}, 3),
        ({"min_epochs": 12}, 12),
    ],
    ids=str,
)
def test_the_length_is_the_one_asked_for(trainer, count, tiny_recipe, steps, tmp_path):
    train(tiny_recipe(None, trainer, batches_per_epoch=1), tmp_path / "run")
    assert len(steps) == count
    assert steps.rates[-1] == pytest.approx(1e-2 / count)


def test_overfitting_repeats_its_batches(tiny_recipe, steps, tmp_path):
    train(tiny_recipe(trainer={"overfit_batches": 2}), tmp_path / "run")
    assert steps[0] == steps[2] != steps[1] == steps[3]


def test_max_epochs_that_cuts_max_steps_short_gets_a_warning(tiny_recipe, tmp_path):
    with pytest.warns(InputWarning, match="after 4 steps, before max_steps"):
        train(tiny_recipe(1, {"max_steps": 9}), tmp_path / "run")


@pytest.mark.parametrize("trainer", [{"max_epochs": -1}, {"max_time": "01:00:00:00"}], ids=str)
def test_a_training_without_an_end_learns_and_leaves_weights(trainer, tiny_recipe, steps, tmp_path):
    steps.at[22] = lambda _: signal.raise_signal(signal.SIGTERM)
    with pytest.raises(SystemExit):
        train(tiny_recipe(None, trainer), tmp_path / "run")
    assert steps.rates[0] > 0
    assert steps.rates[-1] == 1e-2
    assert ratorch.load_network(tmp_path / "run" / "weights.safetensors").sizes["width"] == 4


def test_mixed_precision_has_its_short_names_and_changes_no_digit(tiny_recipe, tmp_path):
    full, *others = (
        train(tiny_recipe(1, {"precision": name}), tmp_path / str(name)).state_dict()
        for name in (32, 16, "bf16", "16-mixed")
    )
    torch.testing.assert_close(others, [full] * 3, atol=0, rtol=0)


def test_a_mac_trains_on_its_cpu(tiny_recipe, steps, tmp_path, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    devices = []
    steps.at[1] = lambda trainer: devices.append(trainer.strategy.root_device.type)
    train(tiny_recipe(1, {"accelerator": None}), tmp_path / "run")
    assert devices == ["cpu"]


@pytest.mark.parametrize("logger", ["tensorboard", ["csv", "TensorBoardLogger"], True], ids=str)
@pytest.mark.lowest
def test_tensorboard_shows_the_learning_curve(logger, tiny_recipe, tmp_path):
    train(tiny_recipe(trainer={"logger": logger}), tmp_path / "run")
    events = EventAccumulator(str(tmp_path / "run" / "logs" / "tensorboard")).Reload()
    curve = learning_curve(tmp_path / "run")["val_capacity_0"]
    shown = [event.value for event in events.Scalars("val_capacity_0")]
    assert shown == pytest.approx([curve[0], curve[1], curve[2]])


@pytest.mark.parametrize(
    ("trainer", "message"),
    [
        ({"accelerator": "mps"}, "float64"),
        ({"precision": "bf16-true"}, "needs 32 or 64 bits"),
        ({"precision": "transformer-engine"}, "needs 32 or 64 bits"),
        ({"logger": "wandb"}, "unknown trainer.logger 'wandb'.*tensorboard"),
        ({"logger": {"class_path": "x"}}, "unknown trainer.logger"),
        ({"logger": "tensorboard"}, "extra 'tensorboard'"),
        ({"max_steps": 0}, "trainer.max_steps must be"),
        ({"max_time": "soon"}, "trainer: .*soon"),
        ({"limit_train_batches": 0}, "train nothing"),
        ({"devices": "many"}, "trainer.devices"),
        ({"strategy": "deepspeed"}, "trainer: "),
        ({"val_check_interval": 5}, "val_check_interval"),
        ({"accumulate_grad_batches": 0}, "trainer.accumulate_grad_batches must be"),
        ({"check_val_every_n_epoch": 0}, "trainer.check_val_every_n_epoch must be"),
    ],
    ids=str,
)
def test_a_bad_trainer_is_named(trainer, message, tiny_recipe, steps, tmp_path, monkeypatch):
    monkeypatch.setattr("ratorch.training.trainer.find_spec", lambda name: None)
    with pytest.raises(InputError, match=message):
        train(tiny_recipe(trainer=trainer), tmp_path / "run")
    assert not steps


def test_a_users_trainer_trains_alike(tiny_recipe, tmp_path):
    recipe = tiny_recipe(train=[{"scenario": "small.yaml", "count": 4}])
    module, data = ratorch.WarmStart(recipe), ratorch.SceneData(recipe, tmp_path)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    with quiet_lightning():
        Trainer(**recipe.trainer, **quiet, gradient_clip_val=0.05).fit(module, data)
    expected = train(recipe, tmp_path / "run").state_dict()
    torch.testing.assert_close(module.network.state_dict(), expected, atol=0, rtol=0)
    assert len(trained_on(module.network)) == 4


def test_one_process_labels_on_the_trainers_device(tiny_recipe, tmp_path, monkeypatch):
    devices = []

    def label(*arguments, device, **options):
        devices.append(device)
        return ratorch.label(*arguments, **options)

    monkeypatch.setattr("ratorch.training.data.label", label)
    recipe = tiny_recipe(train=[{"scenario": "small.yaml", "count": 2, "label_starts": 1}])
    for node in (1, 0):
        monkeypatch.setenv("NODE_RANK", str(node))
        monkeypatch.setattr(rank_zero_only, "rank", 0)
        trainer = Trainer(accelerator="cpu", devices=1, num_nodes=2, logger=False)
        monkeypatch.setattr(type(trainer.strategy), "root_device", torch.device("cuda:1"))
        data = ratorch.SceneData(recipe, tmp_path / "labels")
        trainer.datamodule, data.trainer = data, trainer
        trainer._data_connector.prepare_data()
        assert devices == ([] if node else ["cuda:1"])


BATCH = {"ENVIRONMENT": "BATCH", "SLURM_JOB_NAME": "job", "SLURM_NTASKS": 4, "SLURM_PROCID": 0}
SRUN = BATCH | {"SLURM_STEP_ID": 0, "SLURM_PROCID": 3, "SLURM_LOCALID": 1, "SLURM_NODEID": 1}


@pytest.fixture
def job(monkeypatch):
    """Sets the variables that SLURM would."""

    def enter(variables):
        monkeypatch.setattr(os, "environ", os.environ | {k: str(v) for k, v in variables.items()})
        monkeypatch.setattr(rank_zero_only, "rank", variables["SLURM_PROCID"])

    return enter


def test_a_batch_script_with_ntasks_trains(job, tiny_recipe, steps, tmp_path):
    job(BATCH)
    train(tiny_recipe(), tmp_path / "run")
    assert len(steps) == 8


def test_tasks_that_train_apart_keep_their_logs(job, tiny_recipe, tmp_path):
    job(SRUN)
    with pytest.warns(InputWarning, match="each of SLURM's 4 tasks trains by itself"):
        train(tiny_recipe(), tmp_path / "run")
    assert list(learning_curve(tmp_path / "run")["val_capacity_0"]) == [0, 1, 2]


@pytest.mark.parametrize("variables", [BATCH, BATCH | {"SLURM_STEP_ID": 0, "SLURM_NTASKS": 1}])
def test_a_lone_task_starts_the_other_processes_itself(variables, job):
    job(variables)
    environment = slurm_environment(devices=4, nodes=1)
    assert isinstance(environment, LightningEnvironment)
    assert not environment.creates_processes_externally


@pytest.mark.lowest
def test_the_tasks_of_srun_train_together(job):
    job(SRUN | {"SLURM_NNODES": 2})
    environment = slurm_environment(devices=2, nodes=2)
    assert isinstance(environment, SLURMEnvironment)
    assert (environment.world_size(), environment.global_rank()) == (4, 3)
    environment.validate_settings(2, 2)
    with pytest.raises(InputError, match="spread the tasks otherwise"):
        environment.validate_settings(4, 1)


@pytest.mark.parametrize(("variables", "devices", "nodes"), [(SRUN, 2, 1), (BATCH, 2, 2)])
def test_tasks_that_do_not_fit_are_refused(variables, devices, nodes, job):
    job(variables)
    with pytest.raises(InputError, match=f"srun --nodes={nodes} --ntasks-per-node={devices}"):
        slurm_environment(devices, nodes)
