"""Codebooks as the command line names them."""

import math
import re
from pathlib import Path

import numpy as np
import torch

from ratorch.errors import InputError, warn
from ratorch.io.decoding.table import SUFFIXES, read_table
from ratorch.io.readers.content import FULL_TURN, largest
from ratorch.model.cap import from_angles
from ratorch.solvers.codebook import Codebook
from ratorch.storage import reading

_ANGLES = ("zenith_deg", "azimuth_deg")


def read_codebook(name: str) -> Codebook:
    """``grid:ZENITH_STEP,AZIMUTH_STEP`` in degrees, ``fibonacci:COUNT``, or a table of angles."""
    if match := re.fullmatch(r"grid:(\d+\.?\d*),\s*(\d+\.?\d*)", name):
        return Codebook.grid(*(math.radians(float(step)) for step in match.groups()))
    if match := re.fullmatch(r"fibonacci:(\d{1,9})", name):
        return Codebook.fibonacci(int(match[1]))
    if not name.lower().endswith(SUFFIXES):
        raise InputError(
            "codebook must be like grid:15,30 or fibonacci:32, or a .csv or .xlsx file, "
            f"not {name!r}"
        )
    with reading(name):
        table = read_table(Path(name), dict.fromkeys(_ANGLES, ()), required=_ANGLES)
        zenith, azimuth = table.numbers(_ANGLES).values()
        codebook = Codebook(from_angles(*torch.from_numpy(np.radians([zenith, azimuth]))))
    if 0 < largest(zenith) < FULL_TURN / 4 and largest(azimuth) < FULL_TURN:
        warn(f"{name}: its angles are read as degrees, but are all small enough to be radians")
    return codebook
