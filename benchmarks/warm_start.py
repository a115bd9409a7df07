"""Measures the shipped networks as starts of AO, on one thread, with their own time counted.

python -m benchmarks.warm_start [SECTION ...]

speed: learned-fast and one AO iteration, against AO from upright and from spread.
sizes: the same against the array size, as a table and a figure.
quality: both networks and the annealed start, on every benchmark set.
unseen: set-ups that the trainings left out.
kernels: the load on a GPU, counted on the pretend CUDA device.
rounding: how far a start depends on the batch and on the precision.
teacher: the quality of the labels.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import torch
from torch import Tensor

import ratorch
from benchmarks import sets
from benchmarks.report import print_table, rounded
from ratorch.plotting.style import figure
from tests.pretend_cuda import pretend_cuda

Solver = Callable[[ratorch.Scenes], ratorch.Solution]

FIGURE = Path("runs/warm-start/time-against-size.png")
FRESH_SEED = 10**6
TOLERANCE = 1e-3
# The side of both square arrays, and how many scenes to solve.
SIZES = {2: 256, 4: 256, 8: 48, 12: 16, 16: 12}
# Transmit shape, receive shape, scatterers and directivity.
UNSEEN = [
    ([3, 5], [3, 5], 5, 6),
    ([5, 5], [5, 5], 9, 10),
    ([2, 7], [5, 5], 7, 20),
    ([3, 5], [2, 7], 20, 10),
    ([8, 8], [8, 8], 9, 6),
]
FAST, UPRIGHT, DEFAULT = "learned-fast + one AO iteration", "AO from upright", "Default solver"
SOLVERS: dict[str, Solver] = {
    UPRIGHT: partial(ratorch.solve, method="ao", init="upright", tolerance=TOLERANCE),
    FAST: partial(ratorch.solve, method="ao", init="learned-fast", max_iterations=1),
    DEFAULT: ratorch.solve,
}


class Measurement(NamedTuple):
    capacity: float  # the mean [bit/s/Hz]
    milliseconds: float  # of CPU time for each scene


def measure(solvers: dict[str, Solver], scenes: ratorch.Scenes) -> dict[str, Measurement]:
    """Run the solvers in turn, and keep each one's least time. Long runs are made only once."""
    for solver in solvers.values():
        solver(scenes[:1])
    results: dict[str, Measurement] = {}
    spent = dict.fromkeys(solvers, 0.0)
    for _ in range(3):
        for name, solver in solvers.items():
            if spent[name] > 2:
                continue
            began = time.process_time()
            capacity = solver(scenes).capacity.mean().item()
            seconds = time.process_time() - began
            spent[name] += seconds
            result = Measurement(capacity, 1e3 * seconds / len(scenes))
            results[name] = min(results.get(name, result), result, key=lambda run: run.milliseconds)
    return results


def spread_at_equal_time(scenes: ratorch.Scenes, milliseconds: float) -> tuple[int, Measurement]:
    """Run AO from spread for the fewest iterations that take at least ``milliseconds``."""
    last_capacity = None
    for iterations in count(1):
        solver = partial(
            ratorch.solve,
            method="ao",
            init="spread",
            max_iterations=iterations,
            tolerance=TOLERANCE,
        )
        result = measure({"spread": solver}, scenes)["spread"]
        if result.milliseconds >= milliseconds or result.capacity == last_capacity:
            break
        last_capacity = result.capacity
    return iterations, result


def narrow_scenes(side: int) -> ratorch.Scenes:
    """Sample the scenario ``narrow`` with ``side`` x ``side`` antennas at both ends."""
    shapes = {"tx.shape": [side, side], "rx.shape": [side, side]}
    return ratorch.Scenario.load("narrow").with_values(shapes).sample(SIZES[side], FRESH_SEED)


def speed() -> None:
    def rows() -> Iterator[list[str]]:
        for name in sets.SCENARIOS:
            scenes, expected = sets.load(name)
            results, best = measure(SOLVERS, scenes), expected["best_capacity"].mean()
            iterations, spread = spread_at_equal_time(scenes, results[FAST].milliseconds)
            spread_cell = f"{spread.capacity / best:.2%} ({iterations} it.)"
            yield [f"`{name}`", *comparison_cells(results, best), spread_cell]

    print_table(("Set", *COMPARISON_HEADER, "AO from spread, at equal time"), rows())


