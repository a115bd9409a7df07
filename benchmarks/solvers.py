"""Speed and capacity of ratorch, the NumPy baseline, SciPy and Geoopt, in one run.

python -m benchmarks.solvers [--sets paper narrow] [--threads 1] [--device cpu]
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from threadpoolctl import threadpool_limits

import ratorch
from benchmarks import baseline, peers, sets
from benchmarks.report import print_table, timed
from ratorch.figures import figure

BATCH = 1024
# Scenes for the solvers that take one at a time, and for the slow settings of the others.
SERIAL, SLOW = 48, 256
ADAM_STEPS = {"paper": (3, 6, 12, 24)}
OTHER_ADAM_STEPS = (30, 120)


class Row(NamedTuple):
    solver: str
    setting: str
    seconds: float  # for one scene
    share: float  # of the best known mean capacity


def run_baseline(scenes: ratorch.Scenes) -> torch.Tensor:
    return torch.tensor([baseline.alternate(sets.baseline_link(s))[2][-1] for s in scenes])


def measure(name: str, device: str) -> Iterator[Row]:
    scenes, expected = sets.load(name)
    best = torch.from_numpy(expected["best_capacity"])

    def row(solver: str, setting: str, work: Callable, count: int, repeats: int = 1) -> Row:
        rows = torch.arange(count) % len(scenes)
        batch = scenes[rows].to("cpu" if count == SERIAL else device)
        work(batch[:1])
        capacity, seconds = timed(partial(work, batch), repeats)
        return Row(
            solver, setting, seconds / count, (capacity.cpu().mean() / best[rows].mean()).item()
        )

    def ours(**options: str) -> Callable:
        return lambda batch: ratorch.solve(batch, **options).capacity

    # The baseline is timed on a part of the set; its capacities on the whole set are on file.
    published = row("NumPy baseline", "", run_baseline, SERIAL, repeats=2)
    yield published._replace(share=expected["ao_capacity"].mean() / best.mean().item())
    yield row("ratorch default", "", ours(), BATCH, repeats=5 if name == "paper" else 2)
    yield row("ratorch default", "thorough", ours(effort="thorough"), min(SLOW, len(scenes)))
    yield row("ratorch ao", "", ours(method="ao"), BATCH, repeats=2 if name == "paper" else 1)
    if name == "paper":
        single = ours()
        yield row(
            "ratorch default", "one scene a call", lambda b: torch.cat([*map(single, b)]), SERIAL, 3
        )

    # Traced sets have no sampler, so the peers are tuned on synthetic streets.
    traced = ratorch.Recipe.load("default").validation[-1].synthetic
    source = ratorch.Scenario.load(name) if name == sets.SCENARIOS[name] else traced
    tuning = source.sample(16, seed=10**6)
    setting = peers.tuned_lbfgs(tuning[:6])
    yield row("SciPy L-BFGS-B", setting["init"], partial(peers.lbfgs, **setting), SERIAL)
    for steps in ADAM_STEPS.get(name, OTHER_ADAM_STEPS):
        setting = peers.tuned_adam(tuning, steps)
        words = "{} steps from {init}, rate {rate}, momentum {momentum}".format(steps, **setting)
        yield row("Geoopt Adam", words, partial(peers.adam, steps=steps, **setting), BATCH)


def draw(results: dict[str, list[Row]], path: Path) -> None:
    with figure(path, size=(1 + 2.4 * len(results), 3.3)) as canvas:
        grid = canvas.subplots(1, len(results), squeeze=False)[0]
        for axes, (name, rows) in zip(grid, results.items(), strict=True):
            for solver in dict.fromkeys(row.solver for row in rows):
                own = [row for row in rows if row.solver == solver and "a call" not in row.setting]
                axes.plot(
                    [1e3 * r.seconds for r in own], [100 * r.share for r in own], label=solver
                )
            axes.set(xscale="log", title=name, xlabel="Time for a scene (ms)")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")
            axes.ticklabel_format(axis="y", useOffset=False)
        grid[0].set_ylabel("Capacity (% of best known)")
        canvas.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=list(sets.SCENARIOS), choices=sets.SCENARIOS)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--plot", type=Path, default=Path("runs/benchmark.png"))
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    results = {}
    with threadpool_limits(arguments.threads):
        for name in arguments.sets:
            rows = results[name] = list(measure(name, arguments.device))
            print_table(
                (f"`{name}`", "Of best known", "ms a scene", "Speed over baseline"),
                (
                    (
                        ", ".join(filter(None, (row.solver, row.setting))),
                        f"{row.share:.3%}",
                        f"{1e3 * row.seconds:.3g}",
                        f"{rows[0].seconds / row.seconds:.3g}x",
                    )
                    for row in rows
                ),
            )
    draw(results, arguments.plot)


if __name__ == "__main__":
    main()
