"""Pattern files, against the formulas that their samples were written from."""

import numpy as np
import pytest
import torch
from openpyxl import Workbook

import ratorch
from ratorch.cli import app
from ratorch.io.decoding import limits
from tests.helpers import DATA
from tests.io.helpers import WARNINGS_ARE_ERRORS, refused, saved, warns

pytestmark = WARNINGS_ARE_ERRORS
SECTOR = (DATA / "patterns/sector.msi").read_text()
ZENITH, AZIMUTH = np.arange(0, 181, 15.0), np.arange(-180, 181, 22.5)


def gain_dbi(pattern, zenith, azimuth):
    down, left = np.broadcast_arrays(np.radians(zenith), np.radians(azimuth))
    rest = np.stack([-np.cos(down), np.sin(down) * np.sin(left), np.sin(down) * np.cos(left)], -1)
    return 20 * pattern(torch.tensor(rest)).log10().numpy()


def from_text(folder, text, name="file.msi", encoding="utf-8"):
    (folder / name).write_text(text, encoding)
    return ratorch.load_pattern(folder / name)


def lopsided(zenith, azimuth):
    down, left = np.radians(zenith), np.radians(azimuth)
    return -3 - np.cos(down) + np.sin(down) * (4 * np.cos(left) + 2 * np.sin(left))


def test_two_cuts_add_up_to_the_sphere(tmp_path):
    pattern = from_text(tmp_path, SECTOR)
    # 7.85 dBd are 10 dBi, 15 degrees to the right and 10 below the horizon.
    found = gain_dbi(pattern, [100, 100, 80, 60, 100], [-15, 15, -15, -75, 165])
    np.testing.assert_allclose(found, [10, 7, 7, -14, -15], atol=1e-9)
    np.testing.assert_allclose(gain_dbi(pattern, 1e-6, [0, 90, 180]), 10 - 20 - 0.75, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "name", "encoding"),
    [
        (SECTOR.replace(".", ","), "file.pln", "utf-16"),
        (SECTOR.replace(".", ",").replace(" ", ";"), "file.csv", "utf-8-sig"),
        (SECTOR.replace(" ", "\t").replace("Sector", "5\N{EN DASH}6"), "file.txt", "cp1252"),
        (SECTOR.replace("7.85 dBd", "10dBi").lower(), "file.ant", "ascii"),
        (SECTOR.replace("7.85 dBd", "7.85").replace("VERTICAL 36", "VERTICAL"), "a.msi", "ascii"),
        (SECTOR.replace("24\n", "24 0\n").replace("VERT", "360 0.75\n\nVERT"), "a.msi", "ascii"),
        (SECTOR.replace("\n345 ", "\n-15 "), "a.msi", "ascii"),
    ],
    ids=range(7),
)
def test_other_ways_to_write_an_msi_file(text, name, encoding, tmp_path):
    expected = from_text(tmp_path, SECTOR).amplitudes
    torch.testing.assert_close(from_text(tmp_path, text, name, encoding).amplitudes, expected)


def test_half_degree_steps_keep_a_narrow_null(tmp_path):
    rows = "".join(f"{step / 2} {20 * (step == 5)}\n" for step in range(720))
    pattern = from_text(tmp_path, f"GAIN 0 dBi\nHORIZONTAL 720\n{rows}VERTICAL 720\n{rows}")
    found = gain_dbi(pattern, [90, 90, 92.5], [-2.5, -2, 0])
    np.testing.assert_allclose(found, [-20, 0, -20], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("NAME 1\nFREQUENCY 5 GHz\n", "no HORIZONTAL and no VERTICAL cut"),
        (SECTOR[: SECTOR.index("VERTICAL")], "no VERTICAL cut"),
        (SECTOR[:-30], "states 36 rows, but has 33"),
        (SECTOR.replace("VERTICAL 36", "VERTICAL")[:-170], "give all directions"),
        (SECTOR.replace("GAIN", "COMMENT"), "peak gain"),
        (SECTOR.replace("7.85 dBd", "high"), "line 3 is 'GAIN HIGH'"),
        (SECTOR.replace(" 25.00", " -25.00"), "give losses"),
        (SECTOR.replace("\n15 0.00", "\n15 0.00 7"), "line 7 .* not an angle and a loss"),
        (SECTOR.replace("\n30 0.75", "\n15 9.00"), "different values for one direction"),
        (SECTOR + SECTOR, "second HORIZONTAL cut"),
    ],
    ids=range(10),
)
def test_faulty_msi_files(text, message, tmp_path):
    with refused(f"file.msi: .*{message}"):
        from_text(tmp_path, text)


