"""Adds the headers that the tables accept now to column-names.txt, and never removes one.

Run it from the project's root after adding a name: python -m tests.data.record_column_names
"""

from tests.io.test_column_names import NAMES, accepted_headers, stored_headers

lines = {}
for (table, header), column in sorted((accepted_headers() | stored_headers()).items()):
    lines.setdefault(f"{table} {column}:", []).append(header)
NAMES.write_text("".join(f"{key} {' '.join(lines[key])}\n" for key in sorted(lines)), newline="\n")
