"""Reads scatterers or traced paths from a text table or a workbook, with one in each row."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError, unknown_name
from ratorch.io.decoding.arrays import Array, as_numbers
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.headers import IGNORED, TableLayout, UnknownHeaderError, normalise_name
from ratorch.io.decoding.table import Table, read_any_table, read_table_by_position, to_float
from ratorch.io.readers import path_names
from ratorch.io.readers.content import (
    ANGLES,
    LinkLabels,
    ScattererData,
    SourceData,
    check_radians,
    mask_from_lengths,
)
from ratorch.io.readers.path_fields import PathFields, convert_paths

HOW_TO_NAME_COLUMNS = (
    "For any other table, state its columns and their units in the scenario, by header or by "
    "number, as in reading: {columns: {power_dbm: 'P rx', aod_deg: 'Az tx'}}, and list the headers "
    "to leave out in reading.ignore_columns"
)
_AXES = ("x_m", "y_m", "z_m")
_SCATTERER_LAYOUT = TableLayout(
    {
        **{axis: (axis[0],) for axis in _AXES},
        "rcs_m2": ("rcs",),
        "rcs_dbsm": (),
        "phase_rad": ("phase", "phases"),
        "phase_deg": (),
        "scene": (),
    },
    required=_AXES,
    ignored=("name", "id", "label"),
)
# Rows that agree in all of these columns are one scene.
_SCENE_COLUMNS = {
    "scene": path_names.index_names("scene link drop snapshot"),
    "transmitter": path_names.index_names("transmitter tx bs"),
    "receiver": path_names.index_names("receiver rx user ue"),
    **{f"{end}_{axis}_m": (f"{end}_{axis}",) for end in ("tx", "rx") for axis in "xyz"},
    **{f"{end}_position": (f"{end}_pos", f"{end}_loc") for end in ("tx", "rx")},
}
# The rows of one scene differ in at least one of these columns.
_INDEX_COLUMNS = {
    **{name: path_names.index_names(name) for name in ("cluster", "path", "ray")},
    "id": (),
}
_PATH_LAYOUT = TableLayout(
    path_names.SPELLINGS | _SCENE_COLUMNS | _INDEX_COLUMNS,
    ignored=path_names.IRRELEVANT_NAMES,
    typical=("power_db", "zod_deg", "aod_deg", "zoa_deg", "aoa_deg"),
)
_BOOLEANS = {"true": 1.0, "yes": 1.0, "1": 1.0, "false": 0.0, "no": 0.0, "0": 0.0}
# These find a power level or a frequency in a title or a comment.
_LEVEL = re.compile(r"\d\W*db|db[imw]?\W+\d|(offset|loss|gain|power)\W+\d|carrier.included", re.I)
_FREQUENCY = re.compile(r"(\d+(?:[.,]\d+)?(?:e\+?\d\d?)?) ?([gm]?)hz|freq\w*\W+(\d+\.?\d*e\+?\d+)")


def read_scene_table(
    path: Path,
    columns: Mapping[str, str | int] | None = None,
    ignore_columns: Sequence[str | int] | None = None,
) -> SourceData:
    """Read a table. Its scenes come in the order of their first rows.

    Args:
        columns: For some of ratorch's names, such as ``aod_deg``, the file's header. Or else, for
            every column to read, its position from 1.
        ignore_columns: The headers of columns to leave out.
    """
    table = _read_table(path, columns or {}, [str(header) for header in ignore_columns or ()])
    scatterers = table.layout.required == _AXES
    if not table.lines:
        raise InputError(f"it has a header but no {'scatterers' if scatterers else 'paths'}")
    scenes = _group_rows(table)
    present = mask_from_lengths([len(rows) for rows in scenes], scatterers)
    row_index = np.full(present.shape, -1)
    row_index[present] = np.concatenate(scenes)
    if scatterers:
        data = SourceData(_read_scatterers(table, row_index, present))
    else:
        _check_path_indices(table, scenes)
        data = convert_paths(_read_path_fields(table, row_index, present))
        data = data._replace(labels=_read_labels(table, row_index, present))
    _warn_about_remarks(table)
    return data._replace(mentioned=_find_frequencies(table))


def _read_table(path: Path, columns: Mapping[str, str | int], ignored: list[str]) -> Table:
    """Read the cells, with the columns that the user has named."""
    layouts = _layouts_with(columns)
    if any(isinstance(place, int) for place in columns.values()):
        layout = layouts[0]
        positions = _rename_keys(layout, columns)
        if not all(isinstance(place, int) and place >= 1 for place in positions.values()):
            raise InputError("reading.columns must hold only headers, or only numbers from 1")
        missing = [name for name in layout.required if name not in positions]
        if missing:
            raise InputError(f"reading.columns needs the number of the column {missing[0]}")
        return read_table_by_position(path, layout, positions)
    if columns or ignored:
        layouts = [
            replace(layout, user_columns=_rename_keys(layout, columns), user_ignored=ignored)
            for layout in layouts
        ]
    try:
        return read_any_table(path, layouts)
    except UnknownHeaderError as error:
        raise InputError(f"{error}. {HOW_TO_NAME_COLUMNS}") from None


def _layouts_with(names: Iterable[str]) -> list[TableLayout]:
    """Return the layouts that have all of these columns."""
    layouts = [_SCATTERER_LAYOUT, _PATH_LAYOUT]
    for name in names:
        known = dict.fromkeys(column for layout in layouts for column in layout.spellings)
        key = normalise_name(name)
        layouts = [layout for layout in layouts if layout.column_of.get(key, IGNORED) != IGNORED]
        if not layouts:
            raise unknown_name("name in reading.columns", name, known)
    return layouts


def _rename_keys(layout: TableLayout, columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``columns`` under the names that ``layout`` uses, and refuse any repetition."""
    renamed = {layout.column_of[normalise_name(name)]: place for name, place in columns.items()}
    places = {normalise_name(str(place)) for place in renamed.values()} - {""}
    if len(places) < len(columns):
        raise InputError("reading.columns must give each quantity once, each with its own column")
    return renamed


