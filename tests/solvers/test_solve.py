"""The function solve: its arguments, and results that depend on nothing but the scene."""

import math
import subprocess
import sys
from functools import partial

import pytest
import torch

import ratorch
from ratorch import InputError, Status, solve
from ratorch.solvers import chunks
from ratorch.solvers.initialisers import INITIALISERS
from ratorch.solvers.methods import METHODS
from tests.helpers import UPRIGHT, assert_consistent, scenario

SMALL = scenario("narrow", shape=[2, 2])


@pytest.mark.parametrize("init", INITIALISERS)
@pytest.mark.parametrize("method", ["auto", "ao"])
def test_a_result_depends_on_neither_batch_nor_chunks(method, init, backend):
    scenes = SMALL.sample(6)
    options = {"method": method, "init": init, "max_iterations": 3, "history": True}
    options["backend"] = backend
    whole = solve(scenes, **options)
    for part, rows in (
        (solve(scenes[[4, 1]], **options), [4, 1]),
        (solve(scenes, chunk_size=4, **options), slice(None)),
    ):
        torch.testing.assert_close(part.capacity, whole.capacity[rows], atol=1e-7, rtol=0)
        torch.testing.assert_close(part.history[:, -1], part.capacity)
        assert torch.equal(part.iterations, whole.iterations[rows])


def test_a_result_does_not_depend_on_padding(backend):
    scenes = scenario("street").read()[:6]
    whole = solve(scenes, backend=backend)
    for index, scene in enumerate(scenes):
        paths = scene.paths
        trimmed = ratorch.Paths(
            *(t[paths.valid] for t in (paths.gains, paths.departure, paths.arrival))
        )
        alone = solve(scene.replace(paths=trimmed), backend=backend)
        assert alone.capacity.item() == pytest.approx(whole.capacity[index].item(), abs=1e-6)


@pytest.mark.parametrize("name", ["paper", "narrow"])
def test_padded_scatterers_change_nothing(name):
    scenes = scenario(name, {"tx.normal": [0.2, 0.2, 1]}).sample(4)
    paths = scenes.paths.map(lambda tensor: torch.cat([tensor, tensor], 1))
    paths.valid[:, 6:] = False
    torch.testing.assert_close(solve(scenes.replace(paths=paths)).capacity, solve(scenes).capacity)


def test_threads_give_the_same_results_and_leave_the_callers_setting():
    scenes, before = scenario().sample(400), torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        alone = solve(scenes)
        torch.set_num_threads(2)
        assert chunks.plan(scenes, 1, 1, None)[1] == 2
        torch.testing.assert_close(solve(scenes).capacity, alone.capacity)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("method", ["auto", "ao"])
def test_the_callers_modes_change_nothing(method, backend):
    scenes = scenario("narrow", shape=[1, 2]).sample(2)
    state = torch.get_rng_state()

    def solve_every_way():
        options = [{"init": init, "max_iterations": 0} for init in INITIALISERS if method == "auto"]
        options += [{"codebook": ratorch.Codebook.fibonacci(4), "max_iterations": 2}]
        solved = (solve(scenes, method, backend=backend, **o) for o in options)
        return torch.stack([solution.capacity for solution in solved])

    expected = solve_every_way()
    for mode in (
        torch.device("meta"),
        torch.inference_mode(),
        torch.autocast("cpu"),
        torch.no_grad(),
    ):
        with mode:
            found = solve_every_way()
        assert torch.equal(found, expected)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
