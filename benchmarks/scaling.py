"""Measure how the default solve scales with cores, scenes, antennas and paths. Needs Linux.

python -m benchmarks.scaling [cores] [interrupt] [scenes] [antennas]
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch

import ratorch
from benchmarks.report import print_table, rounded, timed
from ratorch.model.seeds import generator
from ratorch.solvers import chunks

MEASURES = ("ms a scene", "Extra memory (MB)")
# Each case of the comparison of cores runs for about this long [s].
SECONDS_PER_CASE = 3.0


def sample_scenes(name: str, count: int, side: int = 4, paths: int = 6) -> ratorch.Scenes:
    """Sample a built-in scenario, with ``side`` x ``side`` antennas at each end."""
    changes = {"tx.shape": [side, side], "rx.shape": [side, side], "scatterers.count": paths}
    return ratorch.Scenario.load(name).with_values(changes).sample(count)


def read_memory(field: str) -> int:
    """Return this process's resident memory [bytes]: ``VmRSS`` now, or ``VmHWM`` at its peak."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split(f"{field}:")[1].split()[0])


def measure_solve(name: str, count: int, side: int = 4, paths: int = 6) -> list[str]:
    """Return the time for each scene [ms], and the peak memory beyond inputs and results [MB]."""
    torch.set_num_threads(1)
    ratorch.solve(sample_scenes("narrow", 1))
    scenes = sample_scenes(name, count, side, paths)
    memory_before = read_memory("VmRSS")
    solution, seconds = timed(partial(ratorch.solve, scenes))
    # A solution holds precoders, and computes the covariances only when they are read.
    fields = vars(solution) | {"covariance": None, "precoder": solution.precoder}
    tensors = {id(value): value for value in fields.values() if isinstance(value, torch.Tensor)}
    result_bytes = sum(tensor.nbytes for tensor in tensors.values())
    extra_bytes = read_memory("VmHWM") - memory_before - result_bytes
    return [rounded(1e3 * seconds / count), f"{extra_bytes / 1e6:.0f}"]


def measure_in_new_process(*arguments: object) -> list[str]:
    """Run :func:`measure_solve` in a new process, since a process's peak memory never falls."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure_solve, arguments)


def measure_speedup(work: Callable[[], object]) -> str:
    """Return the speed on two threads over that on one, from the best of interleaved runs."""
    seconds: dict[int, list[float]] = {1: [], 2: []}
    while len(seconds[1]) < 3 or sum(seconds[1] + seconds[2]) < SECONDS_PER_CASE:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            seconds[threads].append(timed(work)[1])
    return f"{min(seconds[1]) / min(seconds[2]):.2f}x"


def compare_cores() -> Iterator[list[object]]:
    """Compare two cores with one. The last row shares nothing, so it is this machine's limit."""
    for name, counts in (("paper", (128, 512, 1024, 2048, 8192)), ("narrow", (128, 256, 1024))):
        for count in counts:
            scenes = sample_scenes(name, count)
            speedup = measure_speedup(partial(ratorch.solve, scenes))
            _, threads = chunks.plan(scenes, 1, 1, None, holds_links=False)
            yield [f"{count} `{name}` scenes", threads, speedup]

    matrices = torch.randn(2, 4000, 16, 16, dtype=torch.complex128, generator=generator(0))

    def solve_eigenproblems() -> None:
        halves, threads = [slice(0, 1), slice(1, 2)], torch.get_num_threads()
        list(chunks.run(lambda half: torch.linalg.eigh(matrices[half]), halves, threads))

    yield ["Eigenproblems alone", 2, measure_speedup(solve_eigenproblems)]


def time_interrupt(work: Callable[[], object], delay: float) -> float:
    """Send this process Ctrl-C after ``delay``, and return how long ``work`` takes to stop [s]."""
    timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
    began = time.perf_counter()
    timer.start()
    try:
        work()
    except KeyboardInterrupt:
        return time.perf_counter() - began - delay
    timer.cancel()
    raise RuntimeError("the work ended before it was interrupted")


def measure_interrupts() -> Iterator[list[str]]:
    """Interrupt large thorough solves, and report the longest of three waits."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    ratorch.solve(sample_scenes("narrow", 1))
    for backend, count, side in (("compiled", 4096, 4), ("compiled", 64, 16), ("torch", 512, 4)):
        scenes = sample_scenes("narrow", count, side, paths=60)
        work = partial(ratorch.solve, scenes, effort="thorough", backend=backend)
        row = [f"{count} scenes of {side**2} antennas, {backend}"]
        for threads in (1, 2):
            torch.set_num_threads(threads)
            row.append(f"{max(time_interrupt(work, delay) for delay in (0.7, 1.5, 3.0)):.2f}")
        yield row


def scale_scenes() -> Iterator[list[str]]:
    for count in (1000, 10_000, 100_000):
        yield [f"{count:,}", *measure_in_new_process("paper", count)]


def scale_antennas() -> Iterator[list[object]]:
    for side in (4, 8, 16):
        for paths in (6, 60):
            paper = measure_in_new_process("paper", 8192 // side**2, side, paths)
            narrow = measure_in_new_process("narrow", 2048 // side**2, side, paths)
            yield [side**2, paths, *paper, *narrow]


def main(wanted: list[str]) -> None:
    by_scenario = [f"`{name}`: {measure}" for name in ("paper", "narrow") for measure in MEASURES]
    tables = {
        "cores": (("Work", "Threads used", "Two cores over one"), compare_cores),
        "interrupt": (("Ctrl-C in", "One thread [s]", "Two threads [s]"), measure_interrupts),
        "scenes": (("`paper` scenes", *MEASURES), scale_scenes),
        "antennas": (("Antennas a side", "Paths", *by_scenario), scale_antennas),
    }
    for name in wanted or tables:
        header, measure = tables[name]
        print_table(header, measure())


if __name__ == "__main__":
    main(sys.argv[1:])
