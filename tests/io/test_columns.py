"""Tables whose columns the user names in the section ``reading``, and files of unknown formats."""

import numpy as np
import openpyxl
import pytest

import ratorch
from tests.helpers import scenario
from tests.io.helpers import (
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
# The two users of PLAIN. The headers "power" and "aoa" do not mean what they usually do.
HEADER = ["Mobile", "power", "Ph.", "El tx", "aoa", "Zen rx", "Az rx", "Wall"]
NAMES = ["scene", "path_loss_db", "phase_lag_deg", "eod_deg", "aod_deg", "zoa_rad", "phi_r"]
BY_HEADER = dict(zip(NAMES, HEADER, strict=False))
BY_NUMBER = {name: number for number, name in enumerate(NAMES, 1)}


def make_rows():
    rows = []
    for user, path in np.argwhere(PLAIN["a"]):
        a, zod, aod, zoa, aoa = (values[user, path] for values in PLAIN.values())
        degrees = np.degrees([-np.angle(a), np.pi / 2 - zod, aod])
        numbers = [-20 * np.log10(abs(a)), *degrees, zoa, aoa]
        rows.append([f"u{user}", *map(float, numbers), "brick"])
    return rows


def write(path, rows, delimiter=","):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        text = "\n".join(delimiter.join(map(str, row)) for row in rows)
        path.write_text(text.replace(".", ",") if delimiter == ";" else text)
    return path


ROWS = make_rows()


@pytest.mark.parametrize("name", ["rays.csv", "rays.out", "rays.xlsx"])
def test_columns_by_header(name, tmp_path):
    path = write(tmp_path / name, [["A title"], HEADER, *ROWS])
    assert_capacities(STREET.read(path, columns=BY_HEADER, ignore_columns=["wall"]))


@pytest.mark.parametrize("top", [[], [["Run 3"], HEADER]])
@pytest.mark.parametrize(
    ("name", "delimiter"), [("a.dat", " "), ("a.csv", ","), ("a.csv", ";"), ("a.xlsx", "")]
)
def test_columns_by_number(top, name, delimiter, tmp_path):
    path = write(tmp_path / name, [*top, *ROWS], delimiter)
    assert_capacities(STREET.read(path, columns=BY_NUMBER))


def test_the_columns_are_keys_of_a_scenario(tmp_path):
    path = write(tmp_path / "rays.csv", [HEADER, *ROWS])
    setup = scenario("street", {"reading": {"columns": BY_HEADER, "ignore_columns": ["Wall"]}})
    assert_capacities(setup.read(path))
    assert ratorch.Scenario(**setup.record()).reading == setup.reading
    with warns("have no effect: it is no table"):
        assert_capacities(setup.read(saved(tmp_path / "rays.npz", **PLAIN)))


def test_columns_of_scatterers(tmp_path):
    path = write(tmp_path / "site.csv", [["East", "North", "z", "dB"], [1, 2, 10, 10]])
    expected = scenario().build(ratorch.Scatterers([[1, 2, 10]], 10))
    for columns in (
        {"x_m": "East", "y_m": "North", "rcs_dbsm": "dB"},
        {"x_m": 1, "y_m": 2, "z_m": 3, "rcs_dbsm": 4},
    ):
        assert_same(scenario().read(path, columns=columns), expected)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (None, "unknown column 'Mobile'.* state its columns and their units"),
        (BY_HEADER, "unknown column 'Wall'.*reading.ignore_columns"),
        (BY_HEADER | {"delay_ns": "ToF"}, "no column 'ToF' for delay_ns, only 'Mobile', 'power'"),
        (BY_HEADER | {"dealy_ns": "Wall"}, "reading.columns 'dealy_ns': did you mean 'delay_ns'"),
        (BY_HEADER | {"delay_ns": "power"}, "each with its own column"),
        (BY_HEADER | {"theta_r": "Wall"}, "each quantity once"),
        (BY_HEADER | {"delay_ns": 8}, "only headers, or only numbers"),
        (BY_NUMBER | {"delay_ns": 9}, "no row of numbers in the columns"),
        (BY_NUMBER | {"delay_ns": 8}, "line 2: delay_ns is 'brick'"),
        ({"x_m": 2, "y_m": 3}, "needs the number of the column z_m"),
    ],
)
def test_wrong_columns_are_refused(columns, message, tmp_path):
    with refused(message):
        STREET.read(write(tmp_path / "rays.csv", [HEADER, *ROWS]), columns=columns)


def test_an_unknown_format_is_told_how_to_come_in(tmp_path):
    with refused("its format is not known.* reading: {columns: .*numpy.savez"):
        STREET.read(write(tmp_path / "rays.dat", ROWS))
    for suffix in (".npz", ".mat"):
        path = saved(tmp_path / f"rays{suffix}", **PLAIN).replace(tmp_path / "rays.dat")
        assert_capacities(STREET.read(path))
