"""Training and labelling for any task, from imperfect knowledge, and with the user's own parts."""

import shutil

import pytest
import torch
import yaml
from torch import nn

import ratorch
from ratorch import InputError, InputWarning, SceneData, Task, label, solve, train
from ratorch.model import cap
from ratorch.training.data import Batch
from ratorch.training.progress import last_logged, learning_curve
from ratorch.training.task_solver import TaskSolver
from ratorch.variables import Box
from tests.helpers import DATA, capacity_at, random, scenario

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "ignore:no epoch validated better"),
    pytest.mark.usefixtures("no_figure"),
]
CELLS = scenario("cells", {"tx.shape": [1, 3], "users.count": 2, "scatterers.count": 1})
NOISY = scenario("narrow", {"errors": {"position_m": 8, "unknown_phases": True}}, shape=[2, 2])


def least_gain(h):
    return 10 * h.abs().square().sum((2, 3)).amin(1).log10()


def leakage(h):
    return h[:, 0].abs().square().sum((1, 2)).log1p()


TASKS = {
    "uplink": Task(2, direction="uplink"),
    "weights": Task(2, weights=[1, 3]),
    "min-rate": Task(2, "min-rate"),
    "function": Task(2, least_gain),
    "group": Task(2, group=2),
    "min-power": Task(2, "min-power", sinr_db=3),
    "constraints": Task(
        2,
        lambda h, x: x["p"].sum(1).log(),
        variables={"p": Box([0.0, 0.0], [1e6, 1e6])},
        constraints={"snr": lambda h, x: (x["p"] * h.abs().square().sum((2, 3))).log() - x["goal"]},
        data={"goal": 2.0},
        minimise=True,
    ),
}


each_task = pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "constraints")) for n in TASKS]
)


class Constant(nn.Module):
    """The same boresights for all scenes. It notes the scenes that it saw last."""

    def __init__(self, first=(0.6, 0.0, 0.8)):
        super().__init__()
        self.directions = nn.Parameter(torch.tensor([first, first]))
        self.dropout = nn.Dropout(0.01)

    def forward(self, scenes):
        self.saw = scenes
        tx, rx = self.dropout(self.directions.expand(len(scenes), 1, 2, 3)).unbind(2)
        return tx + 1e-3, rx + 1e-3


@pytest.fixture
def recipe_for(tiny_recipe, tmp_path):
    def make(setup, epochs=1, **changes):
        (tmp_path / "set-up.yaml").write_text(yaml.safe_dump(setup.record()))
        source = {"scenario": "set-up.yaml"}
        sources = {"train": [source], "validation": [source | {"count": 24}]}
        return tiny_recipe(epochs, **sources | changes)

    return make


def validation_batch(recipe, folder, **arguments):
    return SceneData(recipe, folder, **arguments).validation_batches()[0]


@each_task
def test_the_gradient_is_that_of_the_solved_objective(name):
    task = TASKS[name]
    solver, scenes = TaskSolver(task), task.orient(CELLS.sample(2, seed=3))
    end = task.layout.station_end
    found = solver.solve(scenes, init="spread", max_iterations=0)
    point = [found.tx.clone(), found.rx.clone()]
    point[end] = cap.unit(point[end] + torch.tensor([0.1, -0.1, 0.5]))
    direction = cap.tangent(point[end], random(3, 3))

    def value(step):
        point_there = [*point]
        point_there[end] = cap.unit(point[end] + step * direction)
        return solver.hold(scenes, tuple(point_there)).objective[::2].sum()

    gradient = solver.gradient(scenes, solver.hold(scenes, tuple(point)))[end]
    slope = (gradient * direction).sum() / (1 if task.objective == "sum-rate" else 2)
    slope *= -1 if task.minimises else 1
    assert slope.item() == pytest.approx((value(1e-2) - value(-1e-2)).item() / 2e-2, rel=2e-2)


