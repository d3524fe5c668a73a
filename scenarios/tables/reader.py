"""A file to a `Table`, whichever of the layouts it has."""

import re
from dataclasses import replace
from pathlib import Path

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.text import read_text_with_guess
from peerwatt.scenarios.tables.delimited import read_delimited
from peerwatt.scenarios.tables.records import read_records
from peerwatt.scenarios.tables.table import Column, ReadOptions, Table

_HEAD_CHARACTERS = 1000  # the start of the file, which tells XML and JSON from CSV
_VALUES_NAMED = 10  # keeps the error short when `where` matches no row


def read_table(path: Path, settings: ReadOptions) -> Table:
    text, code_page = read_text_with_guess(path, settings.encoding)
    head = text[:_HEAD_CHARACTERS].lstrip()
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    if re.match(r"<[?!a-zA-Z]\w*[\s>]", head):
        raise InputError(f"{path}: this is XML or a web page, not a table; export it as CSV")
    is_json = path.suffix.lower() == ".json" or re.match(r'\{|\[\s*[\[\]{"\d-]', head)
    table = (read_records if is_json else read_delimited)(text, path, settings)
    if code_page:
        note = f"read as {code_page}; if names look wrong, give {settings.option('encoding')}"
        table = replace(table, notes=[note, *table.notes])
    for name, value in settings.where:
        table = _keep_rows(table, table.column(name), value)
    return table


def _keep_rows(table: Table, column: Column, value: str) -> Table:
    rows = [row for row, cell in enumerate(column.cells) if cell.casefold() == value.casefold()]
    if not rows:
        seen = ", ".join(map(repr, list(dict.fromkeys(column.cells))[:_VALUES_NAMED]))
        raise table.error(f"no row has {value!r} in {column.name!r}, which holds {seen}")
    return replace(
        table,
        columns=[Column(each.name, [each.cells[row] for row in rows]) for each in table.columns],
        lines=[table.lines[row] for row in rows],
    )
