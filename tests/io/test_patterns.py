"""Pattern files, against the formulas that their samples were written from."""

import hashlib
import re
import warnings

import numpy as np
import pytest
import torch
from openpyxl import Workbook

import ratorch
from ratorch.cli import app
from ratorch.io.decoding import limits
from ratorch.io.patterns.load import PatternFile
from tests.helpers import DATA
from tests.io.helpers import WARNINGS_ARE_ERRORS, gain_dbi, refused, saved, warns

pytestmark = WARNINGS_ARE_ERRORS
SECTOR = (DATA / "patterns/sector.msi").read_text()
ZENITH, AZIMUTH = np.arange(0, 181, 15.0), np.arange(-180, 181, 22.5)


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
    with warns("4.0 dB below its GAIN"):
        from_text(tmp_path, f"GAIN 0 dBi\nHORIZONTAL\n{flat}VERTICAL\n{flat}")
    angles = {"theta": ZENITH, "phi": [0]}
    with warns(r'boresight="\+z"'):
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
        ({"zenith": np.radians(ZENITH)}, "from 0 to 180 degrees"),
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


def save_beam(path, zenith, azimuth, exponent=4):
    """Save a beam of 6 dBi that points to the given angles, in steps of 5 degrees."""
    theta, phi = np.radians(np.mgrid[0:181:5, 0:360:5])
    peak_theta, peak_phi = np.radians([zenith, azimuth])
    cosine = np.cos(theta) * np.cos(peak_theta)
    cosine += np.sin(theta) * np.sin(peak_theta) * np.cos(phi - peak_phi)
    gains = 6 + 10 * np.log10(((1 + cosine) / 2) ** exponent + 1e-4)
    return saved(path, theta=np.degrees(theta), phi=np.degrees(phi), gain_dbi=gains)


@pytest.mark.parametrize(
    ("boresight", "zenith", "azimuth", "expected"),
    [
        ("-x", 80, 200, (80, 20)),
        ("+y", 80, 110, (80, 20)),
        ("-y", 80, 290, (80, 20)),
        ("+z", 20, 180, (70, 0)),
        ("+z", 20, 90, (90, 20)),
        ("-z", 160, 0, (70, 0)),
        ("-z", 160, 90, (90, 20)),
    ],
)
def test_each_boresight_is_suggested_and_turned_ahead(
    boresight, zenith, azimuth, expected, tmp_path
):
    path = save_beam(tmp_path / "beam.npz", zenith, azimuth)
    with warns(f"theta {zenith} and phi {azimuth} .*" + re.escape(f'boresight="{boresight}"')):
        ratorch.load_pattern(path)
    upright = ratorch.load_pattern(save_beam(tmp_path / "upright.npz", *expected))
    found = ratorch.load_pattern(path, boresight=boresight)
    torch.testing.assert_close(found.amplitudes, upright.amplitudes, atol=5e-3, rtol=0)


@pytest.mark.parametrize(
    ("beam", "boresight", "message"),
    [
        ((90, 60, 4), "+x", r'boresight="\+y"'),
        ((90, 0, 4), "+z", r'along the boresight \+z .* boresight="\+x"'),
        ((90, 40, 100), "+x", "no other axis is nearer"),
    ],
)
def test_a_peak_away_from_the_boresight_gives_a_warning(beam, boresight, message, tmp_path):
    with warns(message):
        ratorch.load_pattern(save_beam(tmp_path / "beam.npz", *beam), boresight)


@pytest.mark.parametrize("tilt", [0, 10])
def test_an_omnidirectional_antenna_faces_ahead(tilt, tmp_path):
    zenith, azimuth = np.mgrid[0:181:5, 0:360:5]
    gains = 5 - ((zenith - 90 - tilt) / 8) ** 2 - 0.2 * np.cos(np.radians(azimuth))
    path = saved(tmp_path / "omni.npz", theta=zenith, phi=azimuth, gain_dbi=gains)
    assert gain_dbi(ratorch.load_pattern(path), 90 + tilt, 0) == pytest.approx(4.8)


