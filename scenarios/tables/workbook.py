"""One sheet of an Excel workbook to a `Table`."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.checking import unknown
from peerwatt.scenarios.files.text import MAX_BYTES
from peerwatt.scenarios.tables.header import Row, holds_data
from peerwatt.scenarios.tables.rows import table_of
from peerwatt.scenarios.tables.table import ReadOptions, Table, check_size, clean, number_cell

# A sheet's XML is about this many times as long as the same table in CSV.
_MAX_UNPACKED = 4 * MAX_BYTES
_LAST_ROW = 2**20
_HALF_SECOND = timedelta(seconds=0.5)  # Excel keeps times as fractions of a day, a little off


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def read_workbook(data: bytes, path: Path, settings: ReadOptions) -> Table:
    """The sheet that `settings` names, or else the one with the most rows of data."""
    try:
        sheets = _sheets(data, path, settings)
    except InputError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each raise their own
        raise InputError(f"{path}: the workbook is damaged ({str(error)[:100]})") from None
    counts = {name: sum(any(map(holds_data, x.cells)) for x in sheets[name]) for name in sheets}
    name = max(counts, key=counts.__getitem__, default="")
    table = table_of(sheets.get(name, []), path, settings, ",")
    if others := ", ".join(repr(each) for each in counts if each != name and counts[each]):
        note = f"read the sheet {name!r}, not {others}; {settings.option('sheet')} names another"
        table = replace(table, notes=[note, *table.notes])
    return replace(table, is_sheet=True)


def _sheets(data: bytes, path: Path, settings: ReadOptions) -> dict[str, list[Row]]:
    import openpyxl  # few nodes need it

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(each.file_size for each in archive.infolist()) > _MAX_UNPACKED:
            raise InputError(f"{path}: unpacked, it is too large; cut out the part you need")
    with warnings.catch_warnings(action="ignore"):  # of styles and the like, which we do not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {each.title: each for each in book.worksheets}
        if (wanted := settings.sheet) is None:
            names = [name for name, each in sheets.items() if each.sheet_state == "visible"]
        elif not (names := [name for name in sheets if name.casefold() == wanted.casefold()]):
            raise InputError(f"{path}: {unknown('sheet', wanted, sheets)}")
        return {name: _padded(list(_rows(sheets[name], path, settings.decimal))) for name in names}


def _rows(sheet: Any, path: Path, decimal: str | None) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state wrong ones
    widest = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_text(value, decimal) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            check_size(path, line, widest := max(widest, len(cells)))
            yield Row(line, cells)
        elif line > _LAST_ROW:
            raise ValueError("a row is beyond the last that Excel has")


def _padded(rows: list[Row]) -> list[Row]:
    """From the first column that is in use, to the last."""
    first = min((next(k for k, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(row.line, [row.cell(k) for k in range(first, width)]) for row in rows]


def _text(value: Any, decimal: str | None) -> str:
    if isinstance(value, float):
        return number_cell(value, decimal)
    if isinstance(value, datetime):
        return (value + _HALF_SECOND).isoformat(" ", "seconds")
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else clean(str(value))
