"""The exports of CST, HFSS, FEKO and others, against the formula that they are written from."""

import re
import warnings

import numpy as np
import pytest

import ratorch
from tests.io.helpers import WARNINGS_ARE_ERRORS, gain_dbi, refused, warns

pytestmark = [WARNINGS_ARE_ERRORS, pytest.mark.filterwarnings("ignore:.*polarisation and phases")]
# The first and last theta and phi, in the ways that field solvers cover the sphere.
RANGES = [
    (0, 180, 0, 345),
    (0, 180, -180, 180),
    (-180, 180, 0, 180),
    (-180, 165, -90, 75),
    (0, 360, 0, 165),
    (-180, 180, 0, 360),
]
CST_HEADER = (
    "Theta [deg.]  Phi   [deg.]  Abs(Grlz)[{0:6}]   Abs(Cross)[{0:6}]  Phase(Cross)[deg.]  "
    "Abs(Copol)[{0:6}]  Phase(Copol)[deg.]  Ax.Ratio[dB    ]  \n" + "-" * 150 + "\n"
)


def power_gain(theta, phi):
    """Return the gain of a passive antenna that looks along +x, and has no symmetry."""
    theta, phi = np.radians(theta), np.radians(phi)
    x, y, z = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    return 0.9 + 0.7 * x + 0.2 * y + 0.1 * z


def directions(span=RANGES[0]):
    theta, phi = np.mgrid[span[0] : span[1] + 1 : 15, span[2] : span[3] + 1 : 15]
    return theta.ravel(), phi.ravel()


def db(power):
    return 10 * np.log10(power)


def rows(*columns, delimiter=" "):
    table = np.transpose(np.broadcast_arrays(*columns))
    return "".join(delimiter.join(f"{value:.8g}" for value in row) + "\n" for row in table)


def cst(span=RANGES[0], unit="dBi"):
    theta, phi = directions(span)
    scale = db if unit else np.asarray
    gain = power_gain(theta, phi)
    parts = scale(gain), scale(0.3 * gain), 10, scale(0.7 * gain), 20, 40
    return CST_HEADER.format(unit) + rows(theta, phi, *parts)


def report(columns):
    header = ",".join(f'"{name}"' for name in columns)
    return f"{header}\n{rows(*columns.values(), delimiter=',')}"


def hfss(span=RANGES[0], quantities=None):
    theta, phi = directions(span)
    gain = power_gain(theta, phi)
    columns = {"L [mm]": 30, "Freq [GHz]": 3.5, "Phi [deg]": phi, "Theta [deg]": theta}
    quantities = quantities or {"dB(GainTotal) []": db}
    return report(columns | {name: convert(gain) for name, convert in quantities.items()})


def ffd(span=RANGES[0], watts=None):
    """Write a block for each frequency in ``watts``, which gives the fed power."""
    theta, phi = directions(span)
    field = np.sqrt(power_gain(theta, phi) * 2 * 376.73 / (4 * np.pi))
    text = rows(*span[:2], [len(set(theta))]) + rows(*span[2:], [len(set(phi))])
    if watts is None:
        return text + rows(0.6 * field, 0, 0, -0.8 * field)
    text += f"Frequencies {len(watts)}\n"
    for frequency, power in watts.items():
        text += f"Frequency {frequency:e}\n" + rows(*[0.5 * power**0.5 * field] * 4)
    return text


def uan(span=RANGES[0], magnitude="dB", direction="degrees", more=""):
    theta, phi = directions(span)
    scale = db if magnitude == "dB" else np.asarray
    gain = power_gain(theta, phi)
    angles = (theta, phi) if direction == "degrees" else np.radians([theta, phi]).round(5)
    return (
        f"begin_<parameters> \nformat free\ncomplex\nmag_phase\npattern gain\n{more}\n"
        f"magnitude {magnitude} // a comment\ndirection {direction}\nend_<parameters>\n"
    ) + rows(*angles, scale(0.3 * gain), scale(0.7 * gain), 10, 20)


def ffe(span=RANGES[0], quantity="Gain", frequency=3.5e9, offset_db=0, more=""):
    theta, phi = directions(span)
    gain = db(power_gain(theta, phi)) + offset_db
    names = ["Theta", "Phi", "Re(Etheta)", "Im(Etheta)", "Re(Ephi)", "Im(Ephi)"]
    names += [f"{quantity}({part})" for part in ("Theta", "Phi", "Total")]
    header = " ".join(f'"{name}"' for name in names)
    return (
        "##File Type: Far field\n##File Format: 8\n##Date: 2024-05-06 07:08:09\n** A comment\n\n"
        f"#Request Name: FarField1\n#Frequency:   {frequency:E}\n{more}\n"
        f"#No. of Theta Samples: {len(set(theta))}\n#No. of Phi Samples: {len(set(phi))}\n"
        f"#Result Type: {quantity}\n#No. of Header Lines: 1\n#   {header}\n"
    ) + rows(theta, phi, 1, 2, 3, 4, gain + db(0.3), gain + db(0.7), gain)


