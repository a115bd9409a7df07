"""The user's algorithm as a scheme, and when its stored points are solved again."""

import csv
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from scipy.io import savemat

import ratorch
from ratorch import InputError, InputWarning, Study, sweep
from ratorch.studies.digests import digest
from tests.helpers import DATA, UPRIGHT, capacity_at, scenario

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("no_figures"),
]
SMALL = {"tx.shape": [1, 2], "rx.shape": [2, 1]}
SCENES = scenario(changes=SMALL).sample(3)
PLOT = {"name": "p", "vary": "power_dbm", "values": [10]}
MODULE = (
    "LEAN = {}\ndef aim(scenes):\n    return helper(), [0, 0, 1]\nhelper = lambda: [LEAN, 0, 1]\n"
)


def study(*schemes):
    return Study(scenario="paper", set=SMALL, count=3, schemes=list(schemes), plots=[PLOT])


def run(chosen, folder):
    """Return each scheme's mean, and the number of points that were solved."""
    solved = []
    rows = sweep(chosen, folder, progress=lambda *state: solved.append(state))
    return {row["scheme"]: row["capacity_mean"] for row in rows}, len(solved)


def leaning(scenes, lean=0.2):
    return torch.tensor([lean, 0, 1], dtype=torch.float64), UPRIGHT


def mean_capacity(lean):
    return pytest.approx(capacity_at(SCENES, *leaning(SCENES, lean)).mean().item())


def test_functions_and_files_are_scored_by_ratorch(tmp_path):
    tx, rx = (end.expand(3, 2, 3).numpy() for end in leaning(SCENES, 0.1))
    np.savez(tmp_path / "at-10.npz", tx=tx, rx=rx, capacity=[99, 99, 99])
    savemat(tmp_path / "matlab.mat", {"tx": tx, "rx": rx})
    files = {"use": tmp_path / "at-{value}.npz", "name": "numpy"}, str(tmp_path / "matlab.mat")
    chosen = study(leaning, *files).with_values({"seed": 0})
    assert (chosen.version, study("ao").version) == (2, 1)
    means, _ = run(chosen, tmp_path)
    assert means == {
        "leaning": mean_capacity(0.2),
        "numpy": mean_capacity(0.1),
        "matlab": mean_capacity(0.1),
    }
    np.savez(tmp_path / "at-10.npz", tx=rx, rx=rx)
    assert run(chosen, tmp_path) == (means | {"numpy": mean_capacity(0)}, 1)


def test_boresights_off_the_cap_are_projected(tmp_path):
    with pytest.warns(InputWarning, match="leaning: 6 tx boresights are up to 79 degrees"):
        means, _ = run(study(partial(leaning, lean=5)), tmp_path)
    assert means == {"leaning": mean_capacity(3**-0.5)}


def test_an_edit_of_the_module_drops_its_points_alone(tmp_path):
    text = f"scenario: paper\nset: {SMALL}\ncount: 3\nschemes: [foa, 'custom:aim']\nplots: [{PLOT}]"
    (tmp_path / "study.yaml").write_text(text)
    for lean, solved in ((0.1, 2), (0.1, 0), (0.3, 1)):
        (tmp_path / "custom.py").write_text(MODULE.format(lean))
        found = run(Study.load(tmp_path / "study.yaml"), tmp_path / "out")
        assert found == ({"foa": mean_capacity(0), "aim": mean_capacity(lean)}, solved)


def test_a_digest_follows_what_a_function_holds():
    def holding(value):
        return lambda scenes: value

    network = torch.nn.Linear(40, 40)
    before = digest(holding(network))
    assert digest(holding(network)) == before
    network.weight.data[20, 20] += 1
    others = [network, 1, 2, np.zeros(3), np.ones(3), partial(pow, 2), partial(pow, 3)]
    others += [np.random.default_rng(0), np.random.default_rng(1), lambda: 1, lambda: 2]
    assert len({before, *(digest(holding(value)) for value in others)}) == 1 + len(others)


