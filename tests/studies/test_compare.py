import csv

import numpy as np
import pytest

import ratorch
from ratorch.studies.start_report import Comparison, Trace
from tests.helpers import scenario


def made_up(learned, upright, seconds):
    traces = {
        "learned": Trace(np.array(learned), np.array([1.0, 2, 3])),
        "upright": Trace(np.array(upright), np.array([0, 1, seconds])),
    }
    return Comparison(traces, {"tolerance": 1e-4})


def test_the_figures_of_merit():
    comparison = made_up([[9, 9.95, 10], [5, 6, 7]], [[1, 2, 9.95], [20, 20, 20]], 2)
    learned, upright = comparison.summary().values()
    assert (learned["start"], learned["converged"]) == (7, 8.5)
    assert (learned["iterations_to_99"], learned["never_99"]) == (1, 0.5)
    assert (upright["iterations_to_99"], upright["never_99"]) == (1, 0)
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
