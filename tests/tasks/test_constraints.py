"""Variables, data and constraints, against closed forms, convex solvers and finite differences."""

import math

import pytest
import torch

import ratorch
from benchmarks import constraints as cases
from benchmarks.least_power import channels, convex_optimum
from ratorch import InputError, Status, Task
from ratorch.variables import Box, Complex, Phases, Precoder, Real, Simplex
from tests.helpers import DATA, UPRIGHT, random, scenario

PAIRS = scenario("cells", {"tx.shape": [2, 2], "tx.directivity": 2, "users.count": 2})
LINKS = scenario("narrow", {"tx.shape": [1, 2], "rx.shape": [1, 1]})
FIXED = {"rotate": "none"}


def gains(h):
    return h.abs().square().sum((-2, -1))


def power(h, x):
    return x["w"].abs().square().sum((1, 2))


def least_power(target_db=10.0):
    limit = {"sinr": lambda h, x: cases.sinr_db(h, x["w"]) - x["target_db"]}
    return cases.least_power(4, 2).replace(constraints=limit, data={"target_db": target_db})


def convex_powers(scenes, solution, target_db=10.0):
    h = channels(scenes, solution) * scenes.power.sqrt().item()
    return torch.tensor([convex_optimum(cell, target_db) for cell in h], dtype=torch.float64)


@pytest.mark.parametrize(
    "kind",
    [Real(2, 3), Complex(3), Box([-1, 0], [2, 0]), Simplex(2, 3), Phases(4), Precoder(2, 2)],
    ids=repr,
)
def test_a_chart_covers_its_set(kind):
    start = kind.default(torch.device("cpu")).expand(50, -1)
    values = kind.draw(torch.special.ndtr(random(50, kind.size)), start)
    coordinates = kind.to_coordinates(values)
    assert kind.step_sizes(start).shape == coordinates.shape
    torch.testing.assert_close(kind.from_coordinates(coordinates), values, atol=0.01, rtol=0)
    anywhere = kind.from_coordinates(5 * random(*coordinates.shape))
    torch.testing.assert_close(kind.project(anywhere), anywhere)


@pytest.mark.parametrize(
    ("objective", "constraint"),
    [
        (cases.power_db, lambda h, x: cases.sinr_db(h, x["w"]) - 10),
        (
            lambda h, x: 1e-6 * power(h, x),
            lambda h, x: 1e-9 * (10 ** (cases.sinr_db(h, x["w"]) / 10) - 10),
        ),
        (
            cases.power_db,
            lambda h, x: 1e7 * ((1 + 10 ** (cases.sinr_db(h, x["w"]) / 10)) / 11).log2(),
        ),
    ],
    ids=["decibels", "tiny units", "huge units"],
)
def test_the_least_power_is_the_convex_optimum_in_any_units(objective, constraint):
    scenes = PAIRS.sample(3)
    task = cases.least_power(4, 2).replace(objective=objective, constraints={"sinr": constraint})
    solution = ratorch.solve(scenes, task=task, **FIXED)
    found = solution.layout.by_cell(power(None, solution.variables))
    torch.testing.assert_close(found, convex_powers(scenes, solution), rtol=1e-3, atol=0)
    assert (solution.slack["sinr"] >= 0).all()
    assert (solution.status == Status.CONVERGED).all()


def test_sensing_reaches_its_semidefinite_relaxation():
    scenes = scenario("cells", {"tx.shape": [2, 2], "users.count": 3, "power_dbm": 50}).sample(2)
    solution = ratorch.solve(scenes, task=cases.sensing(4, 3), **FIXED)
    expected = [cases.sensing_optimum(h) for h in channels(scenes, solution) * 10]
    assert solution.layout.by_cell(solution.objective).tolist() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "ao", "init": "spread"}, {"codebook": ratorch.Codebook.fibonacci(12)}],
    ids=["auto", "ao", "codebook"],
)
def test_turned_antennas_have_the_exact_precoder(options):
    scenes = PAIRS.sample(2)
    solution = ratorch.solve(scenes, task=least_power(), history=True, max_iterations=3, **options)
    found = solution.layout.by_cell(solution.objective)
    torch.testing.assert_close(
        found, 10 * convex_powers(scenes, solution).log10(), atol=0.02, rtol=0
    )
    assert (solution.tx[..., 2] > 0.5 - 1e-9).all()
    torch.testing.assert_close(solution.history[:, -1], solution.objective, atol=0.02, rtol=0)
    if not options:
        exact = ratorch.solve(scenes, task=Task(users=2, objective="min-power", sinr_db=10))
        assert (solution.objective < 10 * (exact.objective / scenes.power).log10() + 0.1).all()


