"""Reads the sheets of an ``.xlsx`` workbook as rows of text."""

import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.text import replace_typographic_signs

Rows = list[list[str]]
_ADVICE = "save it as .xlsx without a password, or as CSV"


def is_workbook(path: Path) -> bool:
    """Tell from its first bytes whether a file is a workbook, whatever its suffix is."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"it is an .xls or an encrypted workbook: {_ADVICE}")
    return start == b"PK\3\4"


def read_sheets(path: Path) -> dict[str, Rows]:
    """Read every sheet, by its name. A formula gives the value that was saved with it."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            _check_archive(file)
            sheets = _read_cells(file, saved_values=False)
            if any(cell[:1] == "=" for rows in sheets.values() for row in rows for cell in row):
                for name, rows in _read_cells(file, saved_values=True).items():
                    # Otherwise the formulas stay and are refused, so no row is lost as blank.
                    if _has_saved_values(sheets[name], rows):
                        sheets[name] = rows
        except InputError:
            raise
        except Exception as error:  # openpyxl passes on whatever its parsers raise.
            raise InputError(f"the workbook is damaged or cut short ({error})") from None
    return sheets


def _check_archive(file: IO[bytes]) -> None:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise InputError(f"it is not an .xlsx workbook: {_ADVICE}")
    limits.check(sum(member.file_size for member in members), limits.CSV_BYTES, "unpacked bytes")


def _read_cells(file: IO[bytes], saved_values: bool) -> dict[str, Rows]:
    """Read all cells. Those with a formula give its text, or else their ``saved_values``."""
    from openpyxl import load_workbook

    sheets: dict[str, Rows] = {}
    count = 0
    workbook = load_workbook(file, read_only=True, data_only=saved_values, keep_links=False)
    for sheet in workbook.worksheets:
        # Some programs state too small an extent, which would cut the table short.
        sheet.reset_dimensions()
        rows = sheets[sheet.title] = []
        for row in sheet.iter_rows(values_only=True):
            # A row costs as much memory as several cells, also when it is empty.
            count += max(len(row), 8)
            limits.check(count, limits.SHEET_CELLS, "cells")
            rows.append([_cell_text(value) for value in row])
    return sheets


def _cell_text(value: Any) -> str:
    if hasattr(value, "ref"):  # A formula that fills a range.
        return "="
    return "" if value is None else replace_typographic_signs(str(value))


def _has_saved_values(formulas: Rows, values: Rows) -> bool:
    """Tell whether any formula of a sheet was saved with its value."""
    for formula_row, value_row in zip(formulas, values, strict=True):
        for cell, value in zip(formula_row, value_row, strict=True):
            if cell.startswith("=") and value:
                return True
    return False
