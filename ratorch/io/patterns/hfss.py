"""Reads the far fields that Ansys HFSS exports: a report as CSV, and the ``.ffd`` file."""

import math
import re
from itertools import islice
from typing import NamedTuple

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import Array
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.headers import MAX_HEADER_ROW, TableLayout
from ratorch.io.decoding.number_rows import Line, iter_lines, parse_numbers, parse_rows
from ratorch.io.decoding.table import NUMBER, Table, fill_table, split_rows, to_float
from ratorch.io.patterns.sphere import (
    add_power_gains,
    choose_frequency,
    field_to_dbi,
    interpolate_far_field,
    mean_gain,
    to_dbi,
    warn_polarisation_dropped,
)

# The factor to degrees or to hertz, for each unit of the three variables that are read.
_ANGLE_UNITS = {"deg": 1.0, "rad": 180 / math.pi}
_UNITS = {
    "theta": _ANGLE_UNITS,
    "phi": _ANGLE_UNITS,
    "freq": {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12},
}
# A report may hold several quantities. The first of these that is complete is read.
_KINDS = ("realizedgain", "gain", "dir")
_COMPONENTS = (("total",), ("theta", "phi"), ("lhcp", "rhcp"), ("l3x", "l3y"))

# Headers are matched in lower case and without spaces.
_ANGLE_HEADER = re.compile(r"(theta|phi)\[\w*\]")
_FIELD_HEADER = re.compile(r"(gain|dir|\bre)(total|theta|phi|[lr]hcp|l3[xy]|[xyz])\b")
_HEADER = re.compile(r"(?P<name>[^\[\]]*?)(?:\[(?P<unit>[^\]]*)\])?(?:-(?P<fixed>.*='.*))?")
_QUANTITY = re.compile(r"(?:(?P<function>db|db10|mag|abs)\()?(?P<quantity>[a-z3]+)\)?(?:_\d+)?")


class _Column(NamedTuple):
    """A column of a report, from a header such as ``dB(GainTotal) [] - Freq='3GHz' Phi='0deg'``.

    Attributes:
        header: The header as the file has it.
        name: The variable, or the quantity without its function, in lower case.
        decibels: Whether the values are in dB.
        fixed: The values of the variables that are constant along the column, as text.
    """

    header: str
    name: str
    unit: str
    decibels: bool
    fixed: dict[str, str]


def is_hfss_report(start: str) -> bool:
    """Tell whether a line at the ``start`` of a file names an angle and a far-field quantity."""
    for line in start.split("\n")[:MAX_HEADER_ROW]:
        compact = line.replace(" ", "").lower()
        if _ANGLE_HEADER.search(compact) and _FIELD_HEADER.search(compact):
            return True
    return False


def read_hfss_report(text: str, frequency: float | None) -> Array:
    """Read a report that has a column for each variable, or a column for each cut or frequency."""
    table, columns = _read_report_table(text)
    components = [
        _stack_traces(table, columns, traces, frequency) for traces in _choose_quantity(columns)
    ]
    theta, phi, gains = components[0]
    if len(components) == 2:
        if not np.array_equal(components[0][:2], components[1][:2]):
            raise InputError("its two polarisations have different angles: export the total gain")
        warn_polarisation_dropped()
        gains = add_power_gains(np.array([gains, components[1][2]]))
    return interpolate_far_field(theta, phi, gains)


def _read_report_table(text: str) -> tuple[Table, list[_Column]]:
    for delimiter in ",;\t|":
        rows = split_rows(text, delimiter)
        for _, row in islice(rows, MAX_HEADER_ROW):
            headers = [cell.strip() for cell in row]
            if any(_ANGLE_HEADER.fullmatch(cell.replace(" ", "").lower()) for cell in headers):
                named = [header for header in headers if header]
                if len(set(named)) < len(named):
                    raise InputError("two of its columns have the same header: keep one")
                table = Table({}, [], delimiter, TableLayout({}), {})
                fill_table(table, headers, (pair for pair in rows if pair[1] != row))
                return table, [_parse_header(header) for header in table.columns]
    raise InputError("it looks like a report of HFSS, but not as CSV: export it as a .csv file")


def _parse_header(header: str) -> _Column:
    parts = _HEADER.fullmatch(header.replace(" ", "").lower())
    quantity = parts and _QUANTITY.fullmatch(parts["name"])
    # A design variable may have a name such as Theta_1.
    if not parts or not quantity or parts["name"].startswith(("theta_", "phi_", "freq_")):
        return _Column(header, header, "", False, {})
    unit = parts["unit"] or ""
    decibels = quantity["function"] in ("db", "db10") or unit in ("db", "dbi")
    fixed = dict(re.findall(r"([^=']+)='([^']*)'", parts["fixed"] or ""))
    return _Column(header, quantity["quantity"], unit, decibels, fixed)


def _choose_quantity(columns: list[_Column]) -> list[list[_Column]]:
    """Return the columns of the total gain, or those of each of two orthogonal polarisations."""
    gains = [column for column in columns if column.unit in ("", "db", "dbi")]
    for kind in _KINDS:
        for components in _COMPONENTS:
            chosen = [[c for c in gains if c.name == kind + part] for part in components]
            if all(chosen):
                return chosen
    raise InputError(
        "it has no total gain: in HFSS, report dB(RealizedGainTotal), dB(GainTotal) or "
        "dB(DirTotal), without normalising"
    )