def ffs(span=RANGES[0], offsets_db=None, powers=(0.45, 0.48, 0.5)):
    """Write the fields for a stimulated power of 0.5 W, of which the antenna radiates 90%."""
    offsets_db = offsets_db or {3.5e9: 0}
    theta, phi = directions(span)
    text = "// CST Farfield Source File\n\n// Version:\n3.0 \n// Data Type\nFarfield \n"
    text += f"// #Frequencies\n{len(offsets_db)}\n// Position\n0 0 3e-3\n"
    text += "// zAxis\n0 0 1\n// xAxis\n1 0 0\n// Radiated/Accepted/Stimulated Power , Frequency\n"
    for frequency, offset in offsets_db.items():
        text += rows([powers[0] * 10 ** (offset / 10), *powers[1:], frequency]) + "\n"
    for offset in offsets_db.values():
        intensity = 0.5 * power_gain(theta, phi) * 10 ** (offset / 10) / (4 * np.pi)
        field = np.sqrt(2 * 376.73 * intensity)
        text += f"// >> Total #phi samples, total #theta samples\n{len(set(phi))} {len(set(theta))}"
        text += "\n// >> Phi, Theta, Re(E_Theta), Im(E_Theta), Re(E_Phi), Im(E_Phi):\n"
        text += rows(phi, theta, 0, 0.6 * field, -0.8 * field, 0)
    return text


def chamber(span=RANGES[0], offsets_db=None, frequency_name="Frequency (MHz)"):
    theta, phi = directions(span)
    text = f"Theta (deg),Phi (deg),{frequency_name},Gain (dBi)\n"
    for frequency, offset in (offsets_db or {3500: 0}).items():
        text += rows(theta, phi, frequency, db(power_gain(theta, phi)) + offset, delimiter=",")
    return text


def wide_report(frequencies):
    """Write a column for each cut and frequency, as a rectangular plot of HFSS does."""
    theta = np.arange(-180, 181, 15)
    columns = {"Theta [deg]": theta}
    for frequency, offset in frequencies.items():
        for phi in range(-90, 90, 15):
            name = f"dB(GainTotal) [] - Freq='{frequency}' Phi='{phi}deg' w='2mm'"
            columns[name] = db(power_gain(theta, phi)) + offset
    return report(columns)


WRITERS = [cst, hfss, ffd, uan, ffe, ffs, chamber]


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, **options):
        is_ffd = text[0] in "-0"
        path = tmp_path / ("pattern.ffd" if is_ffd else "pattern.txt")
        path.write_text(text)
        return ratorch.load_pattern(path, **options)

    return write_and_load


def assert_right(pattern, offset_db=0):
    theta, phi = directions()
    expected = db(power_gain(theta, phi)) + offset_db
    np.testing.assert_allclose(gain_dbi(pattern, theta, phi), expected, atol=1e-4)


@pytest.mark.parametrize("span", RANGES, ids=str)
@pytest.mark.parametrize("write", WRITERS)
def test_every_range_of_angles(write, span, load):
    assert_right(load(write(span)))


@pytest.mark.parametrize("span", [(0, 90, 0, 345), (-90, 90, 0, 165), (-90, 90, 0, 360)], ids=str)
@pytest.mark.parametrize("write", WRITERS)
def test_half_a_sphere_that_lacks_much_of_the_power(write, span, load):
    warnings.filterwarnings("ignore", ".*its fields radiate")
    # The upper half gets (0.9 + 0.1 / 2) / 2 of the power.
    with warns("half the sphere, which gets only 4[78]%"):
        pattern = load(write(span))
    theta, phi = directions((0, 90, 0, 345))
    np.testing.assert_allclose(gain_dbi(pattern, theta, phi), db(power_gain(theta, phi)), atol=1e-4)
    assert pattern.amplitudes[91:].eq(0).all()


