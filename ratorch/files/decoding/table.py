"""CSV tables: read as people and spreadsheets save them, and written so that text stays text."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError, unknown
from ratorch.files.decoding import limits
from ratorch.files.decoding.text import read_text
from ratorch.storage import PathLike, atomic

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_HEADER_WITHIN = 50


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file by column, and the line that each row is on."""

    columns: dict[str, list[str]]
    lines: list[int]
    delimiter: str

    def numbers(self, names: Sequence[str]) -> dict[str, NDArray[np.float64]]:
        """Those of the columns ``names`` that are present. They must agree on a decimal mark."""
        present = {name: self.columns[name] for name in names if name in self.columns}
        commas: list[tuple[int, str]] = []
        points: list[tuple[int, str]] = []
        for name, cells in present.items():
            for line, cell in zip(self.lines, cells, strict=True):
                if not _NUMBER.fullmatch(cell) or math.isinf(float(cell.replace(",", "."))):
                    found = repr(cell[:40]) if cell else "empty"
                    raise InputError(f"line {line}: {name} is {found}, which is not a plain number")
                if "," in cell:
                    commas.append((line, cell))
                elif "." in cell and not points:
                    points.append((line, cell))
        if commas and points:
            raise InputError(
                "line {} has {!r} and line {} has {!r}: use one decimal mark, and no thousands "
                "separators".format(*commas[0], *points[0])
            )
        if commas and self.delimiter != ";" and all(_THOUSANDS.fullmatch(c) for _, c in commas):
            raise InputError(
                "line {}: the comma in {!r} may mark decimals or thousands: use a decimal point, "
                "and no thousands separators".format(*commas[0])
            )
        return {
            name: np.array([float(cell.replace(",", ".")) for cell in cells])
            for name, cells in present.items()
        }


def read_table(
    path: Path, spellings: Mapping[str, Sequence[str]], required: Sequence[str]
) -> Table:
    """The table under the first row that looks like a header.

    Args:
        spellings: For each column, the other headers that mean it. Case and punctuation are free.
        required: Columns that must be there.
    """
    text = read_text(path, limits.CSV_BYTES)
    spellings = {**spellings, "note": ("notes", "comment", "comments", "remark", "remarks")}
    meaning = {other: name for name, others in spellings.items() for other in (name, *others)}
    try:
        delimiter, skip = _find_header(text, meaning, required)
        reader = _rows(text, delimiter)
        header = next(islice(reader, skip, None))
        names = _names(header, meaning, required)
        columns: dict[str, list[str]] = {name: [] for name in names if name}
        lines = []
        for row in reader:
            cells = [cell.strip() for cell in row]
            # A first cell such as #DIV/0! or #1 is data.
            comment = any(cells) and cells[0].startswith("# " if any(cells[1:]) else "#")
            if not any(cells) or comment or row == header:
                continue
            cells += [""] * (len(names) - len(cells))
            # An unnamed first column is the index that pandas and R write.
            if any(c for i, c in enumerate(cells) if i >= len(names) or (i and not names[i])):
                raise InputError(
                    f"line {reader.line_num} has a value under no header; "
                    "with decimal commas, separate the columns by semicolons"
                )
            if any(cell.lower().rstrip(":") in ("total", "sum") for cell in cells[:2]):
                raise InputError(f"line {reader.line_num} looks like a row of totals: remove it")
            lines.append(reader.line_num)
            for name, cell in zip(names, cells, strict=False):
                if name:
                    columns[name].append(cell)
    except csv.Error as error:
        raise InputError(f"not valid CSV: {error}") from None
    return Table(columns, lines, delimiter)


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file. Text that a spreadsheet would run as a formula gets an apostrophe."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        writer.writerows(map(_as_text, row) for row in rows)


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if risky else value


def _rows(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _simplified(header: str) -> str:
    """``"RCS (m^2)"`` becomes ``"rcs_m2"``."""
    plain = header.lower().replace("\N{SUPERSCRIPT TWO}", "2").replace("^", "")
    return "_".join(re.findall(r"\w+", plain.replace("\N{DEGREE SIGN}", "deg"))).strip("_")


def _find_header(text: str, meaning: Mapping[str, str], required: Sequence[str]) -> tuple[str, int]:
    """The delimiter and the row that name the most columns. A title names fewer."""
    options = [
        (len({meaning.get(_simplified(cell)) for cell in row} - {None}), -rank, index, delimiter)
        for rank, delimiter in enumerate(",;\t| ")
        for index, row in enumerate(islice(_rows(text[:100_000], delimiter), _HEADER_WITHIN))
    ]
    named, _, index, delimiter = max(options, default=(0, 0, 0, ","))
    if named == 0:
        raise InputError(f"no header row found: it needs the columns {', '.join(required)}")
    # Spaces cut a title, or another delimiter's header, into words that may pass for names.
    plain = [option for option in options if option[3] != " " and option[0] >= 2]
    _, _, index, delimiter = max(plain, default=(0, 0, index, delimiter))
    return delimiter, index


def _names(header: list[str], meaning: Mapping[str, str], required: Sequence[str]) -> list[str]:
    names: list[str] = []
    for cell in header:
        simple = _simplified(cell)
        if simple and simple not in meaning:
            raise unknown("column", cell.strip(), dict.fromkeys(meaning.values()), like=simple)
        if simple and meaning[simple] in names:
            raise InputError(f"duplicate column {cell.strip()!r}: keep one {meaning[simple]}")
        names.append(meaning.get(simple, ""))
    for name in required:
        if name not in names:
            raise InputError(f"the column {name!r} is missing")
    return names
