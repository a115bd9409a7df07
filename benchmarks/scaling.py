"""How the default solve grows with cores, scenes, antennas and paths. Needs Linux.

python -m benchmarks.scaling
"""

import multiprocessing
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch

import ratorch
from benchmarks.report import print_table, rounded, timed
from ratorch.model.seeds import generator
from ratorch.solvers import chunks
from ratorch.solvers.solution import precoders


def resident(field: str) -> int:
    """This process's memory in bytes: ``VmRSS`` now, or ``VmHWM`` at its peak."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split(f"{field}:")[1].split()[0])


def one_case(name: str, count: int, side: int = 4, paths: int = 6) -> tuple[float, float]:
    """Milliseconds a scene, and peak megabytes beyond the inputs and the results."""
    torch.set_num_threads(1)
    changes = {"tx.shape": [side, side], "rx.shape": [side, side], "scatterers.count": paths}
    setup = ratorch.Scenario.load(name)
    ratorch.solve(ratorch.Scenario.load("narrow").sample(1))
    scenes = setup.with_values(changes).sample(count)
    before = resident("VmRSS")
    solution, seconds = timed(partial(ratorch.solve, scenes))
    # The covariances are kept as precoders until they are read.
    stored = vars(solution) | {"covariance": precoders(solution)}
    results = sum(value.nbytes for value in stored.values() if isinstance(value, torch.Tensor))
    return 1e3 * seconds / count, (resident("VmHWM") - before - results) / 1e6


def fresh(*arguments: object) -> list[str]:
    """:func:`one_case` in a process of its own, since a peak never falls."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        milliseconds, megabytes = pool.apply(one_case, arguments)
    return [rounded(milliseconds), f"{megabytes:.0f}"]


def cores() -> Iterator[list[str]]:
    """The last row is this machine's ceiling: eigenproblems alone, which share nothing."""
    grams = torch.randn(2, 4000, 16, 16, dtype=torch.complex128, generator=generator(0))

    def eigenproblems() -> None:
        threads = torch.get_num_threads()
        list(
            chunks.run(
                lambda half: torch.linalg.eigh(grams[half]), [slice(0, 1), slice(1, 2)], threads
            )
        )

    def solving(name: str, count: int) -> Callable[[], object]:
        return partial(ratorch.solve, ratorch.Scenario.load(name).sample(count))

    for name, work, repeats in (
        ("1024 `paper` scenes", solving("paper", 1024), 20),
        ("8192 `paper` scenes", solving("paper", 8192), 3),
        ("1024 `narrow` scenes", solving("narrow", 1024), 4),
        ("Eigenproblems alone", eigenproblems, 10),
    ):
        seconds: dict[int, list[float]] = {1: [], 2: []}
        for threads in [1, 2] * repeats:
            torch.set_num_threads(threads)
            seconds[threads].append(timed(work)[1])
        yield [name, f"{min(seconds[1]) / min(seconds[2]):.2f}x"]


def main() -> None:
    print_table(("Work", "Two cores over one"), cores())
    measures = ("ms a scene", "Extra memory (MB)")
    counts = (1000, 10_000, 100_000)
    print_table(("`paper` scenes", *measures), ([f"{n:,}", *fresh("paper", n)] for n in counts))
    sizes = [(side, paths) for side in (4, 8, 16) for paths in (6, 60)]
    print_table(
        (
            "Antennas a side",
            "Paths",
            *(f"`{n}`: {m}" for n in ("paper", "narrow") for m in measures),
        ),
        (
            [
                side**2,
                paths,
                *fresh("paper", 8192 // side**2, side, paths),
                *fresh("narrow", 2048 // side**2, side, paths),
            ]
            for side, paths in sizes
        ),
    )


if __name__ == "__main__":
    main()
