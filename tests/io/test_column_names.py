"""Every header that a table accepts, against a stored list, so that no edit loses one unseen."""

from ratorch.io.patterns import gain_tables
from ratorch.io.readers import scene_tables
from tests.helpers import DATA

NAMES = DATA / "column-names.txt"
LAYOUTS = {
    "paths": scene_tables._PATH_LAYOUT,
    "scatterers": scene_tables._SCATTERER_LAYOUT,
    "pattern": gain_tables._LAYOUT,
}


def accepted_headers():
    """Return the column for each kind of table and each header, without case and punctuation."""
    return {
        (table, header): column
        for table, layout in LAYOUTS.items()
        for header, column in layout.column_of.items()
    }


def stored_headers():
    """Read the stored list, which has a line ``table column: header header ...`` per column."""
    rows = [line.replace(":", "").split() for line in NAMES.read_text().splitlines()]
    return {(table, header): column for table, column, *headers in rows for header in headers}


def test_every_stored_header_keeps_its_meaning():
    stored, accepted = stored_headers(), accepted_headers()
    assert stored["paths", "departureazimuthangledeg"] == "aod_deg"
    assert [key for key, column in stored.items() if accepted.get(key) != column] == []


def test_every_accepted_header_is_stored():
    new = accepted_headers().keys() - stored_headers().keys()
    assert not new, "if these are meant, run python -m tests.data.record_column_names"
