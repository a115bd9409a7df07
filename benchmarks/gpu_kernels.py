"""The load that the solvers put on a GPU, and the fastest route on your own GPU.

    python -m benchmarks.gpu_kernels

With a real CUDA device, one table gives the time of each route against the batch size. The other
counts kernel launches and host waits on a pretend CUDA device, so it needs no GPU.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch

import ratorch
from benchmarks.report import print_table, rounded, timed
from ratorch.backends.torch.link_problem import TorchLinkProblem
from ratorch.model import cap
from ratorch.problem.updates import BestCandidate, FrankWolfe
from tests.pretend_cuda import pretend_cuda

# Kernels are launched for the whole batch, so the counts hardly depend on its size.
COUNTED_SCENES = 8
SOLVES: dict[str, dict[str, Any]] = {
    "No iteration": {"init": "upright", "max_iterations": 0},
    "One AO iteration": {"method": "ao", "init": "upright", "max_iterations": 1},
    "AO to convergence": {"method": "ao", "init": "upright"},
    "One iteration of the default method": {"max_iterations": 1},
    "`learned-fast` and that iteration": {"init": "learned-fast", "max_iterations": 1},
    "The default method": {},
}
TIMED_SOLVES = ("One AO iteration", "`learned-fast` and that iteration", "The default method")
REPEATS = 3


class Load(NamedTuple):
    """How many kernels some work launches, and how often the host waits for the device."""

    kernels: int
    waits: int


def count_load(device: Any, work: Callable[[], object]) -> Load:
    """Run ``work`` and count its load on the pretend ``device``."""
    device.reset()
    work()
    return Load(device.kernels.total(), device.waits.total())


@torch.inference_mode()
def count_operations(device: Any, scenes: ratorch.Scenes) -> dict[str, Load]:
    """Count the load of each operation from which the methods are built."""
    problem = TorchLinkProblem.of(scenes)
    normal = cap.normal(scenes.device)
    point = problem.evaluate(problem.project_start(normal, normal))
    candidates = cap.fibonacci(15, scenes.tx.max_zenith).to(scenes.device)
    greedy = BestCandidate.greedy(candidates.expand(len(scenes), -1, -1))
    one_step = count_load(device, lambda: problem.gradient_ascent(point, 1, 0.0))
    two_steps = count_load(device, lambda: problem.gradient_ascent(point, 2, 0.0))
    return {
        "An evaluation": count_load(device, lambda: problem.evaluate(point)),
        "A gradient step": Load(
            two_steps.kernels - one_step.kernels, two_steps.waits - one_step.waits
        ),
        "A pass over candidates": count_load(
            device, lambda: problem.coordinate_pass(point, (greedy, greedy))
        ),
        "A Frank-Wolfe pass": count_load(
            device, lambda: problem.coordinate_pass(point, (FrankWolfe, FrankWolfe))
        ),
    }


def load_rows(scenario: ratorch.Scenario) -> list[list[object]]:
    with pretend_cuda() as device:
        scenes = scenario.sample(COUNTED_SCENES).to("cuda")
        loads = count_operations(device, scenes)
        for name, options in SOLVES.items():
            loads[name] = count_load(device, partial(ratorch.solve, scenes, **options))
    return [[name, f"{load.kernels:,}", load.waits] for name, load in loads.items()]


def time_rows(scenario: ratorch.Scenario, batch_sizes: list[int]) -> Iterator[list[object]]:
    """Time both routes from scenes on the GPU to a solution on the GPU."""
    for name in TIMED_SOLVES:
        for size in batch_sizes:
            scenes = scenario.sample(size).to("cuda")
            seconds, capacities = {}, []
            for backend in ("torch", "compiled"):
                solve = partial(ratorch.solve, scenes, backend=backend, **SOLVES[name])
                # The first call compiles kernels and loads libraries, so it is not timed.
                solution, _ = timed(solve)
                seconds[backend] = min(timed(solve)[1] for _ in range(REPEATS))
                capacities.append(f"{solution.capacity.mean():.2f}")
            milliseconds = [rounded(1e3 * total / size) for total in seconds.values()]
            yield [name, size, *milliseconds, min(seconds, key=seconds.get), " / ".join(capacities)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenario", default="narrow", help="a scenario of links to sample")
    parser.add_argument("--batch-sizes", type=int, nargs="+", default=[1, 16, 256, 4096])
    arguments = parser.parse_args()
    scenario = ratorch.Scenario.load(arguments.scenario)

    # The real device goes first, so that no cache holds a tensor of the pretend one.
    if torch.cuda.is_available():
        print(f"{torch.cuda.get_device_name()}, and {torch.get_num_threads()} threads on the host")
        header = [
            "Solve",
            "Scenes",
            "`torch` on the GPU [ms a scene]",
            "`compiled` on the host [ms a scene]",
        ]
        print_table(
            [*header, "Faster", "Mean capacities [bit/s/Hz]"],
            time_rows(scenario, arguments.batch_sizes),
        )
    else:
        print("There is no CUDA device, so nothing is timed.")
    print_table(["Work", "Kernels", "Host waits"], load_rows(scenario))


if __name__ == "__main__":
    main()
