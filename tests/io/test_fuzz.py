"""Any file gives a result or an InputError. ``--hypothesis-profile long`` searches harder."""

import io
import shutil
import zipfile

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy.io import savemat

import ratorch
from ratorch.bundled_files import SCENARIOS
from ratorch.io.readers.path_names import SPELLINGS
from ratorch.io.scenarios.sections import PanelSection, ReadingSection, ScattererSection
from tests.helpers import DATA, scenario
from tests.io.helpers import CASES, cells, structs

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "error::UserWarning", "ignore::ratorch.errors.InputWarning"
)
PAPER = scenario(shape=[1, 2])
POINTS = {"scatterers": np.ones((2, 3, 3)), "phases": np.ones((2, 3)), "rcs": 2, "valid": True}
PATHS = dict.fromkeys(("theta_t", "phi_t", "theta_r", "phi_r", "tau"), np.ones((2, 3)))
PATHS |= {"a": np.full((2, 3), 1j), "frequency": 3.5e9}
GAINS = {"zenith": [0, 90, 180], "azimuth": [0, 90, 180, 270], "gain_dbi": -np.ones((3, 4))}

PIECES = st.one_of(
    st.binary(max_size=4),
    st.sampled_from([bytes([c]) for c in b'\0\1\x0f\xff\n",;:[]{}&*!-.9e#']),
)
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 4), PIECES, st.booleans()), min_size=1, max_size=4
)


def edited(data, edits):
    """Overwrite or replace a few bytes at each of several relative positions."""
    for place, length, piece, in_place in edits:
        at = int(place * len(data))
        data = data[:at] + piece + data[at + (len(piece) if in_place else length) :]
    return data


def matlab(values, **options):
    savemat(file := io.BytesIO(), values, **options)
    return file.getvalue()


def outcome(read, *arguments):
    """Return the result or the message. Any exception but an InputError fails the test."""
    try:
        return read(*arguments)
    except ratorch.InputError as error:
        return str(error)


def read_pattern_at_carrier(path):
    return ratorch.load_pattern(path, "+z", 3.5e9)


def read_scenario(path):
    return ratorch.Scenario.load(path).sample(1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


SAMPLES = {
    "file.yaml": ((SCENARIOS / "paper.yaml").read_bytes(), read_scenario),
    "file.csv": (b"scene;x;y;z;rcs;phase\n1;1,5;2;3;4;5\n2;6;7;8;9;0\n", PAPER.read),
    "points.mat": (matlab(POINTS), PAPER.read),
    "matrices.mat": (matlab(PATHS | {"a": np.full((2, 3, 2, 2), 1e-3j)}), PAPER.read),
    "sector.msi": ((DATA / "patterns/sector.msi").read_bytes(), ratorch.load_pattern),
    "patch.pln": ((CASES / "zenith-patch.pln").read_bytes(), read_pattern_at_carrier),
    "chamber.csv": ((CASES / "chamber.csv").read_bytes(), read_pattern_at_carrier),
    "sector.csv": ((DATA / "patterns/sector.csv").read_bytes(), ratorch.load_pattern),
    "sector.mat": (matlab(GAINS), ratorch.load_pattern),
    "paths.mat": (matlab(PATHS, do_compression=True), PAPER.read),
    **{
        name: ((CASES / name).read_bytes(), PAPER.read)
        for name in (
            "cells.mat",
            "struct-array.mat",
            "v73.mat",
            "path-table.csv",
            "path-table.xlsx",
            "one.paths.p2m",
        )
    },
    **{
        name: ((CASES / name).read_bytes(), ratorch.load_pattern)
        for name in ("cst.txt", "hfss.csv", "hfss.ffd", "insite.uan", "feko.ffe", "cst.ffs")
    },
    "v73-nested.mat": ((DATA / "v73-nested.mat").read_bytes(), PAPER.read),
    "nested.mat": (matlab({"s": cells([structs([POINTS, POINTS]), "text"])}), PAPER.read),
    **{
        f"result.{suffix}": (
            (DATA / f"formats/result-1.{suffix}").read_bytes(),
            ratorch.load_boresights,
        )
        for suffix in ("npz", "mat", "csv")
    },
    "file.safetensors": (
        (DATA / "formats/weights-1.safetensors").read_bytes(),
        ratorch.load_network,
    ),
}


@pytest.mark.parametrize("name", SAMPLES)
@given(edits=EDITS)
def test_edited_bytes(name, edits, folder):
    data, read = SAMPLES[name]
    (folder / name).write_bytes(edited(data, edits))
    assert outcome(read, folder / name)


@given(st.sampled_from(list(POINTS)), EDITS)
def test_edited_members_of_a_valid_archive(folder, key, edits):
    with zipfile.ZipFile(folder / "members.npz", "w") as archive:
        for name, values in POINTS.items():
            np.save(file := io.BytesIO(), values)
            archive.writestr(f"{name}.npy", edited(file.getvalue(), edits * (name == key)))
    assert outcome(PAPER.read, folder / "members.npz") is not None


@given(
    st.sampled_from([POINTS, PATHS]),
    st.sampled_from([*POINTS, *PATHS, "count", *SPELLINGS]),
    arrays.arrays(
        st.one_of(arrays.scalar_dtypes(), arrays.unicode_string_dtypes()),
        arrays.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=3),
    ),
)
def test_any_array_under_any_key(folder, base, key, values):
    np.savez(folder / "any.npz", **base | {key: values})
    assert outcome(PAPER.read, folder / "any.npz") is not None


