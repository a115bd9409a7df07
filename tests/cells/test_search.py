"""The search for cells: its compiled kernels, its options, and the input that it refuses."""

import math
from itertools import product

import numpy as np
import pytest
import torch

import ratorch
from benchmarks import multiuser_reference as reference
from ratorch import InputError, solve
from ratorch.backends.llvm.cells.problem import CompiledCellProblem
from ratorch.backends.torch.general_problem import TorchGeneralProblem
from ratorch.model import cap
from ratorch.problem.updates import BestCandidate, FrankWolfe
from ratorch.solvers.initialisers import INITIALISERS, simple
from ratorch.tasks.objectives import make_objective
from ratorch.tasks.task import Task
from tests.cells.helpers import GOALS, assert_consistent, draw_cells, in_direction, solve_cells
from tests.helpers import UPRIGHT, random, scenario


def polarised_cells(users, changes):
    """Downlink scenes of a base station with two dual-polarised antennas that roll."""
    station = {"tx.polarisation": "cross", "tx.roll": True, "tx.shape": [1, 2]}
    scenes = draw_cells(users, station | changes)
    matrices = random(users, 3, 2, 2, dtype=torch.cdouble)
    scenes.paths.gains = scenes.paths.gains[..., None, None] * matrices
    return scenes


def twin_problems(downlink_scenes, direction, objective):
    """The compiled and the torch problem for groups of two cells of three users, and a start."""
    scenes, config = (
        in_direction(downlink_scenes, direction),
        Task(3, objective, direction),
    )
    settings = {
        "panel_counts": config.layout.panel_counts,
        "station_end": config.layout.station_end,
        "objective": make_objective(config, scenes),
        "rotates": (direction == "downlink", direction == "uplink"),
    }
    compiled = CompiledCellProblem.of(scenes, 2, **settings)
    twin = TorchGeneralProblem.of(scenes, 2, **settings)
    return compiled, twin, compiled.project_start(*simple.random(compiled, 1))


def run_pass(problem, point, rule):
    return problem.evaluate(problem.coordinate_pass(point, (rule, rule)))


def assert_same_point(actual, expected, tolerance):
    torch.testing.assert_close(actual.values, expected.values, atol=tolerance, rtol=0)
    torch.testing.assert_close(actual.boresights, expected.boresights, atol=tolerance, rtol=0)


def assert_frank_wolfe_passes_agree(compiled, twin, start):
    actual, expected = run_pass(compiled, start, FrankWolfe), run_pass(twin, start, FrankWolfe)
    assert (expected.value > 1.001 * twin.evaluate(start).value).all()
    assert_same_point(actual, expected, tolerance=1e-4)


@pytest.mark.parametrize(("direction", "objective"), GOALS)
@pytest.mark.parametrize("changes", [{}, {"tx.linked": "rows"}], ids=["free", "linked"])
def test_the_compiled_kernels_are_twins_of_torch(direction, objective, changes):
    compiled, twin, start = twin_problems(draw_cells(12, changes), direction, objective)
    assert_same_point(compiled.optimise_precoders(start), twin.optimise_precoders(start), 1e-5)

    rule = BestCandidate(cap.fibonacci(9, 1.0).expand(2, -1, -1), random(1, 2, 4, 10) / 10)
    for operation in (
        lambda problem: problem.gradient_ascent(start, 1, 0.0)[0],
        lambda problem: run_pass(problem, start, rule),
    ):
        expected = operation(twin)
        assert expected.value.sum() > twin.evaluate(start).value.sum()
        assert_same_point(operation(compiled), expected, 1e-5)


@pytest.mark.parametrize(("direction", "objective"), GOALS)
@pytest.mark.parametrize("changes", [{}, {"tx.linked": "rows"}], ids=["free", "linked"])
def test_the_compiled_frank_wolfe_pass_is_a_twin_of_torch(direction, objective, changes):
    assert_frank_wolfe_passes_agree(*twin_problems(draw_cells(12, changes), direction, objective))


@pytest.mark.slow
def test_the_compiled_frank_wolfe_pass_also_rolls_polarised_antennas():
    scenes = polarised_cells(12, {"rx.polarisation": "V"})
    assert_frank_wolfe_passes_agree(*twin_problems(scenes, "uplink", "min-rate"))


@pytest.mark.parametrize("init", INITIALISERS)
@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_every_initialiser_gives_a_valid_warm_start(init, direction):
    downlink = scenario("directive", {"rx.shape": [1, 1], "tx.shape": [2, 2]}).sample(4)
    scenes, start = solve_cells(downlink, 2, direction, init=init, max_iterations=0)
    assert_consistent(scenes, start, 2)
    further = solve_cells(downlink, 2, direction, init=start, max_iterations=1)[1]
    assert (further.objective >= start.objective - 1e-9).all()