@pytest.mark.slow
def test_a_digest_is_the_same_in_another_process():
    code = (
        "import torch, numpy as np\n"
        "class Net(torch.nn.Module):\n"
        "    def forward(self, x): return np.sin(torch.ones(1)) if x in {'a', 'b'} else super()\n"
        "from ratorch.studies.digests import digest\n"
        "found = digest(Net())\n"
    )
    names = {"__name__": "unlisted"}
    exec(code, names)
    command = [sys.executable, "-c", f"__name__ = 'unlisted'\n{code}print(found)"]
    assert subprocess.check_output(command, text=True).strip() == names["found"]


def test_any_scheme_takes_options_of_solve(tmp_path):
    one_sided = {"use": "rfoa", "options": {"method": "auto", "backend": "torch"}}
    refined = {"use": leaning, "options": {"method": "ao", "max_iterations": 2}}
    bound = {"use": "bound", "options": {"rotate": "none"}}
    means, _ = run(study(one_sided, refined, bound), tmp_path)
    expected = {
        "rfoa": ratorch.solve(SCENES, rotate="tx", backend="torch").capacity,
        "leaning": ratorch.solve(SCENES, "ao", leaning(SCENES), max_iterations=2).capacity,
        "bound": ratorch.upper_bound(SCENES, "none"),
    }
    assert means == pytest.approx({name: rates.mean().item() for name, rates in expected.items()})
    assert run(study("rfoa", refined), tmp_path)[1] == 1


@pytest.mark.parametrize(
    ("schemes", "message"),
    [
        (["nowhere_at_all:aim"], "No module named"),
        (["math:aim"], "no function 'aim'"),
        (["gone.npz"], "no such file"),
        ([DATA / "formats/result-1.npz"], "boresights have shape"),
        ([{"use": "ao", "options": {"rotat": "tx"}}], "did you mean 'rotate'"),
        ([{"use": "ao", "options": {"backend": "gpu"}}], "unknown backend"),
        ([{"use": "bound", "options": {"method": "ao"}}], "unknown option"),
        ([{"use": leaning, "options": {"init": "random"}}], "gives the start itself"),
        ([{"use": leaning, "name": "foa"}], "is a built-in scheme"),
        (["ao", {"use": "ao", "options": {"seed": 1}}], "two are called 'ao'"),
    ],
)
def test_bad_schemes_are_named_before_any_work(schemes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sweep(study(*schemes), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("output", [None, ([0, 0, np.nan], UPRIGHT), (np.ones((5, 3)), UPRIGHT)])
def test_a_bad_output_is_refused(output, tmp_path):
    with pytest.raises(InputError, match=r"^lambda"):
        sweep(study(lambda scenes: output), tmp_path)


def test_another_solvers_points_never_pass_for_new_ones(tmp_path, monkeypatch):
    stored = Study.load(DATA / "formats/study-1.yaml").with_values({"schemes": ["ao", "auto"]})
    folder = shutil.copytree(DATA / "formats/sweep-1", tmp_path / "run")
    (old,) = (folder / "points").iterdir()
    shutil.copy(old, old.with_name(old.name.replace("ao", "auto")))
    with pytest.warns(InputWarning, match="earlier solver"):
        assert run(stored, folder)[1] == 1
    rows = csv.DictReader((folder / "results.csv").read_text().splitlines())
    assert [row["solver"] == "unrecorded" for row in rows] == [True, False]

    old.unlink()
    assert [run(stored, folder)[1] for _ in range(2)] == [1, 0]
    monkeypatch.setattr("ratorch.studies.sweep_points.solver_digest", lambda: "edited")
    assert run(stored, folder)[1] == 2


def test_a_study_and_a_table_of_version_2(tmp_path):
    stored = Study.load(DATA / "formats/study-2.yaml")
    rows = sweep(stored, tmp_path)
    table = (DATA / "formats/sweep-2/results.csv").read_text().splitlines()
    assert stored.version == 2
    for found, row in zip(rows, csv.DictReader(table), strict=True):
        assert found.keys() >= row.keys()
        assert (found["scheme"], found["options"]) == (row["scheme"], row["options"])
        assert found["capacity_mean"] == pytest.approx(float(row["capacity_mean"]), abs=0.01)
