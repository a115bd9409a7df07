"""Reads tables from text files and workbooks as people save them, and writes CSV files."""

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
from ratorch.io.decoding.headers import (
    IGNORED,
    MAX_HEADER_ROW,
    HeaderMatch,
    TableLayout,
    UnknownHeaderError,
    find_header,
)
from ratorch.io.decoding.spreadsheet import is_workbook, read_sheets
from ratorch.io.decoding.text import read_text
from ratorch.storage import PathLike, atomic

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
"""A number with a decimal point or a decimal comma."""
_DELIMITERS = ",;\t| "
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# The delimiter is chosen from this many characters at the start of a file.
_SAMPLE_LENGTH = 100_000

NumberedRows = Iterator[tuple[int, list[str]]]


@dataclass(frozen=True)
class Table:
    """The cells of a table, as text.

    Attributes:
        columns: The cells of each column.
        lines: The line of the file that each row is on, from 1.
        layout: The kind of table that the header matched.
        remarks: The cells of comments and of the rows above the header, by line.
    """

    columns: dict[str, list[str]]
    lines: list[int]
    delimiter: str
    layout: TableLayout
    remarks: dict[int, list[str]]

    def numbers(
        self, names: Sequence[str], allow_nan: bool = False
    ) -> dict[str, NDArray[np.float64]]:
        """Convert those of the columns ``names`` that are present to numbers."""
        present = {name: self.columns[name] for name in names if name in self.columns}
        with_comma: list[tuple[int, str]] = []
        with_point: list[tuple[int, str]] = []
        for name, cells in present.items():
            for line, cell in zip(self.lines, cells, strict=True):
                if allow_nan and cell.lower() == "nan":
                    continue
                if not NUMBER.fullmatch(cell) or math.isinf(to_float(cell)):
                    found = repr(cell[:40]) if cell else "empty"
                    raise InputError(f"line {line}: {name} is {found}, which is not a plain number")
                if "," in cell:
                    with_comma.append((line, cell))
                elif "." in cell and not with_point:
                    with_point.append((line, cell))
        if with_comma:
            self._check_decimal_commas(with_comma, with_point)
        return {
            name: np.array([to_float(cell) for cell in cells]) for name, cells in present.items()
        }

    def _check_decimal_commas(
        self, with_comma: list[tuple[int, str]], with_point: list[tuple[int, str]]
    ) -> None:
        """Refuse commas that may separate thousands. The lists hold lines and their cells."""
        line, cell = with_comma[0]
        if with_point:
            other_line, other_cell = with_point[0]
            raise InputError(
                f"line {line} has {cell!r} and line {other_line} has {other_cell!r}: "
                "use one decimal mark, and no thousands separators"
            )
        if self.delimiter != ";" and all(_THOUSANDS.fullmatch(text) for _, text in with_comma):
            raise InputError(
                f"line {line}: the comma in {cell!r} may mark decimals or thousands: "
                "use a decimal point, and no thousands separators"
            )


def to_float(cell: str) -> float:
    """Convert a number that has a decimal point or a decimal comma."""
    return float(cell.replace(",", "."))


def read_table(
    path: Path, spellings: Mapping[str, Sequence[str]], required: Sequence[str]
) -> Table:
    """Read a table of one kind. The arguments are those of :class:`TableLayout`."""
    return read_any_table(path, [TableLayout(spellings, required)])


def read_any_table(path: Path, layouts: Sequence[TableLayout]) -> Table:
    """Read the table in a text file or a workbook, in the layout that its header matches best."""
    if is_workbook(path):
        rows, header = _choose_sheet(read_sheets(path), layouts)
        delimiter = ","
    else:
        text = read_text(path, limits.CSV_BYTES)
        delimiter, header = _choose_delimiter(text, layouts)
        rows = split_rows(text, delimiter)
    if not header.known_columns:
        examples = [", ".join(layout.typical or layout.required) for layout in layouts]
        raise UnknownHeaderError(
            f"no header row found: it needs the columns {'; or '.join(examples)}"
        )
    remarks = dict(islice(rows, header.row))
    _, heading = next(rows)
    if delimiter == " " and heading[:1] == ["#"]:
        # The "#" heads a column of row numbers, or is the comment mark that numpy.savetxt writes.
        first_row = list(islice(rows, 1))
        rows = chain(first_row, rows)
        if first_row and _count_filled(first_row[0][1]) < _count_filled(heading):
            heading = heading[1:]
    table = Table({}, [], delimiter, header.layout, remarks)
    body = ((line, row) for line, row in rows if row != heading)
    fill_table(table, header.layout.name_columns(heading), body)
    return table


