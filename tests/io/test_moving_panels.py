"""The keys with which a panel turns as one body, or its elements move."""

import math

import pytest

import ratorch
from ratorch.studies.slow_rotation import slow_rotation
from tests.helpers import scenario
from tests.io.helpers import WARNINGS_ARE_ERRORS, refused, warns

pytestmark = WARNINGS_ARE_ERRORS

SMALL = scenario("paper", {"wavelength_m": 0.1, "tx.shape": [2, 2], "rx.shape": [1, 1]})


def test_a_pose_is_given_in_degrees():
    setup = SMALL.with_values({"tx": {"max_tilt_deg": 45, "max_spin_deg": 90, "subarrays": "rows"}})
    tx = setup.sample(1).tx
    assert (tx.max_tilt, tx.max_spin, tx.subarrays) == (math.pi / 4, math.pi / 2, "rows")
    assert setup.version == 5
    assert ratorch.Scenario(**setup.record()) == setup


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"region_wavelengths": 3}, (0.3, 0.3, 0.05)),
        ({"region_m": [0.4, 0], "min_spacing_wavelengths": 1}, (0.4, 0, 0.1)),
        ({"region_wavelengths": [2, 1], "min_spacing_m": 0}, (0.2, 0.1, 0)),
    ],
)
def test_a_region_is_given_in_either_unit(keys, expected):
    setup = SMALL.with_values({"tx.region_m": 9}).with_values({"tx": keys})
    tx = setup.sample(1).tx
    assert (*tx.region, tx.min_spacing) == pytest.approx(expected)


def test_each_station_has_the_freedom_of_tx():
    tx = scenario("cell-free", {"tx.max_tilt_deg": 30, "tx.region_m": 0.2}).sample(1).tx
    assert (tx.max_tilt, tx.region) == (math.radians(30), (0.2, 0.2))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"region_m": 0.04}, "tx: region: 0.04 by 0.04 m is too small"),
        ({"region_m": [0, 0]}, "tx: region must not be a point"),
        ({"subarrays": [[0, 1], [2]]}, "tx: subarrays must be a partition"),
        ({"max_tilt_deg": 91}, "tx.max_tilt_deg"),
    ],
)
def test_limits_that_cannot_hold_are_refused(keys, message):
    with refused(message):
        SMALL.with_values({"tx": keys})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tx.min_spacing_m": 0.1}, "tx.min_spacing_m has no effect"),
        ({"rx.min_spacing_m": 0.1, "rx.region_m": 1}, "rx.min_spacing_m has no effect"),
        ({"tx.subarrays": "rows"}, "tx.subarrays has no effect"),
        ({"rx.max_spin_deg": 90}, "rx.max_spin_deg has no effect"),
        ({"tx.max_spin_deg": 3.14}, "looks like radians"),
    ],
)
def test_a_key_that_misleads_gives_a_warning(keys, message):
    with warns(message):
        SMALL.with_values(keys).sample(1)


def test_scenes_that_were_made_without_the_freedom_give_a_warning():
    with warns("tx has no effect: these scenes have other values"):
        SMALL.with_values({"tx.max_tilt_deg": 20}).solve(scenes=SMALL.sample(1), rotate="none")


def test_slow_motors_hold_the_moved_elements():
    scenes = SMALL.with_values({"tx.region_wavelengths": 3, "tx.max_zenith_deg": 0}).sample(1)
    design, means = slow_rotation(scenes, 2, {"random_phases": False}, max_iterations=1)
    # These realisations are the scene itself, and only the positions can gain anything.
    capacity = ratorch.evaluate(scenes, design).capacity.item()
    assert means["designed for the group"].item() == pytest.approx(capacity)
    assert capacity > means["fixed antennas"].item() + 0.01
