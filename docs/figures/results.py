"""Draw the manual's figures of results: a solved scene, the studies, and the comparison of starts.

    python docs/figures/results.py [scene] [ieee] [cells] [paper] [compare]

Without an argument it draws them all. The studies keep their points in runs/figures, so they
resume. The comparison is timed, and needs an idle machine.
"""

import re
import shutil
import sys
from pathlib import Path

import ratorch

FIGURES = Path(__file__).parent
RUNS = Path("runs/figures")


def draw_scene():
    scenes = ratorch.Scenario.load("narrow").sample(4, seed=0)
    ratorch.plot_scene(scenes, ratorch.solve(scenes), path=FIGURES / "scene.png")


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
    "scene": draw_scene,
    "ieee": draw_ieee,
    "cells": lambda: draw_study("cells", "cells-"),
    "paper": lambda: draw_study("paper", ""),
    "compare": draw_comparison,
}

if __name__ == "__main__":
    for job in sys.argv[1:] or JOBS:
        JOBS[job]()
