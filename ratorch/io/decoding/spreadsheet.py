"""The sheets of an ``.xlsx`` workbook, as rows of text."""

import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.text import typed

Rows = list[list[str]]
_SAVE = "save it as .xlsx without a password, or as CSV"


def is_workbook(path: Path) -> bool:
    """Whether the file is a spreadsheet program's own, whatever its name says."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"it is an .xls or an encrypted workbook: {_SAVE}")
    return start == b"PK\3\4"


def read_sheets(path: Path) -> dict[str, Rows]:
    """Every sheet by its name. A formula gives the value that was saved with it."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            _check_archive(file)
            sheets = _cells(file, values=False)
            if any(cell[:1] == "=" for rows in sheets.values() for row in rows for cell in row):
                for name, rows in _cells(file, values=True).items():
                    _fill_in(sheets[name], rows)
        except InputError:
            raise
        except Exception as error:  # openpyxl passes on whatever its parsers raise.
            raise InputError(f"the workbook is damaged or cut short ({error})") from None
    return sheets


def _check_archive(file: IO[bytes]) -> None:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise InputError(f"it is not an .xlsx workbook: {_SAVE}")
    limits.check(sum(member.file_size for member in members), limits.CSV_BYTES, "unpacked bytes")


def _cells(file: IO[bytes], values: bool) -> dict[str, Rows]:
    from openpyxl import load_workbook

    sheets: dict[str, Rows] = {}
    count = 0
    for sheet in load_workbook(file, read_only=True, data_only=values, keep_links=False).worksheets:
        # Some programs state too small an extent, which would cut the table short.
        sheet.reset_dimensions()
        rows = sheets[sheet.title] = []
        for row in sheet.iter_rows(values_only=True):
            # A row costs as much memory as several cells, also when it is empty.
            count += max(len(row), 8)
            limits.check(count, limits.SHEET_CELLS, "cells")
            rows.append([_text(value) for value in row])
    return sheets


def _text(value: Any) -> str:
    if hasattr(value, "ref"):  # A formula that fills a range.
        return "="
    return "" if value is None else typed(str(value))


def _fill_in(formulas: Rows, values: Rows) -> None:
    """Put in the saved values. If no formula has one they stay, so that no row turns blank."""
    rows = zip(formulas, values, strict=True)
    if any(cell[:1] == "=" and value for row in rows for cell, value in zip(*row, strict=True)):
        formulas[:] = values