@pytest.mark.parametrize("losses", [{"teacher": 0}, {"capacity": 0, "teacher": 1}], ids=str)
@pytest.mark.parametrize("name", ["uplink", "function"])
def test_the_gradient_and_the_teacher_each_learn_a_task(name, losses, recipe_for, tmp_path):
    task, recipe = TASKS[name], recipe_for(CELLS, losses=losses, learning_rate=0.2, batch_size=8)
    module, fresh = Constant((0.8, 0.0, 0.6)), CELLS.sample(64, seed=9)
    before = solve(fresh, init=module, max_iterations=0, task=task).objective.mean()
    assert train(recipe, tmp_path / "run", task=task, network=module) is module
    assert solve(fresh, init=module, max_iterations=0, task=task).objective.mean() > before + 0.4


@each_task
def test_the_logs_hold_the_tasks_own_values(name, recipe_for, tmp_path):
    task, recipe = TASKS[name], recipe_for(CELLS, batches_per_epoch=2)
    network = train(recipe, tmp_path / "run", task=task)
    assert (network.sizes["cells"], network.draws) == (True, 1)
    scenes, logged = (
        validation_batch(recipe, tmp_path, task=task).scenes,
        last_logged(tmp_path / "run"),
    )
    kept = learning_curve(tmp_path / "run")["val_capacity_0"][logged["kept_epoch"]]
    for found, options in (
        (kept, {"init": network, "max_iterations": 0}),
        (logged["spread_0"], {"init": "spread", "max_iterations": 0}),
        (logged["search_0"], {}),
    ):
        values = solve(scenes, task=task, **options).objective
        expected = (10 * values.log10() + 30 if name == "min-power" else values).mean().item()
        assert found == pytest.approx(expected, abs=2e-2)


def test_infeasible_cells_are_counted_and_left_out_of_the_means(recipe_for, tmp_path):
    task = Task(2, least_gain, constraints={"gain": lambda h: least_gain(h) - 22})
    recipe = recipe_for(CELLS, batches_per_epoch=1)
    with pytest.warns(InputWarning, match="of the validation problems are infeasible"):
        network = train(recipe, tmp_path / "run", task=task)
    scenes = validation_batch(recipe, tmp_path, task=task).scenes
    gains = solve(scenes, init=network, max_iterations=0, task=TASKS["function"]).objective
    curve, logged = learning_curve(tmp_path / "run"), last_logged(tmp_path / "run")
    found = curve["val_capacity_0"][logged["kept_epoch"]]
    assert found == pytest.approx(gains[gains >= 22].mean().item(), abs=1e-2)


def test_panels_that_move_are_refused(recipe_for, tmp_path):
    setup = CELLS.with_values({"tx.max_tilt_deg": 30})
    with pytest.raises(InputError, match="only boresights"):
        train(recipe_for(setup), tmp_path / "run")
    with pytest.raises(InputError, match="only boresights"):
        label(setup, tmp_path / "labels", count=1)


@pytest.mark.parametrize("name", ["uplink", "function"])
def test_a_step_on_cells_follows_the_rules_of_cuda(name, recipe_for, cuda):
    recipe, task = recipe_for(CELLS, losses={"teacher": 1}), TASKS[name]
    module = ratorch.WarmStart(recipe)
    module.log = lambda *_, **__: None
    for parameter in module.parameters():
        parameter.data = parameter.data.to("cuda")
    scenes = task.orient(CELLS.sample(2)).to("cuda")
    batch = Batch(scenes, solver=TaskSolver(task, ratorch.Codebook.fibonacci(9)))
    module.training_step(batch, 0).backward()
    assert module.network.rounds[0].move.weight.grad.is_cuda
    for init in ("spread", "learned-fast"):
        assert solve(scenes, init=init, max_iterations=0, task=task).tx.is_cuda


def test_the_score_of_a_codebook_is_that_of_the_rounded_boresights(recipe_for, tmp_path):
    recipe = recipe_for(CELLS, codebook="fibonacci:5")
    network = train(recipe, tmp_path / "run")
    options = {"codebook": ratorch.Codebook.fibonacci(5), "task": CELLS.task, "max_iterations": 0}
    expected = solve(validation_batch(recipe, tmp_path).scenes, init=network, **options).objective
    curve = learning_curve(tmp_path / "run")["val_capacity_0"]
    assert max(curve.values()) == pytest.approx(expected.mean().item(), abs=1e-2)


