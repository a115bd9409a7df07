"""Studies of networks, of power control, and of the user's objective."""

from pathlib import Path

import pytest
import torch

import ratorch
from tests.helpers import scenario

pytestmark = pytest.mark.usefixtures("unrendered")
SMALL = {"tx.shape": [1, 2], "users.count": 2}
PLOTS = [{"name": "power", "vary": "power_dbm", "values": [10]}]
OBJECTIVE_FILE = """
def harvested(h, x):
    return (x.softmax(1) * h.abs().square().sum((2, 3))).log2().amin(1)
"""


def rate_difference(h):
    rates = (1 + h.abs().square().sum((2, 3))).log2()
    return rates[:, 0] - rates[:, 1]


def means(rows):
    return {row["scheme"]: row["capacity_mean"] for row in rows}


def test_every_scheme_is_scored_by_the_objective(tmp_path):
    schemes = ["foa", "auto", "ao", "random", "rigid", "linked", "isotropic"]
    study = ratorch.Study(
        scenario="cells",
        set=SMALL,
        count=2,
        schemes=schemes,
        plots=PLOTS,
        objective=rate_difference,
        objective_label="Rate difference",
    )
    rows = ratorch.sweep(study, tmp_path)
    cells, found = scenario("cells", SMALL | {"power_dbm": 10}), means(rows)
    for name, options in (("foa", {"rotate": "none"}), ("auto", {})):
        expected = cells.solve(2, objective=rate_difference, **options).objective.mean()
        assert found[name] == pytest.approx(float(expected))
    assert all(found["foa"] < found[name] < found["auto"] + 0.1 for name in ("ao", "random"))
    assert "Rate difference" in rows.figures["power"].axes[0].get_ylabel()


def test_a_baseline_gets_its_best_variables(command):
    Path("objectives.py").write_text(OBJECTIVE_FILE)
    Path("study.yaml").write_text(
        f"version: 3\nscenario: cells\nset: {SMALL}\ncount: 2\nschemes: [foa, linked]\n"
        f"objective: objectives:harvested\nvariables: [0, 0]\nplots: {PLOTS}\n"
    )
    command("sweep study.yaml --out run")
    found = means(ratorch.sweep(ratorch.Study.load("study.yaml"), "run"))
    scenes = scenario("cells", SMALL | {"power_dbm": 10}).sample(2)
    upright = torch.tensor([0.0, 0, 1], dtype=torch.float64)
    gains = ratorch.Channel(scenes)(upright, upright).abs().square().sum((1, 2)) * scenes.snr()
    # The best shares give both users the same.
    expected = -gains.view(2, 2).reciprocal().sum(1).log2().mean()
    assert found["foa"] == pytest.approx(float(expected), abs=1e-4)
    assert found["linked"] > found["foa"]


def test_a_changed_objective_is_solved_again(tmp_path):
    def study(objective):
        keys = {"set": SMALL, "count": 1, "schemes": ["foa"], "plots": PLOTS}
        return ratorch.Study(scenario="cells", objective=objective, **keys)

    first = means(ratorch.sweep(study(lambda h: rate_difference(h)), tmp_path))
    second = means(ratorch.sweep(study(lambda h: -rate_difference(h)), tmp_path))
    assert second["foa"] == pytest.approx(-first["foa"])


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("cell-free", {"tx.shape": [1, 2]}),
        ("cell-free", {"tx.shape": [1, 2], "users.serving": [0, 1, 2, 0]}),
        ("cells", SMALL | {"users.direction": "uplink", "users.power_control": True}),
    ],
)
def test_a_study_solves_as_its_scenario_does(name, keys, tmp_path):
    schemes = ["foa", "auto", "linked"]
    study = ratorch.Study(scenario=name, set=keys, count=1, schemes=schemes, plots=PLOTS)
    found = means(ratorch.sweep(study, tmp_path))
    expected = scenario(name, keys | {"power_dbm": 10}).solve(1).objective[0]
    assert found["auto"] == pytest.approx(float(expected))
    assert found["foa"] < found["linked"]