def _group_rows(table: Table) -> list[list[int]]:
    """Return the rows of each scene."""
    label_columns = []
    for name in _SCENE_COLUMNS:
        if name in table.columns:
            labels = [unicodedata.normalize("NFC", cell) for cell in table.columns[name]]
            if "" in labels:
                line = table.lines[labels.index("")]
                raise InputError(f"line {line}: {name} is empty; fill it in on every row")
            _check_label_spellings(name, dict.fromkeys(labels))
            label_columns.append(labels)
    scenes: dict[tuple[str, ...], list[int]] = {}
    for row in range(len(table.lines)):
        scenes.setdefault(tuple(labels[row] for labels in label_columns), []).append(row)
    return list(scenes.values())


def _read_labels(table: Table, row_index: Array, present: NDArray[np.bool_]) -> LinkLabels:
    """Read what each scene's ends are called. An end that has no column goes by its position."""

    cells = {
        name: [unicodedata.normalize("NFC", table.columns[name][row]) for row in row_index[:, 0]]
        for name in _SCENE_COLUMNS
        if name in table.columns
    }

    def label(name: str, prefix: str) -> list[str] | None:
        axes = [values for axis, values in cells.items() if axis.startswith(prefix)]
        places = [f"at ({', '.join(place)})" for place in zip(*axes, strict=True)]
        return cells.get(name) or places or None

    ends = label("transmitter", "tx_"), label("receiver", "rx_")
    # Unless the rows are shuffled, every path comes after that of the scene before.
    have_order = (np.maximum.accumulate(row_index) == row_index)[present].all()
    return LinkLabels(len(row_index), cells.get("scene"), *ends, bool(have_order))


def _check_label_spellings(name: str, labels: Iterable[str]) -> None:
    """Refuse two labels that may be one, such as ``north`` and ``North``, or 1 and 01.0."""
    first_spellings: dict[str, str] = {}
    for label in labels:
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        key = re.sub(r"^0*(\d+?)([.,]0*)?$", r"\1", key)
        first = first_spellings.setdefault(key, label)
        if first != label:
            raise InputError(
                f"{name} is spelt both {first!r} and {label!r}: make them equal or distinct"
            )


def _read_scatterers(table: Table, row_index: Array, present: NDArray[np.bool_]) -> ScattererData:
    """Read the scatterers. ``row_index`` ``[B, D]`` holds the table's row of each."""
    values = table.numbers((*_AXES, "rcs_m2", "rcs_dbsm", "phase_rad", "phase_deg"))
    for pair in (("phase_rad", "phase_deg"), ("rcs_m2", "rcs_dbsm")):
        if values.keys() >= set(pair):
            raise InputError(f"give only one of the columns {' and '.join(pair)}")
    phases = values.get("phase_rad", np.zeros(len(table.lines)))
    check_radians("phase_rad", phases)
    if "phase_deg" in values:
        phases = np.radians(values["phase_deg"])
    rcs = 10 ** (values["rcs_dbsm"] / 10) if "rcs_dbsm" in values else values.get("rcs_m2")
    positions = np.stack([values[axis] for axis in _AXES], -1)
    return ScattererData(
        positions[row_index], None if rcs is None else rcs[row_index], phases[row_index], present
    )


