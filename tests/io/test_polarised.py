"""The keys of real antennas, and 2 x 2 gains from each source."""

import shutil

import numpy as np
import pytest
import torch

import ratorch
from benchmarks import polarised_reference as reference
from ratorch.bundled_files import SCENES
from ratorch.io.readers.content import ANGLES
from tests.helpers import DATA, scenario
from tests.io.helpers import (
    STREET,
    WARNINGS_ARE_ERRORS,
    assert_same,
    channel,
    recorded_sionna,
    refused,
    saved,
    warns,
)

pytestmark = WARNINGS_ARE_ERRORS
POLARISED = scenario("street-polarised", polarisation="VH")
with np.load(SCENES / "canyon-polarised.npz") as file:
    CANYON = {key: file[key][:3] for key in ("a", *ANGLES, "tau", "valid")}
A, VALID = CANYON["a"].astype(complex), CANYON["valid"]
WITHOUT_CARRIER = A * np.exp(2j * np.pi * 3.5e9 * CANYON["tau"].astype(float))[..., None, None]
MAST = {"tx.normal": [0, 1, 0], "tx.shape": [1, 4]}


def read(folder, name="file.npz", setup=POLARISED, **changes):
    arrays = {key: value for key, value in (CANYON | changes).items() if value is not None}
    return setup.read(saved(folder / name, **arrays))


def test_the_built_in_street_against_the_reference():
    scenes = scenario(
        "street-polarised", {"tx.pattern": "tr38901", "rx.polarization": "cross"}
    ).read()
    ends = zip(
        (scenes.tx, scenes.rx), (reference.tr38901, reference.cosine), ([0], [-45, 45]), strict=True
    )
    at_rest = np.tile(np.eye(3), (16, 1, 1))
    tx, rx = (
        reference.Panel(
            panel.elements.numpy(), panel.rotation.numpy(), at_rest, pattern, np.radians(slants)
        )
        for panel, pattern, slants in ends
    )
    expected = reference.channel(CANYON | {"frequency": 3.5e9}, 2, tx, rx)
    np.testing.assert_allclose(channel(scenes[2])[0], expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"a": None, "a_real": A.real, "a_imag": A.imag},
        {"a": None, "magnitude": abs(A), "phase_deg": np.angle(A, deg=True)},
        {"a": WITHOUT_CARRIER, "carrier_included": False},
        {key: np.where(VALID, CANYON[key], np.nan) for key in ANGLES}
        | {"a": np.where(VALID[..., None, None], A, np.nan), "valid": None},
    ],
    ids=range(5),
)
@pytest.mark.parametrize("name", ["file.npz", "file.mat"])
def test_matrices_in_every_form(changes, name, tmp_path):
    assert_same(read(tmp_path, name, **changes), POLARISED.read()[:3])


def test_one_scene_of_matrices_and_its_strongest_paths(tmp_path):
    assert_same(
        read(tmp_path, **{key: values[1] for key, values in CANYON.items()}), POLARISED.read()[1]
    )
    with warns("kept the 1 strongest"):
        kept = POLARISED.read(receivers=[1], strongest_paths=1).paths.gains
    np.testing.assert_allclose(kept[0, 0], A[1, np.linalg.norm(A[1], axis=(1, 2)).argmax()])


def test_matrices_meet_the_checks_of_gains(tmp_path):
    spoilt = A.copy()
    spoilt[1, 0, 1, 0] = np.nan
    with refused("a holds NaN or infinity at scene 1, path 0"):
        read(tmp_path, a=spoilt)
    with refused(r"\[B, L, 2, 2\]"):
        read(tmp_path, a=A.transpose(2, 3, 0, 1))
    with warns("stronger than free space"):
        read(tmp_path, a=A * [[1, 1], [1, 30]])
    with warns("lack the carrier phase"):
        read(tmp_path, a=WITHOUT_CARRIER)


def test_mixing_scalar_and_polarised_gives_a_warning(tmp_path):
    with warns("only the first entry"):
        scenes = read(tmp_path, setup=STREET)
    assert_same(scenes, read(tmp_path, setup=STREET, a=A[..., 0, 0]))
    with warns(r"diag\(1, -1\)"):
        scenes = read(tmp_path, a=A[..., 0, 0])
    assert_same(scenes, read(tmp_path, a=A[..., :1, :1] * np.diag([1, -1])))


def test_a_live_trace_with_two_ports():
    stored = np.load(DATA / "sionna-vh.npz")
    scenes = POLARISED.read(recorded_sionna(stored, slants=(0, np.pi / 2)), transmitter=1)
    # An unturned device of Sionna's looks along +x.
    pose = ratorch.facing([1, 0, 0])
    elements = stored["elements"] @ pose.numpy()
    panel = ratorch.Panel(elements, rotation=pose, pattern="isotropic", polarisation="VH")
    expected = stored["channel"][:, :, 1]
    found = channel(scenes.replace(tx=panel, rx=panel))
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())
    with refused("a V and an H port"):
        POLARISED.read(recorded_sionna(stored, slants=(-np.pi / 4, np.pi / 4)))


