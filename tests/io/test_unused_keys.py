"""Keys that cannot affect the scenes."""

import pytest

import ratorch
from ratorch import Scenario, Study
from ratorch.bundled_files import SCENARIOS
from ratorch.cli.arguments import changes
from tests.helpers import scenario
from tests.io.helpers import CASES, WARNINGS_ARE_ERRORS, saved, warns

pytestmark = WARNINGS_ARE_ERRORS


@pytest.fixture
def points(tmp_path):
    return saved(tmp_path / "points.npz", scatterers=[[1, 2, 10]], rcs=3)


def test_the_built_in_files_give_no_warning(points):
    for path in SCENARIOS.glob("*.yaml"):
        built_in = Scenario.load(path)
        assert len(built_in.scenes_from(count=2)) == 2 * built_in.task.links
    assert len(Scenario.load("narrow").read(points)) == 1
    for study in map(Study.load, ("paper", "cells")):
        assert all(point.sample(1) for plot in study.plots for point in study.scenarios(plot))


@pytest.mark.parametrize(
    ("name", "keys", "source", "unused"),
    [
        ("street", {"rx.position_m": [0, 0, 9]}, None, "rx.position_m"),
        ("street", {"tx": {"position_m.2": 0}}, None, "tx.position_m"),
        ("street", {"scatterers.count": 0}, "canyon", "scatterers.count"),
        ("street", {"frequency_hz": 28e9}, CASES / "plain.mat", "frequency_hz"),
        ("cells", {"rx.position_m": [0, 0, 9]}, None, "rx.position_m"),
        ("cells", {"rx.linked": "all"}, None, "rx.linked"),
        ("street", {"scenes": "other.npz"}, "canyon", "scenes"),
        ("paper", {"scatterers.count": 3}, "points", "scatterers.count"),
        ("paper", {"scatterers.low_m": [0, 0, 1]}, "points", "scatterers.low_m"),
        ("paper", {"scatterers.rcs_m2": 3}, "points", "scatterers.rcs_m2"),
        ("paper", {"reading.gain_offset_db": 3}, "points", "reading.gain_offset_db"),
        ("paper", {"reading.strongest_paths": 3}, None, "reading.strongest_paths"),
        ("paper", {"scatterers.count": 0, "scattering": "printed"}, None, "scattering"),
        ("paper", {"tx.pattern_boresight": "+z"}, None, "tx.pattern_boresight"),
        ("paper", {"reading.columns": {"x_m": 1}}, None, "reading.columns"),
        ("paper", {"rx.shape": [1, 1], "rx.spacing_m": 1}, None, "rx.spacing_m"),
        ("paper", {"tx.normal": [1, 0, 0], "tx.look_at": [0, 0, 1]}, None, "tx.normal"),
    ],
)
def test_an_unused_key_is_named(name, keys, source, unused, points):
    with warns(f"{unused} has no effect") as caught:
        scenario(name, keys).scenes_from(points if source == "points" else source, count=1)
    assert [warning.filename for warning in caught] in ([__file__], [scenario.__code__.co_filename])


def test_a_flag_for_files_is_named_when_sampling():
    with warns("carrier_included has no effect"):
        scenario().scenes_from(count=1, carrier_included=False)


def test_keys_that_act_on_traced_paths_pass():
    aimed = [scenario("street", {"tx.look_at": [9, 0, 0], "tx.position_m.2": z}) for z in (0, 9)]
    assert not aimed[0].read().tx.rotation.equal(aimed[1].read().tx.rotation)
    scenario("street", {"frequency_hz": 28e9, "tx.spacing_m": 0.01}).read(CASES / "plain.mat")


@pytest.mark.parametrize(
    ("old", "new", "unused"),
    [
        ("rx:", "rx:\n  position_m: [9, 0, 0]", "rx.position_m"),
        ("rx:", "scatterers: {count: 0}\nrx:", "scatterers"),
    ],
)
def test_an_unused_key_in_a_file_is_named(old, new, unused, tmp_path):
    (tmp_path / "custom.yaml").write_text((SCENARIOS / "street.yaml").read_text().replace(old, new))
    with warns(f"{unused} has no effect"):
        Scenario.load(tmp_path / "custom.yaml").read()


def study(name="street", keys=(), **plot):
    return Study(
        scenario=name, set=dict(keys), count=2, schemes=["foa"], plots=[{"name": "p"} | plot]
    )


@pytest.mark.usefixtures("no_figures")
def test_a_study_names_the_key_of_a_flat_curve(tmp_path):
    with warns("rx.position_m has no effect"):
        rows = ratorch.sweep(study(vary="rx.position_m.0", values=[0, 50]), tmp_path)
    assert rows[0]["capacity_mean"] == rows[1]["capacity_mean"]


def test_a_study_names_what_it_overrules_and_the_varied_key_wins():
    plot = {"vary": "tx.look_at", "values": [[9, 0, 0]], "set": {"tx.normal": [0, 1, 0]}}
    varied = study("paper", {"tx.look_at": [1, 1, 1]}, **plot)
    with warns("set.tx.look_at has no effect"), warns("tx.normal has no effect"):
        assert varied.scenarios(varied.plots[0])[0].tx.look_at == (9, 0, 0)
    varied = study(vary="power_dbm", values=[0], set={"power_dbm": 5})
    with warns("set.power_dbm has no effect, as the plot varies it"):
        varied.scenarios(varied.plots[0])


def test_a_key_that_is_set_twice_is_named():
    with warns("power_dbm twice"):
        assert changes(["power_dbm=1", "power_dbm=2"]) == {"power_dbm": 2}
