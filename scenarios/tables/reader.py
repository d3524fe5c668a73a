"""A file to a `Table`, whichever of the layouts it has."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from peerwatt.protocol.errors import InputError, first_few
from peerwatt.scenarios.files.text import decoded, read_bytes
from peerwatt.scenarios.tables.delimited import read_delimited
from peerwatt.scenarios.tables.records import read_records
from peerwatt.scenarios.tables.table import Column, ReadOptions, Table
from peerwatt.scenarios.tables.workbook import is_workbook, read_workbook

_HEAD_CHARACTERS = 1000  # the start of the file, which tells XML and JSON from CSV
_NO_TABLE = {
    r"<[?!a-zA-Z]\w*[\s>]": "XML or a web page, not a table; export it as CSV",
    r"100,NEM1[23],|200,\w{10},\w+,": (
        "a NEM12 or NEM13 meter file, whose layout of numbered records is not a table; "
        "export it with a header, and a row for each interval or day"
    ),
}


def read_table(path: Path, settings: ReadOptions) -> Table:
    data = read_bytes(path)
    table = (read_workbook if is_workbook(data) else _read_text)(data, path, settings)
    for name, values in settings.where:
        table = _keep_rows(
            table, table.column(name), (values,) if isinstance(values, str) else values
        )
    return table


def _read_text(data: bytes, path: Path, settings: ReadOptions) -> Table:
    text, code_page = decoded(data, path, settings.encoding)
    head = text[:_HEAD_CHARACTERS].lstrip()
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    for pattern, what in _NO_TABLE.items():
        if re.match(pattern, head):
            raise InputError(f"{path}: this is {what}")
    if settings.sheet is not None:
        raise InputError(f"{path}: {settings.option('sheet')} is for an Excel workbook")
    is_json = path.suffix.lower() == ".json" or re.match(r'\{|\[\s*[\[\]{"\d-]', head)
    table = (read_records if is_json else read_delimited)(text, path, settings)
    if code_page:
        note = f"read as {code_page}; if names look wrong, give {settings.option('encoding')}"
        table = replace(table, notes=[note, *table.notes])
    return table


def _keep_rows(table: Table, column: Column, values: tuple[str, ...]) -> Table:
    """Those that hold one of these values, or failing that, begin with its words."""
    held, kept, notes = list(dict.fromkeys(column.cells)), set[str](), list(table.notes)
    for value in values:
        found = [cell for cell in held if cell.casefold() == value.casefold()]
        if not found and (found := [x for x in held if _begins_with(x, value)]):
            notes.append(f"took {value!r} in {column.name!r} for {_listed(found)}")
        if not found and len(values) > 1:
            notes.append(f"no row has {value!r} in {column.name!r}")
        kept.update(found)
    if not kept:
        raise table.error(
            f"no row has {_listed(values)} in {column.name!r}, which holds {_listed(held)}"
        )
    rows = [row for row, cell in enumerate(column.cells) if cell in kept]
    return replace(
        table,
        columns=[Column(each.name, [each.cells[row] for row in rows]) for each in table.columns],
        lines=[table.lines[row] for row in rows],
        notes=notes,
    )


def _begins_with(cell: str, value: str) -> bool:
    return cell.casefold().startswith(f"{value.casefold()} ")


def _listed(values: Sequence[str]) -> str:
    return first_few([repr(value) for value in values], 10)
