"""Traced paths under other names and in other units, as arrays and as tables."""

import zipfile

import numpy as np
import openpyxl
import pytest

import ratorch
from ratorch.io.codebooks import read_codebook
from ratorch.io.decoding import limits
from ratorch.io.readers.content import ANGLES
from tests.helpers import scenario
from tests.io.helpers import (
    CAPACITIES,
    CASES,
    PLAIN,
    STREET,
    WARNINGS_ARE_ERRORS,
    assert_capacities,
    assert_same,
    refused,
    saved,
    warns,
)

pytestmark = WARNINGS_ARE_ERRORS
A, ZOD, AOD, ZOA, AOA = (PLAIN[key][1] for key in ("a", *ANGLES))
RADIANS = dict(zip(ANGLES, (ZOD, AOD, ZOA, AOA), strict=True))
DEGREES = dict(zip(("zod", "aod", "zoa", "aoa"), np.degrees([ZOD, AOD, ZOA, AOA]), strict=True))
AZIMUTHS = {key: DEGREES[key] for key in ("aod", "aoa")}
DB, PHASE = 20 * np.log10(np.abs(A)), np.angle(A)
POLAR = {"power_db": DB, "phase_rad": PHASE}
TABLE = (CASES / "path-table.csv").read_text()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.fixture(params=["npz", "csv", "xlsx"])
def read(request, tmp_path):
    def write_and_read(columns, **options):
        path = tmp_path / f"file.{request.param}"
        values = (np.broadcast_to(column, 3).tolist() for column in columns.values())
        rows = [list(columns), *zip(*values, strict=True)]
        if request.param == "npz":
            saved(path, **columns)
        elif request.param == "csv":
            path.write_text("\n".join(",".join(map(str, row)) for row in rows), encoding="utf-8")
        else:
            workbook(path, rays=[[str(v) if type(v) is complex else v for v in r] for r in rows])
        return STREET.read(path, **options)

    return write_and_read


@pytest.mark.parametrize(
    "columns",
    [
        RADIANS | {"a": A},
        RADIANS | {"a": np.abs(A), "phase": PHASE},
        RADIANS | {"a": np.abs(A), "phase_deg": np.degrees(PHASE)},
        RADIANS | {"a": A.real, "a_imag": A.imag},
        RADIANS | {"re": A.real, "im": A.imag, "bounces": 1, "valid": True},
        RADIANS | {"a": A, "power_db": DB, "phase": PHASE},
        RADIANS | {"path_gain_db": DB, "phase_lag_rad": -PHASE, "fc_GHz": 3.5},
        RADIANS | {"power_linear": np.abs(A) ** 2, "phase": PHASE, "carrier_freq": 3.5},
        DEGREES | {"PathLoss": -DB, "Phase": np.degrees(PHASE)},
        DEGREES | {"power_dbm": DB + 43, "tx_power_dbm": 43, "phase_rad": PHASE},
        DEGREES | {"power_w": 20 * np.abs(A) ** 2, "tx_power_dbm": 43.0103, "phase_rad": PHASE},
        {f"{key.upper()} in [°]": value for key, value in DEGREES.items()} | POLAR,
        AZIMUTHS | POLAR | {"eod": 90 - DEGREES["zod"], "Arrival elevation": 90 - DEGREES["zoa"]},
        AZIMUTHS | POLAR | {"aod_el": DEGREES["zod"], "aoa_el": DEGREES["zoa"]},
        AZIMUTHS | POLAR | {"aod_el": 90 - DEGREES["zod"], "aoa_el": 90 - DEGREES["zoa"]},
    ],
    ids=lambda columns: "-".join(list(columns)[-3:]),
)
def test_other_names_give_the_same_scene(columns, read):
    assert_capacities(read(columns), CAPACITIES[1:])


