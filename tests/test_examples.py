"""Each example runs from another folder, and shows what it sets out to show."""

import re
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
# The file that an example leaves, and whether the second figure that it prints beats the first.
OUTCOMES = {
    "city_to_motors": ("motors.csv", True),
    "gap_to_optimum": (None, True),
    "own_algorithm": ("runs/own-algorithm/power.pdf", False),
    "own_pattern": ("pattern.png", True),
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
        first, second = map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out))
        assert second > first + 1
    assert f"examples/{name}.py" in (EXAMPLES.parent / "README.md").read_text()
