"""Every cell of the manual's table of what composes."""

from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

import ratorch
from tests.helpers import scenario

BOOK = ratorch.Codebook.fibonacci(24)
TINY = {"tx.shape": [1, 2], "rx.shape": [1, 2], "scatterers.count": 2}


class Lobe(torch.nn.Module):
    def forward(self, cosines):
        return (4 * cosines - 3).exp()


def energy(h):
    return h.abs().square().flatten(1).sum(1).log1p()


class Case(NamedTuple):
    name: str
    keys: dict
    goal: dict
    scenes: ratorch.Scenes

    @property
    def scenario(self):
        return scenario(self.name, self.keys)

    def solved(self, scenes=None, **options):
        """The solution, after checking that it gains over antennas that stay upright."""
        scenes, options = self.scenes if scenes is None else scenes, self.make_objective | options
        solution = ratorch.solve(scenes, max_iterations=1, **options)
        fixed = ratorch.solve(scenes, **options | {"rotate": "none", "init": "upright"})
        assert worth(solution).sum() > worth(fixed).sum()
        return solution


def worth(solution):
    return solution.capacity if solution.objective is None else solution.objective


CELL = {"tx.shape": [1, 2], "users.count": 2}
PROBLEMS = {
    "Scatterers": ("directive", TINY, {}),
    "Traced paths": ("cells-air", {"tx.shape": [1, 2], "users": None}, {}),
    "Directional pattern": ("directive", TINY | {"tx.pattern": "tr38901"}, {}),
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
    "Your own pattern module": ("directive", TINY, {}),
    "Your own objective": ("directive", TINY, {"objective": energy}),
}


@cache
def case(problem):
    name, keys, goal = PROBLEMS[problem]
    scenes = scenario(name, keys).scenes_from(count=2)[:2]
    if "pattern module" in problem:
        scenes = scenes.replace(tx=scenes.tx.replace(pattern=Lobe()))
    return Case(name, keys, goal, scenes)


def compiled(own, folder):
    solution = ratorch.solve(own.scenes, backend="compiled", max_iterations=0, **own.make_objective)
    return solution.settings["backend"]


def codebook(own, folder):
    found = own.solved(codebook=BOOK).tx @ BOOK.entries(own.scenes.tx.max_zenith).T
    assert (found.amax(-1) > 1 - 1e-12).all()


def group(own, folder):
    many = ratorch.realisations(own.scenes, 2, users=own.make_objective.get("users", 1))
    tx = own.solved(many, group=2).tx
    assert tx[0].equal(tx[1])


def users(own, folder):
    tx = own.solved(users=2).tx
    assert tx[0].equal(tx[1])


def linked(own, folder):
    tx = own.solved(own.scenes.replace(tx=own.scenes.tx.replace(linked="all"))).tx
    assert tx[:, 0].equal(tx[:, 1])


def layer(own, folder):
    power = own.scenes.power.clone().requires_grad_()
    optimum = ratorch.OptimalCapacity(max_iterations=1, **own.make_objective)
    optimum(own.scenes.replace(power=power)).sum().backward()
    assert 0 < power.grad < torch.inf


def files(own, folder):
    solution = ratorch.solve(own.scenes, init="spread", max_iterations=0, **own.make_objective)
    for name in ("a.npz", "a.mat", "a.csv"):
        ratorch.save_solution(folder / name, solution, own.scenes)
        start = ratorch.load_boresights(folder / name)
        again = ratorch.solve(own.scenes, init=start, max_iterations=0, **own.make_objective)
        torch.testing.assert_close(worth(again), worth(solution), atol=1e-3, rtol=0)
    torch.testing.assert_close(worth(ratorch.load_solution(folder / "a.npz")), worth(solution))


def sweep(own, folder):
    plot = {"name": "power", "vary": "power_dbm", "values": [10]}
    schemes = ["foa", {"use": "auto", "options": {"max_iterations": 1}}]
    study = ratorch.Study(scenario=own.name, set=own.keys, count=1, schemes=schemes, plots=[plot])
    fixed, turned = ratorch.sweep(study, folder)
    assert turned["capacity_mean"] > fixed["capacity_mean"]


def compare(own, folder):
    if "users" in own.make_objective:
        from ratorch.cli import app

        app(["compare", own.name, "--out", str(folder)], standalone_mode=False)
    summary = ratorch.compare(own.scenes, max_iterations=1).summary()
    assert {"upright", "learned"} <= summary.keys()


def label(own, folder):
    dataset = ratorch.label(own.scenario, folder, count=2, starts=1, max_iterations=1)
    assert (dataset.capacity > 0).all()


def bound(own, folder, **options):
    scenes = own.scenes[: own.make_objective.get("users", 1)]
    found = ratorch.upper_bound(scenes, **own.make_objective, **options)
    assert (found >= worth(own.solved(scenes, **options))).all()


USES = {
    "compiled": compiled,
    "`ao`": lambda own, _: own.solved(method="ao"),
    "`sepm`": lambda own, _: own.solved(method="sepm"),
    "`thorough`": lambda own, _: own.solved(effort="thorough"),
    "`codebook`": codebook,
    "`group`": group,
    "`learned`": lambda own, _: own.solved(init="learned"),
    "with `users`": users,
    "with `linked`": linked,
    "with a function": lambda own, _: own.solved(objective=energy),
    "`OptimalCapacity`": layer,
    "result files": files,
    "`sweep`": sweep,
    "`compare`": compare,
    "`label`": label,
    "`upper_bound`": bound,
    "bound with `codebook`": lambda own, folder: bound(own, folder, codebook=BOOK),
}


def table():
    text = (Path(__file__).parent.parent / "docs/combinations.md").read_text()
    lines = text[text.index("| Use") :].split("\n\n")[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    assert (header[1:], [row[0] for row in rows]) == ([*PROBLEMS], [*USES])
    cells = ((name, row[0], row[1 + place]) for place, name in enumerate(PROBLEMS) for row in rows)
    return [cell for cell in cells if cell[2] != "P"]


@pytest.mark.parametrize(("problem", "use", "entry"), table())
def test_cell(problem, use, entry, tmp_path):
    expected = {
        "yes": nullcontext(),
        "T": pytest.warns(ratorch.InputWarning, match="no compiled kernels"),
        "B": pytest.raises(ratorch.InputError, match="bound"),
        "L": pytest.raises(ratorch.InputError, match="link"),
    }
    with expected[entry]:
        result = USES[use](case(problem), tmp_path)
    if use == "compiled":
        assert result == ("torch" if entry == "T" else "compiled")
