"""Codebooks as the command line names them."""

import math
import re
from pathlib import Path

import numpy as np
import torch

from ratorch.errors import InputError
from ratorch.files.decoding.table import read_table
from ratorch.model.cap import from_angles
from ratorch.solvers.codebook import Codebook
from ratorch.storage import reading

_ANGLES = ("zenith_deg", "azimuth_deg")


def read_codebook(name: str) -> Codebook:
    """``grid:ZENITH_STEP,AZIMUTH_STEP`` in degrees, ``fibonacci:COUNT``, or a CSV of angles."""
    if match := re.fullmatch(r"grid:(\d+\.?\d*),\s*(\d+\.?\d*)", name):
        return Codebook.grid(*(math.radians(float(step)) for step in match.groups()))
    if match := re.fullmatch(r"fibonacci:(\d{1,9})", name):
        return Codebook.fibonacci(int(match[1]))
    if not name.lower().endswith(".csv"):
        raise InputError(
            f"codebook must be like grid:15,30 or fibonacci:32, or a .csv file, not {name!r}"
        )
    with reading(name):
        table = read_table(Path(name), dict.fromkeys(_ANGLES, ()), required=_ANGLES)
        angles = (
            torch.from_numpy(np.radians(column)) for column in table.numbers(_ANGLES).values()
        )
        return Codebook(from_angles(*angles))
