"""Measures where learning pays: a network alone against the solver, on one thread.

python -m benchmarks.learning [SECTION ...]

shipped: the shipped network for cells, on cells and networks.
tasks: a short training for each task, with the default losses.
losses: shorter ones with the objective's gradient, with the teacher, and with both.

"Of the way" is 0% at the start whose antenna n aims at user n % K, and 100% at the default search.
All scenes are fresh draws, but for those of cells-air and cells-city.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch
import yaml
from torch import Tensor

import ratorch
from benchmarks.report import print_table, rounded
from ratorch.studies.statistics import mean_and_margin
from ratorch.training.task_solver import Scores

FRESH_SEED = 3 * 10**6
LOSSES = {
    "gradient": {"capacity": 1, "teacher": 0},
    "teacher": {"capacity": 0, "teacher": 1},
    "both": {"capacity": 1, "teacher": 1},
}
# The scenario, its station's array, and its number of users.
CELLS = [
    ("cells", [2, 4], 4),
    ("cells", [2, 4], 8),
    ("cells", [2, 4], 12),
    ("cells", [4, 4], 8),
    ("cells", [4, 4], 12),
    ("cells", [3, 5], 9),
    ("cells-air", [2, 4], 4),
    ("cells-city", [4, 4], 4),
    ("cell-free", [2, 2], 4),
    ("cell-free", [2, 2], 8),
]


def least_gain(h: Tensor) -> Tensor:
    """Return the weakest user's channel gain [dB]."""
    return 10 * h.abs().square().sum((2, 3)).amin(1).log10()


class Case(NamedTuple):
    scenario: ratorch.Scenario
    task: ratorch.Task
    steps: int
    count: int = 256
    codebook: Any = None


def cases() -> dict[str, Case]:
    narrow, cells = ratorch.Scenario.load("narrow"), ratorch.Scenario.load("cells")
    noisy = narrow.with_values({"errors": {"position_m": 8, "unknown_phases": True}})
    return {
        "`narrow`": Case(narrow, ratorch.Task(), 900),
        "`narrow`, known to 8 m": Case(noisy, ratorch.Task(), 900, 512),
        "`cells`, least gain": Case(cells, ratorch.Task(4, least_gain), 600),
        "`cells`, `min-power`": Case(cells, ratorch.Task(4, "min-power", sinr_db=10), 600),
        "`cells`, 32 entries": Case(cells, cells.task, 600, 256, ratorch.Codebook.fibonacci(32)),
    }


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """Return a result and its least CPU time [s]. A long run is made only once."""
    times: list[float] = []
    while len(times) < 4 and sum(times) < 1.5:
        began = time.process_time()
        result = run()
        times.append(time.process_time() - began)
    return result, min(times)


def in_turns(scenes: ratorch.Scenes, task: ratorch.Task, **options: Any) -> ratorch.Solution:
    """Score the start that spreads each link by itself; users take turns at the antennas."""
    links = ratorch.solve(scenes, init="spread", max_iterations=0, task=ratorch.Task())
    start = ratorch.UnrolledSteps(0, task=task)(scenes, links.tx, links.rx)
    return ratorch.solve(scenes, init=start, max_iterations=0, task=task, **options)


def share_of_way(found: ratorch.Solution, start: ratorch.Solution, end: ratorch.Solution) -> str:
    value, first, last = (Scores.of(solution).mean() for solution in (found, start, end))
    return f"{(value - first) / (last - first):.0%}"