LEAVES = arrays.arrays(
    st.sampled_from([float, complex, bool]), arrays.array_shapes(max_dims=3, min_side=0, max_side=3)
)
TREES = st.recursive(
    LEAVES | st.just("text"),
    lambda inner: (
        st.lists(inner, max_size=3).map(cells)
        | st.dictionaries(st.sampled_from([*POINTS, *PATHS]), inner, min_size=1, max_size=2)
    ),
    max_leaves=5,
)


@given(st.sampled_from([POINTS, PATHS]), st.sets(st.sampled_from([*POINTS, *PATHS, "s"])), TREES)
def test_any_cells_and_structs_under_any_keys(folder, base, keys, tree):
    (folder / "any.mat").write_bytes(matlab(base | dict.fromkeys(sorted(keys), tree)))
    assert outcome(PAPER.read, folder / "any.mat") is not None


CELLS = st.sampled_from(["0", "1", "-100", "95", "1e308", "-1e308", "NaN", "true", "1+2i", "", "x"])


@given(st.dictionaries(st.sampled_from([*SPELLINGS, "rx"]), st.tuples(CELLS, CELLS), max_size=3))
def test_any_columns_in_a_path_table(folder, changes):
    columns = dict.fromkeys(("path_loss_db", "zod", "aod", "zoa", "aoa"), ("80", "100")) | changes
    rows = [columns, *zip(*columns.values(), strict=True)]
    (folder / "any.csv").write_text("\n".join(map(",".join, rows)))
    assert outcome(PAPER.read, folder / "any.csv")


@given(st.sampled_from(["xl/worksheets/sheet1.xml", "xl/workbook.xml", "xl/styles.xml"]), EDITS)
def test_edited_members_of_a_valid_workbook(folder, member, edits):
    path = folder / "members.xlsx"
    with zipfile.ZipFile(CASES / "path-table.xlsx") as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, edited(source.read(name), edits * (name == member)))
    assert outcome(PAPER.read, path)


KEYS = [*ratorch.Scenario.model_fields]
KEYS += [f"tx.{key}" for key in PanelSection.model_fields]
KEYS += [f"scatterers.{key}" for key in ScattererSection.model_fields]
KEYS += [f"reading.{key}" for key in ReadingSection.model_fields]
SCALARS = st.one_of(st.none(), st.booleans(), st.integers(), st.floats(), st.text(max_size=4))
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(SCALARS, inner, max_size=2),
    max_leaves=9,
)


@pytest.mark.slow
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_under_any_key(folder, key, value):
    values = PAPER.record()
    section, _, last = key.rpartition(".")
    ratorch.Scenario._assign(values.setdefault(section, {}) if section else values, last, value)
    (folder / "any.yaml").write_text(yaml.safe_dump(values, sort_keys=False))
    assert outcome(read_scenario, folder / "any.yaml")


@given(
    st.sampled_from(["params.json", "power_t000_tx000_r001.npz", "delay_t000_tx000_r001.npz"]),
    EDITS,
)
def test_edited_deepmimo_folders(folder, name, edits):
    shutil.copytree(DATA / "deepmimo-canyon", folder / "site", dirs_exist_ok=True)
    path = folder / "site" / name
    path.write_bytes(edited(path.read_bytes(), edits))
    assert outcome(PAPER.read, folder / "site")


VERSION_3 = {
    "params.mat": matlab({"carrier_freq": 3.5e9, "transmit_power": 0}),
    "BS1_UE_0-2.mat": matlab({"channels": cells([{"p": np.ones((8, n))} for n in (2, 0)])}),
}


@given(st.sampled_from(list(VERSION_3)), EDITS)
def test_edited_deepmimo_v3_folders(folder, chosen, edits):
    (folder / "v3").mkdir(exist_ok=True)
    for name, data in VERSION_3.items():
        (folder / "v3" / name).write_bytes(edited(data, edits * (name == chosen)))
    assert outcome(PAPER.read, folder / "v3")
