"""Finds the header row of a table, and the column that each of its cells names."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from ratorch.errors import InputError, unknown_name

IGNORED = "note"
"""The name of every column that is known, and is not read."""
MAX_HEADER_ROW = 50
_NOTE_HEADERS = ("note", "notes", "comment", "comments", "remark", "remarks")


class UnknownHeaderError(InputError):
    """A table has no header that is known. The caller can add how to bring such a table in."""


def normalise_name(name: str) -> str:
    """Remove case and punctuation: ``"RCS in [m^2]"`` and ``"rcs_m2"`` both become ``"rcsm2"``."""
    text = name.replace("\N{MASCULINE ORDINAL INDICATOR}", "\N{DEGREE SIGN}")
    text = unicodedata.normalize("NFKC", text).lower().replace("\N{DEGREE SIGN}", " deg")
    words = re.findall(r"[^\W_]+", text.replace("\N{GREEK SMALL LETTER MU}", "u"))
    # As the last word, "in" is the unit inch, and is kept.
    return "".join([word for word in words[:-1] if word != "in"] + words[-1:])


@dataclass(frozen=True, eq=False)
class TableLayout:
    """The columns that one kind of table may have.

    Attributes:
        spellings: For each column, the other headers that mean it.
        required: The columns that must be present.
        ignored: The headers of columns that do not affect the result.
        typical: The columns of a typical table, where ``required`` is too few to describe one.
        user_columns: The header that the user states for a column. It overrules ``spellings``.
        user_ignored: The headers that the user wants to leave out, even if they are known.
    """

    spellings: Mapping[str, Sequence[str]]
    required: Sequence[str] = ()
    ignored: Sequence[str] = ()
    typical: Sequence[str] = ()
    user_columns: Mapping[str, str] = field(default_factory=dict)
    user_ignored: Sequence[str] = ()

    @cached_property
    def column_of(self) -> dict[str, str]:
        """The column that each normalised header means."""
        spellings = {IGNORED: (*_NOTE_HEADERS, *self.ignored), **self.spellings}
        pairs = [(header, name) for name, others in spellings.items() for header in (name, *others)]
        pairs += [(header, IGNORED) for header in self.user_ignored]
        pairs += [(header, name) for name, header in self.user_columns.items()]
        return {normalise_name(header): name for header, name in pairs}

    def name_columns(self, cells: Sequence[str]) -> list[str]:
        """Return the column that each cell of a header row means, or ``""`` for an empty cell."""
        headers = [normalise_name(cell) for cell in cells]
        for column, stated in self.user_columns.items():
            if normalise_name(stated) not in headers:
                found = ", ".join(repr(cell.strip()) for cell in cells[:40])
                raise InputError(f"it has no column {stated!r} for {column}, only {found}")
        columns: list[str] = []
        for cell, header in zip(cells, headers, strict=True):
            if header and header not in self.column_of:
                error = unknown_name("column", cell.strip(), [*self.spellings, IGNORED], header)
                raise UnknownHeaderError(str(error))
            column = self.column_of.get(header, "")
            if column in columns and column not in ("", IGNORED):
                raise InputError(f"duplicate column {cell.strip()!r}: keep one {column}")
            columns.append(column)
        for column in self.required:
            if column not in columns:
                raise InputError(f"the column {column!r} is missing")
        return columns


class HeaderMatch(NamedTuple):
    """The index of a possible header ``row``, and how many columns of ``layout`` it names."""

    known_columns: int
    row: int
    layout: TableLayout

    @property
    def is_complete(self) -> bool:
        """Whether the row names enough columns for a whole table."""
        return self.known_columns >= len(self.layout.typical or self.layout.required)


def find_header(rows: Iterable[Sequence[str]], layouts: Sequence[TableLayout]) -> HeaderMatch:
    """Return the first of the rows that name the most columns. A title names fewer."""
    best = HeaderMatch(0, 0, layouts[0])
    for index, row in enumerate(islice(rows, MAX_HEADER_ROW)):
        headers = {normalise_name(cell) for cell in row}
        for layout in layouts:
            columns = {layout.column_of.get(header, IGNORED) for header in headers} - {IGNORED}
            if len(columns) > best.known_columns:
                best = HeaderMatch(len(columns), index, layout)
    return best