@pytest.mark.parametrize(("name", "scale"), [("toa", 1), ("Delay (ns)", 1e9), ("delay [µs]", 1e6)])
def test_delays_in_their_units(name, scale, read):
    delays = np.array([1e-7, 2e-7, 3e-7])
    found = read(RADIANS | POLAR | {name: delays * scale}).paths.delays
    np.testing.assert_allclose(found[0], delays, rtol=1e-12)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (RADIANS | {"a": A, "phase": PHASE + 1}, "phase is not used"),
        (RADIANS | {"a": A, "power_db": DB + 3}, "power_db is not used"),
        (RADIANS | {"a": A, "tx_power_dbm": 30}, "tx_power_dbm is not used"),
        (RADIANS | {"power_dbm": DB, "phase": PHASE}, "transmitter of 0 dBm"),
        (RADIANS | {"power": DB, "phase": PHASE}, "taken for a gain in dB"),
        (RADIANS | {"gain": np.abs(A), "phase": PHASE}, "taken for an amplitude"),
        (RADIANS | {"path_loss": -DB, "PhaseShift": -PHASE}, "taken for a lag"),
        (DEGREES | {"power_db": DB, "phase": PHASE}, "phase is taken for radians"),
    ],
)
def test_each_assumption_gives_a_warning(columns, message, read):
    with warns(message):
        assert_capacities(read(columns), CAPACITIES[1:])


def test_an_offset_takes_the_traces_power_out(read):
    columns = RADIANS | {"power_dbm": DB + 30, "phase": PHASE}
    assert_capacities(read(columns, gain_offset_db=-30), CAPACITIES[1:])


def test_powers_without_phases(read):
    with warns("no phases, so they are taken to be all zero"):
        np.testing.assert_allclose(read(RADIANS | {"power_db": DB}).paths.gains[0], np.abs(A))
    # These delays are a quarter, a half and a whole period past a whole number of them.
    delays = (350 + np.array([0.25, 0.5, 1])) / 3.5e9
    with warns("those of the delays"):
        gains = read(RADIANS | {"power_db": DB, "delay_s": delays}).paths.gains[0]
    np.testing.assert_allclose(gains, np.abs(A) * [-1j, -1, 1], atol=1e-15)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (dict(zip(DEGREES, RADIANS.values(), strict=True)) | POLAR, "degrees or radians"),
        (AZIMUTHS | POLAR | {"aod_el": 40 + ZOD, "aoa_el": 40 + ZOA}, "elevations or zenith"),
        (DEGREES | POLAR | {"zod": 90 - DEGREES["zod"]}, "within 0 to 180"),
        (AZIMUTHS | POLAR | {"eod": DEGREES["zod"], "eoa": DEGREES["zoa"]}, "within -90 to 90"),
        (AZIMUTHS | POLAR, "'theta_t' is missing: give it, or zod_deg"),
        (RADIANS | {"power": np.abs(A) ** 2}, "needs its unit"),
        (RADIANS | {"power_w": DB}, "looks like decibels"),
        (RADIANS | {"a_real": A.real}, "needs its imaginary part"),
        (RADIANS | {"a": np.abs(A), "phase": np.degrees(PHASE)}, "looks like degrees"),
        (RADIANS | POLAR | {"frequency_mhz": 28e3}, "frequency is 28 GHz"),
        ({key: values * [1, 1, 0] for key, values in (RADIANS | POLAR).items()}, "like padding"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(columns, message, read):
    with refused(message):
        read(columns)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"shadowing": np.ones((2, 3))}, "shadowing may affect"),
        ({"weights": np.ones((2, 3))}, "weights may affect"),
        ({"offset_db": 30, "noise_dbm": -90}, "offset_db, noise_dbm may affect"),
        ({"num_paths": [2, 2]}, "num_paths is not the number of paths"),
        ({"n_users": 3}, "n_users is not the number of scenes"),
        ({"delay": [1, 2, 3, 4]}, "delay is not used"),
    ],
)
def test_arrays_that_are_not_read_give_a_warning(more, message, tmp_path):
    with warns(f"file.npz: {message}"):
        assert_capacities(STREET.read(saved(tmp_path / "file.npz", **PLAIN | more)))


def test_irrelevant_arrays_give_no_warning(tmp_path):
    more = {"num_paths": [2, 3], "n_users": 2, "rx_position": np.ones((2, 3)), "seed": 4}
    assert_capacities(STREET.read(saved(tmp_path / "file.npz", **PLAIN | more)))


