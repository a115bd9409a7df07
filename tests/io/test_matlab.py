"""MAT files as people save them."""

import io
import struct
import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat
from scipy.sparse import csc_array

import ratorch
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import ArrayFile
from tests.helpers import DATA, scenario
from tests.io.helpers import (
    CAPACITIES,
    CASES,
    LENGTHS,
    PLAIN,
    STREET,
    WARNINGS_ARE_ERRORS,
    assert_capacities,
    assert_same,
    cells,
    refused,
    saved,
    structs,
    warns,
)

pytestmark = [WARNINGS_ARE_ERRORS, pytest.mark.lowest]
USERS = [{key: rows[user, :n] for key, rows in PLAIN.items()} for user, n in enumerate(LENGTHS)]
RAYS = [structs([{k: v[i] for k, v in u.items()} for i in range(len(u["a"]))]) for u in USERS]
NOTHING = np.zeros((0, 0))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.mat"


@pytest.mark.parametrize(
    "name", ["plain", "struct", "struct-array", "cells", "nan-padded", "v73", "magnitude-and-phase"]
)
def test_stored_cases(name):
    assert_capacities(STREET.read(CASES / f"{name}.mat"))


@pytest.mark.parametrize("name", ["nested", "cells"])
def test_v73_with_a_user_that_has_no_path(name):
    assert_capacities(STREET.read(DATA / f"v73-{name}.mat"), [*CAPACITIES, 0])


def test_v73_holds_text_and_the_frequency():
    assert ArrayFile(DATA / "v73-nested.mat").tree("site")["name"].tolist() == ["roof"]
    with refused(r"frequency is 3\.5 GHz"):
        scenario("street", {"frequency_hz": 28e9}).read(DATA / "v73-nested.mat")


@pytest.mark.parametrize(
    "variables",
    [
        pytest.param({"data": {"run": PLAIN, "title": "x"}}, id="struct in struct"),
        pytest.param({"data": cells([PLAIN])}, id="struct in one cell"),
        pytest.param({"users": cells(USERS)}, id="structs in cells"),
        pytest.param({"users": structs(USERS).T}, id="a column of structs"),
        pytest.param({"s": {k: cells([u[k][:, None] for u in USERS]) for k in PLAIN}}, id="cells"),
        pytest.param({"rays": cells(RAYS)}, id="a struct a ray"),
        pytest.param(
            {"users": structs([{"rays": rays, "frequency": 3.5e9} for rays in RAYS])},
            id="rays in users",
        ),
        pytest.param(PLAIN | {"settings": {"valid": 0, "graph": csc_array([[1]])}}, id="workspace"),
    ],
)
def test_nested_variables(variables, path):
    assert_capacities(STREET.read(saved(path, **variables)))


def test_an_empty_cell_is_a_user_with_no_path(path):
    scenes = STREET.read(saved(path, rays=cells([RAYS[0], NOTHING, RAYS[1]])))
    assert_capacities(scenes, [CAPACITIES[0], 0, CAPACITIES[1]])


def test_entries_of_one_value_are_paths_unless_count_says_otherwise(path):
    with warns("a path of one scene"):
        assert_capacities(STREET.read(saved(path, rays=RAYS[1])), CAPACITIES[1:])
    assert_capacities(STREET.read(saved(path, rays=RAYS[1], count=1)), CAPACITIES[1:])
    assert STREET.read(saved(path, rays=RAYS[1], count=3)).paths.gains.shape == (3, 1)


def test_groups_of_scenes_come_one_after_the_other(path):
    matrix = np.concatenate([cells(USERS), cells([USERS[0], USERS[0]])])
    for grouped in (matrix, cells([structs(USERS), structs([USERS[0], USERS[0]])])):
        with warns("2 groups of scenes"):
            scenes = STREET.read(saved(path, stations=grouped))
        assert_capacities(scenes, [*CAPACITIES, CAPACITIES[0], CAPACITIES[0]])


def test_paths_down_the_rows_follow_count():
    with warns("each column of a"):
        assert_capacities(STREET.read(CASES / "paths-down-the-rows.mat"))


