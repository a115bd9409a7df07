"""A task states what the keywords do, and scenes and solutions remember their layout."""

import copy
import pickle
from dataclasses import dataclass

import pytest
import torch

import ratorch
from ratorch import InputError, InputWarning, Task
from ratorch.problem.objectives.base import Evaluation, Objective
from ratorch.problem.objectives.link import LinkCapacity
from ratorch.tasks import objectives, parsing
from ratorch.variables import Box, Complex, Real
from tests.helpers import UPRIGHT, scenario

CELLS = scenario("cells", {"tx.shape": [2, 2]})
NETWORKS = scenario("cell-free", {"users.count": 2})
FIXED = {"rotate": "none"}


@pytest.mark.parametrize(
    "fields",
    [
        {"objective": "min-rate"},
        {"weights": [2, 1, 1, 0.5]},
        {"direction": "uplink", "group": 2},
    ],
)
def test_a_task_gives_what_its_keywords_give(fields):
    scenes, task = CELLS.sample(2), Task(users=4, **fields)
    by_keywords = ratorch.solve(task.orient(scenes), users=4, **fields)
    for solution in (ratorch.solve(scenes, task=task), CELLS.solve(2, task=task)):
        assert solution.tx.equal(by_keywords.tx)
        assert solution.objective.equal(by_keywords.objective)
        assert solution.task == by_keywords.task == task


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"objective": "min-power"}, "targets"),
        ({"sinr_db": 3}, "is for the objective min-power"),
        ({"minimise": True}, "rates are maximised"),
        ({"objective": lambda h, x: h, "variables": {"w": [0.0]}}, "ratorch.variables"),
        ({"objective": lambda h, x: h, "variables": {"w": Real(1)}, "data": {"w": 1}}, "both"),
        ({"constraints": [len]}, "dict by name"),
        ({"constraints": {"a": 1}}, "must be a function"),
        ({"place": lambda scenes: scenes}, r"place\(scenes, x\)"),
        ({"users": 2, "weights": [[1, 1], [1]]}, "found 1 values"),
    ],
)
def test_a_wrong_task_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        Task(**fields)


def test_a_wrong_variable_is_refused():
    with pytest.raises(InputError, match=r"shape \[2, 2\]"):
        Complex(2, 2, init=torch.ones(3))
    with pytest.raises(InputError, match="low must not exceed high"):
        Box([1], [0])


def test_a_keyword_may_not_contradict_the_task():
    with pytest.raises(InputError, match="beside task"):
        ratorch.solve(CELLS.sample(1), task=CELLS.task, objective="min-rate")


@pytest.mark.parametrize("chunk_size", [None, 6])
def test_each_network_may_have_its_own_weights_and_stations(chunk_size):
    scenes, weights, serving = NETWORKS.sample(2), [[1, 3], [2, 0.5]], [[0, 2], [1, 1]]
    task = Task(users=2, stations=3, weights=weights, serving=serving)
    together = ratorch.solve(scenes, task=task, chunk_size=chunk_size, **FIXED)
    for index, rows in enumerate((slice(0, 6), slice(6, 12))):
        own = task.replace(weights=weights[index], serving=serving[index])
        alone = ratorch.solve(scenes[rows], task=own, **FIXED)
        torch.testing.assert_close(together.objective[rows], alone.objective)
        scored = ratorch.evaluate(scenes[rows], together[rows])
        torch.testing.assert_close(scored.objective, alone.objective)


def test_the_strongest_station_serves():
    scenes = NETWORKS.sample(3)
    gains = ratorch.Channel(scenes)(UPRIGHT, UPRIGHT).abs().square().sum((1, 2)).view(3, 3, 2)
    named, listed = (
        ratorch.solve(scenes, users=2, stations=3, serving=serving, **FIXED)
        for serving in ("strongest", gains.argmax(1))
    )
    assert named.objective.equal(listed.objective)


def test_the_layout_gives_the_axes():
    solution = NETWORKS.solve(2, max_iterations=1)
    layout = solution.layout
    assert layout.by_user(solution.capacity).sum(1).allclose(layout.by_cell(solution.objective))
    assert layout.by_station(solution.tx)[1, 2].equal(solution.tx[10])
    assert layout.view(solution.capacity).shape == (2, 1, 3, 2)
    with pytest.raises(InputError, match="not whole networks"):
        solution[1:7].layout.by_cell(solution.objective[1:7])


@pytest.mark.filterwarnings("error::ratorch.InputWarning")
def test_whole_cells_pass_through_slices_joins_and_reversal():
    scenes = CELLS.sample(3)
    for same in (
        scenes[4:],
        scenes[[2, 0, 1, 3]],
        ratorch.Scenes.cat([scenes[:1], scenes[1:6], scenes[6:], CELLS.sample(1, seed=1)]),
        scenes.reversed()[4:].reversed(),
        scenes[1:9].replace(layout=CELLS.task.layout),
    ):
        assert ratorch.solve(same, users=4, **FIXED).feasible.all()
    assert len(ratorch.solve(scenes[::2], users=2, **FIXED)) == 6