def test_arrays_beside_scatterers_are_checked(tmp_path):
    points = np.array([[1, 2, 10], [-3, 1, 20]])
    for more, message in (({"reflectivity": [1, 2]}, "may affect"), ({"count": 2}, "count is not")):
        with warns(message):
            scenario().read(saved(tmp_path / "file.npz", scatterers=points, **more))
    with refused("frequency is 28 GHz"):
        scenario().read(saved(tmp_path / "file.npz", scatterers=points, carrier_freq=28e9))


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_the_stored_path_table(suffix):
    assert_capacities(STREET.read(CASES / f"path-table.{suffix}"), [8.2979])


@pytest.mark.parametrize(
    "data",
    [
        TABLE.encode("utf-16"),
        ("CDL-C at 3.5 GHz\n\n" + TABLE.replace(",", ";").replace(".", ",")).encode("utf-8-sig"),
        TABLE.replace(",", "\t").replace("\n", "\r\n").upper().encode(),
        ("# " + TABLE.replace(",", " ")).encode(),
        TABLE.replace("-103.5", TABLE.split()[0] + "\n-103.5").encode(),
    ],
)
def test_ordinary_path_tables(data, tmp_path):
    (tmp_path / "file.csv").write_bytes(data)
    assert_capacities(STREET.read(tmp_path / "file.csv"), [8.2979])


def test_a_table_of_tr_38901(tmp_path):
    header = "Cluster #,Normalized delay,Power in [dB],AOD in [°],AOA in [°],ZOD in [°],ZOA in [°]"
    rows = "\n1,0,-4.4,-46.6,-101,97.2,87.6\n2,0.2099,-1.2,-22.8,120,98.6,72.1"
    (tmp_path / "file.csv").write_text(header + rows, encoding="cp1252")
    with warns("no phases"), warns("no passive channel"):
        STREET.read(tmp_path / "file.csv")
    paths = STREET.read(tmp_path / "file.csv", gain_offset_db=-100, carrier_included=True).paths
    np.testing.assert_allclose(paths.gains[0], 10 ** (np.array([-104.4, -101.2]) / 20))
    assert paths.arrival[0, 1].tolist() == pytest.approx([-0.4758, 0.8241, 0.3074], abs=1e-4)
    assert paths.delays is None


def test_rows_group_into_scenes(tmp_path):
    lines = ["tx,rx,a,theta_t,phi_t,theta_r,phi_r"]
    for path in range(3):
        for user, label in enumerate(("1,1", "2,1")):
            a, *angles = (values[user, path] for values in PLAIN.values())
            cells = [label, f"{a.real:g} + {a.imag:g}i", *map(str, angles)]
            lines += [",".join(cells)] if a else []
    (tmp_path / "file.csv").write_text("\n".join([*lines, "2,2" + ",NaN" * 5]))
    assert_capacities(STREET.read(tmp_path / "file.csv"), [*CAPACITIES, 0])
    assert_capacities(STREET.read(tmp_path / "file.csv", receivers=[1]), CAPACITIES[1:])


def with_column(name, *cells):
    return "\n".join(f"{a},{b}" for a, b in zip((name, *cells), TABLE.split(), strict=True))


def test_links_are_never_merged_without_a_warning(tmp_path):
    path = tmp_path / "file.csv"
    path.write_text(with_column("rx_x (m)", 5, 5, 5, 7.5))
    assert STREET.read(path).paths.valid.sum(1).tolist() == [3, 1]
    path.write_text(with_column("Path ID", 1, 2, 1, 2))
    with warns("the same path: if they are different links"):
        assert len(STREET.read(path)) == 1


def test_one_label_in_three_encodings_is_one_scene(tmp_path):
    text = with_column("user", "café", "café", "cafe\N{COMBINING ACUTE ACCENT}", "café")
    (tmp_path / "file.csv").write_bytes(text.encode().replace("é".encode(), b"\xe9", 1))
    assert_capacities(STREET.read(tmp_path / "file.csv"), [8.2979])


def test_a_stray_nan_is_refused_with_its_line(tmp_path):
    (tmp_path / "file.csv").write_text(TABLE.replace("-103.5", "NaN"))
    with refused("line 4: power_db is NaN"):
        STREET.read(tmp_path / "file.csv")