def sizes() -> None:
    by_count: dict[int, dict[str, Measurement]] = {}

    def rows() -> Iterator[list[str]]:
        for side in SIZES:
            scenes = narrow_scenes(side)
            results = by_count[side**2] = measure(SOLVERS, scenes)
            reference = results[DEFAULT].capacity
            iterations, spread = spread_at_equal_time(scenes, results[FAST].milliseconds)
            spread_cell = f"{spread.capacity / reference:.2%} ({iterations} it.)"
            yield [str(side**2), *comparison_cells(results, reference), spread_cell]

    print_table(("Antennas a side", *COMPARISON_HEADER, "AO from spread, at equal time"), rows())
    plot_sizes(by_count)
    print(f"\nWrote {FIGURE}")


COMPARISON_HEADER = (FAST, "Its time over upright AO's", UPRIGHT, "Its ms", DEFAULT, "Its time")


def comparison_cells(results: dict[str, Measurement], reference: float) -> list[str]:
    """Give the capacities as shares of ``reference``, and the times relative to upright AO's."""
    fast, upright, default = results[FAST], results[UPRIGHT], results[DEFAULT]
    return [
        f"{fast.capacity / reference:.2%}",
        rounded(fast.milliseconds / upright.milliseconds),
        f"{upright.capacity / reference:.2%}",
        rounded(upright.milliseconds),
        f"{default.capacity / reference:.2%}",
        rounded(default.milliseconds / upright.milliseconds),
    ]


def plot_sizes(by_count: dict[int, dict[str, Measurement]]) -> None:
    counts = list(by_count)
    with figure(FIGURE, size=(7.0, 3.2)) as canvas:
        time_axes, capacity_axes = canvas.subplots(1, 2)
        for name in SOLVERS:
            runs = [(results[name], results[DEFAULT]) for results in by_count.values()]
            time_axes.loglog(counts, [run.milliseconds for run, _ in runs], label=name)
            shares = [100 * run.capacity / default.capacity for run, default in runs]
            capacity_axes.semilogx(counts, shares)
        time_axes.set_ylabel("Time for each scene (ms)")
        capacity_axes.set_ylabel("Capacity (% of the default solver's)")
        for axes in (time_axes, capacity_axes):
            axes.set_xlabel("Antennas at each end")
            axes.set_xticks(counts, map(str, counts))
            axes.minorticks_off()
            axes.yaxis.set_major_formatter("{x:g}")
        canvas.legend(loc="outside upper center", ncols=3)


def shares_by_stage(name: str, init: str | ratorch.Network, **limits: int) -> Tensor:
    """Return the shares of the best known at the start, after one AO iteration and at AO's end.

    For ``wide``, these are means over its set-ups.
    """
    if name == "wide":
        set_ups = [(set_up.scenes, set_up.best) for set_up in sets.load_wide()]
    else:
        scenes, expected = sets.load(name)
        set_ups = [(scenes, expected["best_capacity"])]
    shares = []
    for scenes, best in set_ups:
        means = ratorch.solve(scenes, "ao", init, history=True, **limits).history.mean(0)
        shares.append(means[[0, min(1, len(means) - 1), -1]] / best.mean())
    return torch.stack(shares).mean(0)


def quality() -> None:
    names = (*sets.SCENARIOS, "wide")

    def rows() -> Iterator[list[str]]:
        for init in ("learned-fast", "learned"):
            by_set = torch.stack([shares_by_stage(name, init) for name in names], 1)
            for stage, shares in zip(("alone", "+ one AO iteration", "+ AO"), by_set, strict=True):
                yield [f"`{init}` {stage}", *(f"{share:.2%}" for share in shares)]
        network = ratorch.load_network("learned-fast")
        network.draws = 8
        with_draws = (f"{shares_by_stage(name, network)[-1]:.2%}" for name in names)
        yield ["`learned-fast`, eight draws + AO", *with_draws]
        for init in ("upright", "spread"):
            yield [f"`{init}` + AO", *(f"{shares_by_stage(name, init)[-1]:.2%}" for name in names)]
        annealed = [shares_by_stage(name, "annealed", max_iterations=0)[0] for name in names]
        yield ["`annealed` alone", *(f"{share:.2%}" for share in annealed)]

    print_table(("Start", *(f"`{name}`" for name in names)), rows())