def test_implausible_patterns_give_a_warning(tmp_path):
    with warns("times the power that it is fed"):
        from_text(tmp_path, SECTOR.replace("7.85", "17.85"))
    flat = "0 4\n90 4\n180 4\n270 4\n"
    with warns("8.0 dB below its GAIN"):
        from_text(tmp_path, f"GAIN 0 dBi\nHORIZONTAL\n{flat}VERTICAL\n{flat}")
    angles = {"theta": ZENITH, "phi": [0]}
    with warns("the boresight is at zenith 90"):
        ratorch.load_pattern(saved(tmp_path / "z.npz", **angles, gain_dbi=5 - ZENITH / 5))
    with warns("normalised"):
        ratorch.load_pattern(saved(tmp_path / "n.npz", **angles, gain_dbi=-abs(ZENITH - 90)))


@pytest.mark.parametrize("form", ["csv", "xlsx", "npz", "turned.mat", "mesh.mat"])
def test_tables_of_gain(form, tmp_path):
    zenith, azimuth = np.meshgrid(ZENITH, AZIMUTH, indexing="ij")
    gains, path = lopsided(zenith, azimuth), tmp_path / f"file.{form}"
    rows = np.stack([azimuth, 90 - zenith, gains], -1).reshape(-1, 3)[::-1]
    if form == "csv":
        np.savetxt(path, rows, delimiter=",", header="Phi [deg],Elevation,Gain (dBi)", comments="")
    elif form == "xlsx":
        book = Workbook()
        for row in (["azimuth_deg", "elevation_deg", "gain_dbi"], *rows.tolist()):
            book.active.append(row)
        book.save(path)
    elif form == "mesh.mat":
        saved(path, theta=zenith, phi=azimuth, gain_dbi=gains)
    else:
        stored = gains.T if form == "turned.mat" else gains
        saved(path, zenith_deg=ZENITH, azimuth_deg=AZIMUTH, gain_dbi=stored)
    pattern = ratorch.load_pattern(path)
    np.testing.assert_allclose(gain_dbi(pattern, zenith, azimuth), gains, atol=1e-6)
    assert gain_dbi(pattern, 71, 34) == pytest.approx(lopsided(71, 34), abs=0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"zenith": np.radians(ZENITH)}, "from 0 to 180"),
        ({"zenith": ZENITH - 90}, "run from -90 to 90"),
        ({"azimuth": np.radians(AZIMUTH)}, "give all directions, in degrees"),
        ({"azimuth": AZIMUTH[1:]}, r"has shape \[13, 17\], but needs \[13, 16\]"),
        ({"gain_dbi": np.full((13, 17), np.nan)}, "no NaN"),
        ({"elevation": 90 - ZENITH}, "either zenith_deg or elevation_deg"),
        ({"gain_dbi": np.zeros((2000, 1001), np.int8)}, f"limit of {limits.PATTERN_GAINS:,}"),
    ],
)
def test_faulty_tables(changes, message, tmp_path):
    arrays = {"zenith": ZENITH, "azimuth": AZIMUTH, "gain_dbi": np.zeros((13, 17))} | changes
    with refused(message):
        ratorch.load_pattern(saved(tmp_path / "file.npz", **arrays))


def test_a_table_with_a_direction_missing(tmp_path):
    text = (DATA / "patterns/sector.csv").read_text().replace("90,180,-12.5\n", "")
    with refused("11 directions"):
        from_text(tmp_path, text, "file.csv")


def test_the_command_draws_the_patterns_and_the_polarised_scene(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig",
        lambda canvas, path, **_: (drawn.append(canvas), path.touch()),
    )
    flags = ["--count=1", "--max-iterations=0", "--init=upright", "--backend=torch"]
    flags += [f"--plot={tmp_path}/scene.png", f"--plot-pattern={tmp_path}/patterns.png"]
    app(["solve", str(DATA / "formats/scenario-2-elements.yaml"), *flags], standalone_mode=False)
    patterns, scene = drawn
    peaks = [part.get_suptitle().split(": ")[1][:8] for part in patterns.subfigs]
    assert peaks == ["10.0 dBi", "8.0 dBi ", "7.8 dBi "]
    # An upright V port's stroke runs through the centre, from the panel's up to its down.
    (port,) = (
        c for c in scene.axes[1].collections if c.get_label().startswith("field of the port")
    )
    np.testing.assert_allclose(np.sort(np.cos(port.get_segments()[0][:, 0])), [-1, 1], atol=1e-6)


@pytest.mark.parametrize("pattern", [ratorch.CosinePattern(2), "tr38901", "sector.msi"])
def test_a_pattern_in_place_of_the_path_is_refused(pattern):
    with pytest.raises(ratorch.InputError, match="the pattern second"):
        ratorch.plot_pattern(pattern, "patterns.png")