@pytest.mark.parametrize("span", [(-180, 180, -90, 90), (-90, 90, -180, 180)], ids=str)
@pytest.mark.parametrize("write", WRITERS)
def test_azimuth_and_elevation_in_place_of_theta_and_phi(write, span, load, monkeypatch):
    def beam(first, second):
        return 0.01 + ((1 + np.cos(np.radians(first)) * np.cos(np.radians(second))) / 2) ** 3

    monkeypatch.setitem(globals(), "power_gain", beam)
    with refused("pole theta = 0 varies with phi"):
        load(write(span))


@pytest.mark.parametrize("write", WRITERS)
def test_two_cuts_give_a_warning(write, load, monkeypatch):
    theta, phi = np.mgrid[-180:181:15, 0:91:90].reshape(2, -1)
    monkeypatch.setitem(globals(), "directions", lambda span: (theta, phi))
    with warns("only a few cuts, 90 degrees apart"):
        load(write((-180, 180, 0, 90)))


def test_a_table_that_is_uneven_at_a_pole_gives_a_warning(load):
    with warns("pole theta = 180 varies with phi, from -9.0 to -1.0 dBi"):
        load(re.sub(r"(?m)^180,90,3500,.*", "180,90,3500,-9", chamber()))


def test_one_cut_of_a_table_gives_a_warning_if_its_halves_differ(load):
    with warns("one cut, whose two halves differ"):
        pattern = load(chamber((-180, 180, 0, 0)))
    np.testing.assert_allclose(gain_dbi(pattern, 90, [0, 180]), db([1.6, 0.2]), atol=1e-4)


def test_a_source_file_without_powers_gives_the_directivity(load):
    with warns("no fed power"):
        pattern = load(ffs(powers=(-1, -1, -1)))
    assert gain_dbi(pattern, 90, 0) == pytest.approx(db(1.6 / 0.9), abs=0.02)


