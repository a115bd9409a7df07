"""Reading a codebook from its name in a command or a study."""

import math
import re
from pathlib import Path

import numpy as np
import torch

from ratorch.errors import InputError, warn
from ratorch.io.decoding.table import SUFFIXES, read_table
from ratorch.io.readers.content import FULL_TURN, largest_magnitude
from ratorch.model.cap import from_angles
from ratorch.solvers.codebook import Codebook
from ratorch.storage import reading

_COLUMNS = ("zenith_deg", "azimuth_deg")
_GRID = re.compile(r"grid:(\d+\.?\d*),\s*(\d+\.?\d*)")
_FIBONACCI = re.compile(r"fibonacci:(\d{1,9})")


def read_codebook(name: str) -> Codebook:
    """Build the codebook that ``name`` describes.

    Args:
        name: ``grid:ZENITH_STEP,AZIMUTH_STEP`` with the steps in degrees, ``fibonacci:COUNT``, or
            the path of a table with the columns ``zenith_deg`` and ``azimuth_deg``.
    """
    if match := _GRID.fullmatch(name):
        return Codebook.grid(math.radians(float(match[1])), math.radians(float(match[2])))
    if match := _FIBONACCI.fullmatch(name):
        return Codebook.fibonacci(int(match[1]))
    if name.lower().endswith(SUFFIXES):
        return _read_angles(name)
    raise InputError(
        f"codebook must be like grid:15,30 or fibonacci:32, or a .csv or .xlsx file, not {name!r}"
    )


def _read_angles(name: str) -> Codebook:
    with reading(name):
        table = read_table(Path(name), dict.fromkeys(_COLUMNS, ()), required=_COLUMNS)
        zenith, azimuth = table.numbers(_COLUMNS).values()
        radians = torch.from_numpy(np.radians([zenith, azimuth]))
        codebook = Codebook(from_angles(radians[0], radians[1]))
    if 0 < largest_magnitude(zenith) < FULL_TURN / 4 and largest_magnitude(azimuth) < FULL_TURN:
        warn(f"{name}: its angles are read as degrees, but are all small enough to be radians")
    return codebook