def unseen() -> None:
    def rows() -> Iterator[list[str]]:
        for tx, rx, scatterers, directivity in UNSEEN:
            changes = {"tx.shape": tx, "rx.shape": rx, "scatterers.count": scatterers}
            changes |= {"tx.directivity": directivity, "rx.directivity": directivity}
            scenes = ratorch.Scenario.load("narrow").with_values(changes).sample(48, FRESH_SEED)
            solutions = [
                SOLVERS[FAST](scenes),
                ratorch.solve(scenes, "ao", "learned", max_iterations=1),
                SOLVERS[UPRIGHT](scenes),
            ]
            reference = ratorch.solve(scenes).capacity.mean()
            shares = [f"{solution.capacity.mean() / reference:.1%}" for solution in solutions]
            yield ["{}x{}, {}x{}".format(*tx, *rx), str(scatterers), str(directivity), *shares]

    header = ("Arrays", "Scatterers", "p", FAST, "learned + one AO iteration", UPRIGHT)
    print_table(header, rows())


def kernels() -> None:
    scenes, expected = sets.load("narrow")

    def count_kernels(method: str, init: str, iterations: int) -> int:
        with pretend_cuda() as device:
            on_device = scenes[:4].to("cuda")
            # The first solve also copies the network to the device.
            for _ in range(2):
                device.reset()
                ratorch.solve(on_device, method, init, max_iterations=iterations, tolerance=0)
            return device.kernels.total()

    ao_iteration = count_kernels("ao", "upright", 2) - count_kernels("ao", "upright", 1)
    start = count_kernels("auto", "learned-fast", 0) - count_kernels("auto", "upright", 0)
    solution = ratorch.solve(scenes, init="learned-fast", max_iterations=1, backend="torch")
    share = solution.capacity.mean() / expected["best_capacity"].mean()
    whole_solve = count_kernels("auto", "learned-fast", 1)
    rows = [
        ("One AO iteration", ao_iteration, ""),
        ("`learned-fast`", start, ""),
        ("A solve from it, with one iteration of the default method", whole_solve, f"{share:.2%}"),
    ]
    print_table(("On `narrow`", "Kernels", "Share of the best known"), rows)


def rounding() -> None:
    scenes = sets.load("narrow")[0][:64]
    longer = ratorch.Scenario.load("narrow").with_values({"scatterers.count": 20}).sample(1)

    def start(batch: ratorch.Scenes, **options: int) -> Tensor:
        solution = ratorch.solve(batch, init="learned-fast", max_iterations=0, **options)
        return torch.cat([solution.tx, solution.rx], 1)[: len(scenes)].double()

    variants = {
        "One scene at a time": start(scenes, chunk_size=1),
        "Padded to 20 scatterers": start(ratorch.Scenes.cat([scenes, longer])),
        "Float32 scenes": start(scenes.to(torch.float32)),
    }
    with torch.autocast("cpu"):
        variants["Under autocast"] = start(scenes)
    reference = start(scenes)
    rows = [
        (name, f"{(boresights - reference).norm(dim=-1).max():.0e}")
        for name, boresights in variants.items()
    ]
    print_table(("`learned-fast`", "Largest change of a boresight (rad)"), rows)


def teacher() -> None:
    def share(name: str, starts: int) -> str:
        scenario = ratorch.Scenario.load(sets.SCENARIOS[name])
        source = name if name == "canyon" else sets.FOLDER / f"{name}.npz"
        with TemporaryDirectory() as folder:
            labels = ratorch.label(scenario, folder, source=source, starts=starts)
        return f"{labels.capacity.mean() / sets.load(name)[1]['best_capacity'].mean():.2%}"

    rows = ([starts, *(share(name, starts) for name in sets.SCENARIOS)] for starts in (1, 4))
    print_table(("`--starts`", *(f"`{name}`" for name in sets.SCENARIOS)), rows)


SECTIONS = {
    section.__name__: section
    for section in (speed, sizes, quality, unseen, kernels, rounding, teacher)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="by default, all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    torch.set_num_threads(1)
    for section_name in chosen:
        SECTIONS[section_name]()