@pytest.mark.parametrize("method", ["auto", "ao"])
@pytest.mark.parametrize("objective", ["sum-rate", "min-rate"])
def test_the_history_ends_at_the_rates(method, objective):
    options = {"method": method, "history": True, "max_iterations": 3}
    scenes, solution = solve_cells(draw_cells(4), 2, objective=objective, **options)
    assert_consistent(scenes, solution, 2)
    torch.testing.assert_close(solution.history[:, -1], solution.capacity, atol=1e-6, rtol=0)
    assert solution.history[:, -1].sum() > solution.history[:, 0].sum()


@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_a_cell_does_not_depend_on_its_batch(direction, objective):
    scenes = draw_cells(9)
    whole = solve_cells(scenes, 3, direction, objective)[1]
    alone = solve_cells(scenes[3:6], 3, direction, objective)[1]
    torch.testing.assert_close(whole.capacity[3:6], alone.capacity, atol=1e-6, rtol=0)
    chunked = solve_cells(scenes, 3, direction, objective, chunk_size=4)[1]
    torch.testing.assert_close(whole.capacity, chunked.capacity, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_thorough_is_no_worse(direction, objective):
    scenes = draw_cells(40, paths=6)
    normal = solve_cells(scenes, 5, direction, objective, effort="normal")[1]
    thorough = solve_cells(scenes, 5, direction, objective, effort="thorough")[1]
    assert (thorough.objective >= normal.objective - 1e-6).all()


@pytest.mark.parametrize("objective", ["sum-capacity", "sum-rate", "min-rate"])
def test_a_codebook_reaches_brute_force(objective, backend):
    codebook = ratorch.Codebook.fibonacci(5)
    scenes, solution = solve_cells(
        draw_cells(9), 3, "uplink", objective, codebook=codebook, backend=backend
    )
    assert_consistent(scenes, solution, 3)
    choices = codebook.entries(scenes.rx.max_zenith)[torch.tensor([*product(range(5), repeat=4)])]
    h = ratorch.Channel(scenes)(UPRIGHT, choices[:, None]) * scenes.snr().sqrt()
    reference_objective = {
        "sum-capacity": reference.uplink_sum_capacity,
        "sum-rate": lambda h: reference.uplink_rates(h).sum(),
        "min-rate": lambda h: reference.uplink_rates(h).min(),
    }[objective]
    values = [
        [reference_objective(cell) for cell in cells] for cells in h.reshape(-1, 3, 3, 4).numpy()
    ]
    best = np.max(values, 0)
    # The search maximises a smooth approximation of the min rate.
    tolerance = 2e-3 if objective == "min-rate" else 1e-6
    np.testing.assert_allclose(solution.objective[::3], best, rtol=tolerance)


def test_a_group_is_optimised_for_all_its_cells():
    many = ratorch.realisations(draw_cells(4), 6, users=2)
    scenes, solution = solve_cells(many, 2, group=6)
    assert_consistent(scenes, solution, 2)
    assert solution.tx[:12].eq(solution.tx[0]).all()
    first = solve_cells(many, 2)[1].tx[::12].repeat_interleave(12, 0)
    for_one = solve_cells(many, 2, init=(first, UPRIGHT), max_iterations=0)[1]
    assert (solution.objective.view(2, -1).mean(1) > for_one.objective.view(2, -1).mean(1)).all()


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
@pytest.mark.parametrize("user", ["V", "VH"])
def test_turning_improves_polarised_cells(direction, user):
    downlink = polarised_cells(4, {"rx.polarisation": user})
    scenes, solution = solve_cells(downlink, 2, direction, max_iterations=2)
    assert_consistent(scenes, solution, 2)
    assert (
        solution.objective > solve_cells(downlink, 2, direction, rotate="none")[1].objective
    ).all()


@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_the_optimum_has_the_gradient_of_finite_differences(direction, objective):
    downlink, change = (
        draw_cells(6, {"tx.max_zenith_deg": 20}),
        random(6, 3, dtype=torch.complex128, seed=3),
    )
    options = {"users": 3, "direction": direction, "objective": objective, "tolerance": 1e-10}
    start = solve(in_direction(downlink, direction), **options)

    def scenes(t):
        paths = ratorch.Paths(
            downlink.paths.gains * (1 + t[0] * change),
            *(downlink.paths.departure, downlink.paths.arrival),
        )
        return in_direction(
            downlink.replace(paths=paths, power=downlink.power * (1 + t[1])), direction
        )

    def total(rates):
        return rates.view(-1, 3).amin(1).sum() if objective == "min-rate" else rates.sum()

    t = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    rates = ratorch.OptimalCapacity(**options)(scenes(t))
    torch.testing.assert_close(rates, start.capacity, atol=1e-8, rtol=0)
    total(rates).backward()
    for step, found in zip(1e-3 * torch.eye(2, dtype=torch.float64), t.grad, strict=True):
        ahead = total(solve(scenes(step), **options).capacity)
        behind = total(solve(scenes(-step), **options).capacity)
        tolerance = 1e-2 if objective == "min-rate" else 2e-3
        torch.testing.assert_close(found, (ahead - behind) / 2e-3, rtol=tolerance, atol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"users": 4}, "users is 4, which does not divide the 6 scenes"),
        ({"users": 0}, "users"),
        ({"users": 2, "group": 2}, "does not divide the 3 cells of 2 users"),
        ({"users": 2, "objective": "sumrate"}, "sum-rate"),
        ({"users": 2, "objective": 3}, "a name or a function"),
        ({"users": 2, "direction": "up"}, "uplink"),
        ({"users": 2, "weights": [1]}, "weights must be 2 numbers"),
        ({"users": 2, "weights": [0, 0]}, "all be zero"),
        ({"users": 2, "weights": [1, -1]}, "weights"),
        ({"users": 2, "weights": [1, math.nan]}, "weights"),
        ({"users": 2, "weights": [1, 1], "objective": "min-rate"}, "sum-rate alone"),
        ({"users": 2, "method": "sepm"}, "one link"),
        ({"users": 2, "objective": "min-rate", "direction": "uplink"}, "one antenna"),
    ],
    ids=str,
)
def test_invalid_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(draw_cells(6), **options)


