"""The number of kernels that the torch backend launches, which sets its speed on a GPU."""

import pytest

import ratorch
from benchmarks import gpu_kernels
from tests.helpers import scenario

NARROW = scenario("narrow")


def test_each_operation_stays_within_its_kernels_and_waits(cuda):
    loads = gpu_kernels.count_operations(cuda, NARROW.sample(2).to("cuda"))
    assert 0 < loads["A gradient step"].kernels <= 152
    assert loads["A gradient step"].waits == 0
    assert 0 < loads["A pass over candidates"].kernels <= 475
    assert loads["A pass over candidates"].waits == 0
    assert 0 < loads["A Frank-Wolfe pass"].kernels <= 4600
    # The one wait is for the eigendecomposition of the reverse link.
    assert loads["A Frank-Wolfe pass"].waits == 1


def test_a_solve_with_one_ao_iteration_launches_at_most_5000_kernels(cuda):
    scenes = NARROW.sample(2).to("cuda")
    options = gpu_kernels.SOLVES["One AO iteration"]
    assert gpu_kernels.count_load(cuda, lambda: ratorch.solve(scenes, **options)).kernels <= 5000


def test_learned_fast_and_one_default_iteration_stay_within_their_kernels(cuda):
    scenes = NARROW.sample(2).to("cuda")
    options = gpu_kernels.SOLVES["`learned-fast` and that iteration"]
    assert gpu_kernels.count_load(cuda, lambda: ratorch.solve(scenes, **options)).kernels <= 3000


@pytest.mark.slow
def test_the_benchmark_times_both_routes(cuda, monkeypatch):
    monkeypatch.setattr(gpu_kernels, "TIMED_SOLVES", ["One AO iteration"])
    (row,) = gpu_kernels.time_rows(scenario("narrow", shape=[1, 2]), [2])
    *_, faster, capacities = row
    assert faster in ("torch", "compiled")
    on_device, on_host = map(float, capacities.split("/"))
    assert on_device == pytest.approx(on_host, abs=0.05)
