"""Scenario files: their keys, their errors and their versions."""

import math
from typing import Annotated

import pytest
import torch

from ratorch import InputError, Scenario, Study
from ratorch.bundled_files import SCENARIOS
from ratorch.io.scenarios.schema import Document, Schema, Since
from tests.helpers import scenario

pytestmark = pytest.mark.lowest

STREET = (SCENARIOS / "street.yaml").read_text()
ALIAS_BOMB = "a0: &a0 [1, 1]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60)
)


@pytest.mark.parametrize(
    "data",
    [
        STREET.encode("utf-8-sig"),
        STREET.encode("utf-16"),
        STREET.encode("utf-16-be"),
        STREET.replace("\n", "\r\n").encode(),
        ("# Straße, 60°\n" + STREET).encode("cp1252"),
        STREET.replace("3.5e9", "3500000000").replace("deg: 60", "deg: 060").encode(),
        STREET.replace("-90", "\N{MINUS SIGN}90").encode(),
        STREET.replace("tx:", "tx: &panel")
        .replace("rx:\n  shape: [4, 4]", "rx:\n  <<: *panel")
        .encode(),
    ],
)
def test_ordinary_files_give_the_clean_result(data, tmp_path):
    (tmp_path / "custom.yaml").write_bytes(data)
    assert Scenario.load(tmp_path / "custom.yaml") == Scenario.load("street")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("directivity", "directivty", "tx: unknown key 'directivty': did you mean 'directivity'"),
        ("power_dbm", "power", "did you mean 'power_dbm'"),
        ("noise_dbm: -90", "power_dbm: 3", "duplicate key 'power_dbm' on lines 4 and 5"),
        ("noise_dbm: -90", "", "noise_dbm: this value is missing"),
        ("power_dbm: 30", "power_dbm: .nan", "power_dbm: should be a finite number"),
        ("power_dbm: 30", "power_dbm: 30,5", "power_dbm: should be a valid number"),
        ("power_dbm: 30", "power_dbm: yes", "power_dbm cannot be true or false"),
        ("3.5e9", "3.5", "frequency_hz: should be greater"),
        ("3.5e9", "3.5e9\nwavelength_m: 1", "only one of wavelength_m and frequency_hz"),
        ("[0, 0, 1], [0, 1, 0]", "[0, 0, 2], [0, 1, 0]", "tx: rotation is not a rotation"),
        ("deg: 60", "deg: 100", "tx.max_zenith_deg: should be less"),
        ("[4, 4]", "[4, 0]", "tx.shape.1: should be greater"),
        ("[4, 4]", "[100000, 100000]", "past the limit of 4096"),
        ("version: 1", "version: 99\nnovelty: 1", "upgrade ratorch"),
        ("  shape", "\tshape", "not tabs"),
        ("30", "!!python/object/apply:os.getcwd []", "not valid YAML"),
        pytest.param("tx:", ALIAS_BOMB + "tx:", "aliases expanded", id="aliases"),
        pytest.param("30", "[" * 100_000, "nest", id="nesting"),
        pytest.param("tx:", "#" * 2**20 + "\ntx:", "limit of 1 MB", id="size"),
    ],
)
def test_mistakes_are_named(old, new, message, tmp_path):
    (tmp_path / "custom.yaml").write_text(STREET.replace(old, new))
    with pytest.raises(InputError, match=message):
        Scenario.load(tmp_path / "custom.yaml")


@pytest.mark.parametrize(
    ("name", "message"),
    [("narow", "did you mean 'narrow'"), ("gone.yaml", "gone.yaml: no such file")],
)
def test_a_missing_scenario_is_named(name, message):
    with pytest.raises(InputError, match=message):
        Scenario.load(name)


def test_the_ways_to_give_a_pose_and_a_layout_agree():
    matrix = scenario("street").read().tx
    for pose in ({"tx.normal": [3, 0, 0]}, {"tx.look_at": [9, 1, 1], "tx.position_m": [1, 1, 1]}):
        torch.testing.assert_close(scenario("street", pose).read().tx.rotation, matrix.rotation)
    listed = [
        [-0.0857, -0.02142500, 0],
        [-0.0857, 0.021425, 0],
        [0.0857, -0.021425, 0],
        [0.0857, 0.021425, 0],
    ]
    for layout in (
        {"elements_m": listed},
        {"shape": [2, 2], "spacing_wavelengths": [2, 0.5]},
        {"shape": [2, 2], "spacing_m": [0.1714, 0.04285]},
    ):
        found = scenario(**layout).sample(1).tx.elements
        torch.testing.assert_close(found, torch.tensor(listed, dtype=torch.float64))


def test_samples_fill_the_box_and_a_larger_count_only_adds():
    many, few = (scenario("narrow").sample(count, seed=3).paths for count in (500, 5))
    assert torch.equal(many.positions[:5], few.positions)
    assert torch.equal(many.phases[:5], few.phases)
    assert many.positions.amin((0, 1)).tolist() == pytest.approx([-20, -20, 2], abs=0.1)
    assert many.positions.amax((0, 1)).tolist() == pytest.approx([20, 20, 28], abs=0.1)
    assert many.phases.mean().item() == pytest.approx(math.pi, abs=0.1)
    with pytest.raises(InputError, match="past the limit"):
        scenario().sample(10**12)


def test_a_change_touches_no_other_key():
    expected = Scenario.load("narrow").tx.model_copy(update={"shape": (2, 4)})
    for changes in ({"tx.shape": [2, 4]}, {"tx": {"shape": [2, 4]}}, {"tx.shape.0": 2}):
        assert scenario("narrow", changes).tx == expected
    plot = {"name": "p", "vary": "power_dbm", "values": [0]}
    study = Study(scenario="narrow", plots=[plot]).with_values({"set.tx.shape": [2, 4]})
    assert study.scenarios(study.plots[0])[0].tx == expected
    with pytest.raises(InputError, match="no such section"):
        scenario("narrow", {"power_dbm.x": 1})


def test_the_version_is_the_oldest_that_has_the_keys(tmp_path):
    old = Scenario.load("street")
    new = old.with_values({"reading.strongest_paths": 5})
    assert new.record() == old.record() | {"version": 2, "reading": {"strongest_paths": 5}}
    assert Scenario(**new.record()).record() == new.record()
    assert new.with_values({"reading.strongest_paths": None}) == old
    (tmp_path / "custom.yaml").write_text(STREET.replace("version: 1", "version: 2\nreading: {}"))
    assert Scenario.load(tmp_path / "custom.yaml").record() == old.record()
    with pytest.raises(InputError, match="up to version 4, not 5"):
        Study.load("paper").with_values({"version": 5})


def test_a_later_key_may_be_in_any_section():
    class Part(Schema):
        size: int = 1
        roll: Annotated[bool, Since(3)] = False

    class Whole(Document):
        parts: list[Part]

    assert Whole(parts=[{"roll": False}]).model_dump() == {"version": 1, "parts": [{"size": 1}]}
    expected = {"version": 3, "parts": [{"size": 1}, {"size": 1, "roll": True}]}
    assert Whole(parts=[{}, {"roll": True}]).model_dump() == expected
