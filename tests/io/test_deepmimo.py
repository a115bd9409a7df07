"""DeepMIMO's layouts, and the conventions of its converters."""

import json
import shutil

import numpy as np
import pytest
import torch

from ratorch.cli import main
from ratorch.io.results import load_solution
from tests.helpers import DATA, scenario
from tests.io.helpers import (
    CASES,
    STREET,
    WARNINGS_ARE_ERRORS,
    assert_same,
    cells,
    refused,
    saved,
    warns,
)

pytestmark = WARNINGS_ARE_ERRORS
CANYON = DATA / "deepmimo-canyon"
EXPECTED = STREET.read(CANYON)


def field(key):
    return np.load(CANYON / f"{key}_t000_tx000_r001.npz")[key].astype(float)


def converted(folder, source=CANYON, tracing=(), transmitters=(), **fields):
    """Copy a v4 folder, with other parameters and fields."""
    shutil.copytree(source, folder, dirs_exist_ok=True)
    stated = json.loads((folder / "params.json").read_text())
    stated["rt_params"].update(tracing)
    if transmitters:
        stated["txrx_sets"]["txrx_set_0"].update(transmitters)
    (folder / "params.json").write_text(json.dumps(stated))
    for key, values in fields.items():
        saved(folder / f"{key}_t000_tx000_r001.npz", **{key: values})
    return folder


def test_matlabs_phases_are_lags_and_its_offsets_come_out(tmp_path):
    source, wavelength = CASES / "deepmimo-matlab", 299792458 / 3.5e9
    friis = wavelength / (4 * np.pi * 10) * np.exp(-2j * np.pi * 10 / wavelength)
    assert STREET.read(source).paths.gains[0, 0].item() == pytest.approx(friis, rel=1e-4)
    offsets = {"tx_power_dbw": 10, "tx_gain_db": 3, "rx_gain_db": 2}
    power = np.load(source / "power_t000_tx000_r001.npz")["power"] + 15
    scenes = STREET.read(converted(tmp_path, source, offsets, power=power))
    assert scenes.paths.gains[0, 0].item() == pytest.approx(friis, rel=1e-4)


def test_aodts_elevations_and_arrivals(tmp_path):
    fields = {}
    for end, rays in (("aod", EXPECTED.paths.departure), ("aoa", -EXPECTED.paths.arrival)):
        x, y, z = rays.unbind(-1)
        fields |= {f"{end}_az": y.atan2(x).rad2deg(), f"{end}_el": z.asin().rad2deg()}
    converted(tmp_path, tracing={"raytracer_name": "Aerial Omniverse Digital Twin"}, **fields)
    with refused("Aerial Omniverse Digital Twin.*carrier_included"):
        STREET.read(tmp_path)
    assert_same(STREET.read(tmp_path, carrier_included=False), EXPECTED)


@pytest.mark.parametrize(
    ("stated", "message"),
    [({"num_ant": 4}, "several antennas"), ({"array_orientation": [0, 10, 0]}, "turned antenna")],
)
def test_antennas_in_the_trace_give_a_warning(stated, message, tmp_path):
    with warns(f"{message} at the tx end"):
        STREET.read(converted(tmp_path, transmitters=stated))


def version_3(folder, name="channels"):
    """Write the canyon as base station 2 of a v3 scenario, at 20 dBm and in two files."""
    phase = np.angle(EXPECTED.paths.gains.numpy(), deg=True)
    angles = (field(key) for key in ("aoa_az", "aoa_el", "aod_az", "aod_el"))
    users = np.stack([phase, field("delay"), field("power") + 20, *angles, 0 * phase], 1)
    users = [{"p": matrix[:, ~np.isnan(matrix[2])]} for matrix in users]
    folder.mkdir(exist_ok=True)
    saved(folder / "params.mat", carrier_freq=3.5e9, transmit_power=20)
    saved(folder / "BS2_UE_0-9.mat", **{name: cells(users[:9])})
    saved(folder / "BS2_UE_9-17.mat", **{name: cells(users[9:])})
    saved(folder / "BS2_BS.mat", **{name: cells(users[3:5])})
    return folder


def test_version_3(tmp_path):
    folder = version_3(tmp_path)
    scenes = STREET.read(folder, transmitter=np.int64(1))
    assert_same(scenes, EXPECTED)
    valid = EXPECTED.paths.valid[:, : scenes.paths.valid.shape[1]]
    assert torch.equal(scenes.paths.valid, valid)
    assert_same(STREET.read(folder, transmitter=1, receiver_set=1), EXPECTED[3:5])
    with refused(r"transmitter must be one of \[1\], where 0 is base station 1"):
        STREET.read(folder)
    with refused(r"frequency is 3\.5 GHz"):
        scenario("street", {"frequency_hz": 28e9}).read(folder, transmitter=1)

    late = list(range(16, 8, -1))
    (folder / "BS2_UE_0-9.mat").write_bytes((folder / "BS2_UE_0-9.mat").read_bytes()[:-40])
    assert_same(STREET.read(folder, transmitter=1, receivers=late), EXPECTED[late])
    with refused("BS2_UE_0-9.mat: the file is damaged"):
        STREET.read(folder, transmitter=1)
    (folder / "BS2_UE_0-9.mat").unlink()
    with refused("the file of receiver 0 is missing"):
        STREET.read(folder, transmitter=1)


def test_version_3_with_two_polarisations(tmp_path):
    with warns("only vertical to vertical"):
        assert_same(STREET.read(version_3(tmp_path, "channels_VV"), transmitter=1), EXPECTED)


def test_a_dynamic_scenario_says_where_its_snapshots_are(tmp_path):
    for name in ("scene_10", "scene_2"):
        (version_3(tmp_path / name) / "params.mat").replace(tmp_path / "params.mat")
    with refused(r"2 folders inside it \(scene_2, scene_10\).*read one, such as .*scene_2"):
        STREET.read(tmp_path)
    assert_same(STREET.read(tmp_path / "scene_2", transmitter=1), EXPECTED)
    converted(tmp_path / "v4" / "snapshot_0")
    with refused("snapshot_0"):
        STREET.read(tmp_path / "v4")


def test_other_folders_are_refused(tmp_path):
    with refused("not a DeepMIMO scenario"):
        STREET.read(tmp_path)
    (tmp_path / "O1_60.1.CIR.mat").touch()
    with refused("v1 or v2"):
        STREET.read(tmp_path)


def test_the_command_takes_the_transmitter_from_its_flag_or_else_the_scenario(tmp_path, capsys):
    out = tmp_path / "out.npz"
    command = ["solve", "street", "--scenes", str(version_3(tmp_path)), "--rotate", "none"]
    command += ["--set", "reading.transmitter=1", "--out", str(out)]
    with pytest.raises(SystemExit, match="0"):
        main(command)
    assert len(load_solution(out)) == 17
    with pytest.raises(SystemExit, match="2"):
        main([*command, "--transmitter", "0"])
    assert "base station 1, not 0" in capsys.readouterr().err
