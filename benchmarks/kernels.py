"""Measure the compiled kernels: their first use, the Python around them, and their arithmetic.

python -m benchmarks.kernels
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from unittest.mock import patch

import torch

import ratorch
from benchmarks.report import print_table, rounded, timed
from ratorch.backends.llvm.jit import compiler
from ratorch.backends.llvm.jit.arrays import Array
from ratorch.backends.llvm.jit.flow import Lanes, loop
from ratorch.backends.llvm.jit.values import WIDTH, Value, Variable
from ratorch.backends.llvm.link_problem import CompiledLinkProblem
from ratorch.problem.point import Point
from ratorch.problem.updates import BestCandidate

FIRST_SOLVE = """
import time, ratorch
scenes, solve = ratorch.Scenario.load("narrow").sample(1), ratorch.solve
seconds = []
for _ in range(2):
    began = time.perf_counter()
    solve(scenes)
    seconds.append(time.perf_counter() - began)
print(seconds[0] - seconds[1])
"""
REPEATS = 7
# Enough independent sums to keep the processor busy, and few enough to stay in AVX-512 registers.
INDEPENDENT_SUMS = 12
PEAK_ITERATIONS = 10**7


@compiler.kernel
def multiply_and_add(numbers: Array, iterations: Value) -> None:
    """Do nothing but fused multiply-adds, which gives the processor's peak rate."""
    factor = Variable(numbers[Lanes(0, WIDTH)])
    sums = [Variable(numbers[Lanes(1 + index, WIDTH)]) for index in range(INDEPENDENT_SUMS)]
    for _ in loop(iterations):
        for total in sums:
            total += total * factor
    numbers[0] = sum(sums).sum()


def shortest_time(work: Callable[[], object]) -> float:
    return min(timed(work)[1] for _ in range(REPEATS))


def measure_first_use() -> Iterator[list[str]]:
    """Time a first solve with an empty disk cache, and then with a filled one."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        for name in ("The first process", "A later one"):
            seconds = subprocess.check_output([sys.executable, "-c", FIRST_SOLVE], env=environment)
            yield [name, f"{float(seconds):.2f}"]


@contextmanager
def time_machine_code() -> Iterator[list[float]]:
    """Yield a list that gets the time which each kernel call spends in machine code [s]."""
    call_seconds: list[float] = []
    run = compiler._MachineCode.run

    def timed_run(machine_code: compiler._MachineCode, words: bytes) -> None:
        run_slice = machine_code._run_slice
        call_seconds.append(0.0)

        def timed_slice(*arguments: object) -> None:
            began = time.perf_counter()
            run_slice(*arguments)
            call_seconds[-1] += time.perf_counter() - began

        machine_code._run_slice = timed_slice
        run(machine_code, words)
        machine_code._run_slice = run_slice

    with patch.object(compiler._MachineCode, "run", timed_run):
        yield call_seconds


def measure_python_share() -> Iterator[list[str]]:
    """Find how much of a default solve is outside the machine code, torch's operations included."""
    for name, count in (("paper", 8192), ("narrow", 256), ("paper", 1), ("narrow", 1)):
        scenes = ratorch.Scenario.load(name).sample(count)
        ratorch.solve(scenes)
        totals, shares = [], []
        for _ in range(REPEATS):
            with time_machine_code() as call_seconds:
                _, seconds = timed(lambda scenes=scenes: ratorch.solve(scenes))
            totals.append(seconds)
            shares.append(1 - sum(call_seconds) / seconds)
        yield [
            f"{count} `{name}`",
            rounded(1e3 * min(totals)),
            str(len(call_seconds)),
            f"{statistics.median(shares):.0%}",
        ]


def measure_arithmetic() -> Iterator[list[str]]:
    """Compare the hottest loop, a round of a coordinate pass, with the processor's peak rate."""
    numbers = torch.zeros(32, dtype=torch.float64)
    peak_flops = 2 * WIDTH * INDEPENDENT_SUMS * PEAK_ITERATIONS
    peak_rate = peak_flops / shortest_time(lambda: multiply_and_add(numbers, PEAK_ITERATIONS))
    yield ["Multiplying and adding in registers", f"{peak_rate / 1e9:.1f}", "100%"]

    scenes = ratorch.Scenario.load("narrow").sample(256)
    solution = ratorch.solve(scenes)
    problem = CompiledLinkProblem.of(scenes, rotates=(False, True))
    point = Point(solution.tx, solution.rx)
    antennas, candidates, rounds = scenes.rx.count, 16, 20

    def time_pass(round_count: int) -> float:
        noise = point.rx.new_zeros(1, round_count, antennas, candidates)
        # An antenna's present boresight is a candidate too.
        rule = BestCandidate(point.rx[:, : candidates - 1], noise)
        return shortest_time(lambda: problem.coordinate_pass(point, (rule, rule)))

    # Only a Hermitian form for each candidate and a rank-one update for each antenna are counted.
    streams = solution.precoder.ne(0).any(1).sum(1).double()
    antenna_flops = candidates * (4 * streams**2 + 2 * streams) + 16 * streams**2
    round_flops = antennas * antenna_flops.sum().item()
    # The first round also builds the link and tabulates the candidates, so its time is subtracted.
    rate = rounds * round_flops / (time_pass(rounds + 1) - time_pass(1))
    name = "A round of a coordinate pass on `narrow` scenes"
    yield [name, f"{rate / 1e9:.1f}", f"{rate / peak_rate:.0%}"]


def main() -> None:
    torch.set_num_threads(1)
    print_table(("First solve in", "Seconds beyond a later solve"), measure_first_use())
    header = ("Scenes in a call", "ms a call", "Kernel calls", "Time outside the kernels")
    print_table(header, measure_python_share())
    print_table(("One core", "GFLOP/s in float64", "Of the peak"), measure_arithmetic())


if __name__ == "__main__":
    main()
