"""An algorithm that moves or tilts antennas is scored with them, within the panel's limits."""

import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputError, InputWarning, Study, Task, sweep
from ratorch.variables import Box
from tests.helpers import UPRIGHT, capacity_at, scenario

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("no_figures"),
]
LINK = {"tx.shape": [1, 2], "rx.shape": [2, 1]}
SCENES = scenario("narrow", LINK).sample(2)
REGION = {"tx.region_wavelengths": 2}
BRIEF = {"backend": "torch", "max_iterations": 1}


def mean(folder, use, keys=None, **others):
    schemes = [{"use": use, "name": "mine", "set": keys or {}}]
    plots = [{"name": "p", "vary": "power_dbm", "values": [10]}]
    study = Study(scenario="narrow", set=LINK, count=2, schemes=schemes, plots=plots, **others)
    return sweep(study, folder)[0]["capacity_mean"]


def spread(scenes, factor=3):
    return scenes.replace(tx=scenes.tx.replace(elements=factor * scenes.tx.elements))


def capacity(scenes, tx=UPRIGHT, rx=UPRIGHT):
    return pytest.approx(capacity_at(scenes, tx, rx).mean().item())


def test_scenes_are_scored_with_their_elements(tmp_path):
    assert mean(tmp_path, spread, REGION) == capacity(spread(SCENES))
    found = mean(tmp_path, lambda scenes: (spread(scenes), ([0.2, 0, 1], UPRIGHT)), REGION)
    assert found == capacity(spread(SCENES), torch.tensor([0.2, 0, 1]).double())


def test_scenes_are_scored_with_their_rotation(tmp_path):
    def tilt(scenes):
        rotation = ratorch.facing([0.3, 0.1, 1], up=[-1, 1, 0])
        return scenes.replace(tx=scenes.tx.replace(rotation=rotation))

    keys = {"tx.max_tilt_deg": 30, "tx.max_spin_deg": 90, "tx.max_zenith_deg": 0}
    assert mean(tmp_path, tilt, keys) == capacity(tilt(SCENES))


def test_a_solution_is_scored_with_its_elements_and_poses(tmp_path):
    keys = REGION | {"tx.max_tilt_deg": 20, "tx.max_zenith_deg": 0, "rx.max_zenith_deg": 0}
    solution = ratorch.solve(scenario("narrow", LINK | keys).sample(2), **BRIEF)
    expected = capacity(solution.apply(SCENES), solution.tx, solution.rx)
    assert mean(tmp_path, lambda scenes: solution, keys) == expected
    assert capacity(SCENES, solution.tx, solution.rx) != solution.capacity.mean().item()


def test_elements_outside_the_region_are_brought_in(tmp_path):
    with pytest.warns(InputWarning, match="mine: the tx antennas break .* up to 1.5 wavelengths"):
        found = mean(tmp_path, lambda scenes: spread(scenes, 10), REGION)
    assert found == capacity(spread(SCENES, 4))


@pytest.mark.parametrize(
    ("algorithm", "keys", "message"),
    [
        (spread, {}, "moves the tx elements, but that panel is fixed"),
        (lambda scenes: spread(scenes, 0), REGION, "nearer than the panel's min_spacing"),
        (lambda scenes: scenes.replace(power=1), REGION, "changes the scenes' power"),
    ],
)
def test_what_the_panel_cannot_do_is_refused(algorithm, keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        mean(tmp_path, algorithm, keys)


def test_elements_that_are_not_returned_get_a_warning(tmp_path):
    def in_place(scenes):
        scenes.tx.elements *= 3
        return UPRIGHT, UPRIGHT

    with pytest.warns(InputWarning, match="in_place moves elements in its copy"):
        assert mean(tmp_path, in_place) == capacity(SCENES)
    with pytest.warns(InputWarning, match=r"return \(moved scenes, solution\)"):
        mean(tmp_path, lambda scenes: ratorch.solve(spread(scenes), rotate="none", backend="torch"))


def test_a_scheme_that_only_gives_boresights_gets_the_best_place(tmp_path):
    def place(scenes, x):
        return scenes.replace(power=scenes.power * x["share"])

    task = Task(variables={"share": Box(0.1, 1)}, place=place)
    found = mean(tmp_path, lambda scenes: (UPRIGHT, UPRIGHT), task=task)
    assert found == pytest.approx(capacity_at(SCENES, UPRIGHT, UPRIGHT).mean().item(), abs=0.01)


@pytest.mark.slow
def test_in_the_shipped_study_more_freedom_gives_more(tmp_path):
    changes = {"count": 1, "plots.0.values": [10], "set": {"tx.shape": [1, 2], "users.count": 2}}
    rows = sweep(Study.load("antennas").with_values(changes), tmp_path)
    both, rotatable, movable, rigid, fixed = (row["capacity_mean"] for row in rows)
    assert both >= max(rotatable, movable)
    assert np.min([rotatable, movable, rigid]) > fixed
