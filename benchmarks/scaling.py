"""How the default solve grows with cores, scenes, antennas and paths. Needs Linux or macOS.

python -m benchmarks.scaling
"""

import multiprocessing
import resource
import sys
from collections.abc import Iterator
from functools import partial

import torch

import ratorch
from benchmarks.report import print_table, timed


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def one_case(name: str, count: int, side: int = 4, paths: int = 6) -> tuple[float, float]:
    """Milliseconds a scene, and peak megabytes beyond the inputs and the results."""
    torch.set_num_threads(1)
    changes = {"tx.shape": [side, side], "rx.shape": [side, side], "scatterers.count": paths}
    setup = ratorch.Scenario.load(name)
    ratorch.solve(setup.sample(1))
    scenes = setup.with_values(changes).sample(count)
    before = peak_bytes()
    solution, seconds = timed(partial(ratorch.solve, scenes))
    results = sum(tensor.nbytes for tensor in solution.tensors().values())
    return 1e3 * seconds / count, max(peak_bytes() - before - results, 0) / 1e6


def fresh(*arguments: object) -> list[str]:
    """:func:`one_case` in a process of its own, since a peak never falls."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        milliseconds, megabytes = pool.apply(one_case, arguments)
    return [f"{milliseconds:.3g}", f"{megabytes:.0f}"]


def cores() -> Iterator[list[str]]:
    for name in ("paper", "narrow"):
        work = partial(ratorch.solve, ratorch.Scenario.load(name).sample(1024))
        seconds: dict[int, list[float]] = {1: [], 2: []}
        for threads in [1, 2] * (8 if name == "paper" else 3):
            torch.set_num_threads(threads)
            seconds[threads].append(timed(work)[1])
        yield [f"`{name}`", f"{min(seconds[1]) / min(seconds[2]):.2f}x"]


def main() -> None:
    print_table(("1024 scenes", "Two cores over one"), cores())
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
                *fresh("narrow", 4096 // side**2, side, paths),
            ]
            for side, paths in sizes
        ),
    )


if __name__ == "__main__":
    main()