def test_the_network_sees_the_errors_and_is_scored_on_the_truth(recipe_for, tmp_path):
    recipe, module = recipe_for(NOISY), Constant()
    data = SceneData(recipe, tmp_path)
    data.setup("fit")
    errors = [b.seen.paths.positions - b.scenes.paths.positions for b in data.train_dataloader()]
    assert len(torch.cat(errors).unique()) == torch.cat(errors).numel()
    assert torch.cat(errors).std() == pytest.approx(8, rel=0.2)

    train(recipe, tmp_path / "run", network=module)
    batch = data.validation_batches()[0]
    assert module.saw.paths.positions.equal(batch.observed.paths.positions)
    naive = solve(batch.observed)
    expected = capacity_at(batch.scenes, naive.tx, naive.rx).mean().item()
    assert last_logged(tmp_path / "run")["search_0"] == pytest.approx(expected)


def test_an_observe_of_the_users_is_seeded_and_checked(tiny_recipe, tmp_path):
    def jitter(scenes):
        scenes.paths.positions += torch.randn_like(scenes.paths.positions)
        return scenes

    recipe, state = tiny_recipe(), torch.get_rng_state()
    first, second = (validation_batch(recipe, tmp_path, observe=jitter) for _ in range(2))
    assert first.seen.paths.positions.equal(second.seen.paths.positions)
    assert first.scenes.paths.positions.equal(
        validation_batch(recipe, tmp_path).seen.paths.positions
    )
    assert torch.get_rng_state().equal(state)
    with pytest.warns(InputWarning, match="every scene by the same errors"):
        validation_batch(
            recipe, tmp_path, observe=lambda s: ratorch.realisations(s, 1, position_error=1)
        )
    for observe, message in (
        (3, "must be a function"),
        (len, "not int"),
        (lambda s: s[:1], "keep"),
    ):
        with pytest.raises(InputError, match=f"observe .*{message}"):
            validation_batch(recipe, tmp_path, observe=observe)


def tilt(scenes, tx, rx):
    """Pursues an aim that lowers the capacity."""
    return tx[..., 2].mean(1)


def test_the_users_loss_also_chooses_the_weights(tiny_recipe, tmp_path):
    recipe, module = tiny_recipe(learning_rate=0.1), Constant((0.1, 0.0, 1.0))
    train(recipe, tmp_path / "loss", network=module, loss=tilt)
    assert module.directions[0, 0] > 0.3
    assert last_logged(tmp_path / "loss")["kept_epoch"] == 2

    module = Constant((0.1, 0.0, 1.0))
    with pytest.warns(InputWarning, match="no epoch validated better than the first weights"):
        train(recipe, tmp_path / "metric", network=module, loss=tilt, metric=tilt)
    assert module.directions.equal(Constant((0.1, 0.0, 1.0)).directions)
    assert last_logged(tmp_path / "metric")["kept_epoch"] == 0


def test_the_users_module_resumes_and_is_stored(tiny_recipe, steps, tmp_path):
    recipe = tiny_recipe(learning_rate=0.1)
    whole = train(recipe, tmp_path / "whole", network=Constant(), loss=tilt)
    steps.at[len(steps) + 3] = lambda trainer: setattr(trainer, "should_stop", True)
    train(recipe, tmp_path / "run", network=Constant(), loss=tilt)
    resumed = train(recipe, tmp_path / "run", network=Constant((0.0, 0.0, 1.0)), loss=tilt)
    path = tmp_path / "run" / "weights.safetensors"
    for module in (resumed, ratorch.load_network(path, Constant())):
        assert module.directions.equal(whole.directions)
    with pytest.raises(InputError, match="your own Constant: build that module"):
        ratorch.load_network(path)
    with pytest.raises(InputError, match="do not fit Linear"):
        ratorch.load_network(path, nn.Linear(2, 2))
    with pytest.raises(InputError, match="loss differs"):
        train(recipe, tmp_path / "run", network=Constant())


