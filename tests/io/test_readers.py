"""Scatterers and paths from arrays, tables, DeepMIMO and Sionna."""

import io
import math
import shutil
import zipfile

import numpy as np
import pytest
import torch
from scipy.io import savemat

import ratorch
from ratorch import InputError
from ratorch.bundled_files import SCENES
from ratorch.io.readers.content import ANGLES
from tests.helpers import DATA, scenario
from tests.io.helpers import assert_same, channel, recorded_sionna

pytestmark = pytest.mark.lowest
POINTS = np.array([[1, 2, 10], [-3, 1, 20]])
PHASES = np.array([0.5, 4.25])
CSV = "x_m,y_m,z_m,rcs_m2,phase_rad\n1,2,10,7,0.5\n-3,1,20,7,4.25\n"
CANYON = dict(np.load(SCENES / "canyon.npz"))


@pytest.fixture(params=["npz", "mat", "compressed.mat"])
def save(request, tmp_path):
    def write(**arrays):
        path = tmp_path / f"scenes.{request.param}"
        if request.param == "npz":
            np.savez(path, **arrays)
        else:
            savemat(path, arrays, do_compression=request.param != "mat")
        return path

    return write


@pytest.mark.parametrize(
    "arrays",
    [
        {"scatterers": POINTS[None] * 1.0, "phases": PHASES[None], "rcs": [[7.0, 7.0]]},
        {"scatterers": POINTS, "phases": PHASES, "rcs": 7},
        {"scatterers": POINTS.T, "phases": PHASES[:, None], "rcs": np.uint8([7, 7]), "note": "x"},
        {
            "scatterers": [*POINTS, [math.nan] * 3],
            "phases": [*PHASES, 99],
            "rcs": 7,
            "valid": [1, 1, 0],
        },
    ],
)
def test_scatterers_as_users_save_them(arrays, save):
    assert_same(
        scenario().read(save(**arrays)), scenario().build(ratorch.Scatterers(POINTS, 7, PHASES))
    )


def test_paths_as_users_save_them(save):
    street = scenario("street")
    first = {key: CANYON[key][0][CANYON["valid"][0]] for key in ("a", *ANGLES)}
    assert_same(street.read(save(**CANYON)), street.read())
    assert_same(street.read(save(**first)), street.read()[0])
    assert_same(street.read(save(**first | {"a": first["a"][:, None]})), street.read()[0])
    columns = {key: values[:, None] for key, values in first.items()}
    assert_same(street.read(save(**columns, count=1)), street.read()[0])
    assert len(street.read(save(**columns, count=4))) == 4
    assert len(street.read(path := save(**columns))) == (4 if path.suffix == ".npz" else 1)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"scatterers": POINTS, "phase": PHASES}, "did you mean 'phases'"),
        (
            {"scatterers": POINTS, "phases": [30, 250]},
            "phases reaches 250, so it looks like degrees",
        ),
        ({"scatterers": POINTS, "rcs": [1, 2, 3]}, "rcs has shape"),
        ({"scatterers": POINTS * math.nan}, "scatterers holds NaN"),
        ({"scatterers": POINTS * 1j}, "scatterers must be real"),
        ({"scatterers": POINTS, "rx_position": [0, 0, 50]}, "rx_position"),
        ({"scatterers": np.zeros((10_001, 3))}, "past the limit of 10,000"),
        (
            {"scatterers": POINTS, "rcs": np.array([1, [2, 3]], dtype=object)},
            "rcs (holds Python|has 3 values)",
        ),
        ({"scatterers": POINTS, "fc": 28e9}, "did you mean 'frequency'"),
        (CANYON | {"a": -90.0 + 0 * CANYON["tau"]}, "looks like decibels"),
        ({"other": 1}, "needs the key 'scatterers'"),
        (CANYON | {"frequency": 28e9}, "frequency is 28 GHz, but the scenario's is 3.498"),
        (CANYON | {"phi_r": np.degrees(CANYON["phi_r"])}, "phi_r reaches .* degrees"),
        (CANYON | {"theta_t": math.pi / 2 - CANYON["theta_t"]}, "not an elevation"),
        (CANYON | {"a": CANYON["a"] * math.nan}, "a holds NaN"),
        ({key: CANYON[key] for key in ("a", "theta_t")}, "'phi_t' is missing"),
        ({key: CANYON[key] for key in ANGLES}, "needs the key"),
    ],
)
def test_bad_arrays_are_refused(arrays, message, save):
    with pytest.raises(InputError, match=message):
        scenario().read(save(**arrays))


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**4, 3)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("scatterers.npy", header.getvalue())
    with pytest.raises(InputError, match="past the limit"):
        scenario().read(tmp_path / "huge.npz")


@pytest.mark.parametrize(
    "data",
    [
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        CSV.replace("\n", "\r\n\r\n").encode(),
        ("sep=;\n" + CSV.replace(",", ";").replace(".", ",")).encode(),
        CSV.replace(",", "\t").upper().encode(),
        CSV.replace(",", "  ").encode(),
        ("Scatterers, x y z of site A\n,,,,\n" + CSV).encode(),
        'X (m),Y (m),Z [m],RCS (m²),Phase\n1,2,1e1,7,"0,5"\n-3,1,20,7,"4,25"'.encode("cp1252"),
        f",x,y,z,rcs,phase_deg\n0,1,2,10,7,{math.degrees(0.5)}\n1,-3,1,20,7,{math.degrees(4.25)}".encode(),
    ],
)
def test_ordinary_csv_gives_the_clean_result(data, tmp_path):
    (tmp_path / "file.csv").write_bytes(data)
    expected = scenario().build(ratorch.Scatterers(POINTS, 7, PHASES))
    assert_same(scenario().read(tmp_path / "file.csv"), expected)