def test_cross_polar_ratios_are_log_normal_and_leave_the_geometry_alone():
    plain = scenario(shape=[1, 1], polarisation="V")
    setup = plain.with_values({"scatterers.xpr_db": 8, "scatterers.xpr_std_db": 3})
    drawn, before = setup.sample(1000, seed=5).paths, plain.sample(1000, seed=5).paths
    assert torch.equal(drawn.positions, before.positions)
    assert torch.equal(drawn.phases, before.phases)
    assert torch.equal(setup.sample(7, seed=5).paths.matrices, drawn.matrices[:7])
    vv, vh, hv, hh = drawn.matrices.reshape(-1, 4).T
    torch.testing.assert_close((vv.abs(), vh.abs()), (hh.abs(), hv.abs()))
    ratio = 20 * (vv / vh).abs().log10()
    assert [ratio.mean(), ratio.std()] == pytest.approx([8, 3], abs=0.15)
    others = torch.stack([vh, hv, hh, vh / hv, vh / hh, hh / (1j * drawn.phases.flatten()).exp()])
    assert others.sgn().mean(1).abs().max() < 0.05


@pytest.mark.parametrize("name", ["file.npz", "file.mat"])
def test_scatterers_with_matrices(name, tmp_path):
    setup = scenario(shape=[1, 1], polarisation="VH")
    points, matrices = [[[1, 2, 9], [4, 1, 20]]], np.arange(8).reshape(2, 2, 2) * (0.1 + 0.05j)
    scenes = setup.read(saved(tmp_path / name, scatterers=points, matrices=matrices))
    assert_same(scenes, setup.build(ratorch.Scatterers(points, 5, matrices=matrices)))
    with refused("matrices must be one array"):
        setup.read(saved(tmp_path / name, scatterers=points, matrices=np.ones((3, 2, 2))))
    leaky = setup.with_values({"scatterers.xpr_db": 20})
    drawn = leaky.read(saved(tmp_path / name, scatterers=points)).paths.matrices
    np.testing.assert_allclose(drawn.abs()[0], [[[1, 0.1], [0.1, 1]]] * 2)


def test_up_stands_a_panel_upright():
    positions = scenario(changes=MAST | {"tx.up": [0, 0, 1]}).sample(1).tx.positions()
    assert positions[:, 1:].abs().max() < 1e-12
    assert positions[0, 0] > 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (MAST, "tx has no up.* 90 degrees"),
        ({"tx.normal": [1, 1, -0.3], "tx.pattern": "dipole"}, "set tx.up"),
        ({"tx.pattern": "dipole", "tx.directivity": 3}, "tx.directivity has no effect"),
        ({"rx.roll": True, "rx.mount": "pan-tilt"}, "rx.roll and rx.mount have no effect"),
        ({"scatterers.xpr_db": 8}, "xpr_db has no effect"),
    ],
)
def test_keys_that_give_a_warning(changes, message):
    with warns(message):
        scenario(changes=changes).sample(1)


@pytest.mark.parametrize(
    "changes",
    [
        MAST | {"tx.normal": [-1, 0, -0.2]},
        MAST | {"tx.shape": [4, 4]},
        {"tx.shape": [1, 4], "tx.pattern": "tr38901", "tx.roll": True},
    ],
)
def test_poses_that_do_not_surprise(changes):
    assert len(scenario("paper-tilted", changes).sample(1)) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tx.pattern": "dipol"}, "did you mean 'dipole'"),
        ({"tx.pattern": ["dipole"] * 3}, "3 patterns for 16 elements"),
        ({"tx.pattern": "absent.msi"}, "absent.msi: no such file"),
        ({"tx.polarisation": "X"}, "tx.polarisation"),
        ({"tx.polarisation": "V"}, "for both panels"),
        ({"rx.up": [1, 0, 0]}, "up goes with normal or look_at"),
        ({"tx.normal": [0, 0, 1], "tx.up": [0, 0, 2]}, "along the normal"),
        ({"scatterers.xpr_std_db": 3}, "needs xpr_db"),
    ],
)
def test_wrong_keys(changes, message):
    with refused(message):
        scenario(changes=changes).sample(1)


def test_a_record_knows_a_pattern_file_by_its_content(tmp_path):
    original = DATA / "formats/scenario-2-elements.yaml"
    record = ratorch.Scenario.load(original).record()
    (tmp_path / "file.yaml").write_text(original.read_text().replace("../patterns/sector", "moved"))
    file = shutil.copy(DATA / "patterns/sector.msi", tmp_path / "moved.msi")
    moved = ratorch.Scenario.load(tmp_path / "file.yaml")
    assert (moved.record(), moved.version) == (record, 2)
    before = moved.sample(1).tx.pattern.kinds[0].amplitudes
    file.write_text(file.read_text().replace("7.85", "1.85"))
    assert moved.record() != record
    torch.testing.assert_close(moved.sample(1).tx.pattern.kinds[0].amplitudes, before * 10**-0.3)
    with refused("only the digest of a file"):
        ratorch.Scenario(**record).sample(1)