def test_a_change_of_the_task_is_noticed_on_resuming(recipe_for, tmp_path):
    recipe = recipe_for(CELLS, batches_per_epoch=1)
    train(recipe, tmp_path / "run", task=Task(2, lambda h: least_gain(h)))
    with pytest.raises(InputError, match=r"task\.objective differs"):
        train(recipe, tmp_path / "run", task=Task(2, "min-rate"))
    with pytest.warns(InputWarning, match="a function of the task, .* has changed"):
        train(recipe, tmp_path / "run", task=Task(2, lambda h: leakage(h)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"task": Task(2, weights=[[1, 2], [2, 1]])}, "weights has a row for each problem"),
        ({"task": "cells"}, "task must be like module:name"),
        ({"loss": lambda scenes, tx, rx: 1.0}, "loss must return a tensor"),
        ({"loss": lambda scenes, tx, rx: tx.detach()}, "loss has no gradient"),
        ({"loss": lambda scenes, tx, rx: (-tx[..., 2]).log()}, "loss is not finite"),
        ({"metric": "capacity"}, "metric must be a function"),
    ],
)
def test_bad_arguments_are_named(arguments, message, recipe_for, tmp_path):
    with pytest.raises(InputError, match=message):
        train(recipe_for(CELLS), tmp_path / "run", **arguments)


@each_task
def test_labels_are_the_best_of_the_starts_for_each_problem(name, tmp_path):
    task, limits = TASKS[name], {"max_iterations": 2, "tolerance": 1e-3}
    dataset = label(CELLS, tmp_path, count=4, starts=2, shard_size=5, task=task, **limits)
    scenes = task.orient(CELLS.sample(4))
    assert dataset.scenes.rx.position.equal(scenes.rx.position)
    assert (dataset.task.direction, dataset.task.group) == (task.direction, task.group)
    runs = [solve(scenes, "ao", "annealed", seed=seed, task=task, **limits) for seed in (0, 1)]
    expected = torch.stack([run.objective.view(-1, 2 * task.group).mean(1) for run in runs])
    expected = expected.amin(0) if task.minimises else expected.amax(0)
    found = dataset.objective.view(-1, 2 * task.group).mean(1)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


def test_a_dataset_is_not_continued_for_another_task(tmp_path):
    options = {"count": 1, "starts": 1, "max_iterations": 0}
    for _ in range(2):
        label(CELLS, tmp_path, task=Task(2, lambda h: least_gain(h)), **options)
    for task in (None, Task(2, lambda h: leakage(h))):
        with pytest.raises(InputError, match="a dataset with another task"):
            label(CELLS, tmp_path, task=task, **options)


def test_the_commands_take_a_task(command, recipe_for, tmp_path, unrendered):
    recipe_for(CELLS, train=[{"dataset": "labels"}], losses={"imitation": 0.1})
    (tmp_path / "mine.py").write_text(
        "import ratorch\ntask = ratorch.Task(2, 'min-rate', direction='uplink')\n"
    )
    line = "set-up.yaml --task mine:task --max-iterations 1 --count 2"
    assert "Mean min rate" in command(f"label {line} --out labels")
    printed = command("train recipe.yaml --task mine:task --out run")
    assert all(word in printed for word in ("Mean min rate", "Before training", "Search"))
    printed = command(
        f"compare {line} --seed 1 --checkpoint run/weights.safetensors --dataset labels"
    )
    assert all(word in printed for word in ("2 cells", "learned-fast", "nearest-neighbour"))


def test_a_stored_training_of_cells_trains_on(steps, tmp_path):
    stored = DATA / "formats"
    folder = shutil.copytree(stored / "training-4", tmp_path / "run")
    recipe = ratorch.Recipe.load(folder / "recipe.yaml")
    found, expected = train(recipe, folder), ratorch.load_network(stored / "weights-4.safetensors")
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), atol=0, rtol=0)
    train(recipe.with_values({"trainer.max_epochs": 2}), folder)
    assert (recipe.version, len(steps)) == (4, recipe.batches_per_epoch)
    module = ratorch.load_network(stored / "weights-4-module.safetensors", nn.Linear(2, 1))
    assert (module.weight.tolist(), module.bias.tolist()) == ([[1, 2]], [3])


def test_a_stored_dataset_of_cells_has_its_rates():
    dataset = ratorch.Dataset.load(DATA / "formats/dataset-3")
    assert dataset.task == Task(2, direction="uplink")
    held = solve(dataset.scenes, init=(dataset.tx, dataset.rx), rotate="none", task=dataset.task)
    torch.testing.assert_close(
        (held.capacity, held.objective), (dataset.capacity, dataset.objective)
    )
