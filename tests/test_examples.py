"""Each example runs from another folder, and shows what it sets out to show."""

import re
import runpy
from itertools import pairwise
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
# The file that an example leaves, and by how much each figure that it prints beats the one before.
OUTCOMES = {
    "city_to_motors": ("motors.csv", 1),
    "gap_to_optimum": (None, 1),
    "own_algorithm": ("runs/own-algorithm/power.pdf", None),
    "own_pattern": ("pattern.png", 1),
    "several_users": ("cells.csv", 0.5),
    "train_through_solver": (None, 1),
}


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    file, gain = OUTCOMES[name]
    if file:
        assert Path(file).stat().st_size > 0
    if gain:
        figures = map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out))
        assert min(later - earlier for earlier, later in pairwise(figures)) > gain


def test_the_readme_lists_every_example():
    listed = re.findall(r"examples/(\w+)\.py", (EXAMPLES.parent / "README.md").read_text())
    assert set(listed) == set(OUTCOMES)
