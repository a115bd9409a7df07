"""Speed and capacity of ratorch, the NumPy baseline, SciPy and Geoopt, in one run.

python -m benchmarks.solvers [--sets paper narrow] [--threads 1] [--device cpu] [--no-peers]
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import torch
from threadpoolctl import threadpool_limits

import ratorch
from benchmarks import baseline, peers, sets
from benchmarks.report import print_table, rounded, timed
from ratorch.plotting.style import figure

BATCH = 1024
# Scenes for the solvers that take one at a time.
SERIAL = 32
ROUNDS = 3
ADAM_STEPS = {"paper": (3, 4, 6)}
PLAIN_ADAM_STEPS = (10, 20, 40)
OTHER_ADAM_STEPS = (25, 100)
NOT_PLOTTED = ("one scene a call", "on torch")


class Case(NamedTuple):
    solver: str
    setting: str
    work: Callable[[ratorch.Scenes], torch.Tensor]
    count: int = BATCH
    rounds: int = 1


class Row(NamedTuple):
    solver: str
    setting: str
    seconds: float  # for one scene
    share: float  # of the best known mean capacity


def run_baseline(scenes: ratorch.Scenes) -> torch.Tensor:
    return torch.tensor([baseline.alternate(sets.baseline_link(s))[2][-1] for s in scenes])


def solve_batch(scenes: ratorch.Scenes, **options: str) -> torch.Tensor:
    return ratorch.solve(scenes, **options).capacity


def solve_one_by_one(scenes: ratorch.Scenes) -> torch.Tensor:
    return torch.cat([solve_batch(scene) for scene in scenes])


def ratorch_cases(name: str, size: int) -> Iterator[Case]:
    yield Case("NumPy baseline", "", run_baseline, SERIAL, ROUNDS)
    yield Case("ratorch default", "", solve_batch, rounds=ROUNDS)
    yield Case("ratorch default", "thorough", partial(solve_batch, effort="thorough"), size)
    yield Case("ratorch default", "on torch", partial(solve_batch, backend="torch"), min(size, 64))
    yield Case("ratorch ao", "", partial(solve_batch, method="ao"), rounds=ROUNDS)
    if name == "paper":
        yield Case("ratorch default", "one scene a call", solve_one_by_one, SERIAL, ROUNDS)


def peer_cases(name: str) -> Iterator[Case]:
    quick = ROUNDS if name == "paper" else 1
    # Traced sets have no sampler, so the peers are tuned on synthetic streets.
    sources = (source.synthetic for source in ratorch.Recipe.load("default").validation)
    traced = next(source for source in sources if source and source.kind == "city")
    source = ratorch.Scenario.load(name) if name == sets.SCENARIOS[name] else traced
    tuning = source.sample(16, seed=10**6)
    setting = peers.tuned_lbfgs(tuning[:6])
    yield Case("SciPy L-BFGS-B", f"from {setting['init']}", partial(peers.lbfgs, **setting), SERIAL)
    budgets = {"Geoopt Adam, fully tuned": ADAM_STEPS.get(name, OTHER_ADAM_STEPS)}
    if name == "paper":
        budgets["Geoopt Adam, rate tuned"] = PLAIN_ADAM_STEPS
    for solver, counts in budgets.items():
        for steps in counts:
            setting = peers.tuned_adam(tuning, steps, plain="fully" not in solver)
            work = partial(peers.adam, steps=steps, **setting)
            yield Case(solver, f"{steps} steps from {setting['init']}", work, rounds=quick)


def measure(name: str, device: str, with_peers: bool) -> list[Row]:
    """Time the cases in turn, several times over, so that a busy moment favours none."""
    scenes, expected = sets.load(name)
    best = torch.from_numpy(expected["best_capacity"])
    listed = [*ratorch_cases(name, len(scenes)), *(peer_cases(name) if with_peers else ())]
    rows: dict[int, Row] = {}
    for round_, (index, case) in product(range(ROUNDS), enumerate(listed)):
        if round_ < case.rounds:
            chosen = torch.arange(case.count) % len(scenes)
            on_host = case.solver.startswith(("NumPy", "SciPy"))
            batch = scenes[chosen].to("cpu" if on_host else device)
            case.work(batch[: 1 if on_host else 64])
            capacity, seconds = timed(partial(case.work, batch))
            share = (capacity.cpu().mean() / best[chosen].mean()).item()
            row = Row(case.solver, case.setting, seconds / case.count, share)
            rows[index] = min(row, rows.get(index, row))
    # The baseline is timed on a part of the set; its capacities on the whole set are on file.
    rows[0] = rows[0]._replace(share=expected["ao_capacity"].mean() / best.mean().item())
    return list(rows.values())


def draw(results: dict[str, list[Row]], path: Path) -> None:
    with figure(path, size=(1 + 2.4 * len(results), 3.3)) as canvas:
        grid = canvas.subplots(1, len(results), squeeze=False)[0]
        for axes, (name, rows) in zip(grid, results.items(), strict=True):
            for solver in dict.fromkeys(row.solver for row in rows):
                shown = [
                    row for row in rows if row.solver == solver and row.setting not in NOT_PLOTTED
                ]
                axes.plot(
                    [1e3 * r.seconds for r in shown], [100 * r.share for r in shown], label=solver
                )
            axes.set(xscale="log", title=name, xlabel="Time for a scene (ms)")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")
            axes.ticklabel_format(axis="y", useOffset=False)
        grid[0].set_ylabel("Capacity (% of best known)")
        canvas.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=list(sets.SCENARIOS), choices=sets.SCENARIOS)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--plot", type=Path, default=Path("runs/benchmark.png"))
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    results = {}
    with threadpool_limits(arguments.threads):
        for name in arguments.sets:
            rows = results[name] = measure(name, arguments.device, not arguments.no_peers)
            print_table(
                (f"`{name}`", "Of best known", "ms a scene", "Speed over baseline"),
                (
                    (
                        ", ".join(filter(None, (row.solver, row.setting))),
                        f"{row.share:.3%}",
                        rounded(1e3 * row.seconds),
                        f"{rounded(rows[0].seconds / row.seconds)}x",
                    )
                    for row in rows
                ),
            )
    draw(results, arguments.plot)


if __name__ == "__main__":
    main()
