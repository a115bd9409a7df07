"""Print the lowest version of each dependency that pyproject.toml declares, as pins for pip."""

import tomllib
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import Requirement

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [lines for name, lines in project["optional-dependencies"].items() if name != "dev"]
for line in sum(extras, project["dependencies"]):
    needed = Requirement(line)
    bounds = [clause.version for clause in needed.specifier if clause.operator == ">="]
    if len(bounds) != 1:
        raise SystemExit(f"pyproject.toml: {line} needs one lower bound, given with >=")
    # Torch is too large to install twice: the pin keeps pip to the one that is there.
    pin = version("torch") if needed.name == "torch" else bounds[0]
    print(f"{line.partition('>')[0].partition('<')[0]}=={pin}")
