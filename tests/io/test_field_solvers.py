"""The exports of CST, HFSS and Wireless InSite, against the formula that they are written from."""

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


def wide_report(frequencies):
    """Write a column for each cut and frequency, as a rectangular plot of HFSS does."""
    theta = np.arange(-180, 181, 15)
    columns = {"Theta [deg]": theta}
    for frequency, offset in frequencies.items():
        for phi in range(-90, 90, 15):
            name = f"dB(GainTotal) [] - Freq='{frequency}' Phi='{phi}deg' w='2mm'"
            columns[name] = db(power_gain(theta, phi)) + offset
    return report(columns)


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
@pytest.mark.parametrize("write", [cst, hfss, ffd, uan])
def test_every_range_of_angles(write, span, load):
    assert_right(load(write(span)))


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
    ],
    ids=["hfss", "hfss wide", "ffd"],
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
        (cst(), "polarisation and phases are dropped"),
        (ffd(), "polarisation and phases are dropped"),
        (uan(), "polarisation and phases are dropped"),
        (VARIATIONS["hfss components"], "polarisation and phases are dropped"),
    ],
    ids=range(7),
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
    (cst((0, 90, 0, 345)), "run from 0 to 90: give the whole sphere"),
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
    (uan().replace("mag_phase", "real_imag"), "export it as mag_phase"),
    (uan().replace("pattern gain", "pattern field"), "pattern must be gain"),
    (uan().replace("magnitude", "//"), "magnitude must be db or linear"),
    (uan().replace("end_<", "<"), "no line end_<parameters>"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_is_not_a_whole_gain_pattern_is_refused(text, message, load):
    with refused(message):
        load(text)
