"""Studies with errors of observation, schemes with keys of their own, and schemes that fail."""

import csv
import os

import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputError, InputWarning, Study, sweep
from ratorch.studies.digests import digest
from tests.helpers import UPRIGHT, capacity_at, scenario

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
    pytest.mark.usefixtures("no_figures"),
]
CELL = {"tx.shape": [1, 3], "users.count": 2}
LINK = {"tx.shape": [1, 2], "rx.shape": [2, 1]}
POWER = [{"name": "p", "vary": "power_dbm", "values": [10]}]
ERRORS = [{"name": "p", "vary": "errors.position_m", "values": [0, 2]}]


def means(folder, name, keys, schemes, plots=POWER, count=3, **others):
    study = Study(scenario=name, set=keys, count=count, schemes=schemes, plots=plots, **others)
    found = {}
    for row in sweep(study, folder):
        found.setdefault(row["scheme"], []).append(row["capacity_mean"])
    return found


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def channels(scenes, tx=UPRIGHT):
    h = ratorch.Channel(scenes)(tx, UPRIGHT) * scenes.snr().sqrt()
    return h.numpy().reshape(-1, 2, 3)


def mean_sum_rate(h, beams):
    gains = abs(h @ beams) ** 2
    signal = gains.diagonal(0, 1, 2)
    return np.log2(1 + signal / (1 + gains.sum(2) - signal)).sum(1).mean()


def test_schemes_design_on_the_observation_and_hold_their_precoders(tmp_path):
    seen = []

    def upright(scenes):
        seen.append(scenes.paths.positions)
        return UPRIGHT, UPRIGHT

    schemes = [
        "auto",
        upright,
        {"use": "foa", "name": "mrt", "options": {"precoding": "mrt"}},
        {"use": "foa", "name": "adapted", "options": {"adapt": True}},
        {"use": "auto", "name": "perfect", "set": {"errors": None}},
    ]
    found = means(tmp_path, "cells", CELL, schemes, ERRORS)
    setup = scenario("cells", CELL | {"errors.position_m": 2})
    truth = setup.sample(3)
    observed = setup.observe(truth)
    assert seen[1].equal(observed.paths.positions)

    design = ratorch.solve(observed, task=setup.task)
    beams = (design.precoder / truth.power.sqrt()).numpy().reshape(3, 2, 3).mT
    assert found["auto"][1] == pytest.approx(mean_sum_rate(channels(truth, design.tx), beams))
    beams = channels(observed).conj().mT
    beams /= np.linalg.norm(beams, axis=1, keepdims=True) * 2**0.5
    assert found["mrt"][1] == pytest.approx(mean_sum_rate(channels(truth), beams))
    assert found["perfect"] == pytest.approx([found["auto"][0]] * 2)
    assert found["adapted"] == pytest.approx([found["upright"][0]] * 2, abs=1e-3)
    assert found["upright"][1] < found["upright"][0]


def test_the_robust_scheme_solves_realisations_of_the_errors(tmp_path):
    robust = {"use": "robust", "options": {"realisations": 3, "adapt": True, "backend": "torch"}}
    found = means(tmp_path, "narrow", LINK | {"errors.position_m": 2}, [robust], count=2)
    setup = scenario("narrow", LINK | {"errors.position_m": 2, "power_dbm": 10})
    truth = setup.sample(2)
    shared = ratorch.solve(setup.realisations(setup.observe(truth), 3), group=3, backend="torch")
    expected = capacity_at(truth, shared.tx[::3], shared.rx[::3]).mean().item()
    assert found["robust"] == [pytest.approx(expected)]


def test_a_scheme_with_other_antennas_is_paired_with_the_baseline(tmp_path):
    keys = {"tx.pattern": "isotropic", "tx.shape": [1, 3]}
    schemes = ["foa", {"use": "foa", "name": "other", "set": keys}]
    rows = sweep(Study(scenario="paper", set=LINK, count=3, schemes=schemes, plots=POWER), tmp_path)
    fixed, other = (
        capacity_at(scenario("paper", LINK | changes).sample(3), UPRIGHT, UPRIGHT).mean().item()
        for changes in ({}, keys)
    )
    assert [row["gain_over_foa_mean"] for row in rows] == pytest.approx([0, other - fixed])
    assert '"isotropic"' in rows[1]["settings"]