@pytest.mark.parametrize(
    "options", [{"boresight": "z"}, {"boresight": [0, 0, 1]}, {"frequency": "3.5"}]
)
def test_wrong_options_are_refused(options):
    with refused(f"{next(iter(options))} must be"):
        ratorch.load_pattern(DATA / "patterns/sector.msi", **options)


def test_the_poles_show_the_order_of_a_square_array(tmp_path):
    angles = {"theta": ZENITH, "phi": np.arange(0, 361, 30)}
    zenith, azimuth = np.meshgrid(*angles.values(), indexing="ij")
    gains = lopsided(zenith, azimuth)
    stored = ratorch.load_pattern(saved(tmp_path / "a.npz", **angles, gain_dbi=gains))
    with warns(r"read as \[azimuth, zenith\]"):
        transposed = ratorch.load_pattern(saved(tmp_path / "b.npz", **angles, gain_dbi=gains.T))
    for pattern in (stored, transposed):
        np.testing.assert_allclose(gain_dbi(pattern, zenith, azimuth), gains, atol=1e-6)


@pytest.mark.parametrize(("boresight", "turn"), [("+x", 0), ("-x", 180)])
def test_cuts_through_one_sphere_give_back_a_separable_pattern(boresight, turn, tmp_path):
    def loss(zenith, azimuth):
        return (
            np.minimum(((zenith - 100) / 10) ** 2, 20) + (((azimuth + 150) % 360 - 180) / 40) ** 2
        )

    angles = np.arange(0, 360, 5)
    horizontal = loss(90, -angles - turn)
    in_front = np.cos(np.radians(angles)) >= 0
    vertical = loss(90 + np.degrees(np.arcsin(np.sin(np.radians(angles)))), 180 * ~in_front - turn)
    text = "GAIN 8 dBi"
    for name, losses in (("HORIZONTAL", horizontal), ("VERTICAL", vertical)):
        text += f"\n{name}\n" + "\n".join(
            f"{a} {x:.6f}" for a, x in zip(angles, losses, strict=True)
        )
    (tmp_path / "file.msi").write_text(text)
    pattern = ratorch.load_pattern(tmp_path / "file.msi", boresight)
    zenith, azimuth = np.mgrid[5:180:5, 0:360:5]
    np.testing.assert_allclose(
        gain_dbi(pattern, zenith, azimuth), 8 - loss(zenith, azimuth), atol=1e-5
    )


def msi_from(power_gain, step=5, normalise=False):
    """Write the two cuts of a pattern, which is a function of x, y and z that peaks at 1."""
    angles = np.arange(0, 360, step)
    cos, sin = np.cos(np.radians(angles)), np.sin(np.radians(angles))
    cuts = {
        "HORIZONTAL": power_gain(cos, -sin, 0 * cos),
        "VERTICAL": power_gain(cos, 0 * cos, -sin),
    }
    text = "GAIN 0 dBi\n"
    for name, gains in cuts.items():
        losses = -10 * np.log10(gains / (gains.max() if normalise else 1))
        text += name + "".join(f"\n{a} {x:.4f}" for a, x in zip(angles, losses, strict=True)) + "\n"
    return text


@pytest.mark.parametrize("normalise", [False, True])
@pytest.mark.parametrize(
    ("power_gain", "tolerance_db"),
    [
        (lambda x, y, z: ((1.05 + z) / 2.05) ** 3 * (1 - 0.9 * y**2), 0.01),
        (lambda x, y, z: ((1.05 - z) / 2.05) ** 3 * (1 - 0.9 * x**2), 0.01),
        (lambda x, y, z: 1 - 0.9999 * x**2, 0.01),
        (lambda x, y, z: 1 - 0.9999 * y**2, 0.01),
        (lambda x, y, z: ((1.05 + 0.96 * z - 0.28 * x) / 2.05) ** 4, 1),
    ],
    ids=["patch", "patch on a ceiling", "dipole along x", "dipole along y", "tilted"],
)
def test_cuts_of_an_antenna_that_radiates_up_or_down(power_gain, tolerance_db, normalise, tmp_path):
    warnings.filterwarnings("ignore", ".*its peak is at")
    pattern = from_text(tmp_path, msi_from(power_gain, normalise=normalise))
    zenith, azimuth = np.mgrid[0:181:5, 0:360:5]
    down, left = np.radians(zenith), np.radians(azimuth)
    gains = power_gain(np.sin(down) * np.cos(left), np.sin(down) * np.sin(left), np.cos(down))
    error = gain_dbi(pattern, zenith, azimuth) - 10 * np.log10(gains)
    assert np.abs(error[gains > 0.1]).max() < tolerance_db