def read_table_by_position(path: Path, layout: TableLayout, positions: Mapping[str, int]) -> Table:
    """Read the columns at the given ``positions``, which count from 1. No header is needed.

    The table starts at the first row that has numbers in most of these columns.
    """
    if is_workbook(path):
        sheets = [rows for rows in read_sheets(path).values() if rows]
        if len(sheets) != 1:
            raise InputError("to read columns by their numbers, keep one sheet in the workbook")
        candidates: dict[str, NumberedRows] = {",": enumerate(sheets[0], 1)}
    else:
        text = read_text(path, limits.CSV_BYTES)
        # The comma comes late, because it may be a decimal mark.
        candidates = {delimiter: split_rows(text, delimiter) for delimiter in ";\t|, "}
    column_at = {position - 1: column for column, position in positions.items()}
    for delimiter, rows in candidates.items():
        table = Table({}, [], delimiter, layout, {})
        for line, row in islice(rows, MAX_HEADER_ROW):
            cells = [row[index].strip() for index in column_at] if len(row) > max(column_at) else []
            numbers = [cell for cell in cells if NUMBER.fullmatch(cell) or cell.lower() == "nan"]
            if len(numbers) > len(column_at) / 2 and not row[0].startswith("#"):
                names = [column_at.get(index, IGNORED) for index in range(len(row))]
                fill_table(table, names, chain([(line, row)], rows))
                return table
            table.remarks[line] = row
    raise InputError(f"it has no row of numbers in the columns {sorted(positions.values())}")


def split_rows(text: str, delimiter: str) -> NumberedRows:
    """Yield the line number and the cells of each row of CSV text."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"not valid CSV: {error}") from None


def fill_table(table: Table, names: Sequence[str], rows: NumberedRows) -> None:
    """Add ``rows`` to an empty table. ``names`` has the column of each cell of a row."""
    table.columns.update({name: [] for name in names if name not in ("", IGNORED)})
    for line, row in rows:
        cells = [cell.strip() for cell in row]
        if not any(cells):
            continue
        # Beside other values, a first cell such as #DIV/0! or #1 is data and not a comment.
        if cells[0].startswith("# " if any(cells[1:]) else "#"):
            table.remarks[line] = cells
            continue
        cells += [""] * (len(names) - len(cells))
        # The first column may have no header: it is the index that pandas and R write.
        for index in range(1, len(cells)):
            if cells[index] and (index >= len(names) or not names[index]):
                raise InputError(
                    f"line {line} has a value under no header; "
                    "with decimal commas, separate the columns by semicolons"
                )
        if any(cell.lower().rstrip(":") in ("total", "sum") for cell in cells[:2]):
            raise InputError(f"line {line} looks like a row of totals: remove it")
        table.lines.append(line)
        for name, cell in zip(names, cells, strict=False):
            if name in table.columns:
                table.columns[name].append(cell)


def _choose_delimiter(text: str, layouts: Sequence[TableLayout]) -> tuple[str, HeaderMatch]:
    """Return the delimiter with which a row names the most columns, and that row."""
    headers = {}
    for delimiter in _DELIMITERS:
        rows = (row for _, row in split_rows(text[:_SAMPLE_LENGTH], delimiter))
        headers[delimiter] = find_header(rows, layouts)
    # Spaces cut a title, or a header with another delimiter, into words that may pass for names.
    if any(header.known_columns >= 2 for mark, header in headers.items() if mark != " "):
        del headers[" "]
    best = max(headers, key=lambda delimiter: headers[delimiter].known_columns)
    return best, headers[best]


def _choose_sheet(
    sheets: Mapping[str, list[list[str]]], layouts: Sequence[TableLayout]
) -> tuple[NumberedRows, HeaderMatch]:
    """Return the rows and the header of the one sheet that holds a table."""
    if not sheets:
        raise InputError("the workbook has no sheet")
    headers = {name: find_header(rows, layouts) for name, rows in sheets.items()}
    complete = [name for name, header in headers.items() if header.is_complete]
    if len(complete) > 1:
        raise InputError(
            f"the sheets {complete[0]!r} and {complete[1]!r} both hold a table: "
            "keep one in the workbook"
        )
    best = complete[0] if complete else max(headers, key=lambda name: headers[name].known_columns)
    return enumerate(sheets[best], 1), headers[best]


def _count_filled(cells: Sequence[str]) -> int:
    return len([cell for cell in cells if cell])


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file. Text that a spreadsheet would run as a formula gets an apostrophe."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        for row in chain([header], rows):
            writer.writerow([_escape_formula(value) for value in row])


def _escape_formula(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if is_formula else value
