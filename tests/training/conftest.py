"""Small recipes, and a spy on the training steps."""

import pytest
import yaml

from ratorch import Recipe, WarmStart
from tests.helpers import scenario


@pytest.fixture
def write_recipe(tmp_path):
    """Writes a recipe for 2 x 2 arrays, whose keys the caller may change, and returns its path."""
    (tmp_path / "small.yaml").write_text(yaml.safe_dump(scenario("narrow", shape=[2, 2]).record()))

    def write(epochs=2, trainer=None, **changes):
        values = {
            "network": {"width": 16, "rounds": 1},
            "learning_rate": 1e-2,
            "batch_size": 16,
            "batches_per_epoch": 10,
            "train": [{"scenario": "small.yaml"}],
            "validation": [{"scenario": "small.yaml", "count": 64}],
            "trainer": {"accelerator": "cpu", "max_epochs": epochs} | (trainer or {}),
        }
        (tmp_path / "recipe.yaml").write_text(yaml.safe_dump(values | changes))
        return tmp_path / "recipe.yaml"

    return write


@pytest.fixture
def tiny_recipe(write_recipe):
    """Makes a recipe whose training takes a moment: by default 2 epochs of 4 steps."""

    def make(epochs=2, trainer=None, **changes):
        small = {
            "network": {"width": 4, "edge_width": 2, "rounds": 1},
            "batch_size": 2,
            "batches_per_epoch": 4,
            "validation": [{"scenario": "small.yaml", "count": 2}],
        }
        return Recipe.load(write_recipe(epochs, trainer, **small | changes))

    return make


class StepLog(list):
    """Lists each training batch's draw, and its learning rate in ``rates``.

    ``at`` maps a count of batches to a function of the trainer, which is called at that step.
    """

    def __init__(self):
        self.at, self.rates = {}, []


@pytest.fixture
def steps(monkeypatch):
    """Records each training step in a :class:`StepLog`."""
    log, original_step = StepLog(), WarmStart.training_step

    def training_step(self, batch, index):
        log.append(batch.draw)
        log.rates.append(self.trainer.optimizers[0].param_groups[0]["lr"])
        log.at.pop(len(log), lambda trainer: None)(self.trainer)
        return original_step(self, batch, index)

    monkeypatch.setattr(WarmStart, "training_step", training_step)
    return log


@pytest.fixture
def no_figure(monkeypatch):
    """Drawing the learning curve takes longer than a tiny training."""
    monkeypatch.setattr("ratorch.training.train.plot_learning_curve", lambda *_: None)
