import csv
import time

import numpy as np
import pytest
import torch

import ratorch
from ratorch.studies.start_report import Comparison, Trace
from tests.helpers import DATA, UPRIGHT, capacity_at, scenario


def made_up(learned, upright, seconds):
    traces = {
        "learned": Trace(np.array(learned, float), np.array([1.0, 2, 3])),
        "upright": Trace(np.array(upright, float), np.array([0, 1, seconds])),
    }
    return Comparison(traces, {"tolerance": 1e-4})


def test_the_figures_of_merit():
    comparison = made_up([[9, 9.95, 10], [5, 6, 7]], [[1, 2, 9.95], [20, 20, 20]], 2)
    learned, upright = comparison.summary().values()
    assert (learned["start"], learned["converged"]) == (7, 8.5)
    assert (learned["iterations_to_99"], learned["never_99"]) == (1, 0.5)
    # A mean over the scenes that get there would have 99% after 99.9%.
    assert (upright["iterations_to_99"], upright["never_99"]) == (0, 0)
    assert (upright["iterations_to_99.9"], upright["never_99.9"]) == (0, 0.5)
    assert upright["converged_vs_learned"] == pytest.approx(6.475)
    assert upright["converged_ci95"] == pytest.approx(12.7062 * 6.525, rel=1e-5)


@pytest.mark.parametrize(
    ("lead", "seconds", "words"),
    [
        (1, 9, "A simple start wins: upright"),
        (-1, 2, "The learned start wins: "),
        (0, 2, "A simple start wins on time"),
        (0, 9, "wins on time only"),
        (np.array([[-9], [1], [0], [2]]), 2, "cannot tell"),
    ],
)
def test_the_verdict_is_plain(lead, seconds, words):
    history = np.arange(12.0).reshape(4, 3)
    assert words in made_up(history, history + lead, seconds).verdict()


def test_the_time_to_reach_the_end_of_upright():
    ahead = made_up([[1, 6, 9], [3, 6, 9]], [[1, 2, 5], [1, 2, 7.0001]], 8).summary()
    assert [row["seconds_to_upright"] for row in ahead.values()] == [2, 8]
    behind = made_up([[1, 2, 3], [1, 2, 3], [9, 9, 9]], [[7, 8, 9]] * 3, 8).summary()["learned"]
    assert np.isnan([behind["seconds_to_upright"], behind["iterations_to_99"]]).all()


@pytest.mark.parametrize(
    ("leads", "delay", "words"),
    [
        ([2, 0, 0], 5, "beats the network before the first iteration (by 2.00 bit/s/Hz)."),
        ([0, 0, 1], 0.5, "at the end (by 1.00 bit/s/Hz) and in the time to upright's final"),
        ([-1, 0, 0], 5, "Annealing is not ahead"),
    ],
)
def test_the_verdict_says_where_annealing_beats_the_network(leads, delay, words):
    history = np.arange(12.0).reshape(4, 3)
    comparison = made_up(history, history - 1, 9)
    comparison.traces["annealed"] = Trace(history + leads, delay * np.array([1.0, 2, 3]))
    assert words in comparison.verdict()


def test_the_users_starts_are_scored_and_timed(tmp_path):
    scenes, threads = scenario("narrow", shape=[1, 2]).sample(3), []
    found = ratorch.solve(scenes)
    np.savez(tmp_path / "kept.npz", tx=found.tx, rx=found.rx, capacity=[99, 99, 99])

    def slow(scenes):
        time.sleep(0.05)
        threads.append(torch.get_num_threads())
        scenes.power *= 100
        return UPRIGHT, UPRIGHT

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        comparison = ratorch.compare(scenes, starts=[slow, tmp_path / "kept.npz"])
    finally:
        torch.set_num_threads(before)
    assert threads == [1, 1]
    traces = comparison.traces
    np.testing.assert_allclose(traces["slow"].history, traces["upright"].history)
    np.testing.assert_allclose(traces["kept"].history[:, 0], found.capacity)
    assert traces["slow"].seconds[0] >= 0.05
    assert comparison.stored == ("kept",)
    drawn = comparison.figure("time", ieee=True)
    assert drawn.get_figwidth() == 3.5
    assert "kept (solver's time only)" in [text.get_text() for text in drawn.legends[0].texts]
    with pytest.raises(ratorch.InputError, match="two are called 'upright'"):
        ratorch.compare(scenes, starts={"upright": slow})


def test_a_comparison_keeps_the_columns_of_version_3():
    table = made_up([[1, 6, 9], [3, 6, 9]], [[1, 2, 5], [1, 2, 9]], 8).summary()
    rows = list(
        csv.DictReader((DATA / "formats/comparison-3/summary.csv").read_text().splitlines())
    )
    assert len(rows) == 2
    for row in rows:
        stored = {key: float(row[key]) for key in list(row)[1:-3]}
        assert {key: table[row["init"]][key] for key in stored} == pytest.approx(stored)


def test_every_start_runs_the_same_solver(tmp_path):
    setup = scenario("narrow", shape=[1, 3])
    scenes = setup.sample(6)
    dataset = ratorch.label(setup, tmp_path / "labels", count=12, starts=2)
    with pytest.warns(ratorch.InputWarning, match="dataset holds 6 of these 6 scenes"):
        comparison = ratorch.compare(scenes, dataset=dataset)
    for name in ("learned", "upright", "random", "line-of-sight", "spread"):
        expected = ratorch.solve(scenes, "ao", name, tolerance=1e-3, history=True).history
        np.testing.assert_allclose(comparison.traces[name].history, expected)
    # The scenes are the dataset's first, so each is its own nearest neighbour.
    np.testing.assert_allclose(
        comparison.traces["nearest-neighbour"].history[:, 0], dataset.capacity[:6]
    )
    restarts, budget = (
        comparison.traces["random-restarts"],
        comparison.traces["learned"].seconds[-1],
    )
    assert (restarts.seconds[:-1] < budget).all()
    assert restarts.seconds[-1] >= budget
    assert (np.diff(restarts.history) >= 0).all()

    comparison.save(tmp_path)
    rows = list(csv.DictReader((tmp_path / "scenes.csv").read_text().splitlines()))
    assert [float(row["converged"]) for row in rows[:6]] == list(
        comparison.traces["learned"].history[:, -1]
    )
    assert {path.stem for path in tmp_path.glob("*.png")} == {"iterations", "time", "distribution"}


@pytest.mark.filterwarnings("error::UserWarning")
def test_linked_antennas_stay_together_from_every_start(tmp_path):
    free = scenario("narrow", shape=[1, 2])
    scenes = free.with_values({"tx.linked": "all"}).sample(2, seed=1)
    dataset = ratorch.label(free, tmp_path, count=2, starts=1)
    traces = ratorch.compare(scenes, dataset=dataset, max_iterations=0).traces
    for name in ("learned", "spread", "random"):
        found = ratorch.solve(scenes, "ao", name, max_iterations=0)
        torch.testing.assert_close(found.tx[:, 0], found.tx[:, 1])
        expected = capacity_at(scenes, found.tx, found.rx)
        np.testing.assert_allclose(traces[name].stage("start"), expected)
    copied = [
        capacity_at(scenes, tx[:1], rx) for tx, rx in zip(dataset.tx, dataset.rx, strict=True)
    ]
    assert np.isclose(copied, traces["nearest-neighbour"].stage("start")).any(0).all()