@pytest.mark.parametrize(
    ("scheme", "plot", "message"),
    [
        ({"use": "foa", "set": {"scatterers.count": 2}}, {}, "changes the paths"),
        ({"use": "foa", "set": {"tx.shap": [1, 1]}}, {}, "scheme 'foa': .*did you mean 'shape'"),
        ("robust", {}, "needs the scenario's section errors"),
        ({"use": "random", "options": {"draws": 0}}, {}, "draws must be a whole number"),
        ({"use": "auto", "options": {"draws": 2}}, {}, "unknown option"),
        ("ao", {"convergence": True, "set": {"errors.gain_db": 1}}, "does not go with errors"),
    ],
)
def test_bad_schemes_are_named_before_any_work(scheme, plot, message, tmp_path):
    with pytest.raises(InputError, match=message):
        means(tmp_path, "paper", LINK, [scheme], [POWER[0] | plot])
    assert not list(tmp_path.iterdir())


def test_one_random_draw_averages_over_the_cap(tmp_path):
    # With only the direct ray, the gain in bits is that of one cos^2 pattern on a uniform cap.
    keys = {"tx.shape": [1, 1], "rx.shape": [1, 1], "scatterers.count": 0, "tx.max_zenith_deg": 60}
    keys |= {"rx.position_m": [0, 0, 30]}
    schemes = [
        {"use": "random", "name": str(draws), "options": {"draws": draws, "rotate": "tx"}}
        for draws in (1, 4)
    ]
    found = means(tmp_path, "paper", keys, ["foa", *schemes], count=1500)
    cosine = np.linspace(0.5, 1, 10_001)
    for draws in (1, 4):
        expected = np.average(2 * np.log2(cosine), weights=(cosine - 0.5) ** (draws - 1))
        assert found[str(draws)][0] - found["foa"][0] == pytest.approx(expected, abs=0.05)


def test_a_scheme_that_fails_is_named_and_the_others_are_written(tmp_path):
    def fragile(scenes):
        return [1 / round(float(scenes.power)), 0, 9], UPRIGHT

    plots = [{"name": "p", "vary": "power_dbm", "values": [10, 30]}]
    message = r"fragile failed at power_dbm = 10 of plot 'p': ZeroDivisionError.*\(test_errors"
    with pytest.raises(InputError, match=message):
        means(tmp_path, "paper", LINK, [fragile, "foa"], plots)
    failed, fixed, *others = table(tmp_path / "results.csv")
    assert (failed["capacity_mean"], failed["failure"][:17]) == ("nan", "ZeroDivisionError")
    expected = capacity_at(scenario("paper", LINK).sample(3), UPRIGHT, UPRIGHT).mean().item()
    assert float(fixed["capacity_mean"]) == pytest.approx(expected)
    assert [(row["scenes"], row["failure"]) for row in (fixed, *others)] == [("3", "")] * 3


def test_an_objective_that_is_not_finite_is_named_and_left_out(tmp_path):
    scenes = scenario("paper", LINK).sample(3)
    energy = (ratorch.Channel(scenes)(UPRIGHT, UPRIGHT).abs().square() * scenes.snr()).sum((1, 2))
    floor = energy.sort().values[:2].mean()

    def excess(h):
        return (h.abs().square().sum((1, 2)) - floor).relu().log()

    with pytest.warns(InputWarning, match=r"foa, at .*not finite \(-inf\) in 1 of 3 scenes"):
        found = means(tmp_path, "paper", LINK, ["foa"], objective=excess)
    assert found["foa"] == [pytest.approx(torch.log(energy - floor).nanmean().item())]
    assert sum(row["in_means"] == "True" for row in table(tmp_path / "scenes.csv")) == 2


SETTING = "RATORCH_TEST_SECOND"


def test_a_digest_follows_the_environment_variables_that_a_function_names(monkeypatch):
    def objective(h):
        return h * float(os.environ.get("RATORCH_TEST_FIRST", 1)) + float(os.getenv(SETTING, 0))

    digests = [digest(objective)]
    for name in ("RATORCH_TEST_OTHER", "RATORCH_TEST_FIRST", SETTING):
        monkeypatch.setenv(name, "2")
        digests.append(digest(objective))
    assert digests[0] == digests[1]
    assert len(set(digests)) == 3
