"""Draw the manual's figures of results: the tutorials, the studies, and the comparison of starts.

    python docs/figures/results.py [tutorials] [ieee] [cells] [antennas] [paper] [compare]

Without an argument it draws them all. The studies keep their points in runs/figures, so they
resume. The comparison is timed, and needs an idle machine.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import ratorch

FIGURES = Path(__file__).resolve().parent
RUNS = Path("runs/figures")


def draw_tutorials():
    """Run each tutorial's code, which saves its figures under the tutorial's name."""
    for page in sorted((FIGURES.parent / "tutorials").glob("*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            namespace = {}
            for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
                if language == "python":
                    exec(code, namespace)
                elif language == "yaml":
                    Path(code.split()[1]).write_text(code)
            for picture in Path().rglob(f"{page.stem}*.png"):
                shutil.copy(picture, FIGURES)


def draw_ieee():
    """Run the study print.yaml exactly as the manual shows it."""
    page = (FIGURES.parent / "how-to/studies.md").read_text()
    RUNS.mkdir(parents=True, exist_ok=True)
    (RUNS / "print.yaml").write_text(re.search(r"# print\.yaml\n[^`]*", page)[0])
    ratorch.sweep(ratorch.Study.load(RUNS / "print.yaml"), RUNS / "print")
    shutil.copy(RUNS / "print/shapes.png", FIGURES / "study-ieee.png")


def draw_study(name, prefix):
    for plot in ratorch.sweep(ratorch.Study.load(name), RUNS / name).figures:
        shutil.copy(RUNS / name / f"{plot}.png", FIGURES / f"{prefix}{plot}.png")


def draw_comparison():
    comparison = ratorch.compare(ratorch.Scenario.load("narrow").sample(64, seed=0))
    comparison.figure("time").savefig(FIGURES / "compare-time.png")
    print(comparison.verdict())


JOBS = {
    "tutorials": draw_tutorials,
    "ieee": draw_ieee,
    "cells": lambda: draw_study("cells", "cells-"),
    "antennas": lambda: draw_study("antennas", "antennas-"),
    "paper": lambda: draw_study("paper", ""),
    "compare": draw_comparison,
}

if __name__ == "__main__":
    for job in sys.argv[1:] or JOBS:
        JOBS[job]()
