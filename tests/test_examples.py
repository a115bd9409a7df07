"""Each example runs from another folder, and shows what it sets out to show."""

import csv
import re
import runpy
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
# The file that an example writes, and by how much each number that it prints exceeds the last.
OUTCOMES = {
    "cell_free": ("runs/cell_free/cell_free.pdf", None),
    "power_transfer": ("runs/power_transfer/power_transfer.pdf", None),
    "secrecy": ("runs/secrecy/secrecy.pdf", None),
    "sensing": ("runs/sensing/sensing.pdf", None),
    "custom_algorithm": ("runs/custom-algorithm/power.pdf", None),
    "custom_pattern": ("pattern.png", 1),
    "gap_to_optimum": (None, 1),
    "ray_traced_city": ("angles.csv", 1),
    "reflecting_surface": (None, 1),
    "several_users": ("cells.csv", 0.5),
    "train_through_solver": (None, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    file, improvement = OUTCOMES[name]
    if file:
        assert Path(file).stat().st_size > 0
    for table in Path().glob("runs/*/results.csv"):
        rows = list(csv.DictReader(table.read_text().splitlines()))
        fixed, rotated = (
            np.array([float(row["capacity_mean"]) for row in rows if row["scheme"] == scheme])
            for scheme in ("foa", "auto")
        )
        assert (rotated > fixed + 0.5).all()
    if improvement:
        numbers = [float(text) for text in re.findall(r"\d+\.\d+", capsys.readouterr().out)]
        assert min(later - earlier for earlier, later in pairwise(numbers)) > improvement


def test_the_readme_lists_every_example():
    listed = re.findall(r"examples/(\w+)\.py", (EXAMPLES.parent / "README.md").read_text())
    assert set(listed) == set(OUTCOMES)