def shipped() -> None:
    def rows() -> Iterator[list[str]]:
        for name, shape, users in CELLS:
            for direction in ("uplink", "downlink"):
                keys = {"tx.shape": shape, "users.count": users, "users.direction": direction}
                scenario = ratorch.Scenario.load(name).with_values(keys)
                count = 256 if (name, users) == ("cells", 4) else 24 if scenario.stations else 64
                task = scenario.task
                scenes = task.orient(scenario.scenes_from(None, count, FRESH_SEED))
                solve = partial(ratorch.solve, scenes, task=task)
                ratorch.solve(scenes[: task.links], task=task)
                best, search_time = timed(solve)
                fast, fast_time = timed(partial(solve, init="learned-fast", max_iterations=0))
                starts = [solve(init="spread", max_iterations=0), fast]
                starts.append(solve(init="learned", max_iterations=0))
                first = in_turns(scenes, task)
                yield [
                    f"`{name}`, {shape[0] * shape[1]} antennas, {users} users, {direction}",
                    *(f"{Scores.of(end).mean():.2f}" for end in (first, best)),
                    *(share_of_way(start, first, best) for start in starts),
                    rounded(fast_time / search_time),
                ]

    names = ("`spread`", "`learned-fast`", "`learned`", "Time of `learned-fast` over the search's")
    print_table(("Cells", "In turns", "Search", *names), rows())


def train(case: Case, steps: int, losses: dict[str, float]) -> tuple[torch.nn.Module, float]:
    """Train as the recipe quick does, and return the network and the CPU seconds."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "scenario.yaml"
        path.write_text(yaml.safe_dump(case.scenario.record()))
        source = {"scenario": str(path)}
        changes = {"train": [source], "validation": [source], "losses": losses}
        changes |= {"batches_per_epoch": steps // 3, "trainer": {"max_epochs": 3, "logger": False}}
        recipe = ratorch.Recipe.load("quick").with_values(changes)
        began = time.process_time()
        network = ratorch.train(recipe, folder, task=case.task, codebook=case.codebook)
        return network, time.process_time() - began


class Judge:
    """Scores networks against the solver, on fresh scenes of one case."""

    def __init__(self, case: Case) -> None:
        self.case, self.truth = case, case.scenario.sample(case.count, FRESH_SEED)
        self.seen = case.scenario.observe(self.truth)
        self.solve = partial(ratorch.solve, task=case.task, codebook=case.codebook)
        self.solve(self.seen[: case.task.links])
        self.search, self.rival_time = timed(partial(self.solve, self.seen))

    def gain(self, design: ratorch.Solution) -> str:
        """Give the gain on the true scenes over the search of the observed ones."""
        ours, naive = (ratorch.evaluate(self.truth, d, adapt=True) for d in (design, self.search))
        return "{:+.2f} +- {:.2f} bit/s/Hz".format(*mean_and_margin(ours.capacity - naive.capacity))

    def robust(self) -> str:
        """Make the robust search the rival in time, and return its gain."""
        draws = self.case.scenario.realisations(self.seen, 32)
        design, self.rival_time = timed(partial(self.solve, draws, group=32))
        return self.gain(design)

    def score(self, network: torch.nn.Module) -> tuple[str, float]:
        """Return the network's result, and its time over the rival's."""
        found, seconds = timed(partial(self.solve, self.seen, init=network, max_iterations=0))
        if self.case.scenario.errors:
            return self.gain(found), seconds / self.rival_time
        start = in_turns(self.truth, self.case.task, codebook=self.case.codebook)
        return f"{share_of_way(found, start, self.search)} of the way", seconds / self.rival_time


def tasks(chosen: str = "") -> None:
    def rows() -> Iterator[list[str]]:
        for name, case in cases().items():
            if chosen in name:
                judge, (network, seconds) = Judge(case), train(case, case.steps, {})
                rival = f"robust search: {judge.robust()}" if case.scenario.errors else "search"
                result, ratio = judge.score(network)
                yield [name, f"{seconds:.0f}", result, f"1/{1 / ratio:.0f}", rival]

    print_table(("Task", "Training (s)", "Network alone", "Its time over", "The rival"), rows())


def losses(chosen: str = "") -> None:
    def rows() -> Iterator[list[str]]:
        for name, case in cases().items():
            if chosen in name:
                judge = Judge(case)
                trained = (train(case, 300, weights) for weights in LOSSES.values())
                yield [name, *(f"{judge.score(net)[0]} ({time:.0f} s)" for net, time in trained)]

    print_table(("300 steps", *LOSSES), rows())


if __name__ == "__main__":
    torch.set_num_threads(1)
    for section in sys.argv[1:] or ["shipped", "tasks", "losses"]:
        {"shipped": shipped, "tasks": tasks, "losses": losses}[section]()