def test_a_penalty_on_relu_reaches_the_optimum():
    scenes = PAIRS.sample(2)
    solution = ratorch.solve(
        scenes, users=2, objective=cases.penalised_power, variables=[1] * 16, **FIXED
    )
    expected = 10 * convex_powers(scenes, solution).log10()
    torch.testing.assert_close(
        -solution.layout.by_cell(solution.objective), expected, atol=0.02, rtol=0
    )


def test_rate_splitting_is_not_below_the_min_rate():
    scenes, variables = PAIRS.sample(3), {"w": Precoder(4, 3), "shares": Simplex(2)}
    split = ratorch.solve(scenes, task=Task(2, cases.split_min_rate, variables=variables), **FIXED)
    plain = ratorch.solve(scenes, users=2, objective="min-rate", **FIXED)
    assert (split.objective > plain.objective - 1e-3).all()


def test_a_minimum_without_variables_is_followed_along_its_kink():
    scenes = scenario("cells").sample(4, seed=5)
    solution = ratorch.solve(scenes, users=4, objective=lambda h: 10 * gains(h).amin(1).log10())
    # The same problem without a kink, from that solution, finds little more near it.
    least = {"t": Real(1, init=solution.objective[:, None])}
    above = {"above": lambda h, x: 10 * gains(h).log10() - x["t"]}
    task = Task(4, lambda h, x: x["t"][:, 0], variables=least, constraints=above)
    smooth = ratorch.solve(scenes, "ao", solution, task=task, max_iterations=1)
    assert (smooth.objective - solution.objective).mean() < 0.04


@pytest.mark.parametrize("chunk_size", [None, 2])
def test_data_follow_their_problem_and_an_infeasible_one_stays_alone(chunk_size):
    scenes, targets = PAIRS.sample(3), torch.tensor([[-5.0, 0.0], [90.0, 90.0], [3.0, -8.0]])
    task = least_power(targets).replace(variables={"w": Precoder(4, 2)})
    solution = ratorch.solve(scenes, task=task, chunk_size=chunk_size, **FIXED)
    assert solution.feasible.tolist() == [True, True, False, False, True, True]
    assert solution.status[2] == Status.INFEASIBLE
    assert solution.objective[2].isnan()
    assert "where feasible" in repr(solution)
    for cell in (0, 2):
        rows = slice(2 * cell, 2 * cell + 2)
        expected = convex_powers(scenes[rows], solution[rows], targets[cell].numpy())
        assert solution.objective[2 * cell] == pytest.approx(10 * math.log10(expected), abs=0.01)
        assert ratorch.evaluate(scenes[rows], solution[rows]).feasible.all()


def test_a_surface_aligns_its_phases():
    scenes, cascade = LINKS.sample(3), random(3, 16, dtype=torch.cdouble)
    task = Task(
        objective=lambda h, x: (h[:, 0, 0] / x["scale"] + (x["g"] * x["v"]).sum(1)).abs(),
        variables={"v": Phases(16)},
        data={"g": cascade, "scale": lambda scenes: scenes.snr().sqrt()},
    )
    solution = ratorch.solve(scenes, task=task, **FIXED)
    direct = ratorch.Channel(scenes)(UPRIGHT, UPRIGHT)[:, 0, 0]
    torch.testing.assert_close(
        solution.objective, direct.abs() + cascade.abs().sum(1), atol=1e-4, rtol=0
    )
    torch.testing.assert_close(solution.variables["v"].abs(), torch.ones(3, 16).double())


def test_an_equality_holds_and_each_problem_has_its_own_start():
    def off_circle(h, x):
        return (x["p"].square().sum(1, keepdim=True) - 4) * x["p"].new_tensor([1, -1])

    starts = torch.tensor([[5.0, 1.0], [-1.0, 0.5]])
    task = Task(
        objective=lambda h, x: x["p"].sum(1),
        variables={"p": Real(2, init=starts)},
        constraints={"circle": off_circle},
    )
    solution = ratorch.solve(LINKS.sample(2), task=task, **FIXED)
    assert solution.feasible.all()
    assert solution.variables["p"].flatten().tolist() == pytest.approx([2**0.5] * 4, abs=0.02)


@pytest.mark.parametrize("objective", ["sum-rate", "min-rate", "min-power"])
def test_a_built_in_objective_takes_constraints(objective):
    scenes = PAIRS.sample(2)
    task = Task(2, objective, sinr_db=5 if objective == "min-power" else None)
    free = ratorch.solve(scenes, task=task)
    h = task.layout.by_user(ratorch.Channel(scenes)(free.tx, free.rx) * scenes.snr().sqrt())
    limit = {"first": lambda h, x: 10 * (gains(h)[:, 0] / x["least"]).log10()}
    sign = -1 if task.minimises else 1
    for factor in (0.01, 1.05):
        bound = ratorch.solve(
            scenes, task=task.replace(constraints=limit, data={"least": factor * gains(h)[:, 0]})
        )
        assert (bound.slack["first"] > -1e-3).all()
        change = sign * (bound.objective / free.objective - 1)
        assert (change < 0.01).all()
        assert (change > -0.01).all() or factor > 1


