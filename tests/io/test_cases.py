"""Small files that are easy to misread, each with its right value."""

import warnings

import numpy as np
import pytest
import torch

import ratorch
from ratorch.io.scenarios.scenario import patterns_by_digest
from ratorch.model.cap import from_angles
from tests.helpers import assert_consistent
from tests.io.helpers import (
    CASES,
    STREET,
    WARNINGS_ARE_ERRORS,
    assert_same,
    channel,
    gain_dbi,
    refused,
    warns,
)

pytestmark = [WARNINGS_ARE_ERRORS, pytest.mark.filterwarnings("ignore:.*polarisation and phases")]
LINK = ratorch.Scenario.load(CASES / "link.yaml")
RAYS = ratorch.Scenario.load(CASES / "rays.yaml")


def capacity(scenes):
    """Return the capacity with fixed antennas, to the two decimals of the right values."""
    return round(ratorch.Capacity(scenes.power, scenes.noise)(channel(scenes)).item(), 2)


def link_with(name, **keys):
    changes = {f"tx.pattern_{key}": value for key, value in keys.items()}
    return LINK.with_values({"tx.pattern": str(CASES / name)} | changes)


def test_radians_just_past_one_turn_are_not_taken_for_degrees():
    with refused("could be degrees or radians: .*reading.columns"):
        RAYS.read(CASES / "radians.csv")
    columns = {f"{name}_rad": name for name in ("zod", "aod", "zoa", "aoa")}
    assert capacity(RAYS.read(CASES / "radians.csv", columns=columns)) == 19.87


@pytest.mark.parametrize(
    ("name", "axis", "expected"), [("squint_z.csv", "+z", 11.35), ("lobe_back.csv", "-x", 11.13)]
)
def test_a_scenario_states_the_boresight_that_the_warning_names(name, axis, expected):
    with warns(f"pattern_boresight: [{axis[0]}]{axis[1]}"):
        link_with(name).sample(1)
    assert capacity(link_with(name, boresight=axis).sample(1)) == expected


@pytest.mark.parametrize(
    ("name", "axis", "expected"), [("broad_z.csv", "+z", 3.76), ("peak_at_180.msi", "-x", 5.8)]
)
def test_the_gain_ahead_with_the_boresight_stated(name, axis, expected):
    with warns(f'boresight="[{axis[0]}]{axis[1]}"'):
        ratorch.load_pattern(CASES / name)
    pattern = ratorch.load_pattern(CASES / name, boresight=axis)
    assert gain_dbi(pattern, 90, 0) == pytest.approx(expected, abs=0.005)


def test_the_loss_that_two_msi_cuts_share_counts_once():
    assert gain_dbi(ratorch.load_pattern(CASES / "offset_peak.msi"), 90, 0) == pytest.approx(4.06)
    assert capacity(link_with("offset_peak.msi").sample(1)) == 10.55


def test_a_square_array_gives_a_warning_that_says_how_to_state_its_order(tmp_path):
    with warns("square, so it may be transposed.*meshgrid"):
        ratorch.load_pattern(CASES / "square.npz")
    stored = np.load(CASES / "square.npz")
    theta, phi = np.meshgrid(stored["theta"], stored["phi"])
    np.savez(tmp_path / "mesh.npz", theta=theta, phi=phi, gain_dbi=stored["gain_dbi"])
    pattern = ratorch.load_pattern(tmp_path / "mesh.npz")
    assert gain_dbi(pattern, 90, 40) == pytest.approx(9.63, abs=0.005)


@pytest.mark.parametrize("name", ["hfss.csv", "hfss.ffd", "cst.txt", "insite.uan"])
def test_one_antenna_from_four_field_solvers(name):
    pattern = ratorch.load_pattern(CASES / name, boresight="+z")
    assert gain_dbi(pattern, 90, 0) == pytest.approx(5.80, abs=0.005)
    expected = ratorch.load_pattern(CASES / "lobe_back.csv", boresight="-x")
    np.testing.assert_allclose(pattern.amplitudes, expected.amplitudes, atol=0.03)
    assert capacity(link_with(name, boresight="+z").sample(1)) == 11.13


