"""Print the lowest version of each dependency that pyproject.toml declares, as pins for pip."""

import tomllib
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import Requirement


def pin_lowest(line: str) -> str:
    """Turn a requirement with a lower bound into one for exactly that version."""
    requirement = Requirement(line)
    bounds = [clause.version for clause in requirement.specifier if clause.operator == ">="]
    if len(bounds) != 1:
        raise SystemExit(f"pyproject.toml: {line} needs one lower bound, given with >=")
    # Torch is too large to install twice, so pip is told to keep the one that is there.
    lowest = version("torch") if requirement.name == "torch" else bounds[0]
    extras = f"[{','.join(sorted(requirement.extras))}]" if requirement.extras else ""
    return f"{requirement.name}{extras}=={lowest}"


project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
lines = list(project["dependencies"])
for extra, extra_lines in project["optional-dependencies"].items():
    if extra != "dev":
        lines += extra_lines
for line in lines:
    print(pin_lowest(line))
