"""Parses the lines of numbers that field solvers and ray tracers write."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError

Line = tuple[int, str]
"""The number of a line, from 1, and its text."""


def iter_lines(text: str) -> Iterator[Line]:
    """Yield the lines that are not blank, without the comments that follow ``#`` or ``//``."""
    for number, raw_line in enumerate(text.split("\n"), 1):
        line = raw_line.partition("#")[0].partition("//")[0].strip().rstrip(",;").rstrip()
        if line:
            yield number, line


def parse_numbers(line: Line, widths: Collection[int]) -> list[float]:
    """Parse a line, which must hold as many numbers as one of the ``widths``.

    Spaces, semicolons or commas separate the numbers. Commas are decimal marks if the line has
    enough numbers without them as separators.
    """
    number, text = line
    cells = text.replace(";", " ").split()
    if "," in text:
        if len(cells) in widths and not any(cell.endswith(",") for cell in cells):
            cells = [cell.replace(",", ".") for cell in cells]
        else:
            cells = re.split(r"\s*,\s*", text)
    try:
        if len(cells) in widths:
            return [float(cell) for cell in cells]
    except ValueError:
        pass
    wanted = " or ".join(str(width) for width in widths)
    noun = "number" if wanted == "1" else "numbers"
    raise InputError(f"line {number} is {text[:60]!r}, but must hold {wanted} {noun}")


def parse_rows(lines: Sequence[Line], widths: Collection[int]) -> NDArray[np.float64]:
    """Parse lines that all hold equally many numbers, as ``[lines, width]``."""
    if not lines:
        raise InputError("it has no rows of numbers")
    width = len(parse_numbers(lines[0], widths))
    return np.array([parse_numbers(line, (width,)) for line in lines])
