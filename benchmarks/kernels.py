"""What the compiled kernels cost at first use, and how near they come to the processor's peak.

python -m benchmarks.kernels
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator

import torch

import ratorch
from benchmarks.report import print_table, timed
from ratorch.backends.llvm.jit.arrays import Array
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import Lanes, loop
from ratorch.backends.llvm.jit.values import WIDTH, Value, Variable
from ratorch.backends.llvm.link_problem import CompiledLinkProblem
from ratorch.problem.point import Point
from ratorch.problem.updates import BestCandidate

FIRST_SOLVE = """
import time, ratorch
scenes, solve = ratorch.Scenario.load("narrow").sample(1), ratorch.solve
clock = [time.perf_counter()]
for _ in range(2):
    solve(scenes)
    clock.append(time.perf_counter())
print(2 * clock[1] - clock[0] - clock[2])
"""
SUMS, REPEATS = 12, 10**7


@kernel
def multiply_and_add(numbers: Array, repeats: Value) -> None:
    """Independent sums that stay in the registers."""
    factor, *sums = (Variable(numbers[Lanes(place, WIDTH)]) for place in range(1 + SUMS))
    for _ in loop(repeats):
        for total in sums:
            total += total * factor
    numbers[0] = sum(sums).sum()


def shortest(work: Callable[[], object]) -> float:
    return min(timed(work)[1] for _ in range(7))


def first_use() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        for name in ("The first process", "A later one"):
            seconds = subprocess.check_output([sys.executable, "-c", FIRST_SOLVE], env=environment)
            yield [name, f"{float(seconds):.2f}"]


def arithmetic() -> Iterator[list[str]]:
    """The hottest loop is a round of a noisy sweep. Only what every antenna needs is counted."""
    numbers = torch.zeros(32, dtype=torch.float64)
    peak = 2 * WIDTH * SUMS * REPEATS / shortest(lambda: multiply_and_add(numbers, REPEATS))
    yield ["Multiplying and adding in registers", f"{peak / 1e9:.1f}", "100%"]

    scenes = ratorch.Scenario.load("narrow").sample(256)
    solution, problem = ratorch.solve(scenes), CompiledLinkProblem.of(scenes, rotates=(False, True))
    point = Point(solution.tx, solution.rx)

    def coordinate_pass(rounds: int) -> float:
        rule = BestCandidate(point.rx[:, :15], point.rx.new_zeros(1, rounds, 16, 16))
        return shortest(lambda: problem.coordinate_pass(point, (rule, rule)))

    # A Hermitian form for each of 16 candidates, and a rank-one update, for each of 16 antennas.
    streams = problem.count_streams(point).double()
    flops = 16 * (16 * (4 * streams**2 + 2 * streams) + 16 * streams**2).sum().item()
    rate = 20 * flops / (coordinate_pass(21) - coordinate_pass(1))
    yield ["A round of a sweep on `narrow` scenes", f"{rate / 1e9:.1f}", f"{rate / peak:.0%}"]


if __name__ == "__main__":
    torch.set_num_threads(1)
    print_table(("First solve in", "Seconds beyond a later solve"), first_use())
    print_table(("One core", "GFLOP/s in float64", "Of the peak"), arithmetic())
