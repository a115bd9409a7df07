"""The paths of the built-in scenarios, studies, recipes and weights."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
# A wheel carries these folders inside the package; a clone has them beside it.
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent

SCENARIOS = ROOT / "configs" / "scenarios"
SCENES = ROOT / "configs" / "scenes"
STUDIES = ROOT / "configs" / "studies"
RECIPES = ROOT / "training"
WEIGHTS = ROOT / "checkpoints" / "default.safetensors"
FAST_WEIGHTS = ROOT / "checkpoints" / "fast.safetensors"
CELL_WEIGHTS = ROOT / "checkpoints" / "cells.safetensors"
BASE_WEIGHTS = ROOT / "checkpoints" / "base.safetensors"