VARIATIONS = {
    "cst linear": cst(unit=""),
    "cst directivity": cst().replace("Grlz", "Dir."),
    "cst from savetxt": "# " + cst().replace("\n", "\n# ", 1),
    "cst decimal commas": CST_HEADER.format("dB") + cst().split("-\n")[1].replace(".", ","),
    "hfss linear": hfss(quantities={"GainTotal []": np.asarray}),
    "hfss magnitude": hfss(quantities={"mag(DirTotal) []": np.asarray, "mag(rEX) [mV]": np.sqrt}),
    "hfss realised first": hfss(
        quantities={"dB(GainTotal) []": np.asarray, "dB(RealizedGainTotal)_1 []": db}
    ),
    "hfss components": hfss(
        quantities={"GainTheta []": lambda g: g / 4, "dB(GainPhi) []": lambda g: db(0.75 * g)}
    ),
    "hfss variable like an angle": hfss().replace("L [mm]", "Theta_1 [deg]"),
    "hfss semicolons": hfss().replace(",", ";").replace(".", ","),
    "hfss tabs": hfss().replace(",", "\t"),
    "hfss wide": wide_report({"3.5GHz": 0}),
    "ffd commas": ffd().replace(" ", ","),
    "ffd semicolons": ffd().replace(" ", ";"),
    "ffd one frequency": ffd(watts={3.5e9: 1}).lower(),
    "ffe directivity": ffe(quantity="Directivity", more="#Efficiency: 1.0"),
    "ffe realised gain": ffe(quantity="RealisedGain", more="#Efficiency: 0.5"),
    "ffs accepted power only": ffs(powers=(0.45, 0.5, -1)),
    "uan linear": uan(magnitude="linear"),
    "uan radians": uan(direction="radians"),
    "uan unused maximum": uan(more="maximum_gain 0\nNetInputPower 0.002"),
    "uan without phases": uan().replace(" 10 20\n", "\n"),
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_other_units_and_layouts(name, load):
    assert_right(load(VARIATIONS[name]))


LOWER_BAND = hfss(quantities={"dB(GainTotal) []": lambda g: db(g) - 1}).replace(",3.5,", ",2.4,")


@pytest.mark.parametrize(
    "text",
    [
        hfss() + LOWER_BAND.partition("\n")[2],
        wide_report({"2400MHz": -1, "3.5GHz": 0}),
        ffd(watts={2.4e9: 10**-0.1, 3.5e9: 1}),
        ffe(frequency=2.4e9, offset_db=-1) + ffe(),
        ffs(offsets_db={3.5e9: 0, 2.4e9: -1}),
        chamber(offsets_db={2400: -1, 3500: 0}),
        chamber(offsets_db={2.4: -1, 3.5: 0}, frequency_name="freq"),
    ],
    ids=["hfss", "hfss wide", "ffd", "ffe", "ffs", "table", "table without unit"],
)
def test_several_frequencies(text, load):
    assert_right(load(text, frequency=3.498e9))
    assert_right(load(text, frequency=2.4e9), offset_db=-1)
    with refused(r"patterns at 2\.4, 3\.5 GHz: choose one"):
        load(text)
    with warns(r"no pattern at 28 GHz.* the one at 3\.5 GHz is used"):
        assert_right(load(text, frequency=28e9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (uan(more="frequencyHz 2.4e+09"), r"only at 2\.4 GHz"),
        (uan(more="maximum_gain 12"), "maximum_gain of 12 dBi is not applied"),
        (ffd(watts={3.5e9: 0.01}), r"radiate 0\.00899 W"),
        (ffe(quantity="Directivity", more="#Efficiency: 0.5"), "without its Efficiency"),
        (ffs(powers=(1, 1, 1)), r"radiate 0\.4\d+ W, but it states 1 W"),
        (ffs().replace("0 0 1\n", "0 1 0\n"), "zAxis and xAxis are not applied"),
        (ffe(), "polarisation and phases are dropped"),
        (ffs(), "polarisation and phases are dropped"),
        (cst(), "polarisation and phases are dropped"),
        (ffd(), "polarisation and phases are dropped"),
        (uan(), "polarisation and phases are dropped"),
        (VARIATIONS["hfss components"], "polarisation and phases are dropped"),
    ],
    ids=range(12),
)
def test_what_is_dropped_or_assumed_gives_a_warning(text, message, load):
    with warns(message):
        load(text, frequency=3.5e9)


def test_a_total_gain_has_no_polarisation_to_drop(load):
    with warnings.catch_warnings(action="error"):
        assert_right(load(hfss()))


REFUSED = [
    (cst(unit="dB(V/m)").replace("Grlz", "E   "), "not a gain: in CST, choose"),
    (cst().replace("Theta [", "Elev. ["), "not Theta and Phi"),
    (cst() + cst(), "several far fields"),
    (cst()[:-10], "line 314 is .* must hold 8 numbers"),
    (cst().replace("dBi", "   "), "linear, but some are negative"),
    (cst((0, 120, 0, 345)), "run from 0 to 120: give the whole sphere"),
    (cst((0, 180, 90, 90)), "at most one cut"),
    (hfss((-180, 180, 0, 0)), "at most one cut"),
    (hfss((0, 180, 0, 180)), "no value for 180 degrees"),
    (hfss() + hfss().partition("\n")[2].replace("30,3.5", "31,3.5"), r"2 values of L \[mm\]"),
    (hfss(quantities={"dB(GainTheta) []": db}), "no total gain"),
    (hfss(quantities={"dB10normalize(GainTotal) []": db}), "no total gain"),
    (hfss(quantities={"dB20(GainTotal) []": db}), "no total gain"),
    (hfss(quantities={"mag(rETotal) [V]": np.sqrt}), "no total gain"),
    (hfss().replace("[GHz]", "[]"), "freq must be in hz or"),
    (wide_report({"3.5GHz": 0}).replace("Phi='15deg'", "Phi='x'"), "not a number with a unit"),
    (ffd().rstrip().rpartition("\n")[0], "311 rows for a frequency"),
    (ffd(watts={3.5e9: 1}).replace("Frequencies 1", "Frequencies 2"), "not as many as it states"),
    (ffd().replace("180 13", "180 1e12", 1), "line 1 must hold"),
    (ffe() + ffe(), r"2 far fields at 3\.5 GHz"),
    (ffe(quantity="RCS"), "far field of a fed antenna"),
    (ffe().replace('"Theta" "Phi"', '"U" "V"'), "in spherical coordinates"),
    (ffe().rstrip().rpartition("\n")[0], "states 312 rows, but has 311"),
    (ffe().replace("#Frequency", "#Carrier"), "no line '#Frequency:'"),
    (ffs().replace("Farfield \n", "Multipoles\n"), "the data type Farfield"),
    (ffs().rstrip().rpartition("\n")[0], "states 312 rows, but fewer follow"),
    (ffs(offsets_db={1e9: 0, 2e9: 0}).rpartition("// >> Total")[0], "2 frequencies, but has 1"),
    (uan().replace("mag_phase", "real_imag"), "export it as mag_phase"),
    (uan().replace("pattern gain", "pattern field"), "pattern must be gain"),
    (uan().replace("magnitude", "//"), "magnitude must be db or linear"),
    (uan().replace("end_<", "<"), "no line end_<parameters>"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_is_not_a_whole_gain_pattern_is_refused(text, message, load):
    with refused(message):
        load(text)
