"""Each example runs from another folder, and shows what it sets out to show."""

import re
import runpy
from itertools import pairwise
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
# The file that an example leaves, and whether each figure that it prints beats the one before.
OUTCOMES = {
    "city_to_motors": ("motors.csv", True),
    "gap_to_optimum": (None, True),
    "own_algorithm": ("runs/own-algorithm/power.pdf", False),
    "own_pattern": ("pattern.png", True),
    "several_users": ("cells.csv", True),
    "train_through_solver": (None, True),
}


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    file, improves = OUTCOMES[name]
    if file:
        assert Path(file).stat().st_size > 0
    if improves:
        figures = map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out))
        assert min(later - earlier for earlier, later in pairwise(figures)) > 1


def test_the_readme_lists_every_example():
    listed = re.findall(r"examples/(\w+)\.py", (EXAMPLES.parent / "README.md").read_text())
    assert set(listed) == set(OUTCOMES)
