"""Studies of a task: its data, its constraints, and quantities to minimise."""

import csv
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import ratorch
from ratorch import InputError, InputWarning, Study, Task, sweep
from ratorch.studies.sweep_points import read_point
from ratorch.variables import Box, Simplex
from tests.helpers import DATA, UPRIGHT, scenario

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
    pytest.mark.usefixtures("unrendered"),
]
LINK = {"tx.shape": [1, 2], "rx.shape": [1, 1]}
CELL = {"tx.shape": [1, 2]}
LEANING = [0.2, 0.2, 1]


def snr(h):
    return h.abs().square().sum((-2, -1))


def leaning(scenes):
    return LEANING, UPRIGHT


def snr_db(scenes, tx=UPRIGHT):
    return 10 * (snr(ratorch.Channel(scenes)(tx, UPRIGHT)) * scenes.snr()).log10().numpy()


def back_off(h, x):
    return x["level_db"]


# The least level of the power that reaches a target is that target less the SNR, up to 0 dB.
LEAST_LEVEL = Task(
    objective=back_off,
    minimise=True,
    variables={"level_db": Box(-100, 0)},
    constraints={"snr": lambda h, x: x["level_db"] + 10 * snr(h).log10() - x["target_db"]},
    data={"target_db": 0},
)


def plot(key, *values):
    return [{"name": "p", "vary": key, "values": list(values)}]


def column(rows, scheme, name):
    return [row[name] for row in rows if row["scheme"] == scheme]


def test_means_are_over_the_scenes_that_all_schemes_solve(tmp_path):
    scenes = scenario("narrow", LINK).sample(6)
    fixed, turned = snr_db(scenes), snr_db(scenes, LEANING)
    targets = [0, float(np.sort(fixed)[1:3].mean()), float(fixed.max() + turned.max()) / 2]
    study = Study(
        scenario="narrow",
        set=LINK,
        count=6,
        task=LEAST_LEVEL,
        objective_label="Level (dBW)",
        schemes=["foa", leaning],
        plots=plot("data.target_db", *targets),
    )
    rows = sweep(study, tmp_path)
    used = [fixed > 0, fixed > targets[1], turned > targets[2]]
    assert (turned > fixed).all()
    assert column(rows, "leaning", "scenes") == [6, 4, used[2].sum()]
    assert column(rows, "foa", "feasible_share") == [1, 4 / 6, 0]
    expected = [(target - turned[rows]).mean() for target, rows in zip(targets, used, strict=True)]
    assert column(rows, "leaning", "capacity_mean") == pytest.approx(expected, abs=0.01)
    gains = [(turned - fixed)[rows].mean() for rows in used[:2]] + [np.nan]
    found = column(rows, "leaning", "gain_over_foa_mean")
    assert found == pytest.approx(gains, abs=0.01, nan_ok=True)

    axes = rows.figures["p"].axes
    labels = ["Level (dBW)", "Gain over FOA (dB)", "Feasible scenes (%)"]
    assert [each.get_ylabel() for each in axes] == labels
    assert list(axes[2].lines[0].get_ydata()) == pytest.approx([100, 400 / 6, 0])
    assert "FOA (both fixed) 0%" in repr(rows)
    assert f"over {used[2].sum()} of 6 scenes" in repr(rows)
    assert sweep(study, tmp_path, progress=lambda *_: pytest.fail("solved again"))


def test_random_keeps_the_draw_that_needs_the_least(tmp_path):
    def found(task, **keys):
        schemes = [{"use": "random", "options": {"draws": 5}}]
        plots = plot("power_dbm", 10)
        study = Study(scenario="narrow", set=LINK, count=2, schemes=schemes, plots=plots, task=task)
        return sweep(study, tmp_path)[0]["capacity_mean"]

    best_snr_db = found(Task(objective=lambda h: 10 * snr(h).log10()))
    assert found(LEAST_LEVEL) == pytest.approx(-best_snr_db, abs=0.01)


def test_the_least_power_is_in_dbm_and_follows_the_target(tmp_path):
    task = Task(users=1, objective="min-power", sinr_db=0)
    keys = {"scenario": "cells", "set": CELL | {"users.count": 1}, "count": 3, "task": task}
    study = Study(**keys, schemes=["foa", "auto"], plots=plot("users.sinr_db", 0, 7))
    rows = sweep(study, tmp_path)
    expected = 20 - snr_db(scenario("cells", keys["set"]).sample(3)).mean()
    assert column(rows, "foa", "capacity_mean") == pytest.approx([expected, expected + 7])
    assert min(column(rows, "auto", "gain_over_foa_mean")) > 1
    axes = rows.figures["p"].axes
    assert (axes[0].get_ylabel(), axes[2].get_xlabel()) == ("Total power (dBm)", "SINR target (dB)")
    assert "at 7: ratorch default" in repr(rows)


