"""The comparison of starts: its runs, its statistics and its verdict."""

import csv
import itertools
import sys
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
        (-1, 2, "Yes, when each gets the same time."),
        (1, 2, "No: in the same time, upright does better."),
        (0, 2, "These scenes cannot tell it from upright"),
        (NOISE, 2, "These scenes cannot tell"),
        (np.array([-3, -3, 0]), 2, "Only when time is short."),
    ],
)
def test_the_verdict_first_answers_the_question(upright_lead, upright_seconds, answer):
    verdict = made_up(HISTORY, HISTORY + upright_lead, upright_seconds).verdict()
    assert verdict.startswith(f"Does the learned start beat AO's own starts? {answer}")


def test_a_rivals_flat_tail_is_no_win_for_the_network():
    history = np.array([[1.0, 9, 9.001], [2, 10, 10.001], [3, 11, 11.001]])
    verdict = made_up(history, history, 1000).verdict()
    assert "These scenes cannot tell it from upright" in verdict


def test_the_verdict_gives_each_rival_the_networks_time():
    comparison = made_up(HISTORY, HISTORY - 2, 8)
    # After 1, 2 and 3 seconds, this is a quarter, a half and three quarters into its iteration.
    comparison.traces["spread"] = Trace(HISTORY[:, [0, 2]] - 1, np.array([0.0, 4]))
    comparison.traces["default-search"] = Trace(HISTORY[:, 2:] + 0.5, np.array([8.0]))
    assert comparison.verdict().splitlines() == [
        "Does the learned start beat AO's own starts? Yes, when each gets the same time.",
        "Against the best simple start at equal times, alone (250.00 ms) it is 0.50 +- 0.00 "
        "bit/s/Hz above spread, after one iteration (500.00 ms) it is 1.00 +- 0.00 bit/s/Hz above "
        "spread, and at its best (750.00 ms) it is 1.50 +- 0.00 bit/s/Hz above spread.",
        "For comparison, default-search ends 0.50 +- 0.00 bit/s/Hz above that best in 2000.00 ms.",
    ]
    assert comparison.summary()["learned"]["converged_vs_equal_time"] == 1.5


def test_the_verdict_is_on_the_users_network_or_else_on_the_fast_one():
    comparison = made_up(HISTORY, HISTORY - 1, 1.5)
    comparison.traces["learned-fast"] = Trace(HISTORY - 5, np.array([1.0, 2, 3]))
    assert "(learned-fast) beat AO's own starts? No" in comparison.verdict()
    comparison.traces["learned-large"] = comparison.traces["learned-fast"]
    assert "the learned start beat AO's own starts? Yes" in comparison.verdict()


def test_the_users_network_is_compared_with_both_shipped_ones():
    scenes = scenario("narrow", shape=[1, 2]).sample(2)
    network = ratorch.Network(4, 2, 1, draws=1)
    traces = ratorch.compare(scenes, network=network, max_iterations=0).traces
    inits = {"learned": network, "learned-fast": "learned-fast", "learned-large": "learned"}
    for name, init in inits.items():
        expected = ratorch.solve(scenes, "ao", init, max_iterations=0).capacity
        np.testing.assert_allclose(traces[name].stage("start"), expected)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no fine clock of CPU time")
@pytest.mark.usefixtures("one_proposal")
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_module_is_timed_in_cpu_time_and_gets_no_warning_of_its_frame(monkeypatch):
    class Sideways(torch.nn.Module):
        def forward(self, scenes):
            return [1.0, 0, 0], [0, 1.0, 0]

    # The time of day races ahead, as on a busy machine.
    monkeypatch.setattr(time, "perf_counter", itertools.count(0, 1000).__next__)
    scenes = scenario("narrow", shape=[1, 2]).sample(2)
    traces = ratorch.compare(scenes, network=Sideways(), starts=[Sideways()]).traces
    np.testing.assert_allclose(traces["Sideways"].history, traces["learned"].history)
    assert max(trace.seconds[-1] for trace in traces.values()) < 1000


def test_one_scene_gives_no_significant_difference():
    assert "cannot tell" in made_up([[1, 5, 9]], [[1, 2, 3]], 9).verdict()


def test_the_time_to_reach_the_end_of_upright():
    ahead = made_up([[1, 6, 9], [3, 6, 9]], [[1, 2, 5], [1, 2, 7.0001]], 8).summary()
    assert [row["seconds_to_upright"] for row in ahead.values()] == [2, 8]
    behind = made_up([[1, 2, 3], [1, 2, 3], [9, 9, 9]], [[7, 8, 9]] * 3, 8).summary()["learned"]
    assert np.isnan([behind["seconds_to_upright"], behind["iterations_to_99"]]).all()


def test_the_users_starts_are_scored_and_timed(tmp_path):
    scenes, threads = scenario("narrow", shape=[1, 2]).sample(3), []
    found = ratorch.solve(scenes)
    np.savez(tmp_path / "kept.npz", tx=found.tx, rx=found.rx, capacity=[99, 99, 99])

    def slow(scenes):
        time.sleep(0.2)
        threads.append(torch.get_num_threads())
        scenes.power *= 100
        return UPRIGHT, UPRIGHT

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with pytest.warns(ratorch.InputWarning, match="slow took .* charged for all of it"):
            comparison = ratorch.compare(scenes, starts=[slow, tmp_path / "kept.npz"])
    finally:
        torch.set_num_threads(before)
    assert threads == [1, 1]
    traces = comparison.traces
    np.testing.assert_allclose(traces["slow"].history, traces["upright"].history)
    np.testing.assert_allclose(traces["kept"].history[:, 0], found.capacity)
    assert traces["slow"].seconds[0] >= 0.2
    assert comparison.stored == ("kept",)
    assert "read from a file, so its time is unknown" in comparison.verdict().splitlines()[-1]
    assert len(repr(comparison)) < 1000
    drawn = comparison.figure("time", ieee=True)
    assert drawn.get_figwidth() == 3.5
    assert "kept (solver's time only)" in [text.get_text() for text in drawn.legends[0].texts]
    with pytest.raises(ratorch.InputError, match="two are called 'upright'"):
        ratorch.compare(scenes, starts={"upright": slow})


@pytest.mark.parametrize("version", [3, 4, 5])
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