@pytest.mark.parametrize("rotate", ["none", pytest.param("both", marks=pytest.mark.slow)])
def test_the_layer_has_the_gradient_through_the_multipliers(rotate):
    scenes = PAIRS.sample(1)
    start = ratorch.solve(scenes, task=least_power(), rotate=rotate)

    def optimum(x):
        layer = ratorch.OptimalCapacity(task=least_power(10 + x[2]), rotate=rotate, init=start)
        return layer(scenes.replace(noise=scenes.noise * x[:2].exp()))[0]

    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(optimum(x), x)
    with torch.no_grad():
        differences = [
            (optimum(step) - optimum(-step)) / 0.1 for step in 0.05 * torch.eye(3).double()
        ]
    torch.testing.assert_close(gradient, torch.stack(differences), atol=0.02, rtol=0)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_file_keeps_variables_and_slacks(suffix, tmp_path):
    scenes = PAIRS.sample(1)
    task = least_power().replace(constraints={"sinr (dB)": least_power().constraints["sinr"]})
    solution = ratorch.solve(scenes, task=task, **FIXED)
    ratorch.save_solution(tmp_path / f"r{suffix}", solution)
    ratorch.save_solution(tmp_path / "r.csv", solution, scenes)
    stored = ratorch.load_solution(tmp_path / f"r{suffix}")
    for name, tensor in solution.tensors().items():
        assert stored.tensors()[name].equal(tensor), name
    assert ratorch.load_boresights(tmp_path / "r.csv")[0].allclose(solution.tx)
    again = ratorch.solve(scenes, task=task, init=stored, **FIXED)
    assert (again.objective <= solution.objective + 1e-9).all()


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_stored_result_of_version_5(suffix):
    stored = ratorch.load_solution(DATA / "formats" / f"result-5{suffix}")
    scored = ratorch.evaluate(PAIRS.sample(1), stored, task=least_power())
    torch.testing.assert_close(scored.slack["sinr"], stored.slack["sinr"])
    torch.testing.assert_close(scored.objective, stored.objective)
    assert stored.tx_pose.shape == (2, 1, 4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constraints": {"c": lambda h, x: gains(h).sum()}}, "one row of values"),
        ({"constraints": {"c": lambda h, x: (-1 - power(h, x)).log()}}, "NaN at the start"),
        ({"constraints": {"c": lambda h, x: gains(h).detach()}}, "no gradient"),
        ({"constraints": {"c": lambda h, x: x["typo"]}}, "asks for 'typo'"),
        ({"objective": lambda h, x: power(h, x) / x["w"].abs().max()}, "mixes the rows"),
        ({"variables": {"w": Complex(4, 2), "unused": Real(1)}}, "variable 'unused'"),
        ({"data": {"target_db": torch.ones(5)}}, "has 5 rows"),
    ],
)
def test_a_function_that_cannot_be_solved_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        ratorch.solve(PAIRS.sample(3), task=least_power().replace(**changes))


def test_decibels_of_no_signal_are_no_failure():
    behind = ratorch.Paths([[1e-4]], [[[1.0, 0, -0.2]]], [[[0, 0, -1.0]]])
    scenes = LINKS.sample(1).replace(paths=behind)
    options = {"objective": lambda h: 10 * gains(h).log10()}
    by_ao = ratorch.solve(scenes, "ao", **options)
    assert by_ao.tx.isfinite().all()
    assert (by_ao.objective.item(), by_ao.status.item()) == (-math.inf, Status.NO_SIGNAL)
    assert ratorch.solve(scenes, **options).objective.isfinite().all()


@pytest.mark.slow
def test_many_variables_keep_a_limited_memory():
    wanted = random(1, 2000)
    task = Task(
        objective=lambda h, x: ((x["p"] - wanted) ** 2 * torch.linspace(1, 30, 2000)).sum(1),
        variables={"p": Real(2000)},
        minimise=True,
    )
    assert ratorch.solve(LINKS.sample(1), task=task, **FIXED).objective < 1e-3


def test_inference_mode_and_float32_change_nothing():
    with torch.inference_mode():
        scenes = PAIRS.sample(1).to(torch.float32)
        solution = ratorch.solve(scenes, task=least_power(torch.full((1, 2), 10.0)))
    assert solution.variables["w"].dtype == torch.complex64
    assert ratorch.evaluate(PAIRS.sample(1), solution).feasible.all()


def test_on_a_gpu(cuda):
    scenes = PAIRS.sample(1)
    on_gpu = ratorch.solve(scenes.to("cuda"), task=least_power(), **FIXED)
    assert on_gpu.variables["w"].is_cuda
    expected = ratorch.solve(scenes, task=least_power(), **FIXED).objective
    torch.testing.assert_close(on_gpu.objective.cpu(), expected, atol=1e-3, rtol=0)
