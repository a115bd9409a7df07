"""Every use of every kind of problem, as the manual's table of what works together says."""

from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

import ratorch
from ratorch.solvers.solution import objective_values
from tests.helpers import scenario

CODEBOOK = ratorch.Codebook.fibonacci(24)
TINY = {"tx.shape": [1, 2], "rx.shape": [1, 2], "scatterers.count": 2}


class Lobe(torch.nn.Module):
    def forward(self, cosines):
        return (4 * cosines - 3).exp()


class SquintedLobe(ratorch.DirectionalPattern):
    def forward(self, directions):
        return (4 * directions[..., 2] + directions[..., 0] - 3).exp()


def energy(h):
    return h.abs().square().flatten(1).sum(1).log1p()


class Case(NamedTuple):
    name: str
    keys: dict
    arguments: dict
    scenes: ratorch.Scenes

    @property
    def end(self):
        """The name of the end that has the base station."""
        return "rx" if self.arguments.get("direction") == "uplink" else "tx"

    @property
    def scenario(self):
        return scenario(self.name, self.keys)

    def solve(self, scenes=None, **options):
        """Solve, and check that the result is better than antennas that stay upright."""
        scenes = self.scenes if scenes is None else scenes
        options = self.arguments | options
        solution = ratorch.solve(scenes, max_iterations=1, **options)
        fixed = ratorch.solve(scenes, **options | {"rotate": "none", "init": "upright"})
        assert objective_values(solution).sum() > objective_values(fixed).sum()
        return solution


CELL = {"tx.shape": [1, 2], "users.count": 2}
PROBLEMS = {
    "Scatterers": ("directive", TINY, {}),
    "Traced paths": ("cells-air", {"tx.shape": [1, 2], "users": None}, {}),
    "Built-in or tabulated directional pattern": (
        "directive",
        TINY | {"tx.pattern": "tr38901"},
        {},
    ),
    "Polarisation and roll": (
        "directive",
        TINY | {"tx.polarisation": "cross", "rx.polarisation": "V", "tx.roll": True},
        {},
    ),
    "Linked antennas": ("directive", TINY | {"tx.linked": "all"}, {}),
    "Cell of fixed, single antennas": ("cells", CELL, {"users": 2}),
    "Cell of larger, turning users": (
        "cells",
        CELL
        | {
            "rx.shape": [1, 2],
            "rx.pattern": "cosine",
            "rx.max_zenith_deg": 60,
            "rx.look_at": [0, 0, 0],
        },
        {"users": 2},
    ),
    "Your symmetric pattern module": ("directive", TINY, {}),
    "Your `DirectionalPattern`": ("directive", TINY, {}),
    "Power control": (
        "cells",
        CELL | {"users.direction": "uplink", "users.power_control": True},
        {"users": 2, "direction": "uplink", "power_control": True},
    ),
    "Several stations": ("cell-free", CELL, {"users": 2, "stations": 3}),
    "Your objective": ("directive", TINY, {"objective": energy}),
}
PATTERN_MODULES = {"Your symmetric pattern module": Lobe, "Your `DirectionalPattern`": SquintedLobe}


@cache
def make_case(problem):
    name, keys, arguments = PROBLEMS[problem]
    setup = scenario(name, keys)
    config = setup.task
    scenes = config.orient(setup.scenes_from(count=2)[: max(config.links, 2)])
    if problem in PATTERN_MODULES:
        scenes = scenes.replace(tx=scenes.tx.replace(pattern=PATTERN_MODULES[problem]()))
    return Case(name, keys, arguments, scenes)


def check_compiled(case, folder):
    solution = ratorch.solve(case.scenes, backend="compiled", max_iterations=0, **case.arguments)
    return solution.settings["backend"]


def check_codebook(case, folder):
    entries = CODEBOOK.entries(getattr(case.scenes, case.end).max_zenith)
    found = getattr(case.solve(codebook=CODEBOOK), case.end) @ entries.T
    assert (found.amax(-1) > 1 - 1e-12).all()


def check_group(case, folder):
    members = {name: case.arguments.get(name, 1) for name in ("users", "stations")}
    many = ratorch.realisations(case.scenes, 2, **members)
    boresights = getattr(case.solve(many, group=2), case.end)
    assert boresights[0].equal(boresights[members["users"] * members["stations"]])


def check_users(case, folder):
    boresights = getattr(case.solve(users=2), case.end)
    assert boresights[0].equal(boresights[1])


def check_linked(case, folder):
    panel = getattr(case.scenes, case.end).replace(linked="all")
    boresights = getattr(case.solve(case.scenes.replace(**{case.end: panel})), case.end)
    assert boresights[:, 0].equal(boresights[:, 1])


