"""Cuts a data file down to what a node's series read, so that the rest stays private."""

import csv
import io
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.schema import HorizonTable
from peerwatt.scenarios.tables.daily import times_of_day
from peerwatt.scenarios.tables.date_parts import part_of
from peerwatt.scenarios.tables.series import CsvSeries
from peerwatt.scenarios.tables.source import open_table, read_source
from peerwatt.scenarios.tables.table import Column, Table
from peerwatt.scenarios.tables.time_columns import find_time_columns
from peerwatt.scenarios.tables.units import is_unit_label
from peerwatt.scenarios.tables.zones import is_zone_label


class InseparableError(Exception):
    """No excerpt reads the same as the whole file."""


def excerpt(
    path: Path, specs: Sequence[CsvSeries], horizon: HorizonTable
) -> tuple[bytes, list[CsvSeries]] | None:
    """The smaller file and the specs that read it, or None if the file holds nothing else.

    The specs must have the same settings.
    """
    table = open_table(path, specs[0].settings()).table
    columns = _needed(table, specs)
    if len(columns) == len(table.columns) and not (specs[0].where or table.is_sheet):
        return None
    moved = [_moved(spec, table, columns) for spec in specs]
    expected = [_reading(path, spec, horizon) for spec in specs]
    for titles in ((), table.titles):  # a title may state the unit or the zone
        data = _as_csv(table, columns, titles)
        with tempfile.TemporaryDirectory() as folder, suppress(InputError):
            trial = Path(folder, "trial.csv")
            trial.write_bytes(data)
            if [_reading(trial, spec, horizon) for spec in moved] == expected:
                return data, moved
    raise InseparableError


def _needed(table: Table, specs: Sequence[CsvSeries]) -> list[Column]:
    named = [table.column(name) for spec in specs for name in _names_in(spec, table)]
    wanted = {id(column) for column in (*named, *_context(table))}  # names and cells may repeat
    return [column for column in table.columns if id(column) in wanted]


@lru_cache(maxsize=4)  # every agent may read one file
def _context(table: Table) -> list[Column]:
    times = find_time_columns(table)
    names = {each.name.removesuffix(" (start)") for each in times}
    names |= {each.dates.name for each in times if each.dates}
    if layout := times_of_day(table):
        names |= {column.name for column, _ in layout[1]}
    return [
        column
        for column in table.columns
        if column.name in names
        or part_of(column)
        or is_unit_label(column.name)
        or is_zone_label(column.name)
    ]


def _names_in(spec: CsvSeries, table: Table) -> list[str]:
    return [str(spec.column), *(spec.where or ()), *_time_names(spec, table)]


def _time_names(spec: CsvSeries, table: Table) -> list[str]:
    name = str(spec.time_column)
    if spec.time_column in (None, "none"):
        return []
    return [name] if any(column.name == name for column in table.columns) else name.split("+", 1)


def _moved(spec: CsvSeries, table: Table, kept: list[Column]) -> CsvSeries:
    """Rewrite a spec for the excerpt, in which the columns have other numbers."""

    def anew(name: str) -> str:
        column = table.column(name.strip())
        if table.has_header and [each.name for each in kept].count(column.name) == 1:
            return column.name or name
        return str(next(number for number, each in enumerate(kept, 1) if each is column))

    return replace(
        spec,
        column=anew(str(spec.column)),
        time_column="+".join(map(anew, _time_names(spec, table))) or spec.time_column,
        where=spec.where and {anew(name): value for name, value in spec.where.items()},
        encoding=None,
        sheet=None,
        separator=_separator(table),
    )


def _separator(table: Table) -> str:
    """Keep the file's separator if possible, as the reader infers the decimal mark from it."""
    return table.separator if table.separator in ",;|\t" else ";"


def _as_csv(table: Table, columns: list[Column], titles: Sequence[str]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=_separator(table), lineterminator="\n")
    writer.writerows([title] for title in titles)
    if table.has_header:
        writer.writerow(column.name for column in columns)
    writer.writerows(zip(*(column.cells for column in columns), strict=True))
    return text.getvalue().encode()


def _reading(path: Path, spec: CsvSeries, horizon: HorizonTable) -> list[Any]:
    """All that a series takes from its file, for any window of the horizon."""
    source = spec.source(horizon.minutes, horizon.origin is not None)
    values = read_source(open_table(path, spec.settings()), source)
    if values.profile is None:
        return [values.unit, values.price_unit, values.by_row.tobytes()]
    line = values.profile.timeline
    arrays = (values.profile.values, line.starts, line.ends, line.offsets)
    clock = (line.zone, line.absolute, line.dated, line.even)
    return [values.unit, values.price_unit, *clock, *(array.tobytes() for array in arrays)]
