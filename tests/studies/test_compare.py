"""The comparison of starts: its runs, its statistics and its verdict."""

import csv
import time

import numpy as np
import pytest
import torch

import ratorch
from ratorch.studies.start_report import Comparison
from ratorch.studies.traces import Trace
from tests.helpers import DATA, UPRIGHT, capacity_at, scenario

pytestmark = pytest.mark.lowest


def made_up(learned, upright, seconds):
    traces = {
        "learned": Trace(np.array(learned, float), np.array([1.0, 2, 3])),
        "upright": Trace(np.array(upright, float), np.array([0, 1, seconds])),
    }
    return Comparison(traces, {"tolerance": 1e-4})


def test_the_summary_statistics():
    comparison = made_up([[9, 9.95, 10], [5, 6, 7]], [[1, 2, 9.95], [20, 20, 20]], 2)
    learned, upright = comparison.summary().values()
    assert (learned["start"], learned["converged"]) == (7, 8.5)
    assert (learned["iterations_to_99"], learned["never_99"]) == (1, 0.5)
    # A mean over the scenes that get there would have 99% after 99.9%.
    assert (upright["iterations_to_99"], upright["never_99"]) == (0, 0)
    assert (upright["iterations_to_99.9"], upright["never_99.9"]) == (0, 0.5)
    assert upright["converged_vs_learned"] == pytest.approx(6.475)
    assert upright["converged_ci95"] == pytest.approx(12.7062 * 6.525, rel=1e-5)
    assert learned["converged_vs_upright"] == pytest.approx(-6.475)
    assert learned["converged_vs_upright_ci95"] == upright["converged_ci95"]


# Four scenes whose mean capacity is 4.5 at the start, and 5.5 and 6.5 after each iteration.
HISTORY = np.arange(12.0).reshape(4, 3)
NOISE = np.array([[-9], [1], [0], [2]])


@pytest.mark.parametrize(
    ("upright_lead", "upright_seconds", "answer"),
    [
        (-1, 9, "Yes, in capacity and in time."),
        (-1, 1.5, "In capacity, but not in time."),
        (1, 9, "No: upright ends higher."),
        (0, 9, "In time only"),
        (0, 2, "No: it saves no time"),
        (NOISE, 9, "In time only: these scenes cannot tell"),
        (-NOISE, 9, "No: it saves no time, and these scenes cannot tell"),
    ],
)
def test_the_verdict_first_answers_the_question(upright_lead, upright_seconds, answer):
    verdict = made_up(HISTORY, HISTORY + upright_lead, upright_seconds).verdict()
    assert verdict.startswith(f"Does the learned start beat AO's own starts? {answer}")


def test_the_verdict_gives_the_capacity_and_the_time_against_the_best_simple_start():
    comparison = made_up(HISTORY, HISTORY - 2, 8)
    comparison.traces["spread"] = Trace(HISTORY - 1, np.array([0.1, 0.5, 1]))
    comparison.traces["random-restarts"] = Trace(HISTORY - 3, np.array([1.0, 4, 5]))
    assert comparison.verdict().splitlines() == [
        "Does the learned start beat AO's own starts? In capacity, but not in time.",
        "  It ends 2.00 +- 0.00 bit/s/Hz above upright, and reaches that capacity in 250.00 ms "
        "against 2000.00 ms (8.0 times as fast).",
        "  It ends 1.00 +- 0.00 bit/s/Hz above spread, the best simple start, and reaches that "
        "capacity in 500.00 ms against 250.00 ms (2.0 times as long).",
        "  Its whole run takes 750.00 ms, and upright's 2000.00 ms.",
        "  From spread, upright's capacity is reached sooner still, in 125.00 ms.",
        "  It ends 4.00 +- 0.00 bit/s/Hz above random restarts that get the same time.",
    ]


def test_the_verdict_answers_for_the_fast_network_first():
    comparison = made_up(HISTORY, HISTORY - 1, 1.5)
    comparison.traces["learned-fast"] = Trace(HISTORY - 0.5, np.array([0.1, 0.2, 0.3]))
    questions = [line for line in comparison.verdict().splitlines() if line.startswith("Does")]
    assert questions == [
        "Does the learned start (learned-fast) beat AO's own starts? Yes, in capacity and in time.",
        "Does learned beat them? In capacity, but not in time.",
    ]


