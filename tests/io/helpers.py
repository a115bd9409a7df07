"""Sample data and assertions that the tests of the readers share."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import ratorch
from ratorch.io.readers.content import ANGLES
from tests.helpers import DATA, UPRIGHT, scenario

CASES = DATA / "cases"
STREET = scenario("street")
# Two users with two and three paths, padded with zeros, and their capacities with fixed antennas.
PLAIN = {key: loadmat(CASES / "plain.mat")[key] for key in ("a", *ANGLES)}
LENGTHS, CAPACITIES = (2, 3), [35.2771, 50.5140]
# No input may give a warning unless its test expects one.
WARNINGS_ARE_ERRORS = pytest.mark.filterwarnings(
    "error::ratorch.errors.InputWarning", "error::RuntimeWarning"
)


def channel(scenes):
    """Return the channel matrices with fixed antennas."""
    return ratorch.Channel(scenes)(UPRIGHT, UPRIGHT)


def assert_same(found, expected):
    assert channel(expected).ne(0).any()
    torch.testing.assert_close(channel(found), channel(expected), atol=1e-14, rtol=0)


def assert_capacities(scenes, expected=CAPACITIES):
    found = ratorch.Capacity(scenes.power, scenes.noise)(channel(scenes))
    assert found.tolist() == pytest.approx(expected, abs=1e-4)


def gain_dbi(pattern, zenith, azimuth):
    """Evaluate a pattern at the antenna's zenith angles and azimuths, which are in degrees."""
    down, left = np.broadcast_arrays(np.radians(zenith), np.radians(azimuth))
    rest = np.stack([-np.cos(down), np.sin(down) * np.sin(left), np.sin(down) * np.cos(left)], -1)
    return 20 * pattern(torch.tensor(rest)).log10().numpy()


def warns(message):
    return pytest.warns(ratorch.InputWarning, match=message)


def refused(message):
    return pytest.raises(ratorch.InputError, match=message)


def saved(path, /, **arrays):
    """Save the arrays in the format of the suffix, and return the path."""
    if path.suffix == ".mat":
        savemat(path, arrays)
    else:
        np.savez(path, **arrays)
    return path


def cells(items):
    """Build a MATLAB cell array of one row."""
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def structs(records):
    """Build a MATLAB struct array of one row."""
    array = np.empty((1, len(records)), [(key, object) for key in records[0]])
    for key in records[0]:
        array[key] = cells([record[key] for record in records])
    return array


def recorded_sionna(stored, field=1.0, slants=(0,)):
    """Play back a real ``sionna.rt.Paths``; tests/data/record_sionna.py made the recording."""
    fields = [field * np.outer([np.cos(slant), np.sin(slant)], np.ones(3)) for slant in slants]
    pattern = SimpleNamespace(patterns=[lambda theta, phi, port=port: port for port in fields])
    array = SimpleNamespace(antenna_pattern=pattern)
    return SimpleNamespace(
        cir=lambda normalize_delays, out_type: (stored["gains"], stored["delays"]),
        tx_array=array,
        rx_array=array,
        sources=SimpleNamespace(x=[]),
        _frequency=[3.5e9],
        **{name: stored[name] for name in (*ANGLES, "valid", "interactions") if name in stored},
    )
