"""Path files of Wireless InSite, against the geometry that they are written from."""

import numpy as np
import pytest

from tests.io.helpers import STREET, WARNINGS_ARE_ERRORS, refused, warns

pytestmark = WARNINGS_ARE_ERRORS
WAVELENGTH = 299792458 / 3.5e9
TX = np.array([0.0, 0, 10])
# The points of each receiver's paths. The first has a ground reflection, and the second no path.
RECEIVERS = [
    [[TX, [30, 40, 2]], [TX, [25, 100 / 3, 0], [30, 40, 2]]],
    [],
    [[TX, [-10, 20, 6], [5, 30, 4], [60, -5, 2]]],
]
PATHS = [np.array(points, float) for paths in RECEIVERS for points in paths]


def length(points):
    return np.linalg.norm(np.diff(points, axis=0), axis=1).sum()


def friis(points):
    return (
        WAVELENGTH
        / (4 * np.pi * length(points))
        * np.exp(-2j * np.pi * length(points) / WAVELENGTH)
    )


def unit(vector):
    return vector / np.linalg.norm(vector)


def angles(vector):
    x, y, z = unit(vector)
    return np.degrees([np.arccos(z), np.arctan2(y, x)]) % 360


def p2m(with_phase=True):
    """Write the paths as a transmitter of 20 dBm gives them."""
    lines = ["# <Transmitter Set: Tx: 1 mast - Point 1> ", "#\t<receiver point number>", "     3"]
    for receiver, paths in enumerate(RECEIVERS, 1):
        lines += [f"  {receiver}   {len(paths)}"] + [" -60.1  0.15E-06  0.8E-08"] * bool(paths)
        for number, path in enumerate(paths, 1):
            points = np.array(path, float)
            values = [number, len(points) - 2, 20 * np.log10(abs(friis(points))) + 20]
            values += [np.angle(friis(points), deg=True)] if with_phase else []
            values += [length(points) / 299792458, *angles(points[-2] - points[-1])]
            values += [*angles(points[1] - points[0])]
            lines.append(" ".join(f"{value:.12g}" for value in values))
            lines.append("-".join(["Tx", *"R" * (len(points) - 2), "Rx "]))
            lines += [" ".join(f"{value:.7E}" for value in point) for point in points]
    return "\n".join(lines) + "\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, name="city.paths.t001_01.r002.p2m", **options):
        (tmp_path / name).write_text(text)
        return STREET.read(tmp_path / name, gain_offset_db=-20, **options).paths

    return write_and_read


def test_several_receivers_and_one_with_no_path(read):
    paths = read(p2m())
    assert paths.valid.sum(1).tolist() == [2, 0, 1]
    np.testing.assert_allclose(paths.gains[paths.valid], [friis(p) for p in PATHS], rtol=1e-9)
    departures, arrivals = [unit(p[1] - p[0]) for p in PATHS], [unit(p[-2] - p[-1]) for p in PATHS]
    np.testing.assert_allclose(paths.departure[paths.valid], departures, atol=1e-9)
    np.testing.assert_allclose(paths.arrival[paths.valid], arrivals, atol=1e-9)
    assert read(p2m(), receivers=[2]).gains[0, 0] == paths.gains[2, 0]


def test_an_older_file_takes_its_phases_from_the_delays(read):
    with warns("no phases, so they are taken to be those of the delays"):
        paths = read(p2m(with_phase=False))
    np.testing.assert_allclose(paths.gains[paths.valid], [friis(p) for p in PATHS], rtol=1e-3)


def test_no_receiver_has_a_path(read):
    assert read("2\n1 0\n2 0\n").valid.shape == (2, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (p2m().rstrip().rpartition("\n")[0], "cut short"),
        (p2m().replace("     3", "2"), "follows the last of its 2 receivers"),
        (p2m().replace("  1   2", "1 3"), "must hold 8 or 9 numbers"),
        (p2m().replace("  1   2", "1 -2"), "-2 in place of a count"),
        (p2m().replace("Tx-Rx \n", ""), "must be like 'Tx-R-Rx'"),
    ],
    ids=range(5),
)
def test_a_damaged_file_is_refused(text, message, read):
    with refused(message):
        read(text)


@pytest.mark.parametrize("text", ["1 30 40 2 50.6 -57.4 12\n", "1\n1 1\n1 -165.6 3e-07 -83.3\n"])
def test_the_other_outputs_are_told_which_file_is_read(text, read):
    with refused("only the propagation paths are read"):
        read(text, name="city.power.t001_01.r002.p2m")