def check_layer(case, folder):
    """Compare the gradient in the power with a finite difference at the same boresights."""
    power, options = (
        case.scenes.power.clone().requires_grad_(),
        case.arguments | {"max_iterations": 1},
    )
    values = ratorch.OptimalCapacity(**options)(case.scenes.replace(power=power))
    values.sum().backward()
    design = ratorch.solve(case.scenes, tolerance=1e-6, **options)
    lower, higher = (
        ratorch.evaluate(case.scenes.replace(power=factor * power.detach()), design, adapt=True)
        for factor in (0.99, 1.01)
    )
    field = "objective" if callable(options.get("objective")) else "capacity"
    slope = (getattr(higher, field) - getattr(lower, field)).sum() / 0.02
    assert float(power.grad * power.detach()) == pytest.approx(float(slope), rel=0.03)


def check_files(case, folder):
    solution = ratorch.solve(case.scenes, init="spread", max_iterations=0, **case.arguments)
    for name in ("a.npz", "a.mat", "a.csv"):
        ratorch.save_solution(folder / name, solution, case.scenes)
        start = ratorch.load_boresights(folder / name)
        again = ratorch.solve(case.scenes, init=start, max_iterations=0, **case.arguments)
        torch.testing.assert_close(
            objective_values(again), objective_values(solution), atol=1e-3, rtol=0
        )
    torch.testing.assert_close(
        objective_values(ratorch.load_solution(folder / "a.npz")), objective_values(solution)
    )


def check_sweep(case, folder):
    plot = {"name": "power", "vary": "power_dbm", "values": [10]}
    schemes = ["foa", {"use": "auto", "options": {"max_iterations": 1}}]
    keys = {"set": case.keys, "objective": case.arguments.get("objective")}
    study = ratorch.Study(scenario=case.name, count=1, schemes=schemes, plots=[plot], **keys)
    fixed, turned = ratorch.sweep(study, folder)
    assert turned["capacity_mean"] > fixed["capacity_mean"]


def check_compare(case, folder):
    task = ratorch.Task(**case.arguments)
    summary = ratorch.compare(case.scenes, task=task, max_iterations=1).summary()
    expected = case.solve(method="ao", init="spread", tolerance=1e-3)
    assert summary["spread"]["converged"] == pytest.approx(objective_values(expected).mean().item())


def check_label(case, folder):
    task = ratorch.Task(**case.arguments)
    dataset = ratorch.label(case.scenario, folder, count=2, starts=1, max_iterations=1, task=task)
    held = ratorch.solve(
        dataset.scenes,
        init=(dataset.tx, dataset.rx, dataset.tx_roll, dataset.rx_roll),
        rotate="none",
        task=task,
    )
    stored = dataset.capacity if dataset.objective is None else dataset.objective
    torch.testing.assert_close(stored, objective_values(held), atol=1e-2, rtol=0)


def check_bound(case, folder, **options):
    scenes = case.scenes[: case.arguments.get("users", 1)]
    found = ratorch.upper_bound(scenes, **case.arguments, **options)
    assert (found >= objective_values(case.solve(scenes, **options))).all()


ALWAYS_WORK = {
    "ao": lambda case, _: case.solve(method="ao"),
    "thorough": lambda case, _: case.solve(effort="thorough"),
    "codebook": check_codebook,
    "group": check_group,
    "learned": lambda case, _: case.solve(init="learned"),
    "learned-fast": lambda case, _: case.solve(init="learned-fast"),
    "users": check_users,
    "linked": check_linked,
    "function": lambda case, _: case.solve(objective=energy, power_control=False),
    "OptimalCapacity": check_layer,
    "result files": check_files,
}
COLUMNS = {
    "Backend": check_compiled,
    "`sepm`": lambda case, _: case.solve(method="sepm"),
    "`sweep`": check_sweep,
    "`compare`": check_compare,
    "`label`": check_label,
    "`upper_bound`": check_bound,
    "Bound with a codebook": lambda case, folder: check_bound(case, folder, codebook=CODEBOOK),
}


def read_table():
    text = (Path(__file__).parent.parent / "docs/reference/combinations.md").read_text()
    lines = text[text.index("| Problem") :].split("\n\n")[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    assert (header[1:], {row[0] for row in rows}) == ([*COLUMNS], {*PROBLEMS})
    cells = ((row[0], *cell) for row in rows for cell in zip(COLUMNS, row[1:], strict=True))
    return [cell for cell in cells if cell[2] != "-"]


@pytest.mark.parametrize("use", ALWAYS_WORK)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_what_always_works(problem, use, tmp_path):
    ALWAYS_WORK[use](make_case(problem), tmp_path)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(("problem", "use", "entry"), read_table())
def test_an_entry_of_the_table(problem, use, entry, tmp_path):
    expected = {
        "torch": pytest.warns(ratorch.InputWarning, match="no compiled kernels"),
        "no": pytest.raises(ratorch.InputError, match="bound" if "ound" in use else "link"),
    }
    with expected.get(entry, nullcontext()):
        result = COLUMNS[use](make_case(problem), tmp_path)
    if use == "Backend":
        assert result == entry