def gain_in_file(pattern, boresight, theta, phi):
    """Evaluate a pattern at the file's angles. For +z, the file's axes are the element's."""
    if boresight == "+x":
        return gain_dbi(pattern, theta, phi)
    direction = from_angles(*torch.tensor([theta, phi], dtype=torch.float64).deg2rad())
    return 20 * pattern(direction).log10().item()


@pytest.mark.parametrize(
    ("name", "boresight", "gains"),
    [
        ("zenith-patch.pln", "+z", {(2, 90): 6.96, (20, 90): 6.05}),
        ("half-sphere.csv", "+z", {(0, 0): 7.16, (60, 0): 1.38, (95, 0): -np.inf}),
        ("chamber.csv", "+z", {(0, 0): 10.56, (30, 0): 6.37, (30, 180): 6.37, (30, 90): 6.37}),
        ("feko.ffe", "+x", {(90, 0): 5.97, (60, 30): 4.24}),
        ("cst.ffs", "+x", {(90, 0): 5.97, (60, 30): 4.24}),
    ],
)
def test_the_gains_of_a_pattern_file(name, boresight, gains):
    pattern = ratorch.load_pattern(CASES / name, boresight, 3.5e9)
    found = {angles: gain_in_file(pattern, boresight, *angles) for angles in gains}
    assert found == pytest.approx(gains, abs=0.01)


def test_an_antenna_over_a_ground_plane_is_solved(backend):
    facing = link_with("half-sphere.csv", boresight="+z")
    scenes = facing.with_values({"tx.look_at": [0, 50, 0]}).sample(1)
    solution = ratorch.solve(scenes, backend=backend)
    assert_consistent(scenes, solution)
    assert solution.capacity.item() > capacity(scenes) + 0.1


def test_patterns_that_are_not_what_they_seem():
    with warns("only a few cuts, 90 degrees apart"):
        ratorch.load_pattern(CASES / "two-cuts.csv", "+z")
    with refused("pole theta = 0 varies with phi.*azimuth and elevation"):
        ratorch.load_pattern(CASES / "az-el.ffd", "+z")
    with warns(r"no pattern at 28 GHz, only at 0\.8 GHz"):
        ratorch.load_pattern(CASES / "low-band.msi", frequency=28e9)


def test_direct_rays_far_below_free_space_give_a_warning():
    with warns(r"every direct ray is at least 25\.8 dB weaker"):
        STREET.read(CASES / "weak-direct-rays.npz")
    with warns(r"at least 5\.8 dB weaker"):
        STREET.read(CASES / "weak-direct-rays.npz", gain_offset_db=20)
    for offset in (25.76, 0):
        STREET.read(CASES / "weak-direct-rays.npz", gain_offset_db=offset)


def test_angles_named_with_the_word_angle():
    paths = STREET.read(CASES / "angle-names.csv").paths
    assert 20 * paths.gains.abs().log10().item() == pytest.approx(-92.5)
    assert paths.departure[0, 0, 2].acos().rad2deg().item() == pytest.approx(101.5)


def test_gains_in_the_shape_of_sionnas_cir():
    gains = STREET.read(CASES / "sionna-shapes.npz").paths.gains
    assert gains.shape == (3, 5)
    levels = 20 * gains.sum(1).abs().log10()
    assert levels.tolist() == pytest.approx([-73.56, -77.29, -87.00], abs=0.005)


def test_one_path_from_wireless_insite():
    with warns("transmitter of 0 dBm"):
        paths = RAYS.read(CASES / "one.paths.p2m").paths
    gain = paths.gains.item()
    assert [20 * np.log10(abs(gain)), np.angle(gain, deg=True)] == pytest.approx([-83.33, -165.6])
    np.testing.assert_allclose(paths.departure, [[[1, 0, 0]]], atol=1e-12)
    np.testing.assert_allclose(paths.arrival, [[[-1, 0, 0]]], atol=1e-12)