def _read_path_fields(table: Table, row_index: Array, present: NDArray[np.bool_]) -> PathFields:
    """Parse the columns of the paths. ``row_index`` ``[B, L]`` holds the table's row of each."""
    known = [name for name in table.columns if name in path_names.SPELLINGS]
    columns: dict[str, Array] = {}
    for name in known:
        role, cells = path_names.parse_name(name).role, table.columns[name]
        if role in ("valid", "carrier_included"):
            columns[name] = np.array([_BOOLEANS.get(cell.lower(), np.nan) for cell in cells])
        elif role == "a" and any(re.search(r"\d[ij]\)?$", cell) for cell in cells):
            columns[name] = _parse_complex_column(table, name)
    columns |= table.numbers([name for name in known if name not in columns], allow_nan=True)
    names = path_names.group_by_role(dict.fromkeys(known, 1), table.layout.user_columns)
    if "valid" not in names:
        required = [names[role][0] for role in ("a", *ANGLES) if role in names]
        _check_stray_nan({name: columns[name] for name in required}, table.lines)

    def read(name: str, dtype: type) -> Array:
        return np.where(present, as_numbers(name, columns[name], dtype)[row_index], 0)

    def read_scalar(name: str) -> float:
        values = np.unique(columns[name])
        if len(values) > 1:
            raise InputError(f"{name} must be the same on every row")
        return float(values[0])

    stated = table.layout.user_columns
    return PathFields(names, present, read, read_scalar, only_paths=True, stated=stated)


def _parse_complex_column(table: Table, name: str) -> Array:
    """Parse complex numbers as Python or MATLAB writes them: ``(1+2j)`` or ``1 + 2i``."""
    values = []
    for line, cell in zip(table.lines, table.columns[name], strict=True):
        try:
            values.append(complex(re.sub(r" *([-+]) *", r"\1", cell).replace("i", "j")))
        except ValueError:
            raise InputError(
                f"line {line}: {name} is {cell[:40]!r}, not a complex number"
            ) from None
    return np.array(values)


def _check_stray_nan(columns: dict[str, Array], lines: list[int]) -> None:
    """Refuse a NaN in a row that has values in the other ``columns``."""
    has_value = np.any([np.abs(values) > 0 for values in columns.values()], 0)
    for name, values in columns.items():
        stray = has_value & np.isnan(values)
        if stray.any():
            raise InputError(
                f"line {lines[stray.argmax()]}: {name} is NaN: give its value, or NaN "
                "throughout for a row with no path"
            )


def _check_path_indices(table: Table, scenes: list[list[int]]) -> None:
    """Warn if a path's number repeats within a scene, which suggests several links in it."""
    names = [name for name in _INDEX_COLUMNS if name in table.columns]
    # In the tables of TR 38.901, the direct ray has the same number as the first cluster.
    if names in ([], ["cluster"]):
        return
    indices = list(zip(*(table.columns[name] for name in names), strict=True))
    if any(len({indices[row] for row in rows}) < len(rows) for rows in scenes):
        defer_warning(
            f"several rows of one scene have the same {' and '.join(names)}: "
            "if they are different links, add the column scene"
        )


def _warn_about_remarks(table: Table) -> None:
    """Warn about a title or a comment that states a power level, or looks like a row of data."""
    for line, cells in table.remarks.items():
        text = _join_remark(cells)
        numbers = [cell for cell in cells if re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell)]
        if _LEVEL.search(text) or (len(numbers) >= 3 and not text.startswith("#")):
            defer_warning(
                f"line {line} is taken for a remark, and its values are not used: {text[:60]!r}"
            )


def _find_frequencies(table: Table) -> tuple[float, ...]:
    """Return the frequencies in the title and the comments [Hz]."""
    scales = {"g": 1e9, "m": 1e6, "": 1}
    return tuple(
        to_float(with_unit or without_unit) * scales[prefix]
        for cells in table.remarks.values()
        for with_unit, prefix, without_unit in _FREQUENCY.findall(_join_remark(cells).lower())
    )


def _join_remark(cells: list[str]) -> str:
    return " ".join(cell for cell in cells if cell)[:200]
