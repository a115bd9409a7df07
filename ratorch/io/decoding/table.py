"""Tables: read as people and spreadsheets save them, and written so that text stays text."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.headers import IGNORED, Header, Layout, find_header
from ratorch.io.decoding.spreadsheet import is_workbook, read_sheets
from ratorch.io.decoding.text import read_text
from ratorch.storage import PathLike, atomic

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
NumberedRows = Iterator[tuple[int, list[str]]]


@dataclass(frozen=True)
class Table:
    """The cells of a table by column, and the line that each row is on.

    Attributes:
        remarks: The cells of the rows above the header and of comments, by line.
    """

    columns: dict[str, list[str]]
    lines: list[int]
    delimiter: str
    layout: Layout
    remarks: dict[int, list[str]]

    def numbers(self, names: Sequence[str], nan: bool = False) -> dict[str, NDArray[np.float64]]:
        """Those of the columns ``names`` that are present. They must agree on a decimal mark.

        Args:
            nan: Whether a cell may say ``NaN``.
        """
        present = {name: self.columns[name] for name in names if name in self.columns}
        commas: list[tuple[int, str]] = []
        points: list[tuple[int, str]] = []
        for name, cells in present.items():
            for line, cell in zip(self.lines, cells, strict=True):
                if nan and cell.lower() == "nan":
                    continue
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
    return read_any_table(path, [Layout(spellings, required)])


def read_any_table(path: Path, layouts: Sequence[Layout]) -> Table:
    """The table in a text file or a workbook, in the layout that its header is nearest to."""
    if is_workbook(path):
        return _sheet_table(read_sheets(path), layouts)
    text = read_text(path, limits.CSV_BYTES)
    try:
        starts = {mark: (row for _, row in _rows(text[:100_000], mark)) for mark in ",;\t| "}
        headers = {mark: find_header(rows, layouts) for mark, rows in starts.items()}
        # Spaces cut a title, or another delimiter's header, into words that may pass for names.
        if any(header.named >= 2 for mark, header in headers.items() if mark != " "):
            del headers[" "]
        delimiter = max(headers, key=lambda mark: headers[mark].named)
        return _table(_rows(text, delimiter), headers[delimiter], delimiter)
    except csv.Error as error:
        raise InputError(f"not valid CSV: {error}") from None


def _sheet_table(sheets: Mapping[str, list[list[str]]], layouts: Sequence[Layout]) -> Table:
    headers = {name: find_header(rows, layouts) for name, rows in sheets.items()}
    if len(full := [name for name, header in headers.items() if header.complete]) > 1:
        raise InputError(
            f"the sheets {full[0]!r} and {full[1]!r} both hold a table: keep one in the workbook"
        )
    if not sheets:
        raise InputError("the workbook has no sheet")
    best = max(headers, key=lambda name: (headers[name].complete, headers[name].named))
    return _table(enumerate(sheets[best], 1), headers[best], ",")


def _table(rows: NumberedRows, header: Header, delimiter: str) -> Table:
    remarks = dict(next(rows) for _ in range(header.row))
    _, heading = next(rows, (0, []))
    if heading[:1] == ["#"] and delimiter == " ":
        # It heads a column of row numbers, or is the comment mark that numpy.savetxt writes.
        ahead = list(islice(rows, 1))
        rows = chain(ahead, rows)
        if ahead and sum(map(bool, ahead[0][1])) < sum(map(bool, heading)):
            heading = heading[1:]
    names = header.names(heading)
    columns: dict[str, list[str]] = {name: [] for name in names if name not in ("", IGNORED)}
    lines = []
    for line, row in rows:
        cells = [cell.strip() for cell in row]
        if not any(cells) or row == heading:
            continue
        # A first cell such as #DIV/0! or #1 is data.
        if cells[0].startswith("# " if any(cells[1:]) else "#"):
            remarks[line] = cells
            continue
        cells += [""] * (len(names) - len(cells))
        # An unnamed first column is the index that pandas and R write.
        if any(c for i, c in enumerate(cells) if i >= len(names) or (i and not names[i])):
            raise InputError(
                f"line {line} has a value under no header; "
                "with decimal commas, separate the columns by semicolons"
            )
        if any(cell.lower().rstrip(":") in ("total", "sum") for cell in cells[:2]):
            raise InputError(f"line {line} looks like a row of totals: remove it")
        lines.append(line)
        for name, cell in zip(names, cells, strict=False):
            if name in columns:
                columns[name].append(cell)
    return Table(columns, lines, delimiter, header.layout, remarks)


def _rows(text: str, delimiter: str) -> NumberedRows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file. Text that a spreadsheet would run as a formula gets an apostrophe."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        writer.writerows(map(_as_text, row) for row in rows)


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if risky else value