@pytest.mark.parametrize("transposed", [False, True])
def test_ragged_scatterers(transposed, path):
    points = [np.array([[1.0, 2, 10], [-3, 1, 20], [4, 0, 9]]), np.array([[5.0, 5, 5]])]
    phases = [[0.5, 1, 2], [3]]
    records = [
        {"scatterers": positions.T if transposed else positions, "phases": phase, "rcs": 7}
        for positions, phase in zip(points, phases, strict=True)
    ]
    padded = np.stack([points[0], [*points[1], *np.full((2, 3), np.nan)]])
    forms = [{"site": structs(records)}]
    forms += [{"scatterers": padded, "phases": [phases[0], [3, np.nan, np.nan]], "rcs": 7}]
    for variables in forms:
        scenes = scenario().read(saved(path, **variables))
        for scene, positions, phase in zip(scenes, points, phases, strict=True):
            assert_same(scene, scenario().build(ratorch.Scatterers(positions, 7, phase)))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"train": PLAIN, "test": PLAIN | {"a": 2 * PLAIN["a"]}}, "differ: save only the one"),
        (
            {"u": cells([USERS[0], USERS[1] | {"phi_r": [1, 2]}])},
            "2 values in scene 1, but needs 3",
        ),
        ({"u": cells([USERS[0], USERS[1] | {"phi_r": 1}])}, "1 values in scene 1"),
        ({"u": cells(USERS), "count": 3}, "count is 3, but u.a holds 2 scenes"),
        ({"u": cells([PLAIN, PLAIN])}, "give each scene one vector"),
        ({"u": cells([u | {"frequency": len(u["a"])} for u in USERS])}, "the same for all scenes"),
        (PLAIN | {"a": csc_array(PLAIN["a"])}, "a is a sparse matrix"),
        (PLAIN | {"count": 5}, "count is 5, but a has shape"),
        (
            PLAIN | {"a": PLAIN["a"] * [[np.nan, 1, 1]]},
            "a holds NaN or infinity at scene 0, path 0",
        ),
    ],
)
def test_contradictions_are_refused(variables, message, path):
    with refused(message):
        STREET.read(saved(path, **variables))


def test_octaves_text_gets_the_command_to_use():
    with refused(r"Octave.*save\('-v7', 'scenes.mat'\)"):
        STREET.read(CASES / "octave-text.mat")


@pytest.mark.parametrize("compressed", [False, True])
def test_plain_arrays_are_those_that_scipy_reads(compressed, path):
    values = np.arange(24).reshape(2, 3, 4) - 5
    arrays = {f"x{k}": values.astype(k) for k in ("i1", "u2", "i4", "i8", "f4", "f8", "?")}
    arrays |= {"z": values * (1 + 2j), "z8": np.complex64([1j]), "none": NOTHING}
    savemat(path, arrays | {"text": "60° tilt", "rows": ["ab", "cd"]}, do_compression=compressed)
    file, expected = ArrayFile(path), loadmat(path)
    assert len(file.shapes) == len(arrays) + 2
    for name in file.shapes:
        np.testing.assert_array_equal(file.read(name), expected[name], strict=True)


def peak_while_refusing(path, message):
    tracemalloc.start()
    try:
        with refused(message):
            STREET.read(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("inner", "message"),
    [
        (np.ones((1, 3)), "damaged"),
        (cells([1, 2, 3]), "past the limit"),
        (RAYS[1], "past the limit"),
    ],
)
def test_a_huge_shape_inside_a_cell_takes_no_memory(inner, message, path):
    savemat(file := io.BytesIO(), {"a": cells([inner, 1])})
    small, huge = (struct.pack("<4I", 5, 8, *shape) for shape in ((1, 3), (10**5, 10**4)))
    path.write_bytes(file.getvalue().replace(small, huge))
    assert peak_while_refusing(path, message) < 2**24


def test_depth_and_padding_have_limits(path, monkeypatch):
    deep = PLAIN
    for _ in range(limits.NESTED_DEPTH):
        deep = cells([deep])
    with refused("levels of cells and structs"):
        STREET.read(saved(path, deep=deep))
    monkeypatch.setattr(limits, "SCENES_TIMES_PATHS", 5)
    with refused("6 paths over all scenes"):
        STREET.read(CASES / "cells.mat")


def huge(file, name):
    return file.create_dataset(name, (10**6, 10**4), "f8", chunks=(100, 100))


def loop(file, name):
    cell = file.create_dataset(name, (1, 1), h5py.ref_dtype)
    cell[0, 0] = cell.ref


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda file: huge(file, "a"), "past the limit"),
        (lambda file: huge(file.create_group("s"), "a"), "bytes in s are past the limit"),
        (lambda file: file.create_dataset("a", (10**5, 10**5), h5py.ref_dtype), "past the limit"),
        (lambda file: loop(file, "a"), "inside itself"),
        (lambda file: file.update(a=h5py.ExternalLink("other.mat", "a")), "a is a link"),
        (lambda file: file.create_dataset("s/a", (2,), "f8", external="other.bin"), "another file"),
    ],
)
def test_v73_is_checked_before_it_is_read(write, message, path):
    with h5py.File(path, "w", userblock_size=512) as file:
        write(file)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert peak_while_refusing(path, message) < 2**24