def test_the_task_states_the_cells_unless_the_study_changes_them(tmp_path):
    task = Task(users=2, objective="min-rate", direction="uplink")
    for key, value, changes in (("power_dbm", 20, {}), ("users.count", 3, {"users": 3})):
        plots = plot(key, value)
        study = Study(scenario="cells", count=2, task=task, schemes=["foa"], plots=plots)
        (row,) = sweep(study.with_values({"seed": 1}), tmp_path)
        solution = scenario("cells").solve(2, 1, task=task.replace(**changes), rotate="none")
        assert row["capacity_mean"] == pytest.approx(solution.objective.mean().item())


def test_a_function_gives_each_scenario_its_task(tmp_path):
    def time_sharing(setup):
        return setup.task.replace(
            objective=lambda h, x: (x["shares"] * snr(h)).log().sum(1),
            variables={"shares": Simplex(setup.users.count)},
        )

    plots = plot("users.count", 2, 3)
    rows = sweep(
        Study(scenario="cells", count=2, task=time_sharing, schemes=["foa"], plots=plots), tmp_path
    )
    for row, users in zip(rows, (2, 3), strict=True):
        gains = 10 ** (snr_db(scenario("cells", {"users.count": users}).sample(2)) / 10)
        assert row["capacity_mean"] == pytest.approx(np.log(gains / users).sum() / 2, abs=1e-3)


def test_an_algorithm_may_take_the_task(tmp_path):
    seen = []

    def mine(scenes, task, data):
        seen.append((task.minimise, data))
        return UPRIGHT, UPRIGHT

    plots = plot("data.target_db", 3)
    keys = {"set": LINK, "count": 1, "task": LEAST_LEVEL, "plots": plots}
    sweep(Study(scenario="narrow", schemes=[mine], **keys), tmp_path)
    assert seen == [(True, {"target_db": 3})]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"task": Task(users=4, group=2)}, "group=2"),
        ({"task": Task(users=4, stations=2)}, "2 stations and 4 users, but the scenario has"),
        ({"task": lambda setup: None}, "must be a Task"),
        ({"task": 3}, "task must be a Task"),
        ({"task": "math:pi"}, "no Task 'pi'"),
        ({"task": Task(users=4), "objective": snr}, "only one of task and objective"),
        ({"plots": plot("data.x", 1)}, "no task with data"),
        ({"task": LEAST_LEVEL, "set": {"users.count": 1, "data.target": 1}}, "mean 'target_db'"),
        (
            {
                "set": {"users.sinr_db": 0},
                "plots": plot("users.objective", "min-power", "min-rate"),
            },
            "one axis cannot show",
        ),
        (
            {"task": Task(users=4, objective="min-power", sinr_db=0), "schemes": ["zf"]},
            "does not go with min-power",
        ),
    ],
)
def test_bad_tasks_are_named_before_any_work(keys, message, tmp_path):
    usual = {"scenario": "cells", "count": 2, "schemes": ["foa"], "plots": plot("power_dbm", 0)}
    with pytest.raises(InputError, match=message), warnings.catch_warnings(action="ignore"):
        sweep(Study(**usual | keys), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_task_of_single_links_on_cells_gets_a_warning():
    study = Study(scenario="cells", task=LEAST_LEVEL, plots=plot("power_dbm", 0))
    with pytest.warns(InputWarning, match="cells of 4 become single links"):
        study.scenarios(study.plots[0])


def test_the_stored_study_of_version_4_its_point_and_its_table(command):
    stored = DATA / "formats"
    for file in stored.glob("study-4*"):
        shutil.copy(file, file.name)
    assert Study.load("study-4.yaml").version == 4
    assert "Scenes in the means" in command("sweep study-4.yaml --out run")
    found, old = (
        list(csv.DictReader(Path(folder, "results.csv").read_text().splitlines()))
        for folder in ("run", stored / "sweep-3")
    )
    for row, old_row in zip(found, old, strict=True):
        assert row.keys() >= old_row.keys()
        for name in ("capacity_mean", "feasible_share", "scenes"):
            assert float(row[name]) == pytest.approx(float(old_row[name]), abs=0.01)
    (point,) = (stored / "sweep-3/points").iterdir()
    assert read_point(point)["feasible"].mean() == float(old[0]["feasible_share"]) < 1