def test_csv_scenes_may_differ_in_size(tmp_path):
    (tmp_path / "file.csv").write_text("scene,x,y,z\nb,1,2,10\na,5,5,5\nb,-3,1,20\n")
    scenes = scenario().read(tmp_path / "file.csv")
    assert_same(scenes[0], scenario().build(ratorch.Scatterers(POINTS, 5)))
    assert_same(scenes[1], scenario().build(ratorch.Scatterers([[5, 5, 5]], 5)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("phase_rad", "phaze_rad"), "did you mean 'phase_rad'"),
        (CSV.replace("x_m", "x (km)"), "unknown column 'x \\(km\\)'"),
        (CSV.replace("y_m", "X"), "duplicate column"),
        (CSV.replace(".", ","), "line 2 has a value under no header"),
        (CSV.replace("4.25", "240"), "looks like degrees"),
        (CSV.replace("20", "NaN"), "line 3: z_m is 'NaN'"),
        (CSV.replace("20", ""), "line 3: z_m is empty"),
        ('x,y,z\n1,2,"1,234"', "may mark decimals or thousands"),
        ("x;y;z\n1,5;2;1.234", "use one decimal mark"),
        ("x,y,z\n1,2,3\n#DIV/0!,2,3", "line 3: x_m is '#DIV/0!'"),
        ("name,x,y,z\nwall,1,2,3\nTotal,1,2,3", "row of totals"),
        ("scene,x,y,z\nnorth,1,2,3\nNorth,4,5,6", "spelt both"),
        ("scene,x,y,z\n1,1,2,3\n01.0,4,5,6", "spelt both"),
        ("1,2,3", "no header row"),
        ("x,y\n1,2", "'z_m' is missing"),
    ],
)
def test_bad_csv_is_refused(text, message, tmp_path):
    (tmp_path / "file.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        scenario().read(tmp_path / "file.csv")


def test_deepmimo_gains_add_up_to_those_of_sionna():
    scenes = scenario("street").read(DATA / "deepmimo-canyon")
    gains = scenes.paths.gains.where(scenes.paths.valid, 0)
    expected = np.load(DATA / "sionna-paths-deepmimo.npz")["total"]
    assert (np.abs(gains.sum(1).numpy() - expected) <= 2e-3 * gains.abs().sum(1).numpy()).all()
    assert (ratorch.solve(scenes).status == ratorch.Status.NO_SIGNAL).sum() >= 1

    # The first path of a link in sight is the straight line between the two positions.
    tx, rx = (
        np.load(DATA / f"deepmimo-canyon/{k}_t000_tx000_r001.npz")[k] for k in ("tx_pos", "rx_pos")
    )
    distance = np.linalg.norm(rx - tx, axis=1)
    direct = np.isclose(scenes.paths.delays[:, 0] * 299792458, distance, atol=1e-3)
    assert direct.any()
    line = ((rx - tx) / distance[:, None])[direct]
    np.testing.assert_allclose(scenes.paths.departure[direct, 0], line, atol=1e-5)
    np.testing.assert_allclose(scenes.paths.arrival[direct, 0], -line, atol=1e-5)


def test_deepmimo_from_insite_with_a_second_transmitter(tmp_path):
    street, folder = scenario("street"), tmp_path / "site"
    shutil.copytree(DATA / "deepmimo-canyon", folder)
    expected = street.read(folder)
    for path in list(folder.glob("*.npz")):
        ((key, values),) = np.load(path).items()
        if key == "phase":
            values = np.angle(expected.paths.gains.numpy(), deg=True)
        stem = str(path.with_suffix("")).replace("tx000", "tx001")
        savemat(f"{stem}.mat", {key: values}) if "a" in key else np.save(f"{stem}.npy", values)
    parameters = (folder / "params.json").read_text()
    (folder / "params.json").write_text(
        parameters.replace("Sionna Ray Tracing", "Remcom Wireless Insite")
    )
    assert_same(street.read(folder, transmitter=1, receivers=[9, 2]), expected[[9, 2]])
    assert_same(street.read(folder, transmitter=(0, 0), carrier_included=False), expected)
    for options in ({"transmitter": 2}, {"receivers": [17]}, {"receiver_set": 5}):
        with pytest.raises(InputError, match=f"{next(iter(options))} must be"):
            street.read(folder, **options)
    (folder / "params.json").write_text(parameters.replace("Sionna Ray Tracing", "Other"))
    with pytest.raises(InputError, match="carrier_included"):
        street.read(folder)


@pytest.mark.parametrize("transmitter", [0, 1])
def test_sionna_paths_give_the_array_channel_of_sionna(transmitter):
    class Isotropic(torch.nn.Module):
        def forward(self, cosine):
            return torch.ones_like(cosine)

    stored = np.load(DATA / "sionna-paths.npz")
    scenes = scenario("street").read(recorded_sionna(stored), transmitter=transmitter)
    panel = ratorch.Panel(stored["elements"], pattern=Isotropic())
    expected = stored["channel"][:, :, transmitter]
    found = channel(scenes.replace(tx=panel, rx=panel))
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())
    with pytest.raises(InputError, match="antenna pattern"):
        scenario("street").read(recorded_sionna(stored, field=1.2))
    with pytest.raises(InputError, match=r"3\.5 GHz, but the scenario's is 28 GHz"):
        scenario("street", {"frequency_hz": 28e9}).read(recorded_sionna(stored))