@pytest.mark.parametrize(
    ("remark", "message"),
    [
        ("# transmit power: 30 dBm", "line 1 is taken for a remark"),
        ("-99,10,0,-46.6,97.2,-101,87.6", "line 1 is taken for a remark"),
        ("Traced at 28 GHz", "a remark mentions 28 GHz"),
        ("frequency,2.8e10", "a remark mentions 28 GHz"),
    ],
)
def test_values_above_the_header_give_a_warning(remark, message, tmp_path):
    (tmp_path / "file.csv").write_text(f"{remark}\n{TABLE}")
    with warns(message):
        assert_capacities(STREET.read(tmp_path / "file.csv"), [8.2979])


def test_scatterers_and_codebooks_in_workbooks(tmp_path):
    rows = [
        ["Site A"],
        [],
        ["X (m)", "Y (m)", "Z (m)", "RCS (dBsm)"],
        [1, 2, 10, 10],
        [-3, "1", 20, 0],
    ]
    path = workbook(tmp_path / "file.xlsx", about=[["Surveyed in May"]], site=rows)
    expected = ratorch.Scatterers([[1, 2, 10], [-3, 1, 20]], [10, 1])
    assert_same(scenario().read(path), scenario().build(expected))
    workbook(path, steps=[["zenith_deg", "azimuth_deg"], [0, 0], [30, 90]])
    entries = read_codebook(str(path)).entries(1.0)
    assert entries[1].tolist() == pytest.approx([0, 0.5, 0.75**0.5])
    with warns("small enough to be radians"):
        read_codebook(str(workbook(path, steps=[["zenith_deg", "azimuth_deg"], [0.5, 3.14]])))


def rewritten(path, old, new):
    """Copy the stored workbook, with other text in its sheet."""
    with zipfile.ZipFile(CASES / "path-table.xlsx") as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            data = source.read(name)
            assert old in data or "sheet1" not in name
            copy.writestr(name, data.replace(old, new), zipfile.ZIP_DEFLATED)
    return path


@pytest.mark.parametrize(
    ("old", "new"), [(b"A1:G5", b"A1:G2"), (b"<v>-104.4</v>", b"<f>-100-4.4</f><v>-104.4</v>")]
)
def test_a_wrong_extent_and_a_formula_change_nothing(old, new, tmp_path):
    assert_capacities(STREET.read(rewritten(tmp_path / "file.xlsx", old, new)), [8.2979])


def test_bad_workbooks_are_refused(tmp_path, monkeypatch):
    path, rows = tmp_path / "file.xlsx", [["x", "y", "z"], [1, 2, 3]]
    with refused("'north' and 'south' both hold a table"):
        scenario().read(workbook(path, north=rows, south=rows))
    with refused("line 3: x_m is '=1'"):
        scenario().read(workbook(path, site=[*rows, ["=1", "=2", "=3"]]))
    path.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(100))
    with refused("save it as .xlsx"):
        scenario().read(path)
    monkeypatch.setattr(limits, "SHEET_CELLS", 10_000)
    with refused("cells are past the limit"):
        STREET.read(rewritten(path, b'<row r="5"', b'<row r="2000000000"'))
    monkeypatch.setattr(limits, "CSV_BYTES", 10**5)
    with refused("unpacked bytes are past the limit"):
        STREET.read(rewritten(path, b"<sheetData>", b"<sheetData>" + b" " * 10**5))


def test_a_path_loss_that_fits_the_received_power_needs_no_transmit_power(read):
    columns = RADIANS | {"power_dbm": (DB + 30).round(), "path_loss": -DB, "phase": PHASE}
    with warns("power_dbm is not used"):
        assert_capacities(read(columns), CAPACITIES[1:])


def test_angles_without_a_unit_need_clear_evidence_of_degrees(read):
    radians = dict(zip(DEGREES, RADIANS.values(), strict=True)) | POLAR
    with refused("degrees or radians"):
        read(radians | {"aod": AOD % np.pi + 2 * np.pi})
    with warns("zod and zoa are read as degrees, but look like radians"):
        read(radians | {"aod": AOD + 6 * np.pi})
    with warns("phase is taken for degrees"):
        read(DEGREES | {"power_db": DB, "phase": [0.5, 3, 6.4]})
    horizontal = read(AZIMUTHS | POLAR | {"eod": np.zeros(3), "eoa": np.zeros(3)}).paths
    np.testing.assert_allclose(horizontal.departure[0, :, 0], np.cos(AOD), atol=1e-12)
