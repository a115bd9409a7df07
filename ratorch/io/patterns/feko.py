"""Reads the ``.ffe`` far-field files of Altair FEKO.

The file has a block for each request and frequency. A block starts with lines such as
``#Frequency: 3.5E+09``, and a line that names the columns. A comment starts with ``**``.
"""

import math
import re
from typing import NamedTuple

from ratorch.errors import InputError
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.headers import normalise_name
from ratorch.io.decoding.number_rows import Line, parse_numbers, parse_rows
from ratorch.io.patterns.sphere import (
    choose_frequency,
    interpolate_far_field,
    warn_polarisation_dropped,
)

# The first of these columns that a block has is read. All are in dBi.
_GAINS = ("realisedgaintotal", "realizedgaintotal", "gaintotal", "directivitytotal")


class _Block(NamedTuple):
    """The values of a block's keys, the names of its columns, and its rows."""

    values: dict[str, Line]
    columns: list[str]
    rows: list[Line]

    def number(self, key: str) -> float:
        if normalise_name(key) not in self.values:
            raise InputError(f"a far field has no line '#{key}:'")
        return parse_numbers(self.values[normalise_name(key)], widths=(1,))[0]


def is_ffe(start: str) -> bool:
    """Tell whether the ``start`` of a file has FEKO's header."""
    return bool(re.search(r"##file type: *far field", start, re.I))


def read_ffe(text: str, frequency: float | None) -> Array:
    """Read the total realised gain, gain or directivity."""
    blocks = _split_blocks(text)
    chosen = choose_frequency((block.number("Frequency") for block in blocks), frequency)
    matches = [block for block in blocks if block.number("Frequency") == chosen]
    if len(matches) != 1:
        raise InputError(
            f"it holds {len(matches)} far fields at {chosen / 1e9:.7g} GHz: "
            "export one request of one configuration"
        )
    (block,) = matches
    quantity = next((name for name in _GAINS if name in block.columns), None)
    if block.columns[:2] != ["theta", "phi"] or quantity is None:
        raise InputError(
            "it needs the columns Theta, Phi and Gain(Total) or Directivity(Total): in FEKO, "
            "request the far field of a fed antenna in spherical coordinates"
        )
    stated = math.prod(block.number(f"No. of {angle} Samples") for angle in ("Theta", "Phi"))
    if len(block.rows) != stated:
        raise InputError(f"a far field states {stated:,.0f} rows, but has {len(block.rows):,}")
    rows = parse_rows(block.rows, widths=(len(block.columns),))
    omits_losses = quantity == "directivitytotal" and "efficiency" in block.values
    if omits_losses and block.number("Efficiency") < 0.99:
        defer_warning("its directivity is used, without its Efficiency: in FEKO, export the gain")
    if len(block.columns) > 3:
        warn_polarisation_dropped()
    return interpolate_far_field(rows[:, 0], rows[:, 1], rows[:, block.columns.index(quantity)])


def _split_blocks(text: str) -> list[_Block]:
    blocks = [_Block({}, [], [])]
    for number, raw_line in enumerate(text.split("\n"), 1):
        line = raw_line.partition("**")[0].strip()
        if not line or line.startswith("##"):
            continue
        if not line.startswith("#"):
            blocks[-1].rows.append((number, line))
            continue
        key, colon, value = line.partition(":")
        if colon and blocks[-1].rows:
            blocks.append(_Block({}, [], []))
        if colon:
            blocks[-1].values[normalise_name(key)] = number, value.strip()
        elif not blocks[-1].columns:
            blocks[-1].columns.extend(map(normalise_name, re.findall(r'"([^"]*)"', line)))
    return blocks