def test_a_table_with_two_levels_gives_the_received_power():
    with warns("path_loss_db is not used.*power_dbm"):
        found = RAYS.read(CASES / "two-levels.txt", gain_offset_db=-30)
    np.testing.assert_allclose(20 * found.paths.gains.abs().log10(), [[-105, -118, -127]])
    options = {"gain_offset_db": -30, "ignore_columns": ["Path Loss (dB)"]}
    assert_same(RAYS.read(CASES / "two-levels.txt", **options), found)
    with warns("power_dbm is not used"):
        stated = RAYS.read(CASES / "two-levels.txt", columns={"path_loss_db": "Path Loss (dB)"})
    np.testing.assert_allclose(20 * stated.paths.gains.abs().log10(), [[-104.6, -104.9, -126.8]])


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk", "cp1252"])
def test_a_legacy_encoding_is_harmless_in_a_comment_and_named_in_a_value(encoding, tmp_path):
    assert ratorch.Scenario.load(CASES / "shift_jis.yaml") == LINK
    word = {"shift_jis": "水平", "gbk": "設定", "cp1252": "a\N{EN DASH}b…c"}[encoding]
    path, text = tmp_path / "link.yaml", (CASES / "link.yaml").read_text()
    path.write_text(f"# {word}: x\n{text}", encoding)
    assert ratorch.Scenario.load(path) == LINK
    path.write_text(f"scenes: {word}丂.csv\n{text}", "gbk")
    with refused("line 1 .* Shift-JIS, GBK .* save the file as UTF-8"):
        ratorch.Scenario.load(path)


def test_a_record_matches_only_with_the_same_boresight():
    records = [link_with("broad_z.csv", boresight=axis).record() for axis in ("+x", "+z", "-z")]
    assert records[0] == link_with("broad_z.csv").record()
    assert records[0]["version"] == 2
    assert len({record["tx"]["pattern"] for record in records}) == 3


def test_two_panels_turn_one_file_in_two_ways():
    changes = {"rx.pattern": str(CASES / "broad_z.csv"), "rx.pattern_boresight": "-z"}
    setup = link_with("broad_z.csv", boresight="+z").with_values(changes | {"rx.up": [1, 0, 0]})
    with warns("along the boresight -z"):
        scenes = setup.sample(1)
    found = [gain_dbi(panel.pattern, 90, 0) for panel in (scenes.tx, scenes.rx)]
    assert found == pytest.approx([3.76, -30], abs=0.005)
    assert len(patterns_by_digest(setup)) == 2


def test_a_scenario_reads_the_pattern_at_its_carrier(tmp_path):
    header, *rows = (CASES / "hfss.csv").read_text().splitlines()
    isotropic = [f"2.4,{row.split(',')[1]},{row.split(',')[2]},0" for row in rows]
    (tmp_path / "two.csv").write_text("\n".join([header, *isotropic, *rows]))
    setup = link_with(tmp_path / "two.csv", boresight="+z")
    changes = [{}, {"frequency_hz": 2.4e9}, {"tx.pattern_frequency_hz": 2.4e9}]
    found = [gain_dbi(setup.with_values(keys).sample(1).tx.pattern, 90, 0) for keys in changes]
    assert found == pytest.approx([5.8, 0, 0], abs=0.005)


@pytest.mark.slow
def test_a_dataset_keeps_the_turned_pattern_and_matches_no_other_boresight(tmp_path):
    brief = {"count": 1, "starts": 1, "max_iterations": 0}
    ratorch.label(link_with("broad_z.csv", boresight="+z"), tmp_path, **brief)
    pattern = ratorch.Dataset.load(tmp_path).scenes.tx.pattern
    assert gain_dbi(pattern, 90, 0) == pytest.approx(3.76, abs=0.005)
    with warnings.catch_warnings(action="ignore"), refused("another scenario"):
        ratorch.label(link_with("broad_z.csv"), tmp_path, **brief)
