"""Finding a table's header, and what its cells mean."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from ratorch.errors import InputError, unknown_name

IGNORED = "note"
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")
_HEADER_WITHIN = 50


def simplified(name: str) -> str:
    """``"RCS in [m^2]"`` and ``"rcs_m2"`` both become ``"rcsm2"``."""
    text = name.replace("\N{MASCULINE ORDINAL INDICATOR}", "\N{DEGREE SIGN}")
    text = unicodedata.normalize("NFKC", text).lower().replace("\N{DEGREE SIGN}", " deg")
    words = re.findall(r"[^\W_]+", text.replace("\N{GREEK SMALL LETTER MU}", "u"))
    # A last "in" is inches.
    return "".join([word for word in words[:-1] if word != "in"] + words[-1:])


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns that one kind of table may have.

    Attributes:
        spellings: For each column, the other headers that mean it. Case and punctuation are free.
        required: Columns that must be there.
        ignored: Headers of columns that have no bearing on what is read.
        wanted: What to ask for if there is no header, where that is more than ``required``.
    """

    spellings: Mapping[str, Sequence[str]]
    required: Sequence[str] = ()
    ignored: Sequence[str] = ()
    wanted: Sequence[str] = ()

    @cached_property
    def meaning(self) -> dict[str, str]:
        """The column that each simplified header stands for."""
        spellings = {IGNORED: (*_NOTES, *self.ignored), **self.spellings}
        return {simplified(s): name for name, others in spellings.items() for s in (name, *others)}


class Header(NamedTuple):
    """A row that may be the header, and how many columns of ``layout`` it names."""

    named: int
    row: int
    layout: Layout
    layouts: Sequence[Layout]

    @property
    def complete(self) -> bool:
        """Whether it names enough columns for a whole table."""
        return self.named >= len(self.layout.wanted or self.layout.required)

    def names(self, cells: Sequence[str]) -> list[str]:
        """The column that each of the row's ``cells`` stands for; ``""`` for an empty one."""
        if not self.named:
            wanted = (", ".join(layout.wanted or layout.required) for layout in self.layouts)
            raise InputError(f"no header row found: it needs the columns {'; or '.join(wanted)}")
        meaning = self.layout.meaning
        names: list[str] = []
        for cell in cells:
            simple = simplified(cell)
            if simple and simple not in meaning:
                raise unknown_name(
                    "column", cell.strip(), [*self.layout.spellings, IGNORED], simple
                )
            name = meaning.get(simple, "")
            if name in names and name not in ("", IGNORED):
                raise InputError(f"duplicate column {cell.strip()!r}: keep one {name}")
            names.append(name)
        for name in self.layout.required:
            if name not in names:
                raise InputError(f"the column {name!r} is missing")
        return names


def find_header(rows: Iterable[Sequence[str]], layouts: Sequence[Layout]) -> Header:
    """The first of the rows that name the most columns. A title names fewer."""
    best = Header(0, 0, layouts[0], layouts)
    for index, row in enumerate(islice(rows, _HEADER_WITHIN)):
        cells = {simplified(cell) for cell in row}
        for layout in layouts:
            named = len({layout.meaning.get(cell, IGNORED) for cell in cells} - {IGNORED})
            if named > best.named:
                best = Header(named, index, layout, layouts)
    return best