def test_scenes_that_disagree_about_the_base_station_are_refused():
    scenes, other = draw_cells(4), torch.tensor([1.0, 1, 1, 2], dtype=torch.float64)
    for name, changed in {
        "power": scenes.replace(power=other),
        "wavelength": scenes.replace(wavelength=other),
        "tx.position": scenes.replace(tx=scenes.tx.replace(position=other[:, None] * UPRIGHT)),
    }.items():
        with pytest.raises(InputError, match=f"scenes 2 to 3 are one cell, but differ in {name}"):
            solve(changed, users=2)
    unequal = solve(scenes.replace(power=other).reversed(), users=2, direction="uplink")
    torch.testing.assert_close(unequal.covariance.real.flatten(), other)


def test_a_start_that_disagrees_about_the_base_station_gives_a_warning():
    scenes = draw_cells(4)
    with pytest.warns(ratorch.InputWarning, match="different boresights"):
        solve(scenes, users=2, init=solve(scenes), max_iterations=0)


def test_an_empty_batch_works_and_an_overflow_fails_only_its_cell(backend):
    assert solve(draw_cells(4)[:0], users=2).objective.shape == (0,)
    scenes = draw_cells(4)
    scenes.paths.gains[0] = 1e200
    solution = solve(scenes, users=2, backend=backend, max_iterations=2)
    assert solution.status[:2].eq(ratorch.Status.FAILED).all()
    alone = solve(scenes[2:], users=2, backend=backend, max_iterations=2)
    torch.testing.assert_close(solution.capacity[2:], alone.capacity)


@pytest.mark.parametrize(
    ("direction", "objective", "changes", "iterations"),
    [
        *((*goal, {}, 0) for goal in GOALS),
        *((*goal, {"rx.shape": [1, 2]}, 0) for goal in GOALS if goal[1] != "min-rate"),
        ("downlink", "sum-rate", {"tx.shape": [1, 3], "tx.linked": [[0, 1]]}, 2),
    ],
    ids=str,
)
def test_a_gpu_gives_the_values_of_torch_on_the_cpu(
    direction, objective, changes, iterations, cuda
):
    scenes, options = draw_cells(3, changes), {"max_iterations": iterations, "backend": "torch"}
    found = solve_cells(scenes.to("cuda"), 3, direction, objective, **options)[1]
    assert all(tensor.is_cuda for tensor in found.tensors().values())
    expected = solve_cells(scenes, 3, direction, objective, **options)[1]
    torch.testing.assert_close(found.capacity.cpu(), expected.capacity, atol=1e-5, rtol=0)


def test_a_direction_that_the_scenes_do_not_have_gives_a_warning():
    scenes = draw_cells(4)
    for scenes_used, direction in ((scenes, "uplink"), (scenes.reversed(), "downlink")):
        with pytest.warns(ratorch.InputWarning, match="base station has one antenna"):
            solve(scenes_used, users=2, direction=direction, rotate="none")


@pytest.mark.parametrize(("direction", "objective"), GOALS)
def test_single_precision_and_the_callers_modes_change_nothing(direction, objective):
    expected = solve_cells(draw_cells(6), 3, direction, objective)[1]
    with torch.inference_mode(), torch.autocast("cpu"):
        found = solve_cells(draw_cells(6).to(torch.float32), 3, direction, objective)[1]
    assert found.covariance.dtype == torch.complex64
    torch.testing.assert_close(found.objective, expected.objective.float())


@pytest.mark.parametrize("objective", ["sum-rate", "sum-capacity"])
@pytest.mark.parametrize("users", [2, 8])
def test_at_low_snr_a_downlink_reaches_the_capacity_of_its_best_user(objective, users):
    scenes = draw_cells(48 * users, {"tx.shape": [2, 4], "tx.directivity": 4}, paths=1, snr_db=-15)
    alone = solve(scenes).capacity.view(-1, users).amax(1)
    found = solve(scenes, users=users, objective=objective).objective[::users]
    assert (found > 0.995 * alone).all()
