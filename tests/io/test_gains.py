"""The carrier phase, gains that no channel has, and the strongest paths."""

import numpy as np
import pytest
import torch

from ratorch.bundled_files import SCENES
from ratorch.io.readers.content import ANGLES
from tests.helpers import DATA, scenario
from tests.io.helpers import (
    PLAIN,
    STREET,
    WARNINGS_ARE_ERRORS,
    assert_same,
    recorded_sionna,
    refused,
    saved,
    warns,
)

pytestmark = WARNINGS_ARE_ERRORS
CANYON = dict(np.load(SCENES / "canyon.npz"))


def trace(case):
    """Load a recorded Sionna trace, which tests/data/record_turned.py made."""
    stored = np.load(DATA / "sionna-turned.npz")
    return {key.split("/")[1]: stored[key] for key in stored if key.startswith(case)}


def as_saved_from_sionna(rows):
    recording = trace("upright")
    arrays = {name: recording[name] for name in (*ANGLES, "valid")}
    arrays |= {"a": recording["a"][0] + 1j * recording["a"][1], "tau": recording["delays"]}
    return {name: values.reshape(2, -1)[rows] for name, values in arrays.items()}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.npz"


def test_a_stated_carrier_phase_gives_the_gains_of_sionnas_cir(path):
    arrays = as_saved_from_sionna([0, 1])
    by_key = scenario("street", {"reading.carrier_included": False})
    for scenes in (
        STREET.read(saved(path, **arrays, carrier_included=False)),
        STREET.read(saved(path, **arrays, carrier_included=True), carrier_included=np.False_),
        by_key.read(saved(path, **arrays)),
    ):
        expected = trace("upright")["gains"].reshape(2, -1)
        np.testing.assert_allclose(scenes.paths.gains, expected, rtol=2e-3)
    np.testing.assert_array_equal(by_key.read(path, carrier_included=True).paths.gains, arrays["a"])


def test_a_missing_carrier_phase_is_noticed(path):
    with warns("seem to lack the carrier phase"):
        STREET.read(saved(path, **as_saved_from_sionna([0]), frequency=3.5e9))
    reflections = CANYON | {"valid": CANYON["valid"] & (CANYON["bounces"] > 0)}
    STREET.read(saved(path, **reflections))
    bare = CANYON["a"] * np.exp(2j * np.pi * 3.5e9 * CANYON["tau"])
    with warns("seem to lack the carrier phase"):
        STREET.read(saved(path, **reflections | {"a": bare}))


def test_phases_relative_to_the_first_path_give_no_warning(path):
    first = np.where(CANYON["valid"], CANYON["tau"], 1).min(1, keepdims=True)
    gains = CANYON["a"] * np.exp(2j * np.pi * 3.5e9 * first)
    scenes = STREET.read(saved(path, **CANYON | {"a": gains, "tau": CANYON["tau"] - first}))
    np.testing.assert_array_equal(scenes.paths.gains, gains)


def test_adding_the_carrier_phase_needs_delays_in_seconds(path):
    with refused("needs the delays"):
        STREET.read(saved(path, **PLAIN, carrier_included=False))
    with refused("give seconds"):
        STREET.read(saved(path, **CANYON | {"tau": 1e9 * CANYON["tau"]}), carrier_included=False)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"a": 90 + 0 * CANYON["tau"], "carrier_included": True}, "no passive channel has"),
        ({"a": CANYON["a"] * 10 ** (2.15 / 20)}, r"2\.[12] dB stronger than free space"),
        ({"tau": CANYON["tau"] * 1e9}, "give seconds"),
        (
            {"theta_r": np.pi - CANYON["theta_r"], "phi_r": CANYON["phi_r"] % (2 * np.pi) - np.pi},
            "arrivals seem to point along the ray",
        ),
    ],
)
def test_impossible_paths_give_a_warning(changes, message, path):
    with warns(message):
        STREET.read(saved(path, **CANYON | changes))


def test_sionnas_pair_of_parts_is_noticed(path):
    one = {name: values[1] for name, values in PLAIN.items()}
    with warns("the real and the imaginary part"):
        STREET.read(saved(path, **one | {"a": [one["a"].real, one["a"].imag]}))


def test_a_turned_device_is_noticed():
    upright, yawed = (STREET.read(recorded_sionna(trace(case))) for case in ("upright", "yawed"))
    torch.testing.assert_close(
        yawed.paths.gains.sum(1), upright.paths.gains.sum(1), rtol=1e-2, atol=0
    )
    # The ray is nearly along the axis of the roll, and cos(1.2) squared is 13.1%.
    with warns(r"only 1[23]\.\d% of its power in free space.*turned device"):
        STREET.read(recorded_sionna(trace("rolled")))


def test_the_strongest_paths_are_kept_in_their_order(path):
    arrays = {name: np.tile(values[1], (2, 1)) for name, values in PLAIN.items()}
    arrays |= {"a": 1e-5 * np.array([[2, 1j, -3], [np.nan, 1, 1]]), "valid": [[1, 1, 1], [0, 1, 1]]}
    # The first scene loses 1 of 14 parts of its power, and the second nothing.
    with warns(r"2 strongest of up to 3 .* drops 3\.57% .* and 7\.14% at most"):
        scenes = STREET.read(saved(path, **arrays), strongest_paths=2)
    assert scenes.paths.gains.tolist() == (1e-5 * np.array([[2, -3], [1, 1]])).tolist()
    assert_same(scenes, STREET.read(saved(path, **arrays | {"valid": [[1, 0, 1], [0, 1, 1]]})))
    assert_same(STREET.read(strongest_paths=10), STREET.read())
    with refused("strongest_paths: should be greater"):
        STREET.read(strongest_paths=0)


def test_diffuse_scattering_is_within_the_limit(path):
    draws = np.random.default_rng(0).random((5, 52_000))
    saved(path, a=1e-7 * np.exp(6.28j * draws[0]), **dict(zip(ANGLES, draws[1:], strict=True)))
    assert STREET.read(path).paths.gains.shape == (1, 52_000)
    with warns("drops 90% of"):
        scenes = scenario("street", {"reading.strongest_paths": 5200}).read(path)
    assert scenes.paths.gains.shape == (1, 5200)
