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
        ({"a": CANYON["a"] / 2}, r"every direct ray is at least 6\.0 dB weaker"),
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


def test_a_weak_direct_ray_beside_a_strong_reflection_passes_through_a_wall(path):
    delays = np.array([1e-7, 2e-7])
    free_space = 1 / (4 * np.pi * 3.5e9 * delays)
    rays = {"theta_t": [1, 1], "phi_t": [0, 1], "theta_r": [np.pi - 1] * 2, "phi_r": [np.pi, 2]}
    rays |= {"tau": delays, "carrier_included": True}
    STREET.read(saved(path, **rays, a=[0.1j, 0.5] * free_space))
    with warns(r"at least 20\.0 dB weaker"):
        STREET.read(saved(path, **rays, a=[0.1j, 0.05] * free_space))


def with_axes(path, scenes, paths, gain_axes, angle_axes):
    """Save distinct paths. Each axis is B, L, or a length along which the values are repeated."""
    values = np.arange(1, 1 + scenes * paths).reshape(scenes, paths) / 100

    def arrange(axes):
        lengths = {"B": scenes, "L": paths}
        array = values.reshape([lengths.get(axis, 1) for axis in axes])
        return np.broadcast_to(array, [lengths.get(axis) or int(axis) for axis in axes])

    angles = {name: arrange(angle_axes) + index / 2 for index, name in enumerate(ANGLES)}
    return saved(path, a=1e-4j * arrange(gain_axes), **angles), values


@pytest.mark.parametrize(("scenes", "paths"), [(3, 5), (1, 4), (4, 1), (2, 2), (1, 1)])
@pytest.mark.parametrize(
    ("gain_axes", "angle_axes"),
    [
        ("B111L1", "B1L"),
        ("B111L1", "B111L"),
        ("B111L1", "BL"),
        ("B111L", "B1L"),
        ("1B111L1", "1B1L"),
        ("B1L", "B1L"),
        ("BL1", "B1L"),
        ("BL", "B1L"),
    ],
)
def test_axes_of_length_one_are_dropped(gain_axes, angle_axes, scenes, paths, path):
    if (gain_axes, paths) == ("BL", 1) and scenes > 1:
        # A column of gains is one scene, unless the angles are columns too.
        with refused("theta_t has shape"):
            STREET.read(with_axes(path, scenes, paths, gain_axes, angle_axes)[0])
        return
    _, values = with_axes(path, scenes, paths, gain_axes, angle_axes)
    found = STREET.read(path).paths
    np.testing.assert_allclose(found.gains, 1e-4j * values)
    np.testing.assert_allclose(found.departure[..., 2], np.cos(values))


@pytest.mark.parametrize("scenes", [1, 3])
@pytest.mark.parametrize(
    ("gain_axes", "angle_axes"),
    [
        ("B411L1", "B1L"),
        ("B114L", "B114L"),
        ("B141L1", "B4L"),
        ("B111L4", "B1L"),
        ("2B111L", "B1L"),
        ("B4L", "B1L"),
    ],
    ids=["receive antennas", "transmit antennas", "transmitters", "times", "parts", "unknown"],
)
def test_other_axes_are_not_taken_for_scenes(gain_axes, angle_axes, scenes, path):
    with refused(r"a must have shape \[B, L\]|it has 4 transmitters"):
        STREET.read(with_axes(path, scenes, 5, gain_axes, angle_axes)[0])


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