def test_a_beam_to_the_sky_whose_cuts_disagree_gives_a_warning(tmp_path):
    warnings.filterwarnings("ignore", ".*(its peak is at|times the power)")
    upward = msi_from(lambda x, y, z: ((1.05 + z) / 2.05) ** 3).partition("VERTICAL")
    with warns("cuts differ by .* where they cross"):
        from_text(tmp_path, SECTOR.partition("VERTICAL")[0] + "".join(upward[1:]))


@pytest.mark.parametrize(
    ("stated", "inside", "outside"),
    [
        ("800", 0.8e9, 28e9),
        ("70.0", 70e6, 0.7e9),
        ("\t1842,5 MHz", 1.84e9, 0.9e9),
        ("3.5", 3.5e9, 28e9),
        ("3.5e9", 3.5e9, 28e9),
        ("1710-2170", 1.9e9, 2.6e9),
        ("5.15\N{EN DASH}5.87 GHz", 5.5e9, 2.4e9),
        ("900/1800", 1.8e9, 1.4e9),
        ("900,1800", 0.9e9, 1.4e9),
    ],
)
def test_the_frequency_of_an_msi_file_is_checked(stated, inside, outside, tmp_path):
    path = tmp_path / "file.msi"
    path.write_text(f"FREQUENCY {stated}\n" + re.sub("FREQUENCY.*\n", "", SECTOR), "utf-8")
    ratorch.load_pattern(path, frequency=inside)
    with warns(f"no pattern at {outside / 1e9:g} GHz"):
        ratorch.load_pattern(path, frequency=outside)


def test_arrays_may_state_their_frequencies(tmp_path):
    zenith, azimuth, gigahertz = np.meshgrid(ZENITH, AZIMUTH, [2, 3], indexing="ij")
    arrays = {"theta": zenith, "phi": azimuth, "gain_dbi": lopsided(zenith, azimuth) - gigahertz}
    pattern = ratorch.load_pattern(saved(tmp_path / "a.mat", **arrays, fc=gigahertz), "+x", 3e9)
    assert gain_dbi(pattern, 90, 0) == pytest.approx(lopsided(90, 0) - 3)
    arrays = {name: array[..., 0] for name, array in arrays.items()}
    with warns("no pattern at 3 GHz, only at 2 GHz"):
        ratorch.load_pattern(saved(tmp_path / "b.npz", **arrays, frequency=2e9), "+x", 3e9)
    for other in ("S band", [1e9, 2e9, 4e9]):
        ratorch.load_pattern(saved(tmp_path / "c.npz", **arrays, freq=other), "+x", 3e9)


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.cut", "Field data in cuts\n0 1 181 0 3 1 2"), ("a.csv", "theta,phi,E\n0,0,1")],
)
def test_an_unknown_pattern_file_is_told_what_is_read(name, text, tmp_path):
    with refused("ratorch reads MSI/Planet files, CST.*Save any other pattern as a .csv file"):
        from_text(tmp_path, text, name)


def test_the_digest_of_a_pattern_file_depends_on_its_options():
    path = DATA / "patterns/sector.msi"
    options = [(), ("+z",), ("-z",), ("+x", 3.5e9), ("+z", 3.5e9)]
    digests = [PatternFile(str(path), *values).digest() for values in options]
    assert digests[0] == "sha256:" + hashlib.sha256(path.read_bytes()).hexdigest()
    assert len(set(digests)) == len(options)