def test_a_first_solve_on_the_meta_default_loads_no_heavy_library():
    program = """
import sys, torch, ratorch
scenes = ratorch.Scenario.load("narrow").sample(2)
with torch.device("meta"):
    assert ratorch.solve(scenes).capacity.min() > 40
assert not {"lightning", "matplotlib", "distributed"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("name", ["paper", "narrow"])
def test_float32_agrees_with_float64_at_28_ghz_over_300_m(name, device):
    changes = {"frequency_hz": 28e9, "power_dbm": 50, "rx.position_m": [60, 60, 300]}
    scenes = scenario(name, changes | {"scatterers.high_m": [90, 90, 290]}).sample(6).to(device)
    single = solve(scenes.to(torch.float32))
    assert single.capacity.dtype == single.tx.dtype == torch.float32
    assert single.covariance.dtype == torch.complex64
    assert_consistent(scenes.to(torch.float32), single)
    torch.testing.assert_close(single.capacity.double(), solve(scenes).capacity, atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1e200, math.nan])
def test_a_failed_scene_spares_the_others(method, factor, device, backend):
    scenes = scenario("street", shape=[2, 2]).read()[:4].to(device)
    expected = solve(scenes, method, "learned", backend=backend)
    scenes.paths.gains[1] *= factor
    solution = solve(scenes, method, "learned", backend=backend)
    assert solution.status[1] == Status.FAILED
    assert solution.capacity[1].isnan()
    torch.testing.assert_close(solution.capacity[[0, 2, 3]], expected.capacity[[0, 2, 3]])


@pytest.mark.parametrize("effort", ["normal", "thorough"])
def test_zero_iterations_return_the_start_and_rotate_holds_a_panel(effort, backend):
    solve = partial(ratorch.solve, backend=backend)
    scenes = SMALL.sample(2)
    start = solve(scenes, init="random", max_iterations=0)
    again = solve(scenes, init=(start.tx, start.rx), max_iterations=0, effort=effort)
    torch.testing.assert_close(again.tx, start.tx)
    assert again.iterations.eq(0).all()
    held = solve(scenes, init=start, rotate="rx", effort=effort)
    torch.testing.assert_close(held.tx, start.tx)
    assert (held.capacity > start.capacity).all()
    assert torch.equal(solve(scenes, rotate="tx", effort=effort).rx, UPRIGHT.expand(2, 4, 3))


@pytest.mark.parametrize("directivity", [0.2, 8])
def test_thorough_is_never_worse(directivity):
    scenes = scenario("narrow", shape=[1, 8], directivity=directivity).sample(24, seed=11)
    improvement = solve(scenes, effort="thorough").capacity - solve(scenes).capacity
    assert improvement.min() > -1e-9
    assert improvement.max() > 1e-3


def test_the_iteration_limit_is_reported():
    solution = solve(SMALL.sample(2), "ao", max_iterations=1, history=True)
    assert solution.status.tolist() == [Status.MAX_ITERATIONS] * 2
    assert solution.history.shape == (2, 2)


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_batch(method):
    scenes = SMALL.sample(0)
    solution = solve(scenes, method)
    assert solution.covariance.shape == (0, 4, 4)
    assert_consistent(scenes, solution)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "oa"}, "unknown method 'oa'"),
        ({"init": "uprigth"}, "did you mean 'upright'"),
        ({"init": 3}, "init must be"),
        ({"init": (torch.ones(5, 3), UPRIGHT)}, "init: tx boresights have shape"),
        ({"effort": None}, "unknown effort"),
        ({"rotate": "neither"}, "unknown rotate"),
        ({"max_iterations": -1}, "max_iterations"),
        ({"max_iterations": 2.5}, "max_iterations"),
        ({"tolerance": math.nan}, "tolerance"),
        ({"seed": "one"}, "seed"),
        ({"backend": "numba"}, "unknown backend"),
        ({"group": 3}, "group is 3"),
        ({"chunk_size": 0}, "chunk_size"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        solve(SMALL.sample(2), **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda: solve(SMALL),
        lambda: ratorch.Channel(SMALL),
        lambda: ratorch.realisations(SMALL, 2),
        lambda: ratorch.compare(SMALL.sample(1), network="custom.safetensors"),
        lambda: ratorch.label("narrow", "out"),
        lambda: ratorch.train("quick", "out"),
        lambda: ratorch.sweep("paper", "out"),
        lambda: ratorch.save_solution(solve(SMALL.sample(1)), "out.npz"),
    ],
)
def test_an_object_of_the_wrong_kind_is_named(call):
    with pytest.raises(InputError, match=r"must be a \w+ object, as .* gives"):
        call()


@pytest.mark.parametrize("distance", [30, 2])
def test_large_arrays_get_their_exact_capacity_near_and_far(distance, backend):
    scenes = scenario("narrow", {"rx.position_m": [0, 0, distance]}, shape=[8, 12]).sample(3)
    assert_consistent(scenes, solve(scenes, max_iterations=1, backend=backend))