@pytest.mark.parametrize(
    "mix",
    [
        lambda scenes: scenes[1:9],
        lambda scenes: scenes[[0, 5, 2, 3, 4, 1, 6, 7]],
        lambda scenes: ratorch.Scenes.cat([scenes[2:4], scenes[4:8], scenes[:2]]).to(torch.float32),
        lambda scenes: ratorch.realisations(scenes, 4, users=1),
    ],
)
def test_rows_of_different_cells_get_a_warning(mix):
    with pytest.warns(InputWarning, match="scenes of different"):
        ratorch.solve(mix(CELLS.sample(3)), users=4, **FIXED)


def test_realisations_keep_the_cells():
    cell = scenario("cells").sample(1)
    stated = ratorch.realisations(cell, 4, users=4)
    for many in (ratorch.realisations(cell, 4), ratorch.realisations(cell, 4, task=CELLS.task)):
        assert many.paths.phases.equal(stated.paths.phases)
    assert ratorch.solve(many, users=4, group=4).objective.mean() == pytest.approx(23.77, abs=0.1)


def test_a_stations_own_power_does_not_reach_the_uplink():
    stations = [
        each.model_dump(exclude_none=True) | {"power_dbm": 40} for each in NETWORKS.stations
    ]
    setup = scenario("cell-free", {"stations": stations})
    uplink = setup.task.replace(direction="uplink")
    solution = ratorch.solve(setup.sample(2).reversed(), task=uplink, **FIXED)
    assert solution.layout.by_cell(solution.objective).tolist() == pytest.approx(
        [28.92, 33.93], abs=0.01
    )
    assert setup.sample(1).reversed().reversed().power.tolist() == pytest.approx([10] * 12)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_file_keeps_the_task_and_the_rows(suffix, tmp_path):
    task, path = Task(users=4, weights=[[1, 2, 3, 4], [4, 3, 2, 1]]), tmp_path / f"r{suffix}"
    solution = CELLS.solve(2, task=task, **FIXED)
    ratorch.save_solution(path, solution)
    assert ratorch.load_solution(path).task == task
    ratorch.save_solution(path, solution[3:6])
    table = ratorch.load_solution(path).to_dict()
    assert (table["cell"], table["user"]) == ([0, 1, 1], [3, 0, 1])


def test_a_solution_with_a_lambda_can_be_copied_and_pickled():
    solution = CELLS.solve(1, objective=lambda h: h.abs().sum((1, 2, 3)), **FIXED)
    assert copy.deepcopy(solution).task.objective is solution.task.objective
    assert pickle.loads(pickle.dumps(solution)).objective.equal(solution.objective)


def test_unrolled_steps_give_a_station_one_set_of_boresights():
    scenes = CELLS.sample(2)
    start = ratorch.solve(scenes, users=4, init="random", max_iterations=0)
    tx, rx = ratorch.UnrolledSteps(4, 0.3)(scenes, start.tx, start.rx)
    assert tx.view(2, 4, -1).diff(dim=1).abs().max() < 1e-12
    stepped = ratorch.solve(scenes, users=4, init=(tx, rx), max_iterations=0)
    assert (stepped.objective > start.objective).all()

    def step(power):
        return ratorch.UnrolledSteps(1, 0.3)(scenes.replace(power=power), start.tx, start.rx)[0][0]

    assert torch.autograd.gradcheck(step, torch.tensor(0.1).double().requires_grad_(), atol=1e-4)


def test_the_gradient_of_one_users_rate_gets_a_warning():
    scenes = scenario("cells", {"users.count": 2}).sample(1)
    noise = scenes.noise.repeat(2).requires_grad_()
    rates = ratorch.OptimalCapacity(task=Task(users=2, weights=[2, 1]))(scenes.replace(noise=noise))
    (rates @ rates.new_tensor([4, 2])).backward(retain_graph=True)
    with pytest.warns(InputWarning, match="gradient is not exact"):
        rates[0].backward()


@dataclass(frozen=True)
class TotalGain(Objective):
    """The sum of log(1 + |H_k|^2), written with only the methods that an objective must have."""

    def evaluate(self, h, warm_start):
        return Evaluation(h.abs().square().sum((-2, -1)).log1p().sum(-1))

    def value_and_gradient(self, h, warm_start):
        gains = h.abs().square().sum((-2, -1), keepdim=True)
        return self.evaluate(h, ()), (2 * h / (1 + gains)).conj().resolve_conj()

    def evaluate_candidates(self, h, precoders, update):
        return self.evaluate(update.apply(h), ()).values

    def outcome(self, h, warm_start):
        return LinkCapacity().outcome(h, ())._replace(values=self.evaluate(h, ()).values)


def test_an_objective_is_added_as_the_architecture_page_says(monkeypatch):
    monkeypatch.setattr(parsing, "OBJECTIVES", (*parsing.OBJECTIVES, "total-gain"))
    monkeypatch.setitem(objectives.BUILDERS, "total-gain", lambda *_: TotalGain())
    scenes = CELLS.sample(2)
    added = ratorch.solve(scenes, users=4, objective="total-gain")
    as_function = ratorch.solve(
        scenes, users=4, objective=lambda h: TotalGain().evaluate(h, ()).values
    )
    assert added.settings["backend"] == "torch"
    torch.testing.assert_close(added.objective, as_function.objective, rtol=0.01, atol=0)
