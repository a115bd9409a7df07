"""A sweep's rows, its resumption, and the built-in schemes for single links."""

import csv
import json

import numpy as np
import pytest
from scipy import stats

import ratorch
from benchmarks import baseline, sets
from ratorch import InputError, Study, sweep
from ratorch.model import cap
from ratorch.model.seeds import generator
from ratorch.studies.running import run_scheme
from ratorch.studies.schemes import DEFAULT_SCHEMES
from tests.helpers import capacity_at, scenario


def study(**changes):
    plot = {"name": "power", "vary": "power_dbm", "values": [-10, 10]}
    small = {"tx.shape": [1, 2], "rx.shape": [2, 1]}
    return Study(**{"scenario": "paper", "set": small, "count": 5, "plots": [plot]} | changes)


@pytest.mark.slow
def test_rows_hold_the_schemes_means_and_their_settings(tmp_path):
    sweep(study(seed=3), tmp_path)
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert [row["scheme"] for row in rows] == [*DEFAULT_SCHEMES] * 2
    row = rows[0]
    scenes = ratorch.Scenario(**json.loads(row["settings"])).sample(5, int(row["seed"]))
    assert scenes.power.item() == pytest.approx(1e-4)
    ao, fixed = (ratorch.solve(scenes, "ao", rotate=r).capacity.numpy() for r in ("both", "none"))
    assert float(row["capacity_mean"]) == pytest.approx(ao.mean())
    interval = stats.ttest_rel(ao, fixed).confidence_interval()
    improvement, margin = (float(row[f"gain_over_foa_{key}"]) for key in ("mean", "ci95"))
    assert (improvement - margin, improvement + margin) == pytest.approx(tuple(interval))
    assert (tmp_path / "power.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "power.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("no_figures")
def test_an_interrupted_sweep_redoes_no_point(tmp_path):
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    chosen, seen = study(schemes=["ao", "foa"]), []
    with pytest.raises(KeyboardInterrupt):
        sweep(chosen, tmp_path / "cut", progress=interrupt)
    resumed = sweep(chosen, tmp_path / "cut", progress=lambda *state: seen.append(state))
    assert seen == [(4, 4)]
    assert resumed == sweep(chosen, tmp_path / "whole")
    assert sweep(study(schemes=["ao", "foa"], seed=1), tmp_path / "cut") != resumed


def test_hemispherical_and_random_schemes():
    scenes = scenario(shape=[2, 2]).sample(2)
    upright = baseline.upright(4)
    links = [sets.baseline_link(scene) for scene in scenario(shape=[2, 2], directivity=0).sample(2)]
    expected = [link.capacity(upright, upright) for link in links]
    np.testing.assert_allclose(run_scheme("isotropic", scenes, 0)["capacity"], expected)

    source = generator(0)
    tx, rx = (cap.sample((1000, 4), scenes.tx.max_zenith, source) for _ in range(2))
    expected = [capacity_at(scene[[0] * 1000], tx, rx).max() for scene in scenes]
    np.testing.assert_allclose(run_scheme("random", scenes, 0)["capacity"], expected)


@pytest.mark.usefixtures("no_figures")
def test_a_study_and_its_result_print_a_short_summary(tmp_path):
    assert len(repr(Study.load("paper")).splitlines()) == 7
    chosen = study(schemes=["foa", "ao"])
    assert str(chosen).splitlines() == [
        "Study of the scenario paper: count 5, seed 0, tx.shape = 1x2, rx.shape = 2x1, "
        "schemes foa, ao",
        "  power: power_dbm = -10, 10",
    ]
    rows = sweep(chosen, tmp_path)
    foa, ao = (row["capacity_mean"] for row in rows[2:])
    assert repr(rows).splitlines()[1:] == [
        "  power: mean rate (bit/s/Hz) against power_dbm",
        f"    at 10: Proposed AO {ao:.2f}; FOA (both fixed) {foa:.2f}",
    ]


def test_at_low_snr_one_stream_carries_the_capacity():
    result = run_scheme("sepm", scenario(changes={"power_dbm": -40}).sample(3), 0)
    np.testing.assert_allclose(result["single_stream_rate"], result["capacity"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"schemes": ["rfao"]}, "did you mean 'rfoa'"),
        ({"plots": [{"name": "../up", "vary": "power_dbm", "values": [1]}]}, "plots.0.name"),
        ({"plots": [{"name": "p", "vary": "tx.directivty", "values": [1]}]}, "'directivity'"),
        ({"plots": [{"name": "p", "vary": "tx.directivity", "values": [1, -1]}]}, "plot 'p'"),
    ],
)
def test_bad_studies_are_named_before_any_work(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sweep(study(**changes), tmp_path)
    assert not list(tmp_path.iterdir())