def _stack_traces(
    table: Table, columns: list[_Column], traces: list[_Column], frequency: float | None
) -> tuple[Array, Array, Array]:
    """Join the columns ``traces``, and return theta, phi and the gain [dBi] at one frequency."""
    if not table.lines:
        raise InputError("it has a header but no rows")
    variables = [column for column in columns if column.name in _UNITS]
    numbers = table.numbers([column.header for column in (*variables, *traces)])
    gains = [numbers[t.header] if t.decibels else to_dbi(numbers[t.header]) for t in traces]
    samples = {"gain": np.concatenate(gains)}
    for column in variables:
        values = numbers[column.header] * _unit_factor(column.name, column.unit)
        samples[column.name] = np.tile(values, len(traces))
    for name in _UNITS.keys() - samples.keys():
        if all(name in trace.fixed for trace in traces):
            constants = [_parse_constant(name, trace.fixed[name]) for trace in traces]
            samples[name] = np.repeat(constants, len(table.lines))
        elif name != "freq":
            raise InputError(f"it has no values of {name}: export the whole sphere")
    selected = np.ones(len(samples["gain"]), bool)
    if "freq" in samples:
        selected = samples["freq"] == choose_frequency(samples["freq"].tolist(), frequency)
    # An export in radians rounds pi, and the last angle must be exactly 180 degrees.
    theta, phi = samples["theta"][selected].round(3), samples["phi"][selected].round(3)
    if len(np.unique(theta + 1j * phi)) < len(theta):
        _check_no_sweep(table, columns, traces)
    return theta, phi, samples["gain"][selected]


def _unit_factor(variable: str, unit: str) -> float:
    if unit not in _UNITS[variable]:
        raise InputError(f"{variable} must be in {' or '.join(_UNITS[variable])}, not {unit!r}")
    return _UNITS[variable][unit]


def _parse_constant(variable: str, text: str) -> float:
    """Convert a value with its unit, such as ``3.5ghz``, to degrees or hertz."""
    number = NUMBER.match(text)
    if not number:
        raise InputError(f"a header has {variable}={text!r}, which is not a number with a unit")
    return to_float(number[0]) * _unit_factor(variable, text[number.end() :])


def _check_no_sweep(table: Table, columns: list[_Column], traces: list[_Column]) -> None:
    """Refuse repeated directions that come from a parameter sweep, and name the parameter."""
    values = {
        column.header: set(table.columns[column.header])
        for column in columns
        if column.name not in _UNITS and not _FIELD_HEADER.search(column.name.lower())
    }
    for trace in traces:
        for name in trace.fixed.keys() - _UNITS.keys():
            values.setdefault(name, set()).add(trace.fixed[name])
    swept = [name for name in values if len(values[name]) > 1]
    if swept:
        name = min(swept, key=lambda name: len(values[name]))
        raise InputError(
            f"it holds a pattern for each of {len(values[name])} values of {name}: "
            "export one variation of the design"
        )


def read_ffd(text: str, frequency: float | None) -> Array:
    """Read a ``.ffd`` file, for an antenna that is fed with 1 W, which is the default of HFSS.

    Two lines give the start, the stop and the count of theta, and of phi. Each row then holds the
    real and imaginary parts of ``r E_theta`` and of ``r E_phi`` [V], and phi varies fastest.
    """
    lines = list(iter_lines(text))
    if len(lines) < 3:
        raise InputError("it needs a line for theta, a line for phi, and the rows of the field")
    theta, phi = _parse_sweep(lines[0]), _parse_sweep(lines[1])
    block = _choose_block(lines[2:], frequency)
    if len(block) != len(theta) * len(phi):
        raise InputError(
            f"it has {len(block):,} rows for a frequency, but its first two lines state "
            f"{len(theta):,} values of theta and {len(phi):,} of phi"
        )
    fields = parse_rows(block, widths=(4,))
    theta, phi = np.meshgrid(theta, phi, indexing="ij")
    gains = interpolate_far_field(theta.ravel(), phi.ravel(), field_to_dbi(fields, power=1))
    warn_polarisation_dropped()
    radiated = mean_gain(gains)
    if not 0.5 <= radiated <= 1.1:
        defer_warning(
            f"its fields radiate {radiated:.3g} W, and the gains are those for a fed power of 1 W, "
            "which the file does not state: if it was another, export the gain as CSV"
        )
    return gains


def _parse_sweep(line: Line) -> Array:
    start, stop, count = parse_numbers(line, widths=(3,))
    if not (count.is_integer() and 1 <= count <= limits.PATTERN_GAINS):
        raise InputError(f"line {line[0]} must hold a first angle, a last angle and their count")
    return np.linspace(start, stop, int(count))


def _choose_block(lines: list[Line], frequency: float | None) -> list[Line]:
    """Return the rows at the wanted frequency. A file without frequencies is a single block."""
    if not lines[0][1].lower().startswith("freq"):
        return lines
    blocks: dict[float, list[Line]] = {}
    block = stated_count = None
    for number, line in lines:
        keyword = re.match(r"frequenc(y|ies)[\s,;]*", line, re.I)
        if keyword:
            (value,) = parse_numbers((number, line[keyword.end() :]), widths=(1,))
            if keyword[1].lower() == "ies":
                stated_count = value
            elif value in blocks:
                raise InputError(f"line {number} repeats a frequency: keep one block for each")
            else:
                block = blocks[value] = []
        elif block is None:
            raise InputError(f"line {number} must be like 'Frequency 3.5e9'")
        else:
            block.append((number, line))
    if not blocks or stated_count not in (None, len(blocks)):
        raise InputError(f"it has {len(blocks)} frequencies, and not as many as it states")
    return blocks[choose_frequency(blocks, frequency)]