def test_the_users_network_replaces_both_shipped_ones():
    scenes = scenario("narrow", shape=[1, 2]).sample(2)
    network = ratorch.load_network("learned-fast")
    traces = ratorch.compare(scenes, network=network, max_iterations=0).traces
    assert "learned-fast" not in traces
    expected = ratorch.solve(scenes, "ao", "learned-fast", max_iterations=0).capacity
    np.testing.assert_allclose(traces["learned"].stage("start"), expected)


def test_one_scene_gives_no_significant_difference():
    assert "cannot tell" in made_up([[1, 5, 9]], [[1, 2, 3]], 9).verdict()


def test_the_time_to_reach_the_end_of_upright():
    ahead = made_up([[1, 6, 9], [3, 6, 9]], [[1, 2, 5], [1, 2, 7.0001]], 8).summary()
    assert [row["seconds_to_upright"] for row in ahead.values()] == [2, 8]
    behind = made_up([[1, 2, 3], [1, 2, 3], [9, 9, 9]], [[7, 8, 9]] * 3, 8).summary()["learned"]
    assert np.isnan([behind["seconds_to_upright"], behind["iterations_to_99"]]).all()


@pytest.mark.parametrize(
    ("lead", "time_ratio", "answer"),
    [
        (2, 5, "in capacity only. It ends 2.00 +- 0.00 bit/s/Hz above it"),
        (1, 0.5, "in capacity and in time."),
        (0, 0.5, "in time only."),
        (-1, 5, "no. It ends 1.00 +- 0.00 bit/s/Hz below it"),
    ],
)
def test_the_verdict_says_where_annealing_is_better(lead, time_ratio, answer):
    comparison = made_up(HISTORY, HISTORY - 1, 9)
    comparison.traces["annealed"] = Trace(HISTORY + lead, time_ratio * np.array([1.0, 2, 3]))
    assert f"Against learned: {answer}" in comparison.verdict()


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
    assert "read from a file, so its time is unknown" in comparison.verdict().splitlines()[-1]
    assert len(repr(comparison)) < 1000
    drawn = comparison.figure("time", ieee=True)
    assert drawn.get_figwidth() == 3.5
    assert "kept (solver's time only)" in [text.get_text() for text in drawn.legends[0].texts]
    with pytest.raises(ratorch.InputError, match="two are called 'upright'"):
        ratorch.compare(scenes, starts={"upright": slow})


@pytest.mark.parametrize("version", [3, 4])
def test_a_comparison_keeps_the_columns_of_stored_versions(version):
    table = made_up([[1, 6, 9], [3, 6, 9]], [[1, 2, 5], [1, 2, 9]], 8).summary()
    stored_text = (DATA / f"formats/comparison-{version}/summary.csv").read_text()
    rows = list(csv.DictReader(stored_text.splitlines()))
    assert len(rows) == 2
    for row in rows:
        stored = {key: float(row[key]) for key in list(row)[1:-3]}
        assert {key: table[row["init"]][key] for key in stored} == pytest.approx(stored)


@pytest.mark.slow
def test_every_start_runs_the_same_solver(tmp_path):
    setup = scenario("narrow", shape=[1, 3])
    scenes = setup.sample(6)
    dataset = ratorch.label(setup, tmp_path / "labels", count=12, starts=2)
    with pytest.warns(ratorch.InputWarning, match="dataset holds 6 of these 6 scenes"):
        comparison = ratorch.compare(scenes, dataset=dataset)
    assert list(comparison.traces)[:3] == ["learned-fast", "learned", "annealed"]
    for name in ("learned-fast", "learned", "upright", "random", "line-of-sight", "spread"):
        expected = ratorch.solve(scenes, "ao", name, tolerance=1e-3, history=True).history
        np.testing.assert_allclose(comparison.traces[name].history, expected)
    # The scenes are the dataset's first, so each is its own nearest neighbour.
    np.testing.assert_allclose(
        comparison.traces["nearest-neighbour"].history[:, 0], dataset.capacity[:6]
    )
    restarts = comparison.traces["random-restarts"]
    budget = max(comparison.traces[name].seconds[-1] for name in ("learned-fast", "learned"))
    assert (restarts.seconds[:-1] < budget).all()
    assert restarts.seconds[-1] >= budget
    assert (np.diff(restarts.history) >= 0).all()

    comparison.save(tmp_path)
    rows = list(csv.DictReader((tmp_path / "scenes.csv").read_text().splitlines()))
    assert [float(row["converged"]) for row in rows[:6]] == list(
        comparison.traces["learned-fast"].history[:, -1]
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
